//! Programs keep positions in maps and in files of their own.

use std::hash::{BuildHasher, RandomState};

use walfold::{Lsn, Options, Position};

use crate::common::put;
use crate::{ID, open_stored};

#[test]
fn a_position_is_equal_and_hashes_by_its_identity_and_lsn_alone() {
    let (_dir, wal) = open_stored("passive", Options::default());
    let mut tail = wal.tail_from_now().unwrap();
    put(&wal, &[(1, 99)]);
    let (batch, hasher) = (tail.next().unwrap().unwrap(), RandomState::new());
    for position in [wal.snapshot().position(), batch.position(), tail.position()] {
        let id = position.database_id().unwrap();
        assert_eq!(position, Position::new(id, Lsn::new(5)));
        assert_eq!(hasher.hash_one(position), hasher.hash_one((Some(id), 5u64)));
    }

    let (position, bare) = (Position::new(ID, Lsn::new(5)), Position::from(Lsn::new(5)));
    assert_eq!(hasher.hash_one(bare), hasher.hash_one((None::<u32>, 5u64)));
    for other in [bare, Position::new(!ID, Lsn::new(5)), Position::new(ID, Lsn::new(6))] {
        assert_ne!(position, other);
    }
}

#[cfg(feature = "serde")]
#[test]
fn a_stored_position_reads_back_resumes_a_tail_and_is_written_the_same() {
    let json = crate::stored("position.json");
    let position: Position = serde_json::from_slice(&json).unwrap();
    assert_eq!(position, Position::new(ID, Lsn::new(2)));

    let (_dir, wal) = open_stored("passive", Options::default());
    let mut tail = wal.tail(position).unwrap();
    assert_eq!(serde_json::to_vec(&tail.position()).unwrap(), json);
    assert_eq!(tail.next().unwrap().unwrap().position(), Position::new(ID, Lsn::new(3)));

    let bare = serde_json::to_string(&Position::from(Lsn::new(2))).unwrap();
    assert_eq!(bare, r#"{"database_id":null,"lsn":2}"#);
}
