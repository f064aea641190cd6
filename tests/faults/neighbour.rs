//! Another user of a real database: stock SQLite or walfold, in this process or in a child.

use std::any::Any;
use std::io::{BufRead, BufReader, Read, stdin};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode};
use walfold::{Error, Options, Wal};

/// The test that a child runs. Its first step is [`serve_if_child`].
const HOST: &str = "locks::a_second_walfold_is_refused_until_the_first_lets_go";
const ORDER: &str = "WALFOLD_TEST_NEIGHBOUR";

#[derive(Clone, Copy, Debug)]
pub enum Role {
    Walfold,
    ReadOnlyWalfold,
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
        Role::Walfold | Role::ReadOnlyWalfold => {
            return match Wal::open(path, Options::default().read_only(matches!(role, Role::ReadOnlyWalfold)))
            {
                Err(Error::Locked { .. }) => None,
                opened => Some(Box::new(opened.unwrap())),
            };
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
    let roles = [Walfold, ReadOnlyWalfold, SqliteReader, SqliteWriter, SqliteExclusive];
    let role = roles.into_iter().find(|role| format!("{role:?}") == name).unwrap();
    let held = enter_here(role, Path::new(path));
    println!("entered: {}", held.is_some());
    stdin().read_to_end(&mut Vec::new()).unwrap();
    true
}
