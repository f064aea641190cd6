//! The clients for S3, GCS and Azure.

use std::{env, fmt};

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::path::Path;
use object_store::{
    ClientConfigKey, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, RetryConfig,
};
use url::Url;

use super::secrets::redact;

pub(super) fn in_the_cloud(url: &Url) -> Result<Box<dyn ObjectStore>, String> {
    // Few, so that a failure soon shows in the status. They spare a long listing a new start.
    let retry = RetryConfig { max_retries: 2, ..RetryConfig::default() };
    // Its own limit is for a whole request, and too short for a slow link. Ours grows.
    let (timeout, long) = (ClientConfigKey::Timeout, "1h");
    let store = match url.scheme() {
        "s3" => {
            check_variables("AWS_")?;
            let builder = AmazonS3Builder::from_env().with_config(AmazonS3ConfigKey::Client(timeout), long);
            builder.with_url(url.as_str()).with_retry(retry).build().map(discreet)
        }
        "gs" => {
            check_variables("GOOGLE_")?;
            let builder =
                GoogleCloudStorageBuilder::from_env().with_config(GoogleConfigKey::Client(timeout), long);
            builder.with_url(url.as_str()).with_retry(retry).build().map(discreet)
        }
        _ => {
            check_variables("AZURE_")?;
            let builder =
                MicrosoftAzureBuilder::from_env().with_config(AzureConfigKey::Client(timeout), long);
            builder.with_url(url.as_str()).with_retry(retry).build().map(discreet)
        }
    };
    store.map_err(|error| redact(&error))
}

/// The builders take these, and each request then panics.
fn check_variables(provider: &str) -> Result<(), String> {
    let is_endpoint =
        |value: &str| Url::parse(value).is_ok_and(|url| ["http", "https"].contains(&url.scheme()));
    for (name, value) in env::vars_os() {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        let Some(setting) = name.strip_prefix(provider) else { continue };
        if ["ENDPOINT", "ENDPOINT_URL", "ENDPOINT_URL_S3", "STORAGE_ENDPOINT"].contains(&setting)
            && !is_endpoint(&value)
        {
            return Err(format!("{name} must be a URL that begins with https:// or http://"));
        }
        if ["TOKEN", "KEY_ID", "REGION"].iter().any(|end| setting.ends_with(end))
            && value.contains(char::is_control)
        {
            return Err(format!("{name} has a line break or another control character"));
        }
    }
    Ok(())
}

/// A store whose `Debug` does not print its credentials, as those of the clients do.
struct Discreet<S>(S);

fn discreet(store: impl ObjectStore) -> Box<dyn ObjectStore> {
    Box::new(Discreet(store))
}

impl<S: ObjectStore> fmt::Display for Discreet<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl<S: ObjectStore> fmt::Debug for Discreet<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

#[async_trait]
impl<S: ObjectStore> ObjectStore for Discreet<S> {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.0.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}
