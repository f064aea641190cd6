"use strict";

// Runs against the installed package: see `.ci/routes`.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { after, test } = require("node:test");
const { Worker } = require("node:worker_threads");

const Database = require("better-sqlite3");
const walfold = require("walfold");

const folder = fs.mkdtempSync(path.join(os.tmpdir(), "walfold-"));
after(() => fs.rmSync(folder, { recursive: true }));

const commits = (database) => JSON.parse(database.pragma("walfold_stats", { simple: true })).commits;

test("only databases that open after install are on walfold", () => {
  const before = new Database(path.join(folder, "before.db"));
  walfold.install(Database);
  walfold.install(Database);
  const later = new Database(path.join(folder, "later.db"));
  assert.deepEqual(later.pragma("journal_mode = WAL"), [{ journal_mode: "wal" }]);
  later.exec("CREATE TABLE t(x)");
  assert.deepEqual([before.pragma("walfold_stats"), commits(later)], [[], 1]);
  [before, later].forEach((database) => database.close());
});

test("workers commit to the same log", async () => {
  walfold.install(Database);
  const file = path.join(folder, "workers.db");
  const database = new Database(file).exec("CREATE TABLE t(x)");
  const work = `
    const database = new (require("better-sqlite3"))(${JSON.stringify(file)}, { timeout: 60000 });
    for (let x = 0; x < 50; x++) database.prepare("INSERT INTO t VALUES (?)").run(x);
    database.close();`;
  await Promise.all([1, 2, 3, 4].map(() => once(new Worker(work, { eval: true }), "exit")));
  assert.deepEqual([database.prepare("SELECT count(*) FROM t").pluck().get(), commits(database)], [200, 201]);
  database.close();
});

test("install says what it takes", () => {
  assert.throws(() => walfold.install({}), /the class of better-sqlite3/);
});

test("the names can be imported from a module", async () => {
  const { loadablePath } = await import("walfold");
  assert.ok(fs.statSync(loadablePath()).isFile());
});
