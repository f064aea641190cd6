//! How a log file is opened.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::storage::{OsStorage, Storage};

/// What opening does about damage behind the last good commit.
///
/// | after the last good commit | `Normal` | `Strict` | `Salvage` |
/// |---|---|---|---|
/// | nothing, fill, an older generation, or one torn transaction | opens | opens | opens |
/// | stranded commits that a torn last group explains | opens, reports | refuses | opens, reports |
/// | damage before the last group, or a damaged header before valid frames | refuses | refuses | opens, reports |
/// | a damaged header before no valid frame | opens, reports | refuses | opens, reports |
///
/// If the damaged commits were in the middle of being checkpointed, the files hold no state that the
/// database ever had, and every mode refuses. A refusal changes no byte. Stranded bytes are saved beside the log before they are cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecoveryMode {
    /// Accepts whatever a power cut can leave.
    #[default]
    Normal,
    /// Refuses if any commit is stranded, which an ordinary power cut can cause.
    Strict,
    /// Keeps what lies before the damage, and gives up the rest, acknowledged or not.
    Salvage,
}

/// Options for [`WalFile::open`](crate::WalFile::open). Each means what its namesake in
/// [`Options`](crate::Options) does.
#[derive(Clone, Debug)]
pub struct WalFileOptions {
    pub(crate) page_size: Option<usize>,
    pub(crate) recovery: RecoveryMode,
    pub(crate) database_id: Option<u32>,
    pub(crate) storage: Arc<dyn Storage>,
}

impl Default for WalFileOptions {
    fn default() -> WalFileOptions {
        let storage = Arc::new(OsStorage);
        WalFileOptions { page_size: None, recovery: RecoveryMode::Normal, database_id: None, storage }
    }
}

impl WalFileOptions {
    /// The page size. By default an existing log's, or 4096.
    #[must_use]
    pub fn page_size(self, bytes: usize) -> WalFileOptions {
        WalFileOptions { page_size: Some(bytes), ..self }
    }

    /// What to do about damage.
    #[must_use]
    pub fn recovery(self, recovery: RecoveryMode) -> WalFileOptions {
        WalFileOptions { recovery, ..self }
    }

    /// The identity, and second salt, of a new log. Random by default.
    #[must_use]
    pub fn database_id(self, id: u32) -> WalFileOptions {
        WalFileOptions { database_id: Some(id), ..self }
    }

    /// The file system.
    #[must_use]
    pub fn storage(self, storage: impl Storage + 'static) -> WalFileOptions {
        WalFileOptions { storage: Arc::new(storage), ..self }
    }

    /// Settles the page size, given the one that the file at `path` has.
    pub(crate) fn settle_page_size(&self, found: Option<PageSize>, path: &Path) -> Result<PageSize> {
        match (self.page_size.map(PageSize::new).transpose()?, found) {
            (Some(wanted), Some(found)) if wanted != found => Err(Error::incompatible(
                path,
                format!(
                    "its page size is {}, but the options ask for {}; leave `page_size` unset",
                    found.bytes(),
                    wanted.bytes()
                ),
            )),
            (wanted, found) => Ok(found.or(wanted).unwrap_or(PageSize::DEFAULT)),
        }
    }
}

pub(crate) fn random_database_id(path: &Path) -> Result<u32> {
    getrandom::u32().map_err(|e| Error::io("draw a random salt for", path, io::Error::other(e.to_string())))
}
