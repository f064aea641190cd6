"use strict";

// Builds the extension with cargo, and copies it and its licences into the package.

const { spawnSync } = require("node:child_process");
const fs = require("node:fs");
const path = require("node:path");

const crate = path.join(__dirname, "..", "..");
const manifest = path.join(crate, "bindings", "extension", "Cargo.toml");
const cargo = spawnSync(
  "cargo",
  ["build", "--release", "--locked", "--manifest-path", manifest, "--message-format", "json-render-diagnostics"],
  { encoding: "utf8", stdio: ["ignore", "pipe", "inherit"], maxBuffer: Infinity },
);
if (cargo.status !== 0) {
  throw new Error("building walfold needs Rust 1.95 or later, and `cargo build` failed", { cause: cargo.error });
}

/** @type {{ target?: { kind: string[] }, filenames: string[] }[]} */
const messages = cargo.stdout.trim().split("\n").map((line) => JSON.parse(line));
const library = messages.findLast((message) => message.target?.kind.includes("cdylib"))?.filenames[0];
if (library === undefined) {
  throw new Error("cargo built no extension");
}

const folder = path.join(__dirname, "native", `${process.platform}-${process.arch}`);
fs.mkdirSync(folder, { recursive: true });
for (const file of [library, path.join(crate, "LICENSE-APACHE"), path.join(crate, "LICENSE-MIT")]) {
  fs.copyFileSync(file, path.join(folder, path.basename(file)));
}
