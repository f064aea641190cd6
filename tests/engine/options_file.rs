//! Options from TOML, and from an application's own configuration.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::de::value::{MapAccessDeserializer, MapDeserializer, U32Deserializer};
use serde_json::json;
use walfold::{Durability, Error, GatherPolicy, GroupCommitConfig, Options, RecoveryMode};

const EVERY_KEY: &str = r#"page_size = "8KiB"
recovery = "strict"
database_id = 7
read_only = false
follower = true
checkpoint_bytes = "16MiB"
reader_patience = "2s"
max_log_bytes = "1 GiB"
max_tail_lag_bytes = 1_000_000
page_cache_bytes = "2MiB"
max_transaction_bytes = "5MB"
turn_timeout = "1m 30s"

[group_commit]
policy = "window"
max_group_size = 32
max_group_delay = "250us"
min_siblings = 2
max_queue_bytes = "4096"
default_durability = "deferred"
deferred_interval = "1.5ms"
dedicated_flusher = true
"#;

fn assert_reads(text: &str, expected: &Options) {
    assert_eq!(format!("{:?}", Options::from_toml(text).unwrap()), format!("{expected:?}"), "{text}");
}

fn assert_refuses(text: &str, key: &str, line: usize, hint: &str) {
    match Options::from_toml(text) {
        Err(Error::InvalidOption { option, reason, .. }) => {
            assert_eq!(option, key, "{text}: {reason}");
            assert!(
                reason.starts_with(&format!("line {line}: ")) && reason.contains(hint),
                "{text}: {reason}"
            );
        }
        other => panic!("{text}: {other:?}"),
    }
}

#[test]
fn every_key_sets_its_namesake_however_the_file_was_saved() {
    let group_commit = GroupCommitConfig::default()
        .policy(GatherPolicy::Window)
        .max_group_size(32)
        .max_group_delay(Duration::from_micros(250))
        .min_siblings(2)
        .max_queue_bytes(4096)
        .default_durability(Durability::Deferred)
        .deferred_interval(Duration::from_micros(1500))
        .dedicated_flusher(true);
    let expected = Options::default()
        .page_size(8192)
        .recovery(RecoveryMode::Strict)
        .database_id(7)
        .follower(true)
        .checkpoint_bytes(16 << 20)
        .reader_patience(Duration::from_secs(2))
        .max_log_bytes(1 << 30)
        .max_tail_lag_bytes(1_000_000)
        .page_cache_bytes(2 << 20)
        .max_transaction_bytes(5_000_000)
        .turn_timeout(Duration::from_secs(90))
        .group_commit(group_commit);
    assert_reads(EVERY_KEY, &expected);
    assert_reads(&format!("\u{feff}{}", EVERY_KEY.replace('\n', "\r\n")), &expected);
    assert_reads("read_only = true", &Options::default().read_only(true));
    assert_reads("renew_database_id = true", &Options::default().renew_database_id(true));
    assert_reads("", &Options::default());
}

#[test]
fn limits_can_be_off() {
    let text = "checkpoint_bytes = 'off'\nmax_log_bytes = 'off'";
    assert_reads(text, &Options::default().checkpoint_bytes(None).max_log_bytes(None));
}

#[test]
fn names_are_read_in_any_letter_case() {
    assert_reads("preset = 'THROUGHPUT'", &Options::throughput());
    assert_reads("preset = 'Low_Latency'", &Options::low_latency());
    assert_reads("preset = 'BULK_load'", &Options::bulk_load());
    assert_reads("recovery = 'Salvage'", &Options::default().recovery(RecoveryMode::Salvage));
    assert_reads(
        "checkpoint_bytes = 'OFF'\nmax_log_bytes = 'Off'",
        &Options::default().checkpoint_bytes(None),
    );
    let config =
        GroupCommitConfig::default().policy(GatherPolicy::Off).default_durability(Durability::Synced);
    let text = "[group_commit]\npolicy = 'OFF'\ndefault_durability = 'sYnCeD'";
    assert_reads(text, &Options::default().group_commit(config));
}

#[test]
fn an_unknown_name_is_quoted_as_written_beside_the_known_ones() {
    assert_refuses("\npreset = 'FAST'", "preset", 2, "`FAST`, expected one of `low_latency`, `throughput`");
    assert_refuses("recovery = 'STRICTER'", "recovery", 1, "`strict`");
    assert_refuses("[group_commit]\npolicy = ''", "group_commit.policy", 2, "`adaptive`");
}

/// Checks every form in which serde formats give a variant. `variants` are in their declared order.
fn assert_deserializes<T>(variants: &[(&str, T)], spell: fn(&str) -> String)
where
    T: DeserializeOwned + PartialEq + Debug,
{
    type Plain = serde::de::value::Error;
    for (index, (name, variant)) in (0u32..).zip(variants) {
        let name = spell(name);
        assert_eq!(&serde_json::from_value::<T>(json!(name)).unwrap(), variant);
        assert_eq!(&serde_json::from_value::<T>(json!({&name: null})).unwrap(), variant);
        let keyed_by_bytes = MapDeserializer::<_, Plain>::new([(name.as_bytes(), ())].into_iter());
        assert_eq!(&T::deserialize(MapAccessDeserializer::new(keyed_by_bytes)).unwrap(), variant);
        assert_eq!(&T::deserialize(U32Deserializer::<Plain>::new(index)).unwrap(), variant);
    }
    assert!(T::deserialize(U32Deserializer::<Plain>::new(variants.len() as u32)).is_err());
}

fn assert_every_name_deserializes(spell: fn(&str) -> String) {
    use {Durability::*, GatherPolicy::*, RecoveryMode::*};
    assert_deserializes(
        &[("off", Off), ("immediate", Immediate), ("window", Window), ("adaptive", Adaptive)],
        spell,
    );
    assert_deserializes(&[("synced", Synced), ("grouped", Grouped), ("deferred", Deferred)], spell);
    assert_deserializes(&[("normal", Normal), ("strict", Strict), ("salvage", Salvage)], spell);
}

#[test]
fn the_enums_deserialize_from_a_name_a_map_bytes_or_an_index() {
    assert_every_name_deserializes(str::to_owned);
}

#[test]
fn the_enums_deserialize_in_any_letter_case() {
    assert_every_name_deserializes(str::to_uppercase);
    let read: Options =
        serde_json::from_str(r#"{"preset": "Bulk_Load", "checkpoint_bytes": "OFF"}"#).unwrap();
    assert_eq!(format!("{read:?}"), format!("{:?}", Options::bulk_load().checkpoint_bytes(None)));
}

#[test]
fn keys_override_the_preset_wherever_it_stands_and_keep_the_rest_of_it() {
    assert_reads("preset = 'low_latency'", &Options::low_latency());
    assert_reads("preset = 'throughput'", &Options::throughput());
    assert_reads("preset = 'bulk_load'\n[group_commit]", &Options::bulk_load());
    assert_reads("checkpoint_bytes = 5\npreset = 'bulk_load'", &Options::bulk_load().checkpoint_bytes(5));
    let changed = Options::from_toml("group_commit.min_siblings = 77\npreset = 'bulk_load'").unwrap();
    let changed = format!("{changed:?}");
    assert!(changed.contains("min_siblings: 77") && changed.contains("durability: Deferred"), "{changed}");
}

#[test]
fn an_unknown_or_misplaced_key_is_named_with_its_line() {
    assert_refuses("\u{feff}# é\r\n\r\npagesize = 512\r\n", "pagesize", 3, "`page_size`");
    assert_refuses("[group_commit]\n\ndelay = '1ms'", "group_commit.delay", 3, "`max_group_delay`");
    assert_refuses("[group_commit]\npage_size = 512", "group_commit.page_size", 2, "unknown");
    assert_refuses("\ngroup_commit = { policy = 'off', x = 1 }", "group_commit.x", 2, "unknown");
    assert_refuses("\n[groupcommit]\npolicy = 'off'", "groupcommit", 2, "`group_commit`");
    assert_refuses("storage = 'os'", "storage", 1, "unknown");
}

#[test]
fn a_duration_needs_a_clear_unit() {
    let huge = "'18446744073709551615s 1000000000ns'";
    for value in ["5", "0", "1.5", "'5'", "'0'", "''", "'1M'", "'-1s'", "'1,5s'", "'1s 5'", "'off'", huge] {
        assert_refuses(&format!("\nturn_timeout = {value}"), "turn_timeout", 2, "with a unit");
    }
}

#[test]
fn a_size_that_is_ambiguous_or_out_of_range_is_refused() {
    for value in
        ["-1", "1.5", "true", "''", "'MiB'", "'64M'", "'4.096B'", "'1,024KiB'", "'1 0KiB'", "'16EiB'"]
    {
        for key in ["max_tail_lag_bytes", "max_log_bytes"] {
            assert_refuses(&format!("{key} = {value}"), key, 1, "64MiB");
        }
    }
    assert_refuses("max_transaction_bytes = 'off'", "max_transaction_bytes", 1, "64MiB");
    assert_refuses("checkpoint_bytes = 0", "checkpoint_bytes", 1, "\"off\"");
}

#[test]
fn impossible_values_are_refused_before_any_file_is_opened() {
    assert_refuses("\npage_size = '4KB'", "page_size", 2, "power of two");
    assert_refuses("page_size = 8192\nmax_log_bytes = 8192", "max_log_bytes", 2, "one page");
    assert_refuses("max_transaction_bytes = 64", "max_transaction_bytes", 1, "one page");
    assert_refuses("read_only = true\nfollower = true", "follower", 2, "read_only");
    assert_refuses("[group_commit]\nmax_group_size = 0", "group_commit.max_group_size", 2, "at least 1");
    assert_refuses("[group_commit]\nmax_group_delay = '1m'", "group_commit.max_group_delay", 2, "at most");
    assert_refuses("database_id = 4294967296", "database_id", 1, "u32");
    assert_refuses("preset = 'fast'", "preset", 1, "`low_latency`");
    assert_refuses("read_only = 'no'", "read_only", 1, "boolean");
    assert_refuses("group_commit = ['off']", "group_commit", 1, "a table");
}

#[test]
fn bad_syntax_names_the_key_of_its_line() {
    assert_refuses("\nturn_timeout = 1ms", "turn_timeout", 2, "");
    assert_refuses("follower = true\nfollower = false", "follower", 2, "duplicate");
    assert_refuses("\npreset = \"bulk_load\n", "preset", 2, "");
}

#[test]
fn no_cut_or_stray_character_in_a_file_causes_a_panic() {
    for at in 0..EVERY_KEY.len() {
        let (head, rest) = EVERY_KEY.split_at(at);
        for text in [head.to_owned(), format!("{head}é{rest}"), format!("{head}\0{rest}")] {
            let read = Options::from_toml(&text);
            assert!(matches!(read, Err(Error::InvalidOption { .. })) || text == head, "{text}");
        }
    }
}

#[test]
fn both_types_deserialize_inside_another_configuration_with_the_same_checks() {
    let options = |json| serde_json::from_str::<BTreeMap<String, Options>>(json);
    let read = options(r#"{"wal": {"checkpoint_bytes": 4096, "turn_timeout": "1s"}}"#).unwrap();
    let expected = Options::default().checkpoint_bytes(4096).turn_timeout(Duration::from_secs(1));
    assert_eq!(format!("{:?}", read["wal"]), format!("{expected:?}"));
    assert!(options(r#"{"wal": {"page_size": 100}}"#).unwrap_err().to_string().contains("`page_size`"));
    assert!(options(r#"{"wal": {"checkpoint_bytes": null}}"#).unwrap_err().to_string().contains("\"off\""));

    let config = |text| toml::from_str::<BTreeMap<String, GroupCommitConfig>>(text);
    let read = config("[commits]\npolicy = 'off'").unwrap();
    assert_eq!(read["commits"], GroupCommitConfig::default().policy(GatherPolicy::Off));
    assert!(config("[commits]\nmin_siblings = 0").unwrap_err().to_string().contains("`min_siblings`"));
}
