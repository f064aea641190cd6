//! The log's room on the disk, taken before a commit gets its LSN.
//!
//! Room is taken by writing noise, which any storage can do. Overwriting blocks that exist also syncs
//! about twice as fast as appending, which commits the file system's journal; `fallocate` does not
//! spare that. A full disk thus refuses a reservation, and does not fail the write of a group, unless
//! the file system copies on write.
//!
//! The invariants:
//!
//! 1. Groups are written below `reserved`, and the file grows from there, so the two never meet.
//! 2. The file's length changes only under `resizing`, which no admission waits for.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceBox;

use crate::error::{Error, Result};
use crate::format::{HEADER_LEN, MARK_LEN};
use crate::storage::{File, file_size_limit};
use crate::sync::{Mutex, plain};

/// Noise goes out in pieces of about a group's size, between these two. The page cache keeps a file in
/// units as large as the writes that made them. A small group pays for walking the whole unit that it
/// lands in, and a large one for each unit that it covers.
const SMALLEST_FILL: u64 = 64 << 10;
const LARGEST_FILL: u64 = 256 << 10;

/// The most by which the file grows at once, unless a commit needs more. It stalls a group only briefly.
pub(super) const LARGEST_STEP: u64 = 1 << 20;

/// Lengths past which the file takes no more room than its commits need.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SizeLimits {
    pub(crate) soft: u64,
    /// Not even for a group's mark.
    pub(crate) hard: u64,
}

impl SizeLimits {
    pub(crate) const NONE: SizeLimits = SizeLimits { soft: u64::MAX, hard: u64::MAX };

    /// `wanted`, or as much of it as a log that needs `needed` bytes may have.
    fn cap(self, needed: u64, wanted: u64) -> u64 {
        let limits = [self.soft, self.hard]
            .into_iter()
            .filter(|limit| *limit >= needed.saturating_sub(MARK_LEN as u64));
        limits.fold(wanted, u64::min).max(needed)
    }

    pub(super) fn has_mark(self, end: u64) -> bool {
        end + MARK_LEN as u64 <= self.hard
    }

    /// The length of a log whose frames end at `end`.
    fn with_mark(self, end: u64) -> u64 {
        if end > HEADER_LEN as u64 && self.has_mark(end) { end + MARK_LEN as u64 } else { end }
    }
}

/// The length that the file lacks for a commit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shortfall {
    len: u64,
    /// It holds only until the next.
    resets: u64,
}

impl Shortfall {
    pub(crate) fn len(self) -> u64 {
        self.len
    }
}

#[derive(Debug)]
struct Claims {
    /// Where the frames of all submitted commits will end.
    end: u64,
    /// What the last of them wanted beyond that.
    spare: u64,
    resets: u64,
    /// The file's length.
    reserved: u64,
    /// The least that it has been cut to since the flusher last asked.
    cut: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Growth {
    Free,
    /// The disk was full. Only a commit that needs the room tries again.
    OnDemand,
    /// Another process may be appending.
    Suspended,
    Closed,
}

#[derive(Debug)]
pub(crate) struct Space {
    file: Arc<File>,
    hard_limit: u64,
    soft_limit: AtomicU64,
    /// Never held over I/O.
    claims: plain::Mutex<Claims>,
    resizing: Mutex<Growth>,
}

impl Space {
    /// For a file whose frames end at `end`.
    pub(super) fn new(file: Arc<File>, limits: SizeLimits, end: u64) -> Space {
        let claims = plain::Mutex::new(Claims { end, spare: 0, resets: 0, reserved: end, cut: None });
        let (hard_limit, soft_limit) = (limits.hard, AtomicU64::new(limits.soft));
        Space { file, hard_limit, soft_limit, claims, resizing: Mutex::new(Growth::Free) }
    }

    pub(super) fn limits(&self) -> SizeLimits {
        SizeLimits { soft: self.soft_limit.load(Relaxed), hard: self.hard_limit }
    }

    #[cfg(feature = "vfs")]
    pub(crate) fn set_soft_limit(&self, bytes: u64) {
        self.soft_limit.store(bytes, Relaxed);
    }

    /// Whether the file must grow for `bytes` more of frames.
    pub(crate) fn lacks(&self, bytes: u64) -> bool {
        self.shortfall(&self.claims.lock(), bytes, 0).is_some()
    }

    /// Sets room aside for `bytes` of frames, if that leaves `spare` bytes. Otherwise returns what to
    /// [`reserve`](Self::reserve) first.
    pub(crate) fn claim(&self, bytes: u64, spare: u64) -> Result<(), Shortfall> {
        let mut claims = self.claims.lock();
        self.shortfall(&claims, bytes, spare).map_or(Ok(()), Err)?;
        (claims.end, claims.spare) = (claims.end + bytes, spare);
        Ok(())
    }

    fn shortfall(&self, claims: &Claims, bytes: u64, spare: u64) -> Option<Shortfall> {
        let needed = self.limits().with_mark(claims.end + bytes);
        let len = self.limits().cap(needed, needed + spare);
        (len > claims.reserved).then_some(Shortfall { len, resets: claims.resets })
    }

    /// A reset takes `bytes` of frames out, so the queued commits move up.
    pub(crate) fn release(&self, bytes: u64) {
        let mut claims = self.claims.lock();
        (claims.end, claims.spare, claims.resets) = (claims.end - bytes, 0, claims.resets + 1);
    }

    pub(crate) fn is_outdated(&self, shortfall: Shortfall) -> bool {
        self.claims.lock().resets != shortfall.resets
    }

    /// Where the frames of all submitted commits will end.
    pub(crate) fn claimed(&self) -> u64 {
        self.claims.lock().end
    }

    pub(crate) fn len(&self) -> u64 {
        self.claims.lock().reserved
    }

    /// Recovery has cut the file to `len` bytes.
    pub(super) fn set_len(&self, len: u64) {
        self.claims.lock().reserved = len;
    }

    /// The length to which the file has been cut since the last call, if it has.
    pub(super) fn take_cut(&self) -> Option<u64> {
        self.claims.lock().cut.take()
    }

    /// Grows the file. A full disk leaves it as it was.
    pub(crate) fn reserve(&self, shortfall: Shortfall) -> Result<()> {
        let mut growth = self.resizing.lock();
        let len = if self.is_outdated(shortfall) { 0 } else { shortfall.len };
        if *growth == Growth::Closed {
            return Err(Error::Closed);
        }
        if *growth == Growth::Suspended {
            return Ok(());
        }
        self.grow(&mut growth, len, self.limits().cap(len, filled_length(len)), 0)
    }

    /// Keeps some room ahead of the commits, if there is any, so that submitters seldom have to. Returns
    /// whether it wrote.
    pub(super) fn fill_ahead(&self, group_bytes: u64) -> Result<bool> {
        let (end, len) = self.needed_and_len();
        let margin = self.claims.lock().spare + (2 * group_bytes).clamp(SMALLEST_FILL / 2, LARGEST_STEP);
        let target = self.limits().cap(end, filled_length(end + margin));
        if end + margin <= len || target <= len {
            return Ok(false);
        }
        let Some(mut growth) = self.resizing.try_lock().filter(|growth| **growth == Growth::Free) else {
            return Ok(false);
        };
        match self.grow(&mut growth, target, target, group_bytes) {
            Err(error) if !error.is_disk_full() => Err(error),
            _ => Ok(true),
        }
    }

    fn needed_and_len(&self) -> (u64, u64) {
        let claims = self.claims.lock();
        (self.limits().with_mark(claims.end), claims.reserved)
    }

    fn grow(&self, growth: &mut Growth, needed: u64, target: u64, group_bytes: u64) -> Result<()> {
        let len = self.len();
        if needed <= len {
            return Ok(());
        }
        let reached = match write_noise(&self.file, len..target, group_bytes.max(needed - len)) {
            Ok(()) => {
                *growth = Growth::Free;
                target
            }
            Err(error) if error.is_disk_full() => {
                *growth = Growth::OnDemand;
                let reached = self.file.size()?;
                if reached < needed {
                    // What was got is no use to us, and others may need it.
                    return if reached > len { self.file.set_size(len).and(Err(error)) } else { Err(error) };
                }
                reached
            }
            Err(error) => return Err(error),
        };
        self.claims.lock().reserved = reached;
        Ok(())
    }

    /// Overwrites older frames with noise.
    pub(super) fn scrub(&self, range: Range<u64>) -> Result<()> {
        let _resizing = self.resizing.lock();
        write_noise(&self.file, range.start..range.end.min(self.len()), LARGEST_FILL)
    }

    /// Gives back the room beyond `len` bytes that no commit has claimed. Flushing must be paused. No
    /// sync: only older frames and noise go.
    pub(super) fn trim(&self, len: u64) -> Result<()> {
        let mut growth = self.resizing.lock();
        let (needed, before) = self.needed_and_len();
        if before <= len.max(needed) {
            return Ok(());
        }
        // Submitters do not wait for this. What they claim meanwhile is taken back from the freed room.
        self.file.set_size(len.max(needed))?;
        let needed = self.shorten(|_| len.max(needed)).1;
        self.grow(&mut growth, needed, needed, 0)
    }

    /// Gives back all unclaimed room, and takes none until `work`, which needs it, is done.
    pub(crate) fn lend<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut growth = self.resizing.lock();
        if *growth != Growth::Suspended {
            *growth = Growth::OnDemand;
            self.file.set_size(self.shorten(|needed| needed).0)?;
        }
        work()
    }

    /// Notes the length that `choose` makes of what the claims need. Returns both.
    fn shorten(&self, choose: impl FnOnce(u64) -> u64) -> (u64, u64) {
        let mut claims = self.claims.lock();
        let needed = self.limits().with_mark(claims.end);
        claims.reserved = claims.reserved.min(choose(needed));
        claims.cut = Some(claims.reserved.min(claims.cut.unwrap_or(u64::MAX)));
        (claims.reserved, needed)
    }

    /// Leaves the file to another process. Returns its length.
    pub(crate) fn suspend(&self) -> u64 {
        self.change_growth(Growth::Suspended);
        self.len()
    }

    /// Takes it back, now `len` bytes long with frames up to `end`.
    pub(super) fn resume(&self, end: u64, len: u64) {
        let mut claims = self.claims.lock();
        (claims.end, claims.reserved, claims.resets) = (end, len, claims.resets + 1);
        drop(claims);
        self.change_growth(Growth::Free);
    }

    fn change_growth(&self, to: Growth) {
        let mut growth = self.resizing.lock();
        if *growth != Growth::Closed {
            *growth = to;
        }
    }

    /// Waits for a reservation that is under way, and refuses all later ones.
    pub(super) fn close(&self) {
        *self.resizing.lock() = Growth::Closed;
    }
}

/// Noise, because a sector that a power cut leaves as zeros can pass for regular data. It is the same
/// at the same offset, so that equal histories give equal files.
fn write_noise(file: &File, range: Range<u64>, piece: u64) -> Result<()> {
    static NOISE: OnceBox<Vec<u8>> = OnceBox::new();
    let noise = NOISE.get_or_init(|| {
        let xorshift = |x: &u64| Some(x ^ x << 13).map(|x| x ^ x >> 7).map(|x| x ^ x << 17);
        let words = std::iter::successors(Some(0x9e37_79b9_7f4a_7c15), xorshift);
        Box::new(words.take(LARGEST_FILL as usize / 8).flat_map(u64::to_le_bytes).collect())
    });
    let piece = piece.clamp(SMALLEST_FILL, LARGEST_FILL).next_power_of_two();
    let (mut offset, limit) = (range.start, file_size_limit());
    while offset < range.end {
        if offset >= limit {
            // The system would answer with a signal that ends the process.
            return Err(Error::io("grow", file.path(), ErrorKind::FileTooLarge.into()));
        }
        let stop = (offset + 1).next_multiple_of(piece).min(range.end).min(limit);
        file.write_all(&noise[(offset % LARGEST_FILL) as usize..][..(stop - offset) as usize], offset)?;
        offset = stop;
    }
    Ok(())
}

/// The length to which a file that must reach `end` grows. Steps grow with the log.
fn filled_length(end: u64) -> u64 {
    end.next_multiple_of((end.next_power_of_two() / 4).clamp(SMALLEST_FILL, LARGEST_STEP))
}

#[cfg(test)]
mod tests {
    use super::filled_length;

    #[test]
    fn the_filled_length_is_the_same_by_any_route() {
        for end in (33..20 << 20).step_by(4099) {
            let filled = filled_length(end);
            assert!(filled >= end);
            assert_eq!(filled_length(filled), filled);
            assert_eq!(filled_length(end.midpoint(filled)), filled);
        }
    }
}
