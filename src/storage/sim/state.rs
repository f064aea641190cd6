//! The file system behind the disk's lock: files, names, open handles and free space.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use fastrand::Rng;

use super::blocks::BLOCK;
use super::commons::Shares;
use super::inode::Inode;
use super::names::{Move, Name, Names};
use super::survival::Survival;
use crate::storage::OpenMode;

/// The largest file, as `off_t` bounds it.
const MAX_LEN: u64 = i64::MAX as u64;

/// A moment in the disk's history. It tells which changes a sync covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(u64);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(Tick);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HandleId(Tick);

struct Handle {
    file: FileId,
    name: Name,
    writable: bool,
    locked: bool,
}

#[derive(Default)]
pub(super) struct State {
    files: BTreeMap<FileId, Inode>,
    names: Names,
    handles: BTreeMap<HandleId, Handle>,
    now: Tick,
    pub(super) capacity: Option<u64>,
    pub(super) shares: Shares,
}

impl State {
    pub(super) fn now(&self) -> Tick {
        self.now
    }

    fn tick(&mut self) -> Tick {
        self.now.0 += 1;
        self.now
    }

    /// The same files and cache, with nothing open.
    pub(super) fn after_kill(&self) -> State {
        self.with_names(self.names.clone(), Inode::clone)
    }

    pub(super) fn after_power_cut(&self, survival: Survival, rng: &mut Rng) -> State {
        let survival = survival.for_disk(rng);
        let names = self.names.after_power_cut(survival, rng);
        self.with_names(names, |inode| inode.after_power_cut(survival, rng))
    }

    fn with_names(&self, names: Names, mut copy: impl FnMut(&Inode) -> Inode) -> State {
        let kept = self.files.iter().filter(|(id, _)| names.may_keep(**id));
        let files = kept.map(|(id, inode)| (*id, copy(inode))).collect();
        State { files, names, now: self.now, capacity: self.capacity, ..State::default() }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.names.current().keys()
    }

    pub(super) fn find(&self, name: &Path) -> io::Result<FileId> {
        self.names.current().get(name).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn inode(&mut self, file: FileId) -> io::Result<&mut Inode> {
        self.files.get_mut(&file).ok_or(ErrorKind::NotFound.into())
    }

    pub(super) fn named(&mut self, name: &Path) -> io::Result<&mut Inode> {
        self.inode(self.find(name)?)
    }

    fn find_or_create(&mut self, name: &Name) -> FileId {
        self.find(name).unwrap_or_else(|_| {
            let now = self.tick();
            let file = FileId(now);
            self.files.insert(file, Inode::default());
            self.names.change(Move { file, from: None, to: Some(name.clone()) }, now);
            file
        })
    }

    pub(super) fn set_contents(&mut self, name: &Name, bytes: &[u8]) {
        let file = self.find_or_create(name);
        self.files.entry(file).or_default().replace(bytes, self.now);
        self.sync_dir(name.parent().unwrap_or(name), self.now);
    }

    pub(super) fn open(&mut self, name: &Name, mode: OpenMode) -> io::Result<HandleId> {
        let file = match mode {
            _ if name.parent().is_none() => return Err(ErrorKind::IsADirectory.into()),
            OpenMode::CreateNew if self.find(name).is_ok() => return Err(ErrorKind::AlreadyExists.into()),
            OpenMode::Create | OpenMode::CreateNew => self.find_or_create(name),
            OpenMode::ReadOnly | OpenMode::ReadWrite => self.find(name)?,
        };
        let writable = mode != OpenMode::ReadOnly;
        if writable && self.inode(file)?.read_only {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let id = HandleId(self.tick());
        self.handles.insert(id, Handle { file, name: name.clone(), writable, locked: false });
        Ok(id)
    }

    pub(super) fn close(&mut self, id: HandleId) {
        self.handles.remove(&id);
        self.shares.unlock(id, 0..u64::MAX);
        self.forget_unreachable();
    }

    pub(super) fn rename(&mut self, from: &Name, to: &Name) -> io::Result<()> {
        let file = self.find(from)?;
        if from.parent() != to.parent() {
            return Err(io::Error::new(ErrorKind::InvalidInput, "a rename must stay in its directory"));
        }
        let now = self.tick();
        self.names.change(Move { file, from: Some(from.clone()), to: Some(to.clone()) }, now);
        for handle in self.handles.values_mut().filter(|handle| handle.file == file) {
            handle.name = to.clone();
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, name: &Name) -> io::Result<()> {
        let (file, now) = (self.find(name)?, self.tick());
        self.names.change(Move { file, from: Some(name.clone()), to: None }, now);
        Ok(())
    }

    pub(super) fn sync_dir(&mut self, dir: &Path, began: Tick) {
        self.names.sync(dir, began);
        self.forget_unreachable();
    }

    fn forget_unreachable(&mut self) {
        self.files.retain(|id, _| {
            self.names.may_keep(*id) || self.handles.values().any(|handle| handle.file == *id)
        });
    }

    /// The bytes of the blocks in files that are named or open.
    pub(super) fn used(&self) -> u64 {
        let live =
            |id| self.names.current().values().chain(self.handles.values().map(|h| &h.file)).any(|f| f == id);
        self.files
            .iter()
            .filter(|(id, _)| live(*id))
            .map(|(_, inode)| inode.cache().allocated() * BLOCK)
            .sum()
    }

    fn handle(&self, id: HandleId) -> io::Result<&Handle> {
        self.handles.get(&id).ok_or_else(|| io::Error::other("the file was opened before a simulated crash"))
    }

    pub(super) fn file_of(&self, id: HandleId) -> io::Result<FileId> {
        Ok(self.handle(id)?.file)
    }

    pub(super) fn is_locked_whole(&self, file: FileId) -> bool {
        self.handles.values().any(|handle| handle.file == file && handle.locked)
    }

    pub(super) fn name_of(&self, id: HandleId) -> io::Result<Name> {
        Ok(self.handle(id)?.name.clone())
    }

    pub(super) fn opened(&mut self, id: HandleId) -> io::Result<&mut Inode> {
        self.inode(self.handle(id)?.file)
    }

    /// The file of a handle that may change it up to the byte `end`.
    fn writable(&mut self, id: HandleId, end: u64) -> io::Result<&mut Inode> {
        if !self.handle(id)?.writable {
            return Err(io::Error::new(ErrorKind::PermissionDenied, "the file is open for reading only"));
        }
        if end > MAX_LEN {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.opened(id)
    }

    pub(super) fn write(&mut self, id: HandleId, buf: &[u8], offset: u64) -> io::Result<usize> {
        let room = self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used()) / BLOCK);
        let now = self.tick();
        match self.writable(id, offset.saturating_add(buf.len() as u64))?.write(buf, offset, room, now) {
            0 if !buf.is_empty() => Err(ErrorKind::StorageFull.into()),
            written => Ok(written),
        }
    }

    pub(super) fn resize(&mut self, id: HandleId, len: u64) -> io::Result<()> {
        let now = self.tick();
        self.writable(id, len)?.resize(len, now);
        Ok(())
    }

    pub(super) fn try_lock(&mut self, id: HandleId) -> io::Result<bool> {
        let this = self.handle(id)?;
        let is_shared = self.shares.others((this.file, id), 0..u64::MAX).next().is_some();
        let free = !is_shared
            && !self.handles.iter().any(|(other_id, other)| {
                *other_id != id
                    && other.file == this.file
                    && other.locked
                    && (other.writable || this.writable)
            });
        self.set_locked(id, free);
        Ok(free)
    }

    pub(super) fn set_locked(&mut self, id: HandleId, locked: bool) {
        self.handles.entry(id).and_modify(|handle| handle.locked = locked);
    }
}
