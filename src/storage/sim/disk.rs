//! The controls of the simulated disk.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io, mem};

use fastrand::Rng;

use super::fault::{Fault, Op, OpKind};
use super::names::normalize;
use super::state::State;
use super::survival::Survival;
use crate::sync::plain::Mutex;

type Hook = Arc<dyn Fn(&SimDisk, &Op) -> io::Result<Option<Fault>> + Send + Sync>;

/// A simulated [`Storage`](crate::storage::Storage); see the [module](super). Clones are the same
/// disk.
///
/// The methods here act from outside: they call no hook, are not counted, and work while the disk
/// is down. The same seed and the same calls in the same order give the same bytes.
#[derive(Clone)]
pub struct SimDisk {
    pub(super) machine: Arc<Mutex<Machine>>,
}

pub(super) struct Machine {
    pub(super) state: State,
    pub(super) hooks: Arc<Vec<Hook>>,
    pub(super) counts: BTreeMap<OpKind, u64>,
    /// Tells an operation that waited in a hook whether its process has died meanwhile.
    pub(super) crashes: u64,
    pub(super) down: bool,
    rng: Rng,
}

impl Machine {
    pub(super) fn cut_power(&mut self, survival: Survival) {
        let left = self.state.after_power_cut(survival, &mut self.rng);
        self.crash(left);
    }

    pub(super) fn kill(&mut self) {
        self.crash(self.state.after_kill());
    }

    fn crash(&mut self, left: State) {
        self.state = left;
        self.crashes += 1;
        self.down = true;
    }
}

impl SimDisk {
    /// An empty disk, whose power cuts `seed` decides.
    pub fn new(seed: u64) -> SimDisk {
        SimDisk::with_state(State::default(), Rng::with_seed(seed))
    }

    fn with_state(state: State, rng: Rng) -> SimDisk {
        let machine =
            Machine { state, hooks: Arc::default(), counts: BTreeMap::new(), crashes: 0, down: false, rng };
        SimDisk { machine: Arc::new(Mutex::new(machine)) }
    }

    /// Cuts the power. Open files lose their locks and fail for good, and the disk is down until
    /// [`restart`](Self::restart).
    pub fn cut_power(&self, survival: Survival) {
        self.machine.lock().cut_power(survival);
    }

    /// Kills the process: as [`cut_power`](Self::cut_power), but the cache stays, and what was not
    /// synced is still at the mercy of the next power cut.
    pub fn kill(&self) {
        self.machine.lock().kill();
    }

    /// Brings the disk back after a power cut or a kill; hooks stay. Until then every operation
    /// fails, so drop the crashed engine first and its clean-up can change nothing.
    pub fn restart(&self) {
        self.machine.lock().down = false;
    }

    /// A new, running disk with what a power cut would leave of this one, which is undisturbed.
    /// `seed` decides this cut and the image's own. It has this disk's capacity, and no hooks.
    ///
    /// The two share their blocks until one writes, so an image at every operation is affordable.
    #[must_use]
    pub fn crash_image(&self, seed: u64, survival: Survival) -> SimDisk {
        let mut rng = Rng::with_seed(seed);
        let left = self.machine.lock().state.after_power_cut(survival, &mut rng);
        SimDisk::with_state(left, rng)
    }

    /// As [`crash_image`](Self::crash_image), with what a [`kill`](Self::kill) would leave.
    #[must_use]
    pub fn fork(&self) -> SimDisk {
        let machine = self.machine.lock();
        SimDisk::with_state(machine.state.after_kill(), machine.rng.clone())
    }

    /// Calls `hook` before each operation, on the caller's thread and outside the disk's lock.
    ///
    /// It may block, panic, or use the disk that it is given (capturing a clone instead would leak
    /// the disk). `Ok(None)` lets the operation go ahead, and `Err` fails it with that error. All
    /// hooks are called, in the order they were added, and the first other answer counts.
    ///
    /// A sync begins before its hooks, so it does not cover what is written while they run.
    pub fn add_hook(
        &self,
        hook: impl Fn(&SimDisk, &Op) -> io::Result<Option<Fault>> + Send + Sync + 'static,
    ) {
        Arc::make_mut(&mut self.machine.lock().hooks).push(Arc::new(hook));
    }

    /// Removes all hooks and injected faults.
    pub fn clear_hooks(&self) {
        // Dropped outside the lock, since a hook may own an open file.
        let hooks = mem::take(&mut self.machine.lock().hooks);
        drop(hooks);
    }

    /// Numbers the coming operations of `kind` (of any kind, for `None`) from 0, and gives `fault`
    /// to those in `which`: `2..3` is the third alone, and `2..` is all from then on.
    pub fn inject(&self, kind: impl Into<Option<OpKind>>, which: impl RangeBounds<u64>, fault: Fault) {
        let kind = kind.into();
        let which = (which.start_bound().cloned(), which.end_bound().cloned());
        let seen = AtomicU64::new(0);
        self.add_hook(move |_, op| {
            let matches = kind.is_none_or(|kind| kind == op.kind());
            Ok((matches && which.contains(&seen.fetch_add(1, Ordering::Relaxed))).then_some(fault))
        });
    }

    /// How many operations of `kind` (of any kind, for `None`) have begun. Those that fail count,
    /// unless an earlier crash is the reason.
    pub fn count(&self, kind: impl Into<Option<OpKind>>) -> u64 {
        let kind = kind.into();
        let machine = self.machine.lock();
        machine.counts.iter().filter(|(each, _)| kind.is_none_or(|kind| kind == **each)).map(|(_, n)| n).sum()
    }

    /// Limits [`used`](Self::used). A write that needs more is short, or fails with `StorageFull`
    /// if no byte fits. Overwriting a block needs no room.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.machine.lock().state.capacity = bytes;
    }

    /// The bytes that files take, in whole 4 KiB blocks. Holes take none.
    pub fn used(&self) -> u64 {
        self.machine.lock().state.used()
    }

    /// The resolved paths of all files, in order.
    pub fn files(&self) -> Vec<PathBuf> {
        self.machine.lock().state.names().map(|name| name.to_path_buf()).collect()
    }

    /// A whole file as reads see it, holes included.
    ///
    /// # Errors
    /// `NotFound`, or `OutOfMemory` if it is too long to hold.
    pub fn contents(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let name = normalize(path.as_ref());
        let blocks = self.machine.lock().state.named(&name)?.cache().clone();
        let len = usize::try_from(blocks.len()).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        bytes.resize(len, 0);
        blocks.read(&mut bytes, 0);
        Ok(bytes)
    }

    /// Creates or overwrites a file, whatever the capacity, and syncs it and its directory.
    pub fn set_contents(&self, path: impl AsRef<Path>, bytes: &[u8]) {
        let name = normalize(path.as_ref());
        self.machine.lock().state.set_contents(&name, bytes);
    }

    /// Inverts the bits of `mask` in the byte at `offset`, in the cache and on the disk alike.
    ///
    /// # Errors
    /// `NotFound`, or `InvalidInput` if the file has no such byte.
    pub fn flip_bits(&self, path: impl AsRef<Path>, offset: u64, mask: u8) -> io::Result<()> {
        let name = normalize(path.as_ref());
        let mut machine = self.machine.lock();
        let inode = machine.state.named(&name)?;
        if offset >= inode.cache().len() {
            let message = format!("offset {offset} is past the end of {}", name.display());
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        inode.flip(offset, mask);
        Ok(())
    }

    /// Sets whether opening a file for writing fails with `PermissionDenied`.
    ///
    /// # Errors
    /// `NotFound`.
    pub fn set_read_only(&self, path: impl AsRef<Path>, read_only: bool) -> io::Result<()> {
        let name = normalize(path.as_ref());
        self.machine.lock().state.named(&name)?.read_only = read_only;
        Ok(())
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk").field("files", &self.files()).finish_non_exhaustive()
    }
}
