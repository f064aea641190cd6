//! One scenario, run on stock SQLite and on walfold.

use std::fmt::Debug;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use crate::support::{Dir, text};

pub struct Side {
    pub dir: Dir,
    pub is_walfold: bool,
}

impl Side {
    pub fn try_open(&self, path: impl AsRef<Path>, flags: OpenFlags) -> rusqlite::Result<Connection> {
        match self.is_walfold {
            true => walfold::sqlite::open_with_flags(path, flags),
            false => Connection::open_with_flags(path, flags),
        }
    }

    pub fn open(&self) -> Connection {
        self.try_open(self.dir.db(), OpenFlags::default()).unwrap()
    }

    pub fn open_in_wal_mode(&self) -> Connection {
        let connection = self.open();
        assert_eq!(text(&connection, "PRAGMA journal_mode = WAL"), "wal");
        connection
    }

    pub fn open_with(&self, query: &str) -> rusqlite::Result<Connection> {
        self.try_open(format!("file:{}?{query}", self.dir.db().display()), OpenFlags::default())
    }
}

/// What both give.
#[track_caller]
pub fn same<T: PartialEq + Debug>(scenario: impl Fn(&Side) -> T) -> T {
    let [stock, ours] = [false, true].map(|is_walfold| scenario(&Side { dir: Dir::new(), is_walfold }));
    assert_eq!(ours, stock, "walfold is on the left, and stock SQLite on the right");
    ours
}
