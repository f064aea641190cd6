//! What a connection has chosen for one database, by its URI and by pragmas.

use super::first_page::Format;
use super::shared::Shared;
use crate::{Error, Options, Result};

pub(super) const PREFIX: &str = "walfold_";

/// SQLite's own default for `wal_autocheckpoint`.
const AUTOMATIC_FRAMES: u32 = 1000;

#[derive(Clone, Debug, Default)]
pub(super) struct Settings {
    /// A commit returns once it is written.
    pub(super) defers: bool,
    /// A write transaction first waits until all that it could read is durable.
    pub(super) durable_reads: bool,
    /// It has asked for a journal mode that SQLite is to act on, other than WAL.
    pub(super) has_left_wal_mode: bool,
    /// `wal_autocheckpoint`, if it has been set. 0 is off.
    pub(super) automatic_frames: Option<u32>,
    /// The page size that it wants of its next `VACUUM`.
    pub(super) next_page_size: Option<usize>,
    /// These only read back as they were set.
    pub(super) journal_is_off: bool,
    pub(super) is_exclusive: bool,
    pub(super) persists_log: bool,
    pub(super) mmap_size: i64,
    /// For the log, which may not be open yet.
    pub(super) requests: Vec<Request>,
}

/// A choice that holds for all connections to the file.
#[derive(Clone, Copy, Debug)]
pub(super) enum Request {
    Format(Format),
    KeptBytes(Option<u64>),
}

impl Settings {
    /// Reads the `walfold_` parameters among a URI's. Those that are no settings go over `options`.
    pub(super) fn from_uri(
        parameters: &[(String, String)],
        options: &Options,
    ) -> Result<(Settings, Options)> {
        let (mut settings, mut pairs) = (Settings::default(), Vec::new());
        for (key, value) in parameters {
            let Some(name) = key.strip_prefix(PREFIX) else { continue };
            if !settings.set(name, value)? {
                pairs.push((name, value.as_str()));
            }
        }
        let options = options.clone().with_pairs(&pairs).map_err(|error| match error {
            Error::InvalidOption { option, reason } => Error::option(&format!("{PREFIX}{option}"), reason),
            other => other,
        })?;
        Ok((settings, options))
    }

    /// Returns whether there is a setting called `name`.
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<bool> {
        let refusal = |values: &str| {
            Error::option(&format!("{PREFIX}{name}"), format!("it is {values}, not `{value}`"))
        };
        match (name, value.to_ascii_lowercase().as_str()) {
            ("durability", "synced") => self.defers = false,
            ("durability", "deferred") => self.defers = true,
            ("durability", _) => return Err(refusal("`synced` or `deferred`")),
            ("durable_reads", _) => {
                self.durable_reads = Options::parse_boolean(value).ok_or_else(|| refusal("ON or OFF"))?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn get(&self, name: &str) -> Option<&'static str> {
        match name {
            "durability" => Some(if self.defers { "deferred" } else { "synced" }),
            "durable_reads" => Some(if self.durable_reads { "on" } else { "off" }),
            _ => None,
        }
    }

    /// Whether SQLite checkpoints by itself after a commit that leaves `frames` in the connection's log.
    pub(super) fn checkpoints_after(&self, frames: u32) -> bool {
        (1..=frames).contains(&self.automatic_frames.unwrap_or(AUTOMATIC_FRAMES))
    }

    pub(super) fn hand_requests_to(&mut self, shared: &Shared) {
        for request in self.requests.drain(..) {
            match request {
                Request::Format(format) => shared.set_wish(Some(format)),
                Request::KeptBytes(bytes) => shared.wal().set_kept_bytes(bytes),
            }
        }
    }

    /// It replaces an earlier one of its kind.
    pub(super) fn request(&mut self, request: Request) {
        self.requests.retain(|earlier| std::mem::discriminant(earlier) != std::mem::discriminant(&request));
        self.requests.push(request);
    }
}
