//! Syncing, on file systems that cannot do all that is asked.

use std::fs::File;
use std::io::{self, ErrorKind};

/// Whether the file system does not know the call, as opposed to having failed at it.
pub(super) fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::InvalidInput)
        || error.raw_os_error().is_some_and(|code| [libc::ENOTSUP, libc::ENOTTY].contains(&code))
}

/// `fdatasync` on Linux, and `F_FULLFSYNC` on macOS, whose `fsync` stops at the drive's cache.
pub(super) fn sync_file(file: &File) -> io::Result<()> {
    or_plain(file.sync_data(), || fsync(file))
}

pub(super) fn sync_directory(dir: &File) -> io::Result<()> {
    or_plain(dir.sync_all(), || fsync(dir))
}

fn fsync(file: &File) -> io::Result<()> {
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(file))?)
}

/// A real failure is never tried again: a second sync can succeed without writing anything.
fn or_plain(preferred: io::Result<()>, plain: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    preferred.or_else(|error| if is_unsupported(&error) { plain() } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing(code: i32) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(code))
    }

    #[test]
    fn a_sync_that_is_not_supported_falls_back_and_gives_the_plain_ones_answer() {
        for code in [libc::ENOTSUP, libc::EOPNOTSUPP, libc::ENOTTY, libc::EINVAL, libc::ENOSYS] {
            or_plain(failing(code), || Ok(())).unwrap();
            let error = or_plain(failing(code), || failing(libc::EIO)).unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EIO));
        }
    }

    #[test]
    fn a_sync_that_fails_is_not_tried_again() {
        for code in [libc::EIO, libc::ENOSPC, libc::EDQUOT] {
            assert_eq!(or_plain(failing(code), || Ok(())).unwrap_err().raw_os_error(), Some(code));
        }
    }
}
