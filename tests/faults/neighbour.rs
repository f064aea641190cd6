//! Another user of a real database: stock SQLite or walfold, in this process or in a child.

use std::any::Any;
use std::io::{self, BufRead, BufReader, Read, stdin};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode};
use walfold::storage::{OpenMode, OsStorage, Storage, StorageFile};
use walfold::{Error, Options, Wal};

/// The test that a child runs. Its first step is [`serve_if_child`].
const HOST: &str = "locks::a_second_walfold_is_refused_until_the_first_lets_go";
const ORDER: &str = "WALFOLD_TEST_NEIGHBOUR";

#[derive(Clone, Copy, Debug)]
pub enum Role {
    Walfold,
    ReadOnlyWalfold,
    /// Read-only, and with no right to write the files.
    UnprivilegedWalfold,
    /// It keeps a read transaction open.
    SqliteReader,
    /// It keeps a write transaction open.
    SqliteWriter,
    /// It takes the whole file, which any other connection's lock prevents.
    SqliteExclusive,
}

#[derive(Clone, Copy, Debug)]
pub enum Place {
    ThisProcess,
    ChildProcess,
}

pub const PLACES: [Place; 2] = [Place::ThisProcess, Place::ChildProcess];

/// Opens the database and holds it until the result is dropped; `None` if it is locked.
pub fn enter(role: Role, place: Place, path: &Path) -> Option<Box<dyn Any>> {
    match place {
        Place::ThisProcess => enter_here(role, path),
        Place::ChildProcess => enter_in_child(role, path),
    }
}

fn enter_here(role: Role, path: &Path) -> Option<Box<dyn Any>> {
    let sql = match role {
        Role::SqliteReader => "BEGIN; SELECT count(*) FROM t",
        Role::SqliteWriter => "BEGIN IMMEDIATE; INSERT INTO t VALUES (2)",
        Role::SqliteExclusive => "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE",
        Role::Walfold => return walfold(path, Options::default()),
        Role::ReadOnlyWalfold => return walfold(path, Options::default().read_only(true)),
        Role::UnprivilegedWalfold => {
            return walfold(path, Options::default().read_only(true).storage(Unwritable));
        }
    };
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(Duration::ZERO).unwrap();
    match connection.execute_batch(sql) {
        Ok(()) => Some(Box::new(connection)),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => None,
        Err(error) => panic!("{error}"),
    }
}

fn walfold(path: &Path, options: Options) -> Option<Box<dyn Any>> {
    match Wal::open(path, options) {
        Err(Error::Locked { .. }) => None,
        opened => Some(Box::new(opened.unwrap())),
    }
}

/// Real files as they are to a user who may only read them, which root never is.
#[derive(Debug)]
struct Unwritable;

impl Storage for Unwritable {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        if mode == OpenMode::ReadOnly { OsStorage::new().open(path, mode) } else { denied() }
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        OsStorage::new().resolve(path)
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        denied()
    }

    fn remove(&self, _: &Path) -> io::Result<()> {
        denied()
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        OsStorage::new().sync_dir(dir)
    }
}

fn denied<T>() -> io::Result<T> {
    Err(io::ErrorKind::PermissionDenied.into())
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // Waiting closes the child's input, which is its cue to leave.
        let status = self.0.wait().unwrap();
        assert!(status.success() || std::thread::panicking());
    }
}

fn enter_in_child(role: Role, path: &Path) -> Option<Box<dyn Any>> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([HOST, "--exact", "--nocapture"]).env(ORDER, format!("{role:?} {}", path.display()));
    let mut child = Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let entered = BufReader::new(child.0.stdout.as_mut().unwrap())
        .lines()
        .find_map(|line| line.unwrap().split_once("entered: ").map(|(_, answer)| answer == "true"));
    entered.expect("the child gave no answer").then(|| Box::new(child) as _)
}

/// In a child: plays the role that it was given, and returns `true`.
pub fn serve_if_child() -> bool {
    use Role::*;
    let Ok(order) = std::env::var(ORDER) else { return false };
    let (name, path) = order.split_once(' ').unwrap();
    let roles = [Walfold, ReadOnlyWalfold, UnprivilegedWalfold, SqliteReader, SqliteWriter, SqliteExclusive];
    let role = roles.into_iter().find(|role| format!("{role:?}") == name).unwrap();
    let held = enter_here(role, Path::new(path));
    println!("entered: {}", held.is_some());
    stdin().read_to_end(&mut Vec::new()).unwrap();
    true
}
