//! A file for old pages that do not fit in memory. It has no name, so it goes with the last of them,
//! or with the process.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::storage::{File, Storage, sibling};
use crate::sync::plain::Mutex;

#[derive(Debug)]
pub(super) struct Scratch {
    file: File,
    /// The offsets that are free again, and the end of all that were ever used.
    free: Mutex<(BinaryHeap<Reverse<u64>>, u64)>,
}

/// One page in it.
#[derive(Debug)]
pub(super) struct Spilled {
    scratch: Arc<Scratch>,
    offset: u64,
}

impl Scratch {
    pub(super) fn create(storage: &dyn Storage, database: &Path) -> Result<Arc<Scratch>> {
        let path = sibling(database, "-scratch");
        let remove = || storage.remove(&path).map_err(|e| Error::io("remove", &path, e));
        let file = match File::create_like(storage, &path, database) {
            // A crash came between creating it and removing its name.
            Err(error) if error.io_kind() == Some(ErrorKind::AlreadyExists) => {
                remove().and_then(|()| File::create_like(storage, &path, database))?
            }
            created => created?,
        };
        remove()?;
        Ok(Arc::new(Scratch { file, free: Mutex::default() }))
    }

    pub(super) fn put(self: &Arc<Self>, image: &[u8]) -> Result<Spilled> {
        let mut free = self.free.lock();
        let offset = free.0.pop().map_or(free.1, |Reverse(offset)| offset);
        free.1 = free.1.max(offset + image.len() as u64);
        drop(free);
        let spilled = Spilled { scratch: Arc::clone(self), offset };
        self.file.write_all(image, offset).map(|()| spilled)
    }
}

impl Spilled {
    pub(super) fn read(&self, buf: &mut [u8]) -> Result<()> {
        self.scratch.file.read_exact(buf, self.offset)
    }
}

impl Drop for Spilled {
    fn drop(&mut self) {
        self.scratch.free.lock().0.push(Reverse(self.offset));
    }
}
