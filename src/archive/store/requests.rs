//! Each request to the store, with its tries and its time limit.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use object_store::path::Path;
use object_store::{Error as Refusal, GetResultPayload, ObjectStore, ObjectStoreExt, PutMode};

use super::folder::Folder;
use super::secrets::redact;
use crate::archive::format::{MAX_OBJECT_BYTES, Name};
use crate::archive::refused;
use crate::sync::plain::Mutex;
use crate::{Error, Result};

/// The pauses between the tries double from the first, and come to about 5 s. A store that has answered before gets
/// about 25 s, so that a hiccup does not undo a long restore.
const TRIES: (u32, u32) = (11, 15);
const PAUSES: (Duration, Duration) = (Duration::from_millis(5), Duration::from_secs(5));

/// It doubles each time that it runs out, since the link may just be slow.
const PATIENCE: Duration = Duration::from_secs(30);
/// A listing is one request for each thousand objects.
const LISTING_PATIENCE: Duration = Duration::from_secs(120);
const MOST_PATIENCE: Duration = Duration::from_secs(900);

/// With their sizes.
pub(in crate::archive) type Listing = BTreeMap<Name, u64>;

#[derive(Clone, Debug, Default)]
pub(in crate::archive) struct Health {
    pub(in crate::archive) last_error: Option<Error>,
    /// No request has succeeded since.
    pub(in crate::archive) is_failing: bool,
    has_answered: bool,
    pub(in crate::archive) errors: u64,
    pub(in crate::archive) uploads: u64,
    pub(in crate::archive) uploaded_bytes: u64,
}

impl Health {
    pub(super) fn note_failure(&mut self, error: &Error) {
        (self.last_error, self.is_failing, self.errors) = (Some(error.clone()), true, self.errors + 1);
    }
}

#[derive(Debug)]
pub(super) struct Requests {
    store: Box<dyn ObjectStore>,
    pub(super) folder: OnceLock<Folder>,
    pub(super) health: Mutex<Health>,
}

type Answer<T> = object_store::Result<T>;

fn path(name: Name) -> Path {
    Path::from(name.to_string())
}

fn if_found<T>(answer: Answer<T>) -> Answer<Option<T>> {
    answer
        .map(Some)
        .or_else(|refusal| if matches!(refusal, Refusal::NotFound { .. }) { Ok(None) } else { Err(refusal) })
}

fn failure(reason: &str) -> Refusal {
    Refusal::Generic { store: "object store", source: reason.into() }
}

/// Whether it was not there yet.
fn is_new<T>(answer: Answer<T>) -> Answer<bool> {
    answer.map(|_| true).or_else(|refusal| match refusal {
        Refusal::AlreadyExists { .. } | Refusal::Precondition { .. } => Ok(false),
        refusal => Err(refusal),
    })
}

impl Requests {
    pub(super) fn new(store: Box<dyn ObjectStore>) -> Requests {
        Requests { store, folder: OnceLock::new(), health: Mutex::default() }
    }

    async fn persist<T, F: Future<Output = Answer<T>>>(
        &self,
        request: String,
        mut patience: Duration,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let mut tries = 0;
        loop {
            let answer =
                tokio::time::timeout(patience, AssertUnwindSafe(async { attempt().await }).catch_unwind());
            let (reason, is_final) = match answer.await {
                Ok(Ok(Ok(answer))) => {
                    let mut health = self.health.lock();
                    (health.is_failing, health.has_answered) = (false, true);
                    return Ok(answer);
                }
                Ok(Ok(Err(refusal @ (Refusal::NotImplemented { .. } | Refusal::NotSupported { .. })))) => {
                    return Err(refused(format!("its store cannot {request}: {}", redact(&refusal))));
                }
                Ok(Ok(Err(refusal))) => (
                    redact(&refusal),
                    matches!(refusal, Refusal::PermissionDenied { .. } | Refusal::Unauthenticated { .. }),
                ),
                Ok(Err(_)) => ("its client has panicked; check its settings".to_owned(), true),
                Err(_) => {
                    let reason = format!("no answer came in {patience:?}");
                    patience = MOST_PATIENCE.min(2 * patience);
                    (reason, false)
                }
            };
            let error = Error::Store { request: request.clone(), reason };
            let has_answered = {
                let mut health = self.health.lock();
                health.note_failure(&error);
                health.has_answered
            };
            if is_final || tries + 1 >= if has_answered { TRIES.1 } else { TRIES.0 } {
                return Err(error);
            }
            tokio::time::sleep(PAUSES.1.min(PAUSES.0 * (1 << tries))).await;
            tries += 1;
        }
    }

    /// An object that is too large comes as `Some(None)`.
    async fn try_get(&self, name: Name) -> Answer<Option<Option<Bytes>>> {
        match if_found(self.store.get(&path(name)).await)? {
            Some(found) if found.meta.size > MAX_OBJECT_BYTES => Ok(Some(None)),
            Some(found) => found.bytes().await.map(|bytes| Some(Some(bytes))),
            None => Ok(None),
        }
    }

    pub(super) async fn get(&self, name: Name) -> Result<Option<Bytes>> {
        let found = self.persist(format!("get {name}"), PATIENCE, || self.try_get(name)).await?;
        found.map(|bytes| bytes.ok_or_else(|| name.overlong())).transpose()
    }

    pub(super) async fn has(&self, name: Name) -> Result<bool> {
        let attempt = || async { if_found(self.store.head(&path(name)).await) };
        self.persist(format!("look for {name}"), PATIENCE, attempt).await.map(|found| found.is_some())
    }

    pub(super) async fn list(&self) -> Result<Listing> {
        let attempt = || self.store.list_with_delimiter(None);
        let objects = self.persist("list its objects".into(), LISTING_PATIENCE, attempt).await?.objects;
        Ok(objects
            .into_iter()
            .filter_map(|object| Some((Name::parse(object.location.filename()?)?, object.size)))
            .collect())
    }

    async fn put_if_absent(&self, name: Name, bytes: Bytes) -> Answer<bool> {
        is_new(self.store.put_opts(&path(name), bytes.into(), PutMode::Create.into()).await)
    }

    /// The name comes after the sync, or a power cut could leave it on a torn object.
    async fn put_in_folder(&self, folder: &Folder, name: Name, bytes: Bytes) -> Answer<bool> {
        let upload = folder.next_upload();
        let named = async {
            self.put_if_absent(upload, bytes).await?;
            folder.sync(Some(upload)).await?;
            is_new(self.store.rename_if_not_exists(&path(upload), &path(name)).await)
        };
        let named = named.await;
        if !matches!(named, Ok(true)) {
            // Each try would otherwise leave one more.
            drop(self.store.delete(&path(upload)).await);
        }
        folder.sync(None).await.and(named)
    }

    pub(super) async fn create(&self, name: Name, bytes: Bytes) -> Result<bool> {
        let attempt = || async {
            let is_new = match self.folder.get() {
                Some(folder) => self.put_in_folder(folder, name, bytes.clone()).await?,
                None => self.put_if_absent(name, bytes.clone()).await?,
            };
            if is_new {
                return Ok(true);
            }
            // An earlier try may have got through, though its answer did not.
            let found =
                self.try_get(name).await?.ok_or_else(|| failure("a conflict, with no object there"))?;
            Ok(found.as_ref() == Some(&bytes))
        };
        let is_ours = self.persist(format!("create {name}"), PATIENCE, attempt).await?;
        let mut health = self.health.lock();
        health.uploads += u64::from(is_ours);
        health.uploaded_bytes += u64::from(is_ours) * bytes.len() as u64;
        Ok(is_ours)
    }

    pub(super) async fn delete(&self, names: &[Name]) -> Result<()> {
        for batch in names.chunks(1000) {
            // A try starts where the last one failed.
            let left = Mutex::new(Vec::from_iter(batch.iter().copied().map(path)));
            let attempt = || async {
                let paths = left.lock().clone();
                let mut unanswered = paths.len();
                let (mut answers, mut outcome) =
                    (self.store.delete_stream(stream::iter(paths).map(Ok).boxed()), Ok(()));
                while let Some(answer) = answers.next().await {
                    unanswered = unanswered.saturating_sub(1);
                    match if_found(answer) {
                        Ok(gone) => left.lock().retain(|path| Some(path) != gone.as_ref()),
                        Err(refusal) => outcome = Err(refusal),
                    }
                }
                // A store with no bulk delete answers the whole of one with "not found".
                outcome.and(if unanswered == 0 {
                    Ok(())
                } else {
                    Err(failure("it has passed over some objects"))
                })
            };
            self.persist(format!("delete {}", batch[0]), LISTING_PATIENCE, attempt).await?;
        }
        Ok(())
    }

    pub(super) async fn sign_in(&self, run: u64) -> Result<()> {
        let name = Name::Writer { run };
        let attempt = || async {
            // Another run may delete the mark between two of these, though hardly every time.
            for _ in 0..4 {
                if !self.put_if_absent(name, Bytes::from_static(b"walfold")).await? {
                    if let GetResultPayload::File(_, file) = self.store.get(&path(name)).await?.payload {
                        let folder = Folder::holding(&file, run).await?;
                        self.folder.get_or_init(|| folder);
                    }
                    return Ok(true);
                }
            }
            Ok(false)
        };
        if self.persist(format!("create {name} only if it is absent"), PATIENCE, attempt).await? {
            return Ok(());
        }
        Err(refused("its store ignores conditional writes, so two writers could overwrite each other"))
    }
}
