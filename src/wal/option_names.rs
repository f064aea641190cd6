//! The options that are chosen by name, read in any letter case.
//!
//! Each takes all the forms that a derived `Deserialize` would: a string, bytes, or the variant's
//! index, which is how binary formats give it. So each list here keeps the enum's order.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, EnumAccess, Unexpected, VariantAccess, Visitor};

use crate::commit::{Durability, GatherPolicy};
use crate::log::RecoveryMode;

#[derive(Clone, Copy)]
pub(super) enum Preset {
    LowLatency,
    Throughput,
    BulkLoad,
}

macro_rules! deserialize_by_name {
    ($($kind:ident { $($name:literal => $variant:ident),+ })+) => {$(
        impl<'de> serde::Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<$kind, D::Error> {
                // A new variant does not compile until it has a name.
                const _: fn($kind) = |($($kind::$variant)|+)| ();
                const NAMES: &[&str] = &[$($name),+];
                let index = deserializer.deserialize_enum(stringify!($kind), NAMES, IndexIn(NAMES))?;
                Ok([$($kind::$variant),+][index])
            }
        }
    )+};
}

deserialize_by_name! {
    Preset { "low_latency" => LowLatency, "throughput" => Throughput, "bulk_load" => BulkLoad }
    GatherPolicy { "off" => Off, "immediate" => Immediate, "window" => Window, "adaptive" => Adaptive }
    Durability { "synced" => Synced, "grouped" => Grouped, "deferred" => Deferred }
    RecoveryMode { "normal" => Normal, "strict" => Strict, "salvage" => Salvage }
}

/// Reads a unit variant as its place among these names.
struct IndexIn(&'static [&'static str]);

impl<'de> DeserializeSeed<'de> for IndexIn {
    type Value = usize;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<usize, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl<'de> Visitor<'de> for IndexIn {
    type Value = usize;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "one of `{}`", self.0.join("`, `"))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, data: A) -> Result<usize, A::Error> {
        let (index, variant) = data.variant_seed(self)?;
        variant.unit_variant().map(|()| index)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<usize, E> {
        let index = self.0.iter().position(|name| name.eq_ignore_ascii_case(text));
        index.ok_or_else(|| E::unknown_variant(text, self.0))
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<usize, E> {
        self.visit_str(&String::from_utf8_lossy(bytes))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<usize, E> {
        let index = usize::try_from(number).ok().filter(|index| *index < self.0.len());
        index.ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }
}
