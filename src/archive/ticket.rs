//! [`Ticket`]: `app.db-archive-N`, which says what a database file has to do with the archive `N`.
//!
//! A database's identity is renewed whenever stock SQLite has had it alone. So without this file a gap would
//! look like another database, such as the empty one that an application makes after its disk is lost.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::format::{Body, Name, Object, clock};
use crate::storage::{OsStorage, Storage};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Ticket {
    /// Runs that archived this file, newest last. None has if all are 0.
    pub(super) runs: [u64; 3],
    /// States of the archive that this file has had: a slot, if the state ends one, and the sum of its pages.
    /// A standby that is about to commit has one or the other.
    pub(super) states: [(u64, u64); 2],
}

pub(super) fn sibling(database: &Path, suffix: &str) -> PathBuf {
    OsString::from_iter([database.as_os_str(), suffix.as_ref()]).into()
}

pub(super) fn sync_name(path: &Path) -> io::Result<()> {
    sync_folder(path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")))
}

/// As the log does, it goes on where the file system cannot sync a folder.
pub(super) fn sync_folder(folder: &Path) -> io::Result<()> {
    match OsStorage::new().sync_dir(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::InvalidInput) => Ok(()),
        synced => synced,
    }
}

fn path(database: &Path, archive: u64) -> PathBuf {
    sibling(database, &format!("-archive-{archive:016x}"))
}

/// Tells a file from a copy, and from a later one of its name.
fn birth(file: &Metadata) -> [u64; 2] {
    [file.ino(), file.created().map_or(0, clock)]
}

impl Ticket {
    /// Whether a restore has made the file, and no archiver has had it since.
    pub(super) fn is_restored(&self) -> bool {
        self.runs == [0; 3]
    }

    /// `None` unless there is a whole one for this very file.
    pub(super) fn read(database: &Path, archive: u64) -> Option<Ticket> {
        let mut bytes = Vec::new();
        File::open(path(database, archive)).ok()?.take(512).read_to_end(&mut bytes).ok()?;
        let [inode, born, runs @ .., slot, sum, next_slot, next_sum] =
            Object::<9>::decode(Name::Writer { run: 0 }, bytes.into()).ok()?.words;
        (birth(&fs::metadata(database).ok()?) == [inode, born])
            .then_some(Ticket { runs, states: [(slot, sum), (next_slot, next_sum)] })
    }

    /// `file` is what has, or will get, the name `database`.
    pub(super) fn write(&self, database: &Path, file: &Path, archive: u64) -> Result<()> {
        let (path, Ticket { runs: [a, b, c], states: [(slot, sum), (next_slot, next_sum)] }) =
            (path(database, archive), *self);
        let write = || {
            let [inode, born] = birth(&fs::metadata(file)?);
            let words = [inode, born, a, b, c, slot, sum, next_slot, next_sum];
            // It lies within one sector, so it is overwritten in place.
            let ticket = File::options().write(true).create(true).truncate(false).open(&path)?;
            let (bytes, len) = (Object { words, body: Body::default() }.encode().0, ticket.metadata()?.len());
            ticket.write_all_at(&bytes, 0)?;
            ticket.set_len(bytes.len() as u64)?;
            ticket.sync_data()?;
            if len == 0 { sync_name(&path) } else { Ok(()) }
        };
        write().map_err(|error| Error::io("write", &path, error))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_cannot_be_synced_is_no_error_and_a_missing_one_is() {
        assert!(File::open("/proc").unwrap().sync_all().is_err());
        sync_name(Path::new("/proc/app.db")).unwrap();
        assert_eq!(sync_folder(Path::new("/proc/missing")).unwrap_err().kind(), ErrorKind::NotFound);
    }
}
