//! The storage traits: each operation passes the hooks, then acts under the disk's lock.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::commons::SimCommons;
use super::disk::SimDisk;
use super::fault::{Fault, Op, OpKind};
use super::names::{Name, normalize};
use super::state::{HandleId, State, Tick};
use crate::storage::{CommonsFile, OpenMode, Storage, StorageFile};

enum Target<'a> {
    Name(&'a Name),
    Handle(HandleId),
}

/// How an operation that got past the hooks is to be done.
struct Terms {
    began: Tick,
    fault: Option<Fault>,
}

impl Terms {
    fn allowed(&self, len: usize) -> usize {
        match self.fault {
            Some(Fault::Short(most)) => len.min(most),
            _ => len,
        }
    }
}

fn crashed() -> io::Error {
    io::Error::other("the simulated machine crashed; SimDisk::restart brings it back")
}

impl SimDisk {
    fn run<T>(
        &self,
        kind: OpKind,
        target: Target<'_>,
        (offset, length): (u64, usize),
        act: impl FnOnce(&mut State, Terms) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut machine = self.machine.lock();
        if machine.down {
            return Err(crashed());
        }
        let path = match target {
            Target::Name(name) => name.clone(),
            Target::Handle(id) => machine.state.name_of(id)?,
        };
        *machine.counts.entry(kind).or_default() += 1;
        let (began, crashes, hooks) = (machine.state.now(), machine.crashes, Arc::clone(&machine.hooks));
        drop(machine);

        let op = Op { kind, path, offset, length };
        let answer = hooks.iter().map(|hook| hook(self, &op).transpose()).fold(None, Option::or);
        drop(hooks);
        let fault = answer.transpose()?;

        let mut machine = self.machine.lock();
        if machine.crashes != crashes {
            return Err(crashed());
        }
        match fault {
            Some(Fault::Error(kind)) => return Err(io::Error::new(kind, "simulated failure")),
            Some(Fault::PowerCut(survival)) => machine.cut_power(survival),
            Some(Fault::Kill) => machine.kill(),
            None | Some(Fault::Short(_) | Fault::LostSync) => {
                return act(&mut machine.state, Terms { began, fault });
            }
        }
        Err(crashed())
    }
}

impl Storage for SimDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        let name = normalize(path);
        let id = self.run(OpKind::Open, Target::Name(&name), (0, 0), |state, _| state.open(&name, mode))?;
        Ok(Box::new(SimFile { disk: self.clone(), id }))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(normalize(path).to_path_buf())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (from, to) = (normalize(from), normalize(to));
        self.run(OpKind::Rename, Target::Name(&from), (0, 0), |state, _| state.rename(&from, &to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let name = normalize(path);
        self.run(OpKind::Remove, Target::Name(&name), (0, 0), |state, _| state.remove(&name))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let dir = normalize(dir);
        self.run(OpKind::SyncDir, Target::Name(&dir), (0, 0), |state, terms| {
            state.sync_dir(&dir, terms.began);
            Ok(())
        })
    }

    fn open_commons(&self, path: &Path, model: Option<&Path>) -> io::Result<Box<dyn CommonsFile>> {
        let (name, mode) = (normalize(path), model.map_or(OpenMode::ReadWrite, |_| OpenMode::Create));
        let id = self.run(OpKind::Open, Target::Name(&name), (0, 0), |state, _| state.open(&name, mode))?;
        Ok(Box::new(SimCommons { disk: self.clone(), id, name }))
    }
}

#[derive(Debug)]
struct SimFile {
    disk: SimDisk,
    id: HandleId,
}

impl SimFile {
    fn run<T>(
        &self,
        kind: OpKind,
        range: (u64, usize),
        act: impl FnOnce(&mut State, Terms) -> io::Result<T>,
    ) -> io::Result<T> {
        self.disk.run(kind, Target::Handle(self.id), range, act)
    }
}

impl StorageFile for SimFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.run(OpKind::Read, (offset, buf.len()), |state, terms| {
            let len = terms.allowed(buf.len());
            Ok(state.opened(self.id)?.cache().read(&mut buf[..len], offset))
        })
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.run(OpKind::Write, (offset, buf.len()), |state, terms| {
            state.write(self.id, &buf[..terms.allowed(buf.len())], offset)
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.run(OpKind::Size, (0, 0), |state, _| Ok(state.opened(self.id)?.cache().len()))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.run(OpKind::SetSize, (size, 0), |state, _| state.resize(self.id, size))
    }

    fn sync(&self) -> io::Result<()> {
        self.run(OpKind::Sync, (0, 0), |state, terms| {
            let inode = state.opened(self.id)?;
            if terms.fault == Some(Fault::LostSync) {
                inode.lose_sync(terms.began);
                return Err(io::Error::other("simulated failure of a sync, whose data is lost"));
            }
            inode.sync(terms.began);
            Ok(())
        })
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.run(OpKind::Lock, (0, 0), |state, _| state.try_lock(self.id))
    }

    fn unlock(&self) {
        self.disk.machine.lock().state.set_locked(self.id, false);
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        self.disk.machine.lock().state.close(self.id);
    }
}
