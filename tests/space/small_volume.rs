//! The log keeps to the room there is, and a volume that the database has filled has a way out.

use walfold::storage::sim::{SimDisk, Survival};
use walfold::{Lsn, Wal};

use crate::common::{batch, fills, put};
use crate::rig::{PAGE, assert_intact, assert_no_room, assert_sqlite_full, number, open, open_sql};

/// Far less than the default `checkpoint_bytes`.
const VOLUME: u64 = 2 << 20;
/// Enough one-page commits to fill the volume several times.
const UPDATES: u32 = 3000;

fn volume() -> SimDisk {
    let disk = SimDisk::new(1);
    disk.set_capacity(Some(VOLUME));
    disk
}

/// Adds a page at a time until one is refused, and returns the fills of those that were not.
fn grow_until_refused(wal: &Wal) -> Vec<u8> {
    let mut pages = Vec::new();
    loop {
        let page = pages.len() as u32 + 1;
        let committed = wal.commit(batch(wal, &[(page, page as u8 | 1)]));
        if committed.is_err() {
            assert_no_room(committed);
            assert!((pages.len() * PAGE) as u64 >= VOLUME / 3, "only {} pages fitted", pages.len());
            return pages;
        }
        pages.push(page as u8 | 1);
    }
}

#[test]
fn one_page_can_be_updated_without_end() {
    let disk = volume();
    let wal = open(&disk);
    for n in 1..=UPDATES {
        assert_eq!(put(&wal, &[(1, n as u8)]), Lsn::new(n.into()));
    }
    assert_eq!(fills(&open(&disk.crash_image(1, Survival::Nothing))), [UPDATES as u8]);
}

#[test]
fn several_writers_can_update_without_end() {
    let wal = &open(&volume());
    std::thread::scope(|scope| {
        for page in 1..=4 {
            scope.spawn(move || (1..=UPDATES / 4).for_each(|n| _ = put(wal, &[(page, n as u8)])));
        }
    });
    assert_eq!(fills(wal), [(UPDATES / 4) as u8; 4]);
}

#[test]
fn one_row_can_be_updated_without_end_across_restarts() {
    let disk = volume();
    open_sql(&disk).connect().unwrap().execute_batch("CREATE TABLE t(n); INSERT INTO t VALUES (0)").unwrap();
    for round in 1..=2 {
        let connection = open_sql(&disk).connect().unwrap();
        (0..UPDATES).for_each(|_| connection.execute_batch("UPDATE t SET n = n + 1").unwrap());
        assert_eq!(number(&connection, "SELECT n FROM t"), i64::from(round * UPDATES));
    }
}

#[test]
fn a_full_volume_can_be_truncated_and_used_again() {
    let disk = volume();
    let wal = open(&disk);
    let pages = grow_until_refused(&wal);
    assert_eq!(fills(&wal), pages);

    let mut tx = wal.begin().unwrap();
    tx.truncate(2).unwrap();
    wal.commit(tx.seal().unwrap()).unwrap();
    (3..=50).for_each(|page| _ = put(&wal, &[(page, 9)]));
    wal.close().unwrap();
    assert_eq!(fills(&open(&disk)), [&pages[..2], &[9; 48]].concat());
}

#[test]
fn a_full_volume_reopens_after_a_close_a_kill_or_a_power_cut() {
    let disk = volume();
    let wal = open(&disk);
    let mut pages = grow_until_refused(&wal);
    let (killed, cut) = (disk.fork(), disk.crash_image(1, Survival::Nothing));
    wal.close().unwrap();
    pages[0] = 2;
    for disk in [disk, killed, cut] {
        let wal = open(&disk);
        put(&wal, &[(1, 2)]);
        assert_eq!(fills(&wal), pages);
    }
}

#[test]
fn sqlite_can_delete_its_way_out_of_a_full_volume() {
    const INSERT: &str = "INSERT INTO t VALUES (randomblob(3000))";
    let disk = volume();
    let database = open_sql(&disk);
    let connection = database.connect().unwrap();
    connection.execute_batch("CREATE TABLE t(x)").unwrap();
    let (rows, refusal) =
        (0..).find_map(|rows| Some((rows, connection.execute_batch(INSERT).err()?))).unwrap();
    assert_sqlite_full(&refusal);
    assert_eq!(number(&connection, "SELECT count(*) FROM t"), rows);

    for row in 1..=20 {
        assert_eq!(connection.execute("DELETE FROM t WHERE rowid = ?1", [row]).unwrap(), 1);
    }
    connection.execute_batch(INSERT).unwrap();
    drop(connection);
    database.wal().close().unwrap();
    drop(database);

    let connection = open_sql(&disk).connect().unwrap();
    assert_eq!(number(&connection, "SELECT count(*) FROM t"), rows - 19);
    assert_intact(&connection);
}
