//! What the fuzz targets share. None of it uses walfold's own code for the format.

pub mod forge;
pub mod reference;

#[path = "../../tests/explorer/model/mod.rs"]
pub mod model;

pub const DATABASE: &str = "/app.db";
pub const LOG: &str = "/app.db-wal";
