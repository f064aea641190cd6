//! The pragmas that walfold answers or listens to. SQLite shows it each as it is prepared.
//!
//! An answer from here has one column, named after its own text. So SQLite answers wherever it can.

use super::codes::ERROR;
use super::failure::{Failure, Outcome};
use super::first_page::Format;
use super::settings::{PREFIX, Request, Settings};
use super::shared::Shared;

pub(super) const STATS: &str = "walfold_stats";

/// Several times what the metrics can take as JSON.
const STATS_BYTES: usize = 64 << 10;

/// In SQLite's order, since any start of a name will do.
const JOURNAL_MODES: [&str; 6] = ["delete", "persist", "off", "truncate", "memory", "wal"];

/// Where SQLite is with a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Other,
    WalMode,
    WalTransaction,
}

/// The pragma's answer, or `None` to let SQLite go on with it. Both texts are in lower case.
pub(super) fn run(
    settings: &mut Settings,
    (name, value): (&str, Option<&str>),
    stage: Stage,
) -> Outcome<Option<&'static str>> {
    match (name, value) {
        ("journal_mode", _) => return Ok(journal_mode(settings, value, stage)),
        // In that mode SQLite would no longer say where its transactions begin and end.
        ("locking_mode", _) => {
            settings.is_exclusive =
                value == Some("exclusive") || settings.is_exclusive && value != Some("normal");
            return Ok(settings.is_exclusive.then_some("exclusive"));
        }
        ("wal_autocheckpoint", Some(value)) => {
            let frames = i32::try_from(number(value)).map_or(0, |frames| frames.max(0).unsigned_abs());
            settings.automatic_frames = Some(frames);
        }
        ("journal_size_limit", Some(value)) => {
            settings.request(Request::KeptBytes(number(value).try_into().ok()))
        }
        ("page_size", Some(value)) => settings.next_page_size = number(value).try_into().ok(),
        _ => return name.strip_prefix(PREFIX).map(|name| own(settings, name, value)).transpose(),
    }
    Ok(None)
}

fn journal_mode(settings: &mut Settings, value: Option<&str>, stage: Stage) -> Option<&'static str> {
    match value.and_then(|value| JOURNAL_MODES.into_iter().find(|mode| mode.starts_with(value))) {
        None => {}
        Some("wal") => {
            (settings.journal_is_off, settings.has_left_wal_mode) = (false, false);
            settings.request(Request::Format(Format::Wal));
        }
        // SQLite would refuse to leave a mode that the application may never have asked for.
        Some(_) if stage == Stage::WalTransaction => {
            return Some(if settings.journal_is_off { "off" } else { "wal" });
        }
        // The file hears of it if SQLite does leave.
        Some(mode) if stage == Stage::WalMode && mode != "off" => settings.journal_is_off = false,
        Some(mode) => {
            // With no journal, a failed statement would stay half done.
            settings.journal_is_off = mode == "off";
            settings.has_left_wal_mode |= mode != "off";
            settings.request(Request::Format(Format::Rollback));
        }
    }
    settings.journal_is_off.then_some("off")
}

fn own(settings: &mut Settings, name: &str, value: Option<&str>) -> Outcome<&'static str> {
    let refused = |reason: String| Failure::Refused(ERROR, reason.into());
    value.map(|value| settings.set(name, value)).transpose().map_err(|error| refused(error.to_string()))?;
    settings.get(name).ok_or_else(|| {
        refused(format!(
            "no such pragma: {PREFIX}{name}; there are {STATS}, {PREFIX}durability and {PREFIX}durable_reads, \
             and options go in the URI"
        ))
    })
}

/// `shared` is `None` for a file that is left to SQLite.
pub(super) fn stats(shared: Option<&Shared>) -> Outcome<String> {
    let shared = shared
        .ok_or(Failure::refused(ERROR, "walfold leaves this file to SQLite, and has no metrics of it"))?;
    let mut json = vec![0; STATS_BYTES];
    let len = serde_json_core::to_slice(&shared.wal().metrics().snapshot(), &mut json)
        .map_err(|error| Failure::Refused(ERROR, error.to_string().into()))?;
    Ok(String::from_utf8_lossy(&json[..len]).into_owned())
}

/// The number at the start of `text`, or 0, as SQLite reads it.
fn number(text: &str) -> i64 {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |digits| (digits, 16));
    let sign = usize::from(digits.starts_with(['-', '+']));
    let end = digits[sign..].find(|c: char| !c.is_digit(radix)).map_or(digits.len(), |end| sign + end);
    i64::from_str_radix(&digits[..end], radix).unwrap_or(0)
}
