//! The directories: which name leads to which file, now and after a power cut.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::state::{FileId, Tick};
use super::survival::Survival;

pub(super) type Name = Arc<Path>;

/// The absolute form of `path`, without `.` and `..`.
pub(super) fn normalize(path: &Path) -> Name {
    let mut name = PathBuf::from("/");
    for part in path.components() {
        match part {
            Component::Normal(part) => name.push(part),
            Component::ParentDir => drop(name.pop()),
            Component::CurDir | Component::RootDir | Component::Prefix(_) => {}
        }
    }
    name.into()
}

/// A create has no `from`, a remove has no `to`, and a rename has both, in one directory.
#[derive(Clone)]
pub(super) struct Move {
    pub(super) file: FileId,
    pub(super) from: Option<Name>,
    pub(super) to: Option<Name>,
}

impl Move {
    /// Does nothing if an earlier move that this one needs was lost.
    fn apply(&self, names: &mut BTreeMap<Name, FileId>) {
        match &self.from {
            Some(from) if names.get(from) == Some(&self.file) => drop(names.remove(from)),
            None if self.to.as_ref().is_some_and(|to| !names.contains_key(to)) => {}
            _ => return,
        }
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }

    fn dir(&self) -> Option<&Path> {
        self.from.as_ref().or(self.to.as_ref())?.parent()
    }
}

#[derive(Clone, Default)]
pub(super) struct Names {
    cache: BTreeMap<Name, FileId>,
    durable: BTreeMap<Name, FileId>,
    pending: Vec<(Tick, Move)>,
}

impl Names {
    pub(super) fn current(&self) -> &BTreeMap<Name, FileId> {
        &self.cache
    }

    /// Whether a power cut could leave `file` with a name.
    pub(super) fn may_keep(&self, file: FileId) -> bool {
        self.durable.values().any(|id| *id == file)
            || self.pending.iter().any(|(_, change)| change.file == file)
    }

    pub(super) fn change(&mut self, change: Move, now: Tick) {
        change.apply(&mut self.cache);
        self.pending.push((now, change));
    }

    pub(super) fn sync(&mut self, dir: &Path, began: Tick) {
        for (_, change) in
            self.pending.extract_if(.., |(made, change)| *made <= began && change.dir() == Some(dir))
        {
            change.apply(&mut self.durable);
        }
    }

    pub(super) fn after_power_cut(&self, survival: Survival, rng: &mut Rng) -> Names {
        let mut sieve = survival.of_metadata(self.pending.len() as u64, rng);
        let mut left = self.durable.clone();
        for (_, change) in self.pending.iter().filter(|_| sieve.keeps()) {
            change.apply(&mut left);
        }
        Names { cache: left.clone(), durable: left, pending: Vec::new() }
    }
}
