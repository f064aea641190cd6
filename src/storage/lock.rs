//! The byte-range lock that keeps SQLite and other walfolds out.
//!
//! SQLite locks the 512 bytes at 1 GiB with `fcntl`, and ignores `flock`. We take an
//! open-file-description lock there: it conflicts with SQLite's even inside one process, and
//! closing another descriptor of the file does not drop it.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

const LOCK_BYTES: Range<libc::off_t> = 0x4000_0000..0x4000_0200;
/// A read-only descriptor can take only a read lock. It takes these, which SQLite needs in order to
/// write in place, and so can tell SQLite's hold on the rest from another reader's.
const READER_BYTES: Range<libc::off_t> = LOCK_BYTES.start..LOCK_BYTES.start + 3;

/// Descriptors that we must not close yet, with whether each is writable. SQLite's locks belong to
/// the process, and closing *any* descriptor of the file drops them; so a refused open would
/// otherwise strip the very connection that refused it.
static PARKED: Mutex<Vec<(Arc<File>, bool)>> = Mutex::new(Vec::new());

#[derive(Debug)]
pub(super) struct LockableFile {
    file: Arc<File>,
    writable: bool,
}

impl LockableFile {
    pub(super) fn new(file: File, writable: bool) -> LockableFile {
        LockableFile { file: Arc::new(file), writable }
    }

    /// Reuses a parked descriptor of `path`, so that retrying an open leaks none, and closes
    /// those whose reason has gone.
    pub(super) fn take_parked(path: &Path, writable: bool) -> Option<LockableFile> {
        let mut parked = PARKED.lock();
        parked.retain(|(file, _)| may_be_locked_by_this_process(file));
        let wanted = parked.first().and_then(|_| fs::metadata(path).ok())?;
        let same = |meta: fs::Metadata| (meta.dev(), meta.ino()) == (wanted.dev(), wanted.ino());
        let at =
            parked.iter().position(|(file, mode)| *mode == writable && file.metadata().is_ok_and(same))?;
        Some(LockableFile { file: parked.swap_remove(at).0, writable })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn try_lock(&self) -> io::Result<bool> {
        let (kind, bytes) =
            if self.writable { (libc::F_WRLCK, LOCK_BYTES) } else { (libc::F_RDLCK, READER_BYTES) };
        match fcntl(&self.file, libc::F_OFD_SETLK, kind as libc::c_short, bytes) {
            Err(e) if matches!(e.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
            Err(e) => Err(e),
            // SQLite writes its log under a read lock, which ours would share.
            Ok(_) if !self.writable && holder(&self.file, READER_BYTES.end..LOCK_BYTES.end)?.is_some() => {
                self.unlock();
                Ok(false)
            }
            Ok(_) => Ok(true),
        }
    }

    pub(super) fn unlock(&self) {
        // Should this fail, closing the file releases the lock.
        let _ = fcntl(&self.file, libc::F_OFD_SETLK, libc::F_UNLCK as libc::c_short, LOCK_BYTES);
    }
}

impl Drop for LockableFile {
    fn drop(&mut self) {
        // A child between fork and exec shares the description, and would keep the lock alive.
        self.unlock();
        if may_be_locked_by_this_process(&self.file) {
            PARKED.lock().push((Arc::clone(&self.file), self.writable));
        }
    }
}

/// The system names only one holder. Behind a read lock there may be others.
fn may_be_locked_by_this_process(file: &File) -> bool {
    let ours = |lock: libc::flock| u32::try_from(lock.l_pid) == Ok(std::process::id());
    matches!(holder(file, LOCK_BYTES), Ok(Some(lock)) if lock.l_type == libc::F_RDLCK as libc::c_short || ours(lock))
}

/// One of the locks that others hold on `bytes`.
fn holder(file: &File, bytes: Range<libc::off_t>) -> io::Result<Option<libc::flock>> {
    let found = fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK as libc::c_short, bytes)?;
    Ok((found.l_type != libc::F_UNLCK as libc::c_short).then_some(found))
}

fn fcntl(
    file: &File,
    command: libc::c_int,
    kind: libc::c_short,
    bytes: Range<libc::off_t>,
) -> io::Result<libc::flock> {
    // SAFETY: `flock` holds only integers, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind;
    lock.l_whence = libc::SEEK_SET as libc::c_short;
    lock.l_start = bytes.start;
    lock.l_len = bytes.end - bytes.start;
    // SAFETY: the descriptor is open, and both lock commands take a pointer to a live `flock`.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == -1 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock)
}
