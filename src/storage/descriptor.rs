//! Our file descriptors: never 0 to 2, and closed in the child of a `fork`.
//!
//! A child that kept a descriptor would keep its lock alive after the parent has died.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use super::Process;
use crate::sync::plain::Mutex;

/// Changes only under a [`Pass`], so a child finds it unlocked and complete.
static OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());
static PASSES: AtomicUsize = AtomicUsize::new(0);
static FORKING: AtomicUsize = AtomicUsize::new(0);

const FIRST_PRIVATE: RawFd = 3;

/// Holds a `fork` back while a descriptor is open and not listed, or listed and not open.
struct Pass;

impl Pass {
    fn take() -> Pass {
        loop {
            PASSES.fetch_add(1, SeqCst);
            let pass = Pass;
            if FORKING.load(SeqCst) == 0 {
                return pass;
            }
            drop(pass);
            while FORKING.load(SeqCst) > 0 {
                thread::yield_now();
            }
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        PASSES.fetch_sub(1, SeqCst);
    }
}

/// Runs `work`, which is short, while no thread forks.
pub(crate) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    let _pass = Pass::take();
    work()
}

/// Before a `fork`.
pub(super) fn freeze() {
    FORKING.fetch_add(1, SeqCst);
    while PASSES.load(SeqCst) > 0 {
        thread::yield_now();
    }
}

/// After it, in the parent.
pub(super) fn thaw() {
    FORKING.fetch_sub(1, SeqCst);
}

/// After it, in the child, which has no POSIX locks yet that closing could drop.
pub(super) fn close_inherited() {
    for fd in OPEN.lock().drain(..) {
        // SAFETY: its owner is of the parent's process, and so never uses or closes it here.
        unsafe { libc::close(fd) };
    }
    PASSES.store(0, SeqCst);
    FORKING.store(0, SeqCst);
}

#[derive(Debug)]
pub(super) struct Descriptor {
    file: ManuallyDrop<File>,
    process: Process,
}

impl Descriptor {
    pub(super) fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Descriptor> {
        let process = Process::current();
        let _pass = Pass::take();
        plug_standard_streams();
        let mut file = open()?;
        if file.as_raw_fd() < FIRST_PRIVATE {
            file = rustix::io::fcntl_dupfd_cloexec(&file, FIRST_PRIVATE)?.into();
        }
        OPEN.lock().push(file.as_raw_fd());
        Ok(Descriptor { file: ManuallyDrop::new(file), process })
    }

    /// Fails in a child, where the number is free or another file's.
    pub(super) fn file(&self) -> io::Result<&File> {
        self.process.check()?;
        Ok(&self.file)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if self.process.is_left() {
            return;
        }
        let _pass = Pass::take();
        OPEN.lock().retain(|fd| *fd != self.file.as_raw_fd());
        // SAFETY: nothing uses the file after this.
        unsafe { ManuallyDrop::drop(&mut self.file) };
    }
}

/// Puts `/dev/null` in the place of each standard stream that is closed, for good, as SQLite does.
/// Moving our file away from there afterwards would leave a moment in which a message could land in it.
fn plug_standard_streams() {
    // SAFETY: asking for a descriptor's flags changes nothing, whether or not it is open.
    let is_closed = |fd: RawFd| unsafe { libc::fcntl(fd, libc::F_GETFD) } == -1;
    while (0..FIRST_PRIVATE).any(is_closed) {
        match File::options().read(true).write(true).open("/dev/null") {
            Ok(plug) if plug.as_raw_fd() < FIRST_PRIVATE => _ = plug.into_raw_fd(),
            _ => return,
        }
    }
}
