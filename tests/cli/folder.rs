//! A scratch folder in which to run the binary, and the files that tests start from.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, Output};

use serde_json::Value;
use tempfile::TempDir;
use walfold::{Options, Wal};

use crate::common::put;

pub const PAGE: u64 = 4096;

/// Where frame `frame`, from 0, starts.
pub fn offset(frame: u64) -> u64 {
    32 + frame * (24 + PAGE)
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    /// `app.db`, whose log has this many commits. Commit `n` fills page `n` with `n`.
    pub fn with_log(commits: u8) -> Folder {
        let folder = Folder::new();
        let wal = folder.open("app.db");
        (1..=commits).for_each(|n| _ = put(&wal, &[(n.into(), n)]));
        drop(wal);
        folder
    }

    /// `s.db` and `acks`, after a short run of two writers.
    pub fn stressed() -> Folder {
        let folder = Folder::new();
        folder.write("acks", folder.run("stress s.db --threads 2 --seconds 0.02").exits(0).stdout);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn open(&self, name: &str) -> Wal {
        Wal::open(self.path(name), Options::default()).unwrap()
    }

    pub fn sqlite(&self, name: &str) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path(name)).unwrap()
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        File::options().write(true).open(self.path(name)).unwrap().write_all_at(bytes, offset).unwrap();
    }

    pub fn append_to(&self, name: &str) -> File {
        File::options().append(true).create(true).open(self.path(name)).unwrap()
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// Every name, with the bytes of those that are files.
    pub fn files(&self) -> BTreeMap<OsString, Option<Vec<u8>>> {
        let entries = fs::read_dir(self.0.path()).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).ok())).collect()
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_walfold"));
        command.args(args.split_whitespace()).current_dir(self.0.path());
        command
    }

    pub fn run(&self, args: &str) -> Ran {
        self.command(args).output().unwrap().into()
    }

    /// Runs a command that must change and create nothing.
    #[track_caller]
    pub fn look(&self, args: &str) -> Ran {
        let before = self.files();
        let ran = self.run(args);
        assert!(self.files() == before, "`{args}` changed the folder: {ran:?}");
        ran
    }
}

#[derive(Debug)]
pub struct Ran {
    code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Ran {
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran { code: output.status.code(), stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Ran {
        assert_eq!(self.code, Some(code), "{self:?}");
        self
    }

    /// Standard output has these words, however they are spaced.
    #[track_caller]
    pub fn says(self, words: &str) -> Ran {
        let spaced = self.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(spaced.contains(words), "no {words:?} in {self:?}");
        self
    }

    #[track_caller]
    pub fn complains(self, words: &str) -> Ran {
        assert!(self.stderr.contains(words), "no {words:?} in {self:?}");
        self
    }

    /// Standard output is one JSON value with these keys and values, among others.
    #[track_caller]
    pub fn has(self, expected: Value) -> Value {
        let found = self.json();
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(found.get(key), Some(value), "{key} in {found}");
        }
        found
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A child that is killed and reaped when dropped, so that a failing test leaves none behind.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}
