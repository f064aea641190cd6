//! Options as pairs of a name and a bare value, as a URI has them.

use toml::{Table, Value};

use super::Options;
use super::options_file::{OptionKeys, checked};
use crate::error::{Error, Result};

const GROUP: &str = "group_commit";

impl Options {
    /// These options with `pairs` over them. Names are those of [`from_toml`](Self::from_toml); a key of
    /// `group_commit` may go without that prefix.
    pub(crate) fn with_pairs(self, pairs: &[(&str, &str)]) -> Result<Options> {
        let (presets, others): (Vec<_>, Vec<_>) = pairs.iter().partition(|(name, _)| *name == "preset");
        let mut pairs = presets.into_iter().chain(others);
        checked(
            pairs
                .try_fold(self, |options, &(name, value)| keys(name, value).map(|keys| keys.over(options)))?,
        )
    }

    /// Reads a truth value as SQLite does, in any letter case.
    pub(crate) fn parse_boolean(text: &str) -> Option<bool> {
        match text.to_ascii_lowercase().as_str() {
            "1" | "on" | "true" | "yes" => Some(true),
            "0" | "off" | "false" | "no" => Some(false),
            _ => None,
        }
    }
}

/// The text does not say what type it is, so each that it could be is tried.
fn keys(name: &str, text: &str) -> Result<OptionKeys> {
    let table = |key: &str, value: Value| Value::Table(Table::from_iter([(key.to_owned(), value)]));
    let read = |in_group: bool, key: &str| {
        let read = |value| {
            let pair = table(key, value);
            let pair = if in_group { table(GROUP, pair) } else { pair };
            pair.try_into::<OptionKeys>().map_err(|error| error.message().to_owned())
        };
        let guesses = text
            .parse()
            .ok()
            .map(Value::Integer)
            .into_iter()
            .chain(Options::parse_boolean(text).map(Value::Boolean));
        guesses.map(read).find(Result::is_ok).unwrap_or_else(|| read(Value::String(text.to_owned())))
    };
    let is_unknown = |reason: &str| reason.starts_with("unknown field");
    let keys = match name.strip_prefix(GROUP).and_then(|rest| rest.strip_prefix('.')) {
        Some(key) => read(true, key),
        None => read(false, name).or_else(|reason| match is_unknown(&reason).then(|| read(true, name)) {
            Some(in_group) if !in_group.as_ref().is_err_and(|reason| is_unknown(reason)) => in_group,
            _ => Err(reason),
        }),
    };
    keys.map_err(|reason| Error::option(name, reason))
}
