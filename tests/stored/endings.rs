//! One history of 512-byte pages, stored as each way of ending it left it.
//!
//! | LSN | pages after it | stored |
//! |---|---|---|
//! | 1 | 1, 2, 3 | |
//! | 2 | 11, 2, 3 | `backup`, by `Wal::backup`, and `position.json` |
//! | 3 | 11, 12, 3, 14 | `closed`, by `Wal::close` |
//! | 4 | 11, 12, 23, 14 | `passive`, dropped one commit after a passive checkpoint |
//! | 4 | the same | `torn`, by a power cut in a group of three that tore the second and stranded the third |

use std::time::Duration;

use walfold::{CommittedBatch, Error, Lsn, Options, Position, RecoveryMode, Wal};

use crate::common::{fills, put};
use crate::{ID, open_stored, unpack};

const STORED: [(&str, u64, &[u8]); 4] = [
    ("backup", 2, &[11, 2, 3]),
    ("closed", 3, &[11, 12, 3, 14]),
    ("passive", 4, &[11, 12, 23, 14]),
    ("torn", 4, &[11, 12, 23, 14]),
];

fn ship(leader: &Wal, follower: &Wal) {
    let mut tail = leader.tail(follower.snapshot().position()).unwrap();
    while follower.durable_lsn() < leader.durable_lsn() {
        let mut wire = Vec::new();
        tail.next_timeout(Duration::ZERO).unwrap().unwrap().encode(&mut wire).unwrap();
        let batch = CommittedBatch::decode(&wire[..], 1 << 20).unwrap().unwrap();
        follower.apply(&batch).unwrap().unwrap().wait().unwrap();
    }
    assert_eq!(follower.snapshot().position(), leader.snapshot().position());
    assert_eq!(fills(follower), fills(leader));
}

#[test]
fn each_opens_whole_with_its_lsn_and_identity_however_often() {
    for (name, lsn, pages) in STORED {
        let dir = unpack(name);
        for read_only in [true, false, false, true] {
            let wal = Wal::open(dir.path().join("app.db"), Options::default().read_only(read_only)).unwrap();
            assert_eq!(wal.snapshot().position(), Position::new(ID, Lsn::new(lsn)), "{name}");
            assert_eq!((wal.page_size(), &fills(&wal)[..]), (512, pages), "{name}");
        }
    }
}

#[test]
fn each_takes_a_commit_and_keeps_it_over_a_close() {
    for (name, lsn, pages) in STORED {
        let (dir, wal) = open_stored(name, Options::default());
        assert_eq!(put(&wal, &[(1, 99)]), Lsn::new(lsn + 1), "{name}");
        let position = wal.snapshot().position();
        wal.close().unwrap();
        let wal = Wal::open(dir.path().join("app.db"), Options::default()).unwrap();
        assert_eq!((wal.snapshot().position(), fills(&wal)), (position, [&[99], &pages[1..]].concat()));
    }
}

#[test]
fn only_the_torn_one_has_anything_to_report_and_for_strict_to_refuse() {
    for (name, ..) in STORED {
        let dir = unpack(name);
        let strict = Wal::open(dir.path().join("app.db"), Options::default().recovery(RecoveryMode::Strict));
        assert_eq!(strict.is_ok(), name != "torn", "{name}");
        assert!(matches!(strict, Ok(_) | Err(Error::Damaged { .. })), "{name}: {strict:?}");

        let (_dir, wal) = open_stored(name, Options::default());
        assert_eq!(wal.recovery_report().stranded_commits(), u64::from(name == "torn"), "{name}");
    }
}

#[test]
fn a_stored_follower_resumes_from_a_stored_leader_and_goes_on_with_its_new_commits() {
    for (leader, follower) in [
        ("passive", "backup"),
        ("passive", "closed"),
        ("torn", "backup"),
        ("torn", "passive"),
        ("closed", "closed"),
    ] {
        let (_dir, leader) = open_stored(leader, Options::default());
        let (_dir, follower) = open_stored(follower, Options::default().follower(true));
        ship(&leader, &follower);
        put(&leader, &[(5, 55)]);
        put(&leader, &[(1, 61)]);
        ship(&leader, &follower);
    }
}

#[test]
fn a_stored_follower_that_a_close_has_left_behind_gets_a_gap() {
    let (_dir, leader) = open_stored("closed", Options::default());
    assert!(matches!(leader.tail(Position::new(ID, Lsn::new(2))), Err(Error::Gap { .. })));
}
