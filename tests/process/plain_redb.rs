//! Of walfold and plain redb, whichever opens a file second is refused, in every mode of redb's.

use std::any::Any;
use std::path::Path;

use walfold::redb::redb::{ConcurrencyMode, Database, DatabaseError};
use walfold::{Error, Options, Wal};

use crate::rig::{Folder, alone};

#[derive(Clone, Copy, Debug)]
enum Access {
    Write,
    Read,
}

fn open_plain(path: &Path, mode: ConcurrencyMode, access: Access) -> Result<Box<dyn Any>, DatabaseError> {
    let mut builder = Database::builder();
    builder.set_concurrency_mode(mode);
    Ok(match access {
        Access::Write => Box::new(builder.create(path)?),
        Access::Read => Box::new(builder.open_read_only(path)?),
    })
}

/// Tries each way of opening on a new, closed redb file, and names those that were not `refused`.
fn assert_each_way(refused: impl Fn(&Path, ConcurrencyMode, Access) -> bool) {
    let mut shared = Vec::new();
    for mode in
        [ConcurrencyMode::ExclusiveWriter, ConcurrencyMode::SingleWriter, ConcurrencyMode::MultiWriter]
    {
        for access in [Access::Write, Access::Read] {
            let folder = Folder::new();
            drop(open_plain(&folder.db(), mode, Access::Write).unwrap());
            if !refused(&folder.db(), mode, access) {
                shared.push((mode, access));
                continue;
            }
            // Neither the refusal nor the first opening leaves a lock behind.
            drop(walfold::redb::open(folder.db(), Options::default()).unwrap());
            drop(open_plain(&folder.db(), mode, access).unwrap());
        }
    }
    assert!(shared.is_empty(), "both had the file open with {shared:?}");
}

#[test]
fn plain_redb_is_refused_while_walfold_has_the_file() {
    alone(|| {
        assert_each_way(|path, mode, access| {
            // Not through redb, which marks its file as in use and may refuse it for that alone.
            let _ours = Wal::open(path, Options::default()).unwrap();
            open_plain(path, mode, access).is_err()
        });
    });
}

#[test]
fn plain_redb_is_refused_while_redb_runs_on_walfold() {
    alone(|| {
        assert_each_way(|path, mode, access| {
            let ours = walfold::redb::open(path, Options::default()).unwrap();
            let refused = open_plain(path, mode, access).is_err();
            ours.begin_write().unwrap().commit().unwrap();
            refused
        });
    });
}

#[test]
fn walfold_is_refused_while_plain_redb_has_the_file() {
    alone(|| {
        assert_each_way(|path, mode, access| {
            let _plain = open_plain(path, mode, access).unwrap();
            matches!(Wal::open(path, Options::default()), Err(Error::Locked { .. }))
                && walfold::redb::open(path, Options::default()).is_err()
        });
    });
}

#[test]
fn a_read_only_walfold_is_refused_while_plain_redb_writes() {
    alone(|| {
        assert_each_way(|path, mode, _| {
            let _plain = open_plain(path, mode, Access::Write).unwrap();
            matches!(Wal::open(path, Options::default().read_only(true)), Err(Error::Locked { .. }))
        });
    });
}
