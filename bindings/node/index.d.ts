/**
 * Puts every later `new Database(path)` of this process on walfold, in worker threads too.
 *
 * @param Database the class of better-sqlite3
 */
export function install(
  Database: new (filename: string) => { loadExtension(file: string): unknown; close(): unknown },
): void;

/** The extension's file, for `loadExtension` in any SQLite. */
export function loadablePath(): string;
