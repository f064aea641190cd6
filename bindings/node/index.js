"use strict";

const fs = require("node:fs");
const path = require("node:path");

/** @type {typeof import("./index").loadablePath} */
function loadablePath() {
  const platform = `${process.platform}-${process.arch}`;
  const name = process.platform === "darwin" ? "libwalfold.dylib" : "libwalfold.so";
  const file = path.join(__dirname, "native", platform, name);
  if (!fs.existsSync(file)) {
    throw new Error(`this walfold package has no extension for ${platform}; build one there with \`npm pack\``);
  }
  return file;
}

/** @type {typeof import("./index").install} */
function install(Database) {
  if (typeof Database?.prototype?.loadExtension !== "function") {
    throw new TypeError('install takes the class of better-sqlite3: install(require("better-sqlite3"))');
  }
  /** @type {{ loadExtension(file: string, entryPoint?: string): unknown, close(): unknown }} */
  const database = new Database(":memory:");
  try {
    database.loadExtension(loadablePath(), "sqlite3_walfold_default_init");
  } finally {
    database.close();
  }
}

module.exports = { install, loadablePath };
