//! An object store that fails as real ones do.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use walfold::archive::object_store::path::Path;
use walfold::archive::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

const LISTING_PAGE: usize = 16;

#[derive(Debug, Default)]
pub struct Plan {
    pub rng: fastrand::Rng,
    /// The share of requests that fail, that lose their answer, and that are slow.
    pub faults: f64,
    /// Every request fails.
    pub is_down: bool,
    /// It goes down at so many more requests, and that one may or may not happen.
    pub fuse: Option<u32>,
    /// Writes of objects whose names begin so wait.
    pub held: Option<&'static str>,
    pub ignores_conditions: bool,
    /// Each as its verb and its object.
    pub requests: Vec<String>,
    /// Writes that have failed and will happen yet.
    late: Vec<(Path, PutPayload)>,
}

#[derive(Clone, Debug)]
pub struct Faulty(Arc<dyn ObjectStore>, Arc<Mutex<Plan>>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Served,
    Refused,
    Unanswered,
}

fn failure() -> Error {
    Error::Generic { store: "faulty", source: "the network is down".into() }
}

impl Faulty {
    pub fn new(inner: impl ObjectStore) -> Faulty {
        Faulty(Arc::new(inner), Arc::default())
    }

    pub fn plan(&self) -> MutexGuard<'_, Plan> {
        self.1.lock().unwrap()
    }

    pub fn count(&self, start: &str) -> usize {
        self.plan().requests.iter().filter(|request| request.starts_with(start)).count()
    }

    /// Lets them happen. The store under it must be in memory.
    pub fn deliver_late_writes(&self) {
        for (path, payload) in std::mem::take(&mut self.plan().late) {
            drop(self.0.put_opts(&path, payload, PutMode::Create.into()).now_or_never().unwrap());
        }
    }

    async fn fate(&self, request: String) -> Fate {
        let (fate, is_slow) = {
            let plan = &mut *self.plan();
            plan.requests.push(request);
            let (luck, is_blowing) = (plan.rng.f64(), plan.fuse == Some(0));
            let fate = match () {
                _ if plan.is_down => Fate::Refused,
                _ if is_blowing || luck < plan.faults => {
                    [Fate::Refused, Fate::Unanswered][plan.rng.usize(..2)]
                }
                _ => Fate::Served,
            };
            (plan.is_down, plan.fuse) =
                (plan.is_down || is_blowing, plan.fuse.and_then(|fuse| fuse.checked_sub(1)));
            (fate, plan.rng.f64() < plan.faults)
        };
        if is_slow {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        fate
    }

    async fn serve<T>(&self, request: String, answer: impl Future<Output = Result<T>>) -> Result<T> {
        match self.fate(request).await {
            Fate::Served => answer.await,
            Fate::Unanswered => answer.await.and(Err(failure())),
            Fate::Refused => Err(failure()),
        }
    }
}

impl fmt::Display for Faulty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("faulty")
    }
}

#[async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, mut options: PutOptions) -> Result<PutResult> {
        let fate = self.fate(format!("put {path}")).await;
        while self.plan().held.is_some_and(|held| path.as_ref().starts_with(held)) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        if self.plan().ignores_conditions {
            options.mode = PutMode::Overwrite;
        }
        match fate {
            Fate::Served => self.0.put_opts(path, payload, options).await,
            Fate::Unanswered if self.plan().rng.bool() => {
                self.0.put_opts(path, payload, options).await.and(Err(failure()))
            }
            Fate::Unanswered => {
                self.plan().late.push((path.clone(), payload));
                Err(failure())
            }
            Fate::Refused => Err(failure()),
        }
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        panic!("a multipart upload cannot be conditional")
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.serve(
            format!("{} {path}", if options.head { "head" } else { "get" }),
            self.0.get_opts(path, options),
        )
        .await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let store = store.clone();
            async move { store.serve(format!("delete {path}"), store.0.delete(&path)).await.map(|()| path) }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    /// In pages, between which the objects can change.
    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut all = self.serve("list".to_owned(), self.0.list_with_delimiter(prefix)).await?;
        all.objects.clear();
        loop {
            let mut page = self.0.list_with_delimiter(prefix).await?.objects;
            page.retain(|object| all.objects.last().is_none_or(|last| object.location > last.location));
            page.sort_by(|a, b| a.location.cmp(&b.location));
            let is_last = page.len() <= LISTING_PAGE;
            all.objects.extend(page.into_iter().take(LISTING_PAGE));
            if is_last {
                return Ok(all);
            }
            let is_slow = self.plan().faults > 0.0;
            if is_slow {
                tokio::time::sleep(Duration::from_micros(1)).await;
            }
        }
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.serve(format!("copy {to}"), self.0.copy_opts(from, to, options)).await
    }
}
