//! A storage as a program wrote it for release 0.1.0: the methods required then, and no others.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use walfold::storage::{OpenMode, Storage, StorageFile};
use walfold::{CheckpointMode, Error, Lsn, Options, Position, Wal};

use crate::common::{fills, fills_at, put};
use crate::{ID, stored};

#[derive(Clone, Debug, Default)]
struct Memory(Arc<Mutex<HashMap<PathBuf, Arc<Inode>>>>);

#[derive(Debug, Default)]
struct Inode {
    bytes: Mutex<Vec<u8>>,
    is_locked: AtomicBool,
}

#[derive(Debug)]
struct Handle {
    inode: Arc<Inode>,
    has_lock: AtomicBool,
}

impl Storage for Memory {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        let mut files = self.0.lock().unwrap();
        match (mode, files.contains_key(path)) {
            (OpenMode::ReadOnly | OpenMode::ReadWrite, false) => return Err(ErrorKind::NotFound.into()),
            (OpenMode::CreateNew, true) => return Err(ErrorKind::AlreadyExists.into()),
            (OpenMode::ReadOnly | OpenMode::ReadWrite | OpenMode::Create | OpenMode::CreateNew, _) => {}
            _ => return Err(ErrorKind::Unsupported.into()),
        }
        let inode = Arc::clone(files.entry(path.to_owned()).or_default());
        Ok(Box::new(Handle { inode, has_lock: AtomicBool::new(false) }))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut files = self.0.lock().unwrap();
        if files.contains_key(to) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let inode = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.lock().unwrap().remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

impl StorageFile for Handle {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let bytes = self.inode.bytes.lock().unwrap();
        io::Read::read(&mut bytes.get(offset as usize..).unwrap_or_default(), buf)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        let mut bytes = self.inode.bytes.lock().unwrap();
        let mut cursor = io::Cursor::new(&mut *bytes);
        cursor.set_position(offset);
        io::Write::write(&mut cursor, buf)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.bytes.lock().unwrap().len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.inode.bytes.lock().unwrap().resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        let is_new = !self.inode.is_locked.swap(true, SeqCst);
        Ok(self.has_lock.fetch_or(is_new, SeqCst) || is_new)
    }

    fn unlock(&self) {
        if self.has_lock.swap(false, SeqCst) {
            self.inode.is_locked.store(false, SeqCst);
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.unlock();
    }
}

fn open(memory: &Memory, path: &str) -> walfold::Result<Wal> {
    Wal::open(path, Options::default().storage(memory.clone()).page_size(512))
}

#[test]
fn it_commits_locks_checkpoints_backs_up_and_reopens() {
    let memory = Memory::default();
    let wal = open(&memory, "/memory/app.db").unwrap();
    assert!(matches!(open(&memory, "/memory/app.db"), Err(Error::Locked { .. })));
    for (mode, fill) in
        [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate].into_iter().zip(1..)
    {
        put(&wal, &[(fill.into(), fill)]);
        wal.checkpoint(mode).unwrap();
    }
    put(&wal, &[(4, 4)]);
    let position = wal.backup("/memory/copy.db").unwrap();
    drop(wal);

    for path in ["/memory/app.db", "/memory/app.db", "/memory/copy.db"] {
        let wal = open(&memory, path).unwrap();
        assert_eq!((wal.snapshot().position(), fills(&wal)), (position, vec![1, 2, 3, 4]));
        wal.close().unwrap();
    }
}

#[test]
fn it_keeps_a_snapshot_while_the_log_checkpoints_itself() {
    let options = Options::default().storage(Memory::default()).page_size(512).checkpoint_bytes(4096);
    let wal = Wal::open("/memory/app.db", options).unwrap();
    put(&wal, &[(1, 1), (2, 2)]);
    let snapshot = wal.snapshot();
    (3..60).for_each(|fill| _ = put(&wal, &[(1, fill)]));
    assert_eq!((fills_at(&wal, &snapshot), fills(&wal)), (vec![1, 2], vec![59, 2]));
}

#[test]
fn it_recovers_a_stored_crash() {
    let memory = Memory::default();
    for name in ["torn.db", "torn.db-wal"] {
        let file = memory.open(&Path::new("/memory").join(name), OpenMode::CreateNew).unwrap();
        file.write_at(&stored(name), 0).unwrap();
    }
    let wal = open(&memory, "/memory/torn.db").unwrap();
    assert_eq!(
        (wal.snapshot().position(), fills(&wal)),
        (Position::new(ID, Lsn::new(4)), vec![11, 12, 23, 14])
    );
}
