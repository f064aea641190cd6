//! Options from TOML, or from any self-describing serde format.

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, Error as _, MapAccess, Unexpected, Visitor};
use toml::de::DeTable;

use super::Options;
use super::option_names::Preset;
use crate::commit::{Durability, GatherPolicy, GroupCommitConfig};
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::log::RecoveryMode;

impl Options {
    /// Reads options from TOML. Keys are named as the builder methods, all are optional, and only
    /// the storage has none. `Options` and [`GroupCommitConfig`] also implement `Deserialize` with
    /// the same keys and checks, to sit in an application's own configuration. The names of
    /// presets, policies, durabilities and modes, and `"off"`, are read in any letter case.
    ///
    /// ```
    /// let options = walfold::Options::from_toml(
    ///     r#"
    ///     preset = "throughput"       # or "low_latency" or "bulk_load"; other keys override it
    ///     checkpoint_bytes = "64MiB"  # or a number of bytes; "64MB" is 64,000,000
    ///     max_log_bytes = "off"       # these two sizes can be "off"
    ///     recovery = "strict"
    ///
    ///     [group_commit]
    ///     policy = "window"
    ///     max_group_delay = "250us"   # a duration always has a unit
    ///     "#,
    /// )?;
    /// # Ok::<(), walfold::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::InvalidOption`] with the key and its line, for bad syntax, an unknown key or an
    /// impossible value.
    pub fn from_toml(text: &str) -> Result<Options> {
        Options::default().with_toml(text)
    }

    /// These options with those of `text` over them.
    pub(crate) fn with_toml(self, text: &str) -> Result<Options> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let keys = keys_of(DeTable::parse_recoverable(text).0.get_ref(), "");
        let blame = |key: &str, at: usize, reason: &str| {
            let line = text.bytes().take(at).filter(|byte| *byte == b'\n').count() + 1;
            Error::option(key, format!("line {line}: {reason}"))
        };
        let file: Table<OptionKeys> = toml::from_str(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let key = keys.iter().find(|(_, span)| span.contains(&at));
            blame(key.map_or_else(|| key_on_line(text, at), |(key, _)| key), at, error.message())
        })?;
        checked(file.0.over(self)).map_err(|error| {
            let Error::InvalidOption { option, reason } = &error else { return error };
            let key = keys.iter().find(|(key, _)| key.rsplit('.').next() == Some(option));
            key.map_or_else(|| error.clone(), |(key, span)| blame(key, span.start, reason))
        })
    }
}

/// Each dotted key with the place of it and its value. A table's keys come before its own.
fn keys_of(table: &DeTable<'_>, prefix: &str) -> Vec<(String, std::ops::Range<usize>)> {
    let mut keys = Vec::new();
    for (key, value) in table {
        let name = format!("{prefix}{}", key.get_ref());
        keys.extend(value.get_ref().as_table().into_iter().flat_map(|t| keys_of(t, &format!("{name}."))));
        keys.push((name, key.span().start..value.span().end));
    }
    keys
}

/// What stands for the key on a line that does not parse.
fn key_on_line(text: &str, at: usize) -> &str {
    let start = text.bytes().take(at).rposition(|byte| byte == b'\n').map_or(0, |end| end + 1);
    let key = text[start..].split(['=', '\n', '\r']).next().unwrap_or_default().trim();
    &key[..key.floor_char_boundary(60)]
}

impl<'de> Deserialize<'de> for Options {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Options, D::Error> {
        Table::<OptionKeys>::deserialize(deserializer)?.0.build().map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for GroupCommitConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<GroupCommitConfig, D::Error> {
        let config = Table::<GroupKeys>::deserialize(deserializer)?.0.over(GroupCommitConfig::default());
        config.validate().map(|()| config).map_err(D::Error::custom)
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct OptionKeys {
    preset: Key<Preset>,
    page_size: Key<Size>,
    recovery: Key<RecoveryMode>,
    database_id: Key<u32>,
    read_only: Key<bool>,
    follower: Key<bool>,
    renew_database_id: Key<bool>,
    multi_process: Key<bool>,
    checkpoint_bytes: Key<Limit>,
    reader_patience: Key<Time>,
    max_log_bytes: Key<Limit>,
    max_tail_lag_bytes: Key<Size>,
    page_cache_bytes: Key<Size>,
    max_transaction_bytes: Key<Size>,
    turn_timeout: Key<Time>,
    group_commit: Key<Table<GroupKeys>>,
}

impl OptionKeys {
    fn build(self) -> Result<Options> {
        checked(self.over(Options::default()))
    }

    pub(super) fn over(self, mut o: Options) -> Options {
        o = self.preset.set(o, |o, preset| {
            let Options { group_commit, checkpoint_bytes, .. } = match preset {
                Preset::LowLatency => Options::low_latency(),
                Preset::Throughput => Options::throughput(),
                Preset::BulkLoad => Options::bulk_load(),
            };
            Options { group_commit, checkpoint_bytes, ..o }
        });
        o = self.page_size.set(o, |o, size| o.page_size(usize::try_from(size.0).unwrap_or(usize::MAX)));
        o = self.recovery.set(o, Options::recovery);
        o = self.database_id.set(o, Options::database_id);
        o = self.read_only.set(o, Options::read_only);
        o = self.follower.set(o, Options::follower);
        o = self.renew_database_id.set(o, Options::renew_database_id);
        o = self.multi_process.set(o, Options::multi_process);
        o = self.checkpoint_bytes.set(o, |o, limit| o.checkpoint_bytes(limit.0));
        o = self.reader_patience.set(o, |o, time| o.reader_patience(time.0));
        o = self.max_log_bytes.set(o, |o, limit| o.max_log_bytes(limit.0));
        o = self.page_cache_bytes.set(o, |o, size| o.page_cache_bytes(size.0));
        o = self.max_tail_lag_bytes.set(o, |o, size| o.max_tail_lag_bytes(size.0));
        o = self.max_transaction_bytes.set(o, |o, size| o.max_transaction_bytes(size.0));
        o = self.turn_timeout.set(o, |o, time| o.turn_timeout(time.0));
        self.group_commit.set(o, |o, keys| Options { group_commit: keys.0.over(o.group_commit), ..o })
    }
}

pub(super) fn checked(options: Options) -> Result<Options> {
    options.validate()?;
    // With no page size given, what fails for the smallest fails for whichever the files have.
    options.validate_for(PageSize::new(options.file.page_size.unwrap_or(512))?)?;
    Ok(options)
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct GroupKeys {
    policy: Key<GatherPolicy>,
    max_group_size: Key<usize>,
    max_group_delay: Key<Time>,
    min_siblings: Key<usize>,
    max_queue_bytes: Key<Size>,
    default_durability: Key<Durability>,
    deferred_interval: Key<Time>,
    dedicated_flusher: Key<bool>,
}

impl GroupKeys {
    fn over(self, mut c: GroupCommitConfig) -> GroupCommitConfig {
        c = self.policy.set(c, GroupCommitConfig::policy);
        c = self.max_group_size.set(c, GroupCommitConfig::max_group_size);
        c = self.max_group_delay.set(c, |c, time| c.max_group_delay(time.0));
        c = self.min_siblings.set(c, GroupCommitConfig::min_siblings);
        c = self.max_queue_bytes.set(c, |c, size| c.max_queue_bytes(size.0));
        c = self.default_durability.set(c, GroupCommitConfig::default_durability);
        c = self.deferred_interval.set(c, |c, time| c.deferred_interval(time.0));
        self.dedicated_flusher.set(c, GroupCommitConfig::dedicated_flusher)
    }
}

/// A key that may be absent. Unlike an `Option` it refuses a null, which could mean "off" or "default".
struct Key<T>(Option<T>);

impl<T> Key<T> {
    fn set<C>(self, config: C, set: impl FnOnce(C, T) -> C) -> C {
        match self.0 {
            Some(value) => set(config, value),
            None => config,
        }
    }
}

impl<T> Default for Key<T> {
    fn default() -> Key<T> {
        Key(None)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Key<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Key<T>, D::Error> {
        T::deserialize(deserializer).map(|value| Key(Some(value)))
    }
}

/// A struct given by its keys. A derived one would also take an array, by position.
struct Table<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Table<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Table<T>, D::Error> {
        struct Keys<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Keys<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a table of options")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }
        deserializer.deserialize_map(Keys(PhantomData)).map(Table)
    }
}

/// Reads a string or an integer with `parse`, which sees either as text.
struct Scalar<T> {
    expected: &'static str,
    parse: fn(&str) -> Option<T>,
}

impl<T> Visitor<'_> for Scalar<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text.trim()).ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        (self.parse)(&number.to_string()).ok_or_else(|| E::invalid_value(Unexpected::Signed(number), &self))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        (self.parse)(&number.to_string()).ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }
}

struct Size(u64);
struct Limit(Option<u64>);
struct Time(Duration);

/// Stricter than `ByteSize`, which rounds fractions, saturates, and takes "64M" for 64,000,000.
fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim_start();
    let is_plain = unit.is_empty() || (unit.ends_with(['B', 'b']) && unit.chars().all(char::is_alphabetic));
    let factor = format!("1{unit}").parse::<ByteSize>().ok().filter(|_| is_plain)?;
    number.parse::<u64>().ok()?.checked_mul(factor.as_u64())
}

/// Stricter than `humantime`, which takes a bare "0", and "1M" for a month.
fn parse_time(text: &str) -> Option<Duration> {
    let has_unit = text.ends_with(char::is_alphabetic) && !text.contains('M');
    // It panics on a sum of exactly 2^64 seconds, which so few digits cannot reach.
    let is_short = text.bytes().filter(u8::is_ascii_digit).count() <= 11;
    (has_unit && is_short).then(|| humantime::parse_duration(text).ok())?
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
        let expected = r#"a whole number of bytes, or of a unit as in "64MiB""#;
        deserializer.deserialize_any(Scalar { expected, parse: parse_size }).map(Size)
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Limit, D::Error> {
        let expected = r#""off", or a whole number above 0 of bytes, or of a unit as in "64MiB""#;
        let parse = |text: &str| match text {
            _ if text.eq_ignore_ascii_case("off") => Some(None),
            _ => parse_size(text).filter(|bytes| *bytes > 0).map(Some),
        };
        deserializer.deserialize_any(Scalar { expected, parse }).map(Limit)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
        let expected = r#"a duration with a unit and at most 11 digits, such as "250us", "1ms" or "30s""#;
        deserializer.deserialize_any(Scalar { expected, parse: parse_time }).map(Time)
    }
}
