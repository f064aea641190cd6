//! A database, a store in memory, and a model of every state that the database has had.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::block_on;
use tempfile::TempDir;
use walfold::archive::object_store::memory::InMemory;
use walfold::archive::object_store::{ObjectStore, ObjectStoreExt};
use walfold::archive::{self, Archive, ArchiveOptions, RestorePoint};
use walfold::{Lsn, Options, Result, Snapshot, Wal};

use crate::common::HANG;
use crate::faulty::Faulty;

pub const PAGE: usize = 512;

/// Uploads come only when somebody waits, or a body is full.
pub fn patient() -> ArchiveOptions {
    ArchiveOptions::default().interval(Duration::MAX)
}

/// With bodies of 2 KiB, so that a few pages make a large commit, and early snapshots.
pub fn tiny() -> ArchiveOptions {
    patient().max_backlog_bytes(16 << 10).compaction_bytes(0)
}

pub fn pages_of(snapshot: &Snapshot) -> Vec<u8> {
    let mut pages = vec![0; snapshot.page_count() as usize * snapshot.page_size()];
    (1..)
        .zip(pages.chunks_mut(snapshot.page_size()))
        .for_each(|(page, image)| snapshot.read_page(page, image).unwrap());
    pages
}

pub struct Rig {
    pub wal: Wal,
    pub store: Arc<InMemory>,
    pub rng: fastrand::Rng,
    /// The file, as it should be after each commit.
    pub states: BTreeMap<Lsn, Vec<u8>>,
    dir: TempDir,
}

impl Rig {
    pub fn new(seed: u64) -> Rig {
        Rig::with(seed, Options::default())
    }

    pub fn with(seed: u64, options: Options) -> Rig {
        let dir = tempfile::tempdir().unwrap();
        let wal = Wal::open(dir.path().join("app.db"), options.page_size(PAGE)).unwrap();
        Rig {
            wal,
            store: Arc::default(),
            rng: fastrand::Rng::with_seed(seed),
            states: [(Lsn::ZERO, Vec::new())].into(),
            dir,
        }
    }

    /// Another machine, with the database that `point` restores.
    pub fn restored(&self, point: RestorePoint) -> Rig {
        let dir = tempfile::tempdir().unwrap();
        let lsn = archive::restore(self.store.clone(), dir.path().join("app.db"), point).unwrap().lsn();
        let (wal, mut states) =
            (Wal::open(dir.path().join("app.db"), Options::default()).unwrap(), self.states.clone());
        states.retain(|each, _| *each <= lsn);
        Rig { wal, store: self.store.clone(), rng: self.rng.clone().fork(), states, dir }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn reopen(&mut self) {
        self.wal.close().unwrap();
        self.wal = Wal::open(self.path("app.db"), Options::default()).unwrap();
    }

    pub fn faulty(&self) -> Faulty {
        Faulty::new(self.store.clone())
    }

    pub fn try_start(&self, options: ArchiveOptions) -> Result<Archive> {
        Archive::start(&self.wal, self.store.clone(), options)
    }

    /// An archiver that has caught up.
    pub fn start(&self, options: ArchiveOptions) -> Archive {
        self.start_on(self.store.clone(), options)
    }

    pub fn start_on(&self, store: impl ObjectStore, options: ArchiveOptions) -> Archive {
        let archive = Archive::start(&self.wal, store, options).unwrap();
        archive.wait_for_lsn_timeout(self.last(), HANG).unwrap();
        archive
    }

    pub fn last(&self) -> Lsn {
        *self.states.last_key_value().unwrap().0
    }

    /// Edits, rewrites and clears pages, and now and then shrinks the database or leaves holes.
    pub fn commit(&mut self) -> Lsn {
        let (rng, mut tx) = (&mut self.rng, self.wal.begin().unwrap());
        let mut file = self.states.last_key_value().unwrap().1.clone();
        if rng.u8(..12) == 0 {
            let pages = rng.usize(1..30);
            tx.truncate(pages as u32).unwrap();
            file.resize(pages * PAGE, 0);
        }
        for _ in 0..if rng.u8(..10) == 0 { 12 } else { rng.u8(1..3) } {
            let page = if rng.bool() { rng.usize(..3) } else { rng.usize(..24) };
            file.resize(file.len().max((page + 1) * PAGE), 0);
            let (image, at) = (&mut file[page * PAGE..][..PAGE], rng.usize(..PAGE));
            match rng.u8(..8) {
                0 => image.fill(0),
                1 | 2 => rng.fill(image),
                _ => rng.fill(&mut image[at..PAGE.min(at + 40)]),
            }
            tx.write_page(page as u32 + 1, image).unwrap();
        }
        let lsn = self.wal.commit(tx.seal().unwrap()).unwrap().lsn();
        self.states.insert(lsn, file);
        lsn
    }

    pub fn commits(&mut self, count: usize) -> Lsn {
        (0..count).fold(self.last(), |_, _| self.commit())
    }

    /// Each with an upload of its own.
    pub fn archived_commits(&mut self, archive: &Archive, count: usize) -> Lsn {
        (0..count).for_each(|_| archive.wait_for_lsn_timeout(self.commit(), HANG).unwrap());
        self.last()
    }

    /// Returns the LSN, having compared the file with the model.
    #[track_caller]
    pub fn try_restore(&self, store: impl ObjectStore, point: RestorePoint) -> Result<Lsn> {
        let dir = tempfile::tempdir().unwrap();
        let restored = archive::restore(store, dir.path().join("copy.db"), point);
        match &restored {
            Ok(point) => assert!(
                fs::read(dir.path().join("copy.db")).unwrap() == self.states[&point.lsn()],
                "{point:?} is wrong"
            ),
            Err(error) => assert_eq!(fs::read_dir(&dir).unwrap().count(), 0, "files are left after {error}"),
        }
        restored.map(|point| point.lsn())
    }

    #[track_caller]
    pub fn restore(&self, point: RestorePoint) -> Lsn {
        self.try_restore(self.store.clone(), point).unwrap()
    }

    /// The first and last LSN of each, of an archive that must be sound.
    #[track_caller]
    pub fn ranges(&self) -> Vec<(u64, u64)> {
        let found = archive::verify(self.store.clone()).unwrap();
        assert!(found.damage().is_empty(), "{found:?}");
        found.ranges().iter().map(|range| (range.start().lsn().get(), range.end().lsn().get())).collect()
    }

    /// Returns how many there are.
    #[track_caller]
    pub fn restore_every_point(&self) -> usize {
        let all = self.ranges().into_iter().flat_map(|(first, last)| first..=last).map(Lsn::new);
        all.map(|lsn| assert_eq!(self.restore(RestorePoint::Lsn(lsn)), lsn)).count()
    }

    pub fn objects(&self) -> BTreeMap<String, Vec<u8>> {
        let listed = block_on(self.store.list_with_delimiter(None)).unwrap().objects;
        let get = |path| Some(block_on(block_on(self.store.get(path)).ok()?.bytes()).unwrap().to_vec());
        listed
            .iter()
            .filter_map(|object| Some((object.location.to_string(), get(&object.location)?)))
            .collect()
    }

    pub fn count(&self, kind: &str) -> usize {
        self.objects().keys().filter(|name| name.starts_with(kind)).count()
    }

    /// Overwrites an object, or deletes it.
    pub fn tamper(&self, name: &str, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => drop(block_on(self.store.put(&name.into(), bytes.to_vec().into())).unwrap()),
            None => block_on(self.store.delete(&name.into())).unwrap(),
        }
    }
}

/// Stops it as the end of its process would.
pub fn kill(archive: Archive, store: &Faulty) {
    store.plan().is_down = true;
    drop(archive.close(Duration::ZERO));
}
