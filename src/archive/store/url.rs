//! The store that a URL names.

use std::sync::Arc;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use url::Url;

use super::secrets::redact;
use crate::{Error, Result};

/// The store for `file:///folder`, or with the feature `cloud` for `s3://bucket/prefix`, `gs://` or `az://`.
/// Credentials, regions and endpoints come from the provider's usual environment variables. It makes no request.
///
/// # Errors
/// [`Error::InvalidOption`], which never repeats the URL.
pub fn open_url(url: &str) -> Result<Arc<dyn ObjectStore>> {
    let url = Url::parse(url).map_err(|_| invalid(FORMS))?;
    if !url.username().is_empty()
        || url.password().is_some()
        || url.query().is_some()
        || url.fragment().is_some()
    {
        return Err(invalid(
            "it takes no user, password, `?` or `#`; set the provider's environment variables",
        ));
    }
    let prefix =
        Path::from_url_path(url.path()).map_err(|_| invalid("its path has an empty or impossible part"))?;
    let store = match (url.scheme(), url.host_str()) {
        ("file", None) => Box::new(LocalFileSystem::new()),
        ("s3" | "gs" | "az", Some(_)) => in_the_cloud(&url).map_err(|error| invalid(redact(&error)))?,
        _ => return Err(invalid(FORMS)),
    };
    Ok(Arc::new(PrefixStore::new(store, prefix)))
}

const FORMS: &str = "expected file:///folder, with three slashes, or s3://bucket/prefix, gs://… or az://…";

fn invalid(reason: impl Into<String>) -> Error {
    Error::InvalidOption { option: "url".to_owned(), reason: reason.into() }
}

#[cfg(feature = "cloud")]
fn in_the_cloud(url: &Url) -> object_store::Result<Box<dyn ObjectStore>> {
    use object_store::{RetryConfig, aws, azure, gcp};
    // We try again ourselves, and so each failure shows in the status at once.
    let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    Ok(match url.scheme() {
        "s3" => Box::new(aws::AmazonS3Builder::from_env().with_url(url.as_str()).with_retry(retry).build()?),
        "gs" => Box::new(
            gcp::GoogleCloudStorageBuilder::from_env().with_url(url.as_str()).with_retry(retry).build()?,
        ),
        _ => Box::new(
            azure::MicrosoftAzureBuilder::from_env().with_url(url.as_str()).with_retry(retry).build()?,
        ),
    })
}

#[cfg(not(feature = "cloud"))]
fn in_the_cloud(url: &Url) -> std::io::Result<Box<dyn ObjectStore>> {
    Err(std::io::Error::other(format!(
        "{}:// needs a walfold that was built with the feature `cloud`",
        url.scheme()
    )))
}
