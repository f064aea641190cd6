//! The same real file under plain redb and under walfold.

use std::fs;

use walfold::Options;
use walfold::redb::open;
use walfold::redb::redb::Database;

use crate::table::{Rows, change, rows, sample};

#[test]
fn plain_redb_and_walfold_take_turns_on_one_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("app.redb");
    let mut before = Rows::new();
    for (turn, count) in [50, 400, 10, 600, 20].into_iter().enumerate() {
        let opened = if turn % 2 == 0 { Database::create(&path) } else { open(&path, Options::default()) };
        let mut database = opened.unwrap();
        assert!(database.check_integrity().unwrap());
        assert!(rows(&database) == before, "turn {turn}");
        let after = sample(count, 3000 + turn);
        change(&database, &before, &after).unwrap();
        database.close().unwrap();
        before = after;
    }
}

#[test]
fn plain_redb_opens_a_file_that_walfold_created_and_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("app.redb");
    change(&open(&path, Options::default()).unwrap(), &Rows::new(), &sample(100, 100)).unwrap();
    fs::remove_file(dir.path().join("app.redb-wal")).unwrap();
    assert_eq!(rows(&Database::open(&path).unwrap()), sample(100, 100));
}

#[test]
fn neither_opens_a_file_that_the_other_has_open() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("app.redb");
    let plain = Database::create(&path).unwrap();
    let error = open(&path, Options::default()).unwrap_err();
    assert!(error.to_string().contains("locked"), "{error}");
    drop(plain);

    let ours = open(&path, Options::default()).unwrap();
    ours.begin_write().unwrap().commit().unwrap();
    assert!(matches!(Database::open(&path), Err(walfold::redb::redb::DatabaseError::DatabaseAlreadyOpen)));
}

#[test]
fn a_file_that_is_not_redbs_is_refused_and_unchanged() {
    let dir = tempfile::tempdir().unwrap();
    for len in [100, 8192] {
        let path = dir.path().join(format!("{len}.txt"));
        fs::write(&path, vec![b'x'; len]).unwrap();
        assert!(open(&path, Options::default()).is_err());
        assert_eq!(fs::read(&path).unwrap(), vec![b'x'; len]);
    }
}
