//! Parsers for the values of options.

use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use chrono::DateTime;

const MAX_THREADS: u32 = 4096;

pub fn threads(text: &str) -> Result<u32, String> {
    let threads = text.trim().parse().ok().filter(|threads| (1..=MAX_THREADS).contains(threads));
    threads.ok_or_else(|| format!("expected a whole number from 1 to {MAX_THREADS}"))
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    time_span(text)
        .ok()
        .filter(|time| !time.is_zero())
        .ok_or("expected a time above zero, such as 2, 0.5 or 10m")
}

pub fn time_span(text: &str) -> Result<Duration, &'static str> {
    let time = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // `humantime` would take "10M" for ten months.
        Err(_) if text.contains('M') => None,
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.ok_or("expected a time, such as 0.5, 10m or 7d")
}

pub fn moment(text: &str) -> Result<SystemTime, &'static str> {
    let time = match text.trim().strip_suffix("ago") {
        Some(span) => time_span(span).ok().and_then(|span| SystemTime::now().checked_sub(span)),
        None => DateTime::parse_from_rfc3339(text.trim()).ok().map(SystemTime::from),
    };
    time.ok_or("expected a time with its zone, such as 2026-12-24T09:30:00Z, or such as '10m ago'")
}

pub fn bytes(text: &str) -> Result<u64, &'static str> {
    let bytes = text.trim().parse().ok().map(|size: ByteSize| size.as_u64());
    bytes.filter(|bytes| *bytes > 0).ok_or("expected a size above zero, such as 65536, 256KiB or 64MiB")
}
