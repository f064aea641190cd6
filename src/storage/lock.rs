//! The byte-range lock that keeps SQLite, redb and other walfolds out.
//!
//! SQLite locks the 512 bytes at 1 GiB with `fcntl`, and ignores `flock`. We take an
//! open-file-description lock there: it conflicts with SQLite's even inside one process, and
//! closing another descriptor of the file does not drop it. redb locks bytes from 2⁶² on.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::descriptor::Descriptor;
use super::{Lock, PerProcess};
use crate::sync::plain::Mutex;

pub(crate) const LOCK_BYTES: Range<u64> = 0x4000_0000..0x4000_0200;
/// A read-only descriptor can take only a read lock. It takes these, which SQLite needs in order to
/// write in place, and so can tell SQLite's hold on the rest from another reader's.
const READER_BYTES: Range<u64> = LOCK_BYTES.start..LOCK_BYTES.start + 3;

/// SQLite holds this byte of a `-shm` for as long as it has that open.
const INDEX_BYTE: Range<u64> = 128..129;

/// In each of its modes redb holds some of these while it has the file open.
pub(crate) const REDB_BYTES: Range<u64> = 1 << 62..(1 << 62) + 69;
/// To redb, a lock here is a later version of itself, with which it will not share the file.
pub(crate) const REDB_READER_BYTES: Range<u64> = REDB_BYTES.end - 1..REDB_BYTES.end;

/// Each engine's bytes, and those of them that a reader takes.
const ENGINES: [(Range<u64>, Range<u64>); 2] = [(LOCK_BYTES, READER_BYTES), (REDB_BYTES, REDB_READER_BYTES)];

/// Descriptors that we must not close yet, with whether each is writable. SQLite's locks belong to
/// the process, and closing *any* descriptor of the file drops them; so a refused open would
/// otherwise strip the very connection that refused it.
static PARKED: PerProcess<Mutex<Vec<Parked>>> = PerProcess::new();

type Parked = (Arc<Descriptor>, bool);

#[derive(Debug)]
pub(super) struct LockableFile {
    file: Arc<Descriptor>,
    writable: bool,
}

impl LockableFile {
    pub(super) fn new(file: Descriptor, writable: bool) -> LockableFile {
        LockableFile { file: Arc::new(file), writable }
    }

    /// Reuses a parked descriptor of `path`, so that retrying an open leaks none, and closes
    /// those whose reason has gone.
    pub(super) fn take_parked(path: &Path, writable: bool) -> Option<LockableFile> {
        let mut parked = PARKED.get().lock();
        parked.retain(|(file, _)| may_be_locked_by_this_process(file));
        let wanted = parked.first().and_then(|_| fs::metadata(path).ok())?;
        let same = |meta: fs::Metadata| (meta.dev(), meta.ino()) == (wanted.dev(), wanted.ino());
        let fits =
            |(file, mode): &Parked| *mode == writable && file.file().and_then(File::metadata).is_ok_and(same);
        let at = parked.iter().position(fits)?;
        Some(LockableFile { file: parked.swap_remove(at).0, writable })
    }

    pub(super) fn file(&self) -> io::Result<&File> {
        self.file.file()
    }

    pub(super) fn try_lock(&self) -> io::Result<bool> {
        for (all, readers) in ENGINES {
            match self.try_lock_bytes(all, readers) {
                Ok(true) => {}
                refused => {
                    self.unlock();
                    return refused;
                }
            }
        }
        Ok(true)
    }

    fn try_lock_bytes(&self, all: Range<u64>, readers: Range<u64>) -> io::Result<bool> {
        let (lock, bytes) = if self.writable { (Lock::Exclusive, &all) } else { (Lock::Shared, &readers) };
        if !self.set_lock(bytes.clone(), lock)? {
            return Ok(false);
        }
        // Both engines can write under a read lock, which a reader's would share.
        for rest in [all.start..bytes.start, bytes.end..all.end] {
            if !rest.is_empty() && self.is_locked(rest)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn set_lock(&self, bytes: Range<u64>, lock: Lock) -> io::Result<bool> {
        let kind = match lock {
            Lock::None => libc::F_UNLCK,
            Lock::Shared => libc::F_RDLCK,
            Lock::Exclusive => libc::F_WRLCK,
        };
        match fcntl(&self.file, libc::F_OFD_SETLK, kind as libc::c_short, bytes) {
            Err(e) if matches!(e.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            taken => taken.map(|_| true),
        }
    }

    pub(super) fn is_locked(&self, bytes: Range<u64>) -> io::Result<bool> {
        holder(&self.file, bytes).map(|holder| holder.is_some())
    }

    pub(super) fn unlock(&self) {
        // Should this fail, closing the file releases the lock.
        drop(self.set_lock(0..u64::MAX, Lock::None));
    }
}

impl Drop for LockableFile {
    fn drop(&mut self) {
        // A spawned child, until its exec, shares the description, and would keep the lock alive.
        self.unlock();
        if may_be_locked_by_this_process(&self.file) {
            PARKED.get().lock().push((Arc::clone(&self.file), self.writable));
        }
    }
}

/// The system names only one holder. Behind a read lock there may be others.
fn may_be_locked_by_this_process(file: &Descriptor) -> bool {
    let ours = |lock: libc::flock| u32::try_from(lock.l_pid) == Ok(std::process::id());
    let may_be = |lock: libc::flock| lock.l_type == libc::F_RDLCK as libc::c_short || ours(lock);
    // Another's PENDING lock can hide a SHARED one of ours.
    let ranges = [LOCK_BYTES, LOCK_BYTES.start + 2..LOCK_BYTES.end, INDEX_BYTE];
    ranges.into_iter().any(|bytes| holder(file, bytes).ok().flatten().is_some_and(may_be))
}

/// One of the locks that others hold on `bytes`.
fn holder(file: &Descriptor, bytes: Range<u64>) -> io::Result<Option<libc::flock>> {
    let found = fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK as libc::c_short, bytes)?;
    Ok((found.l_type != libc::F_UNLCK as libc::c_short).then_some(found))
}

fn fcntl(
    file: &Descriptor,
    command: libc::c_int,
    kind: libc::c_short,
    bytes: Range<u64>,
) -> io::Result<libc::flock> {
    // SAFETY: `flock` holds only integers, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    // Where offsets have 32 bits, nobody holds redb's bytes.
    let Ok(start) = libc::off_t::try_from(bytes.start) else {
        return Ok(libc::flock { l_type: libc::F_UNLCK as libc::c_short, ..lock });
    };
    // A length of 0 has no end.
    (lock.l_start, lock.l_len) = (start, libc::off_t::try_from(bytes.end).map_or(0, |end| end - start));
    // SAFETY: the descriptor is open, and both lock commands take a pointer to a live `flock`.
    if unsafe { libc::fcntl(file.file()?.as_raw_fd(), command, &raw mut lock) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock)
}
