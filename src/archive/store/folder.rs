//! A store that is a local folder. `object_store` syncs nothing there unless it was asked to, and a caller's
//! store cannot be asked, so we sync its files ourselves.

use std::fs::{self, File};
use std::io;
use std::io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::archive::format::Name;
use crate::archive::ticket::sync_folder;

#[derive(Debug)]
pub(super) struct Folder {
    path: PathBuf,
    run: u64,
    uploads: AtomicU64,
}

async fn off_the_runtime(work: impl FnOnce() -> io::Result<()> + Send + 'static) -> object_store::Result<()> {
    let done = tokio::task::spawn_blocking(work).await?;
    done.map_err(|error| object_store::Error::Generic { store: "sync", source: error.into() })
}

impl Folder {
    /// Syncs the names that an earlier run may have left unsynced, and those of folders that may be new.
    pub(super) async fn holding(file: &Path, run: u64) -> object_store::Result<Folder> {
        let folder =
            Folder { path: file.parent().unwrap_or(file).to_owned(), run, uploads: AtomicU64::new(0) };
        folder.sync(None).await?;
        let path = folder.path.clone();
        off_the_runtime(move || {
            // One that we may not read, or that is read-only, has no new name of ours.
            let readable = path.ancestors().skip(1).map_while(|above| File::open(above).ok());
            readable.map(|above| above.sync_all()).try_for_each(|synced| match synced {
                Err(error)
                    if matches!(
                        error.kind(),
                        InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported
                    ) =>
                {
                    Ok(())
                }
                synced => synced,
            })
        })
        .await
        .map(|()| folder)
    }

    pub(super) fn next_upload(&self) -> Name {
        Name::Upload { run: self.run, serial: self.uploads.fetch_add(1, Relaxed) }
    }

    /// An object, or else the names.
    pub(super) async fn sync(&self, name: Option<Name>) -> object_store::Result<()> {
        let folder = self.path.clone();
        off_the_runtime(move || match name {
            Some(name) => File::open(folder.join(name.to_string()))?.sync_all(),
            None => sync_folder(&folder),
        })
        .await
    }

    /// `object_store` writes a file as `NAME#1` first, and never lists that. What stays is tried again next time.
    pub(super) fn remove_leftovers(&self) {
        for entry in fs::read_dir(&self.path).into_iter().flatten().flatten() {
            let name = entry.file_name().to_str().and_then(|text| Name::parse(text.split_once('#')?.0));
            if matches!(name, Some(Name::Upload { run, .. } | Name::Writer { run }) if run != self.run) {
                drop(fs::remove_file(entry.path()));
            }
        }
    }
}
