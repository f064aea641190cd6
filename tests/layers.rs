//! The source's imports follow its layers, as `docs/architecture.md` lists them.

use std::fs;
use std::path::{Path, PathBuf};

/// Each may import only from itself and those before it.
const LAYERS: [&str; 11] =
    ["lsn", "error", "sync", "storage", "metrics", "format", "batch", "share", "log", "commit", "wal"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// Each name that follows `crate::` in a layer's code, with its file.
fn imports(layer: &str) -> Vec<(String, PathBuf)> {
    let mut found = Vec::new();
    for file in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer)) {
        let text = fs::read_to_string(&file).unwrap();
        for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
            for path in line.split("crate::").skip(1) {
                found.push((
                    path.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect(),
                    file.clone(),
                ));
            }
        }
    }
    found
}

#[test]
fn each_layer_imports_only_from_those_before_it() {
    for (at, layer) in LAYERS.iter().enumerate() {
        for (name, file) in imports(layer) {
            assert!(LAYERS[..=at].contains(&name.as_str()), "{} uses crate::{name}", file.display());
        }
    }
    assert!(imports("wal").iter().any(|(name, _)| name == "commit"));
}

#[test]
fn the_engines_reach_a_log_through_its_handles_alone() {
    let imports = imports("engines");
    assert!(!imports.is_empty());
    for (name, file) in imports {
        assert!(
            ["storage", "sync"].contains(&name.as_str()) || !LAYERS.contains(&name.as_str()),
            "{} uses crate::{name}",
            file.display()
        );
    }
}

#[test]
fn the_archive_uses_a_log_through_the_public_api_alone() {
    let imports = imports("archive");
    assert!(!imports.is_empty());
    for (name, file) in imports {
        // That module is public, with these among its names.
        let text = fs::read_to_string(&file).unwrap().replace("crate::storage::{OsStorage, Storage};", "");
        if name == "storage" && !text.contains("crate::storage") {
            continue;
        }
        assert!(name == "sync" || !LAYERS.contains(&name.as_str()), "{} uses crate::{name}", file.display());
    }
}
