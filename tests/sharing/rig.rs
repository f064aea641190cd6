use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout};

use rusqlite::Connection;
use rustix::process::{Pid, Signal, kill_process};
use walfold::sqlite::Database;
use walfold::storage::sim::SimDisk;
use walfold::{Options, Wal};

use crate::child;
use crate::support::{DB, Dir, connect, patient, run};

pub fn shared() -> Options {
    Options::default().multi_process(true)
}

pub fn open(dir: &Dir) -> Wal {
    Wal::open(dir.db(), shared()).unwrap()
}

pub fn open_on(disk: &SimDisk) -> Wal {
    Wal::open(DB, shared().storage(disk.clone())).unwrap()
}

/// With the table `t(x, v)`.
pub fn database_with(options: Options) -> (Dir, Database, Connection) {
    let dir = Dir::new();
    let database = Database::open(dir.db(), options).unwrap();
    let connection = connect(&database);
    run(&connection, "CREATE TABLE t(x, v)");
    (dir, database, connection)
}

pub fn database() -> (Dir, Database, Connection) {
    database_with(shared())
}

pub fn stock(dir: &Dir) -> Connection {
    patient(dir.stock())
}

pub fn insert(connection: &Connection, x: i64) {
    connection.execute("INSERT INTO t VALUES (?1, randomblob(900))", [x]).unwrap();
}

pub fn log_len(dir: &Dir) -> u64 {
    dir.join("app.db-wal").metadata().unwrap().len()
}

/// A child process that is killed when this is dropped.
pub struct Process {
    pub child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Process {
    pub fn start(test: &str, path: &Path, argument: &str) -> Process {
        let mut child = child::command(test, path).env("WALFOLD_TEST_ARGUMENT", argument).spawn().unwrap();
        Process { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// The next thing that it [says](say).
    pub fn hear(&mut self) -> Option<String> {
        self.lines.find_map(|line| Some(line.unwrap().strip_prefix("> ")?.strip_suffix('.')?.to_owned()))
    }

    /// For a child that runs [`crate::signals::obey`].
    pub fn tell(&mut self, sql: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{sql}").unwrap();
    }

    pub fn run(&mut self, sql: &str) {
        self.tell(sql);
        assert_eq!(self.hear().unwrap(), "Ok(())");
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

/// In one write, so that a kill cuts no line short unnoticed.
pub fn say(text: impl std::fmt::Display) {
    std::io::stdout().write_all(format!("> {text}.\n").as_bytes()).unwrap();
}

pub fn argument() -> String {
    std::env::var("WALFOLD_TEST_ARGUMENT").unwrap()
}
