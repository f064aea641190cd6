//! A forked child that opens a database itself counts as another process.

use std::thread;

use rusqlite::ErrorCode;
use walfold::{Error, Options, Wal};

use crate::common::{fills, put};
use crate::rig::{Child, Folder, alone, in_child, restless, while_committing, xs};

#[test]
fn a_childs_connection_is_busy_until_the_parent_has_closed() {
    alone(|| {
        let folder = Folder::new();
        let connection = folder.connect();
        connection.execute_batch("CREATE TABLE t(x)").unwrap();
        let child = Child::fork(&connection, |_inherited, parent| {
            let refusal = walfold::sqlite::open(folder.db()).expect_err("the child joined its parent's log");
            assert_eq!(refusal.sqlite_error_code(), Some(ErrorCode::DatabaseBusy), "{refusal}");
            parent.tell();
            parent.hear();
            folder.connect().execute_batch("INSERT INTO t VALUES (2)").unwrap();
        });
        child.line.hear();
        connection.execute_batch("INSERT INTO t VALUES (1)").unwrap();
        drop(connection);
        child.line.tell();
        child.join();
        assert_eq!(xs(&folder.connect()).unwrap(), [1, 2]);
    });
}

#[test]
fn a_childs_wal_is_locked_until_the_parent_has_closed() {
    alone(|| {
        let folder = Folder::new();
        let wal = folder.open();
        let child = Child::fork(&wal, |inherited, parent| {
            folder.assert_locked();
            parent.tell();
            parent.hear();
            let own = folder.open();
            // Its descriptors may have the numbers that the inherited ones had.
            drop(inherited);
            folder.assert_locked();
            put(&own, &[(2, 2)]);
        });
        child.line.hear();
        put(&wal, &[(1, 1)]);
        wal.close().unwrap();
        child.line.tell();
        child.join();
        assert_eq!(fills(&folder.open()), [1, 2]);
    });
}

#[test]
fn a_child_that_drops_what_it_inherited_is_still_locked_out() {
    alone(|| {
        let folder = Folder::new();
        in_child(&folder.open(), |inherited| {
            drop(inherited);
            folder.assert_locked();
        });
    });
}

#[test]
fn a_living_child_locks_nobody_out_once_its_parent_has_closed() {
    alone(|| {
        let folder = Folder::new();
        for fill in 1..=20 {
            let wal = folder.open();
            put(&wal, &[(1, fill)]);
            let _living = Child::fork(&wal, |_inherited, parent| parent.hear());
            drop(wal);
            assert_eq!(fills(&folder.open()), [fill]);
        }
    });
}

#[test]
fn an_orphan_locks_nobody_out_and_can_take_over() {
    alone(|| {
        let folder = Folder::new();
        let mut parent = Child::fork(&(), |(), test| {
            let wal = folder.open();
            put(&wal, &[(1, 1)]);
            Child::fork(&wal, |_inherited, _| {
                test.tell();
                test.hear();
                put(&folder.open(), &[(3, 3)]);
                test.tell();
            })
            .join();
        });
        parent.line.hear();
        folder.assert_locked();
        parent.kill();

        put(&folder.open(), &[(2, 2)]);
        parent.line.tell();
        parent.line.hear();
        assert_eq!(fills(&folder.open()), [1, 2, 3]);
    });
}

#[test]
fn the_child_of_a_busy_parent_uses_other_databases_with_threads() {
    alone(|| {
        let folder = Folder::new();
        let busy = Wal::open(folder.db(), restless()).unwrap();
        while_committing(&busy, || {
            for _ in 0..20 {
                in_child(&(), |()| {
                    assert!(matches!(Wal::open(folder.db(), Options::default()), Err(Error::Locked { .. })));
                    let other = Folder::new();
                    let wal = &Wal::open(other.db(), restless()).unwrap();
                    thread::scope(|scope| {
                        for page in 1..=4 {
                            scope.spawn(move || (1..=10).for_each(|fill| _ = put(wal, &[(page, fill)])));
                        }
                    });
                    wal.close().unwrap();
                    assert_eq!(fills(&other.open()), [10; 4]);

                    let connection = walfold::sqlite::open(other.join("sql.db")).unwrap();
                    connection.execute_batch("CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
                    assert_eq!(xs(&connection).unwrap(), [1]);
                });
            }
        });
    });
}
