//! Who may open a database beside whom.

use std::thread;

use walfold::{Error, Options, Wal};

use crate::common::{fills, put};
use crate::rig::{open, shared};
use crate::support::{Dir, run};

#[test]
fn exclusive_and_sharing_openers_refuse_each_other() {
    let exclusive = [Options::default(), Options::default().read_only(true)];
    for (exclusive, sharing) in
        exclusive.iter().flat_map(|each| [(each, shared()), (each, shared().read_only(true))])
    {
        let dir = Dir::new();
        put(&open(&dir), &[(1, 1)]);
        for (first, second) in [(exclusive, &sharing), (&sharing, exclusive)] {
            let first = Wal::open(dir.db(), first.clone()).unwrap();
            assert!(matches!(Wal::open(dir.db(), second.clone()), Err(Error::Locked { .. })));
            assert_eq!(fills(&first), [1]);
        }
    }
}

#[test]
fn a_read_only_opener_follows_a_writer_that_comes_before_or_after_it() {
    let dir = Dir::new();
    put(&open(&dir), &[(1, 1)]);
    let read_only = || Wal::open(dir.db(), shared().read_only(true)).unwrap();
    let (early, writer) = (read_only(), open(&dir));
    put(&writer, &[(1, 2)]);
    assert_eq!([fills(&early), fills(&read_only())], [[2]; 2]);
    assert!(matches!(early.begin(), Err(Error::NotAllowed { .. })));
}

#[test]
fn a_reader_of_a_plain_file_leaves_it_as_it_was() {
    let dir = Dir::new();
    run(&dir.stock(), "CREATE TABLE t(x)");
    let before = std::fs::read(dir.db()).unwrap();
    assert_eq!(Wal::open(dir.db(), shared().read_only(true)).unwrap().snapshot().page_count(), 2);
    assert!(dir.names() == ["app.db"] && std::fs::read(dir.db()).unwrap() == before);
}

#[test]
fn openers_and_closers_that_meet_lose_nothing_and_the_last_tidies_up() {
    let dir = Dir::new();
    thread::scope(|scope| {
        for page in 1..=4 {
            let dir = &dir;
            scope.spawn(move || (1..=40).for_each(|fill| _ = put(&open(dir), &[(page, fill)])));
        }
    });
    assert_eq!(
        (dir.names().join(" "), crate::rig::log_len(&dir)),
        ("app.db app.db-wal app.db-walfold".into(), 32)
    );
    let wal = Wal::open(dir.db(), Options::default()).unwrap();
    assert_eq!((fills(&wal), wal.durable_lsn().get()), (vec![40; 4], 160));
}

#[test]
fn the_first_commit_settles_the_page_size_for_every_process() {
    let dir = Dir::new();
    let (first, second) = (open(&dir), open(&dir));
    let mut tx = second.begin_exclusive().unwrap();
    tx.set_page_size(512).and_then(|()| tx.write_page(1, &[3; 512])).unwrap();
    second.commit(tx.seal().unwrap()).unwrap();
    assert_eq!((first.snapshot().page_size(), fills(&first)), (512, vec![3]));
    assert!(matches!(Wal::open(dir.db(), shared().page_size(4096)), Err(Error::Incompatible { .. })));
    assert!(matches!(Wal::open(dir.db(), shared().renew_database_id(true)), Err(Error::Locked { .. })));
}

#[test]
#[cfg(feature = "redb")]
fn redb_refuses_to_share() {
    let dir = Dir::new();
    assert!(walfold::redb::open(dir.db(), shared()).unwrap_err().to_string().contains("multi_process"));
    assert_eq!(dir.names(), [""; 0]);
    assert!(walfold::redb::Backend::new(open(&dir)).is_err());
}
