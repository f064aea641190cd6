//! Processes to test in, and a folder for their files.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, io, mem, ptr, thread};

use rusqlite::Connection;
use tempfile::TempDir;
use walfold::{Error, FrameSubmission, GroupCommitConfig, Options, TransactionFrameBatch, Wal};

use crate::common::{HANG, eventually, put};

pub const PAGE: usize = 512;

/// Runs the calling test again as the only one of a new process. A fork would otherwise copy the
/// files and the held locks of the tests beside it.
pub fn alone(test: impl FnOnce()) {
    const MARK: &str = "WALFOLD_TEST_IS_ALONE";
    if env::var_os(MARK).is_some() {
        end_after(2 * HANG);
        return test();
    }
    let name = thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = Command::new(env::current_exe().unwrap());
    let ran = command.args([&name, "--exact", "--nocapture"]).env(MARK, "1").output().unwrap();
    assert!(ran.status.success(), "{}\n{}", ran.status, String::from_utf8_lossy(&ran.stderr));
    assert!(String::from_utf8_lossy(&ran.stdout).contains("1 passed"), "no test is called {name}");
}

/// Turns a hang of this process into death by `SIGALRM`.
fn end_after(time: Duration) {
    // SAFETY: it takes no pointer.
    unsafe { libc::alarm(time.as_secs() as u32) };
}

/// One end of a line between a parent and its child, by which they take turns.
pub struct Line(UnixStream);

impl Line {
    pub fn tell(&self) {
        (&self.0).write_all(&[1]).expect("the other process has ended");
    }

    #[track_caller]
    pub fn hear(&self) {
        (&self.0).read_exact(&mut [0]).expect("the other process has ended");
    }
}

/// A forked process, which is killed and reaped when dropped.
pub struct Child {
    id: Option<libc::pid_t>,
    pub line: Line,
}

impl Child {
    /// Forks. In the child, `work` owns the copy of `inherited`, and must not also borrow it.
    pub fn fork<T>(inherited: &T, work: impl FnOnce(T, &Line)) -> Child {
        let (ours, theirs) = UnixStream::pair().unwrap();
        // SAFETY: the child runs only `work`, and the allocator is usable after a fork.
        let id = unsafe { libc::fork() };
        assert!(id >= 0, "{}", io::Error::last_os_error());
        if id > 0 {
            return Child { id: Some(id), line: Line(ours) };
        }
        drop(ours);
        end_after(HANG);
        // SAFETY: the child never returns to the owner, so this is the only copy that it drops.
        let owned = unsafe { ptr::read(inherited) };
        let failed = catch_unwind(AssertUnwindSafe(|| work(owned, &Line(theirs)))).is_err();
        // SAFETY: it takes no pointer, and runs none of the parent's destructors.
        unsafe { libc::_exit(failed.into()) }
    }

    /// Waits for the child, which must succeed.
    #[track_caller]
    pub fn join(mut self) {
        let status = self.reap().unwrap();
        assert_ne!(status.signal(), Some(libc::SIGALRM), "the child hung");
        assert!(status.success(), "the child failed: {status}");
    }

    /// Ends the child with no clean-up. The line stays open.
    pub fn kill(&mut self) {
        if let Some(id) = self.id {
            // SAFETY: it takes no pointer, and a child's id is its own until it is reaped.
            unsafe { libc::kill(id, libc::SIGKILL) };
            self.reap();
        }
    }

    fn reap(&mut self) -> Option<ExitStatus> {
        let (id, mut status) = (self.id.take()?, 0);
        // SAFETY: `status` outlives the call.
        assert_eq!(unsafe { libc::waitpid(id, &raw mut status, 0) }, id);
        Some(ExitStatus::from_raw(status))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Runs `work` in a forked child, to its end.
#[track_caller]
pub fn in_child<T>(inherited: &T, work: impl FnOnce(T)) {
    Child::fork(inherited, |owned, _| work(owned)).join();
}

/// A real directory, for a database called `app.db`.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(tempfile::tempdir().unwrap())
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn db(&self) -> PathBuf {
        self.join("app.db")
    }

    pub fn open(&self) -> Wal {
        Wal::open(self.db(), Options::default().page_size(PAGE).group_commit(on_demand())).unwrap()
    }

    pub fn connect(&self) -> Connection {
        walfold::sqlite::open(self.db()).unwrap()
    }

    pub fn files(&self) -> BTreeMap<OsString, Vec<u8>> {
        let entries = fs::read_dir(&self.0).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
    }

    /// What would be left if the process ended just now.
    pub fn crash_copy(&self) -> Folder {
        let copy = Folder::new();
        for (name, bytes) in self.files() {
            fs::write(copy.0.path().join(name), bytes).unwrap();
        }
        copy
    }

    #[track_caller]
    pub fn assert_locked(&self) {
        let opened = Wal::open(self.db(), Options::default());
        assert!(matches!(opened, Err(Error::Locked { .. })), "the database is not locked: {opened:?}");
    }

    /// Runs `work` in a forked child, which must change no file and leave the database locked.
    #[track_caller]
    pub fn in_harmless_child<T>(&self, inherited: &T, work: impl FnOnce(T)) {
        let before = self.files();
        in_child(inherited, work);
        assert!(self.files() == before, "the child changed a file");
        self.assert_locked();
    }
}

/// A commit stays queued until somebody waits for it.
pub fn on_demand() -> GroupCommitConfig {
    GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600))
}

/// A batch that fills page 1, and belongs to no transaction.
pub fn bare_batch(fill: u8) -> TransactionFrameBatch {
    TransactionFrameBatch::seal(PAGE, 1, [FrameSubmission::new(1, &[fill; PAGE])]).unwrap()
}

/// Checkpoints in the background every few commits.
pub fn restless() -> Options {
    Options::default().page_size(PAGE).checkpoint_bytes(16 * PAGE as u64)
}

/// Runs `work` while three threads commit to `wal`, each to a page of its own.
pub fn while_committing(wal: &Wal, work: impl FnOnce()) {
    put(wal, &[(3, 0)]);
    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        for page in 1..=3 {
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    let mut tx = wal.begin_exclusive().unwrap();
                    tx.write_page(page, &[page as u8; PAGE]).unwrap();
                    wal.commit(tx.seal().unwrap()).unwrap();
                }
            });
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            eventually("the log has been reset", || wal.metrics().snapshot().resets() > 0);
            work();
        }));
        stop.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

/// Column `x` of table `t`, ascending.
pub fn xs(connection: &Connection) -> rusqlite::Result<Vec<i64>> {
    connection.prepare("SELECT x FROM t ORDER BY x")?.query_map([], |row| row.get(0))?.collect()
}

/// Runs `work` with these standard descriptors closed. It must close its files before it returns.
pub fn with_closed<T>(descriptors: &[i32], work: impl FnOnce() -> T) -> T {
    // SAFETY: these calls take no pointers, and the standard streams tolerate a closed descriptor.
    let close = |fd: &i32| unsafe { (*fd, libc::fcntl(*fd, libc::F_DUPFD, 3), libc::close(*fd)) };
    let saved: Vec<_> = descriptors.iter().map(close).collect();
    let outcome = catch_unwind(AssertUnwindSafe(work));
    for (fd, copy, _) in saved {
        // SAFETY: `copy` is ours alone, and `fd` gets back what it had.
        unsafe { (libc::dup2(copy, fd), libc::close(copy)) };
    }
    outcome
        .unwrap_or_else(|panic| panic!("with {descriptors:?} closed: {:?}", panic.downcast_ref::<String>()))
}

/// The standard descriptors that are regular files. [`alone`] starts a test with none.
pub fn standard_descriptors_on_files() -> Vec<i32> {
    let is_file = |fd: &i32| {
        // SAFETY: `stat` holds only integers, for which zero is valid, and outlives the call.
        unsafe {
            let mut stat: libc::stat = mem::zeroed();
            libc::fstat(*fd, &raw mut stat) == 0 && stat.st_mode & libc::S_IFMT == libc::S_IFREG
        }
    };
    (0..=2).filter(is_file).collect()
}
