//! An S3 server on a folder, which notes each request.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Result, anyhow};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use s3s::auth::SimpleAuth;
use s3s::service::S3ServiceBuilder;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

/// The access key, and the secret one.
pub const KEY: &str = "peers";

#[derive(Clone, Debug)]
pub struct Served {
    pub is_put: bool,
    pub path: String,
    pub began: Instant,
    pub ended: Instant,
}

pub struct Server {
    pub endpoint: String,
    served: Arc<Mutex<Vec<Served>>>,
    _runtime: Runtime,
}

impl Server {
    /// Each folder in `root` is a bucket.
    pub fn start(root: &Path) -> Result<Server> {
        let mut builder =
            S3ServiceBuilder::new(s3s_fs::FileSystem::new(root).map_err(|error| anyhow!("{error:?}"))?);
        builder.set_auth(SimpleAuth::from_single(KEY, KEY));
        let (s3, runtime, served) = (builder.build(), Runtime::new()?, Arc::new(Mutex::new(Vec::new())));
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        let (endpoint, notes) = (format!("http://{}", listener.local_addr()?), Arc::clone(&served));
        let service = service_fn(move |request: Request<Incoming>| {
            let (is_put, path, began) =
                (request.method() == Method::PUT, request.uri().path().to_owned(), Instant::now());
            let (answer, notes) = (Service::call(&s3, request), Arc::clone(&notes));
            async move {
                let answer = answer.await;
                notes.lock().into_iter().for_each(|mut notes| {
                    notes.push(Served { is_put, path: path.clone(), began, ended: Instant::now() })
                });
                answer
            }
        });
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                drop(socket.set_nodelay(true));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service.clone()));
            }
        });
        Ok(Server { endpoint, served, _runtime: runtime })
    }

    /// The requests since the last call.
    pub fn take(&self) -> Vec<Served> {
        self.served.lock().map(|mut served| std::mem::take(&mut *served)).unwrap_or_default()
    }
}
