//! The store that a URL names.

use std::sync::Arc;

use object_store::ObjectStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use url::Url;

#[cfg(feature = "cloud")]
use super::cloud::in_the_cloud;
use crate::{Error, Result};

/// The store for `file:///folder`, or with the feature `cloud` for `s3://bucket/prefix`, `gs://` or `az://`.
/// Credentials, regions and endpoints come from the provider's usual environment variables. It makes no request.
///
/// # Errors
/// [`Error::InvalidOption`], which never repeats the URL.
pub fn open_url(url: &str) -> Result<Arc<dyn ObjectStore>> {
    // The parser would take `file:folder` for `/folder`.
    let has_slashes = url.contains("://");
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
        ("file", None) if has_slashes => Box::new(LocalFileSystem::new()),
        ("s3" | "gs" | "az", Some(_)) if url.port().is_none() => in_the_cloud(&url).map_err(invalid)?,
        _ => return Err(invalid(FORMS)),
    };
    Ok(Arc::new(PrefixStore::new(store, prefix)))
}

const FORMS: &str = "expected file:///folder, with three slashes, or s3://bucket/prefix, gs://… or az://…";

fn invalid(reason: impl Into<String>) -> Error {
    Error::InvalidOption { option: "url".to_owned(), reason: reason.into() }
}

#[cfg(not(feature = "cloud"))]
fn in_the_cloud(url: &Url) -> std::result::Result<Box<dyn ObjectStore>, String> {
    Err(format!("{}:// needs a walfold that was built with the feature `cloud`", url.scheme()))
}
