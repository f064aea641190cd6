//! The list of acknowledged commits: printing it, and reading it back.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::output::{self, Format, Reader};

/// Ends a line that an earlier run did not finish.
const CUT: &str = "(cut)";
/// Far above any line of ours. It bounds the memory that a wrong file can take.
const MAX_LINE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Ack {
    pub writer: u32,
    pub counter: u64,
}

/// The last line of a run with `--json`.
#[derive(Debug, Deserialize, Serialize)]
pub struct Summary {
    pub threads: u32,
    pub seconds: f64,
    pub commits: u64,
    pub syncs: u64,
    pub checkpoints: u64,
}

impl Ack {
    pub fn print(self, format: Format) -> Result<Reader> {
        match format {
            Format::Text => output::print(|out| writeln!(out, "{} {}", self.writer, self.counter)),
            Format::Json => output::json(&self),
        }
    }
}

/// A kill or a full disk can cut even a single write. If we append to such a file, its `1` and our
/// `0 7` would read as writer 10. So end that line first, where the system lets us see it.
pub fn end_cut_line() -> Result<()> {
    let last_byte = || -> io::Result<u8> {
        let mut last = *b"\n";
        if fs::metadata("/dev/stdout")?.is_file() {
            let mut file = File::open("/dev/stdout")?;
            file.seek(SeekFrom::End(-1))?;
            file.read_exact(&mut last)?;
        }
        Ok(last[0])
    };
    if last_byte().is_ok_and(|byte| byte != b'\n') {
        output::print(|out| writeln!(out, " {CUT}"))?;
    }
    Ok(())
}

#[derive(Debug, Default)]
pub struct Acks {
    pub count: u64,
    /// Each writer's highest counter.
    pub highest: BTreeMap<u32, u64>,
}

impl Acks {
    /// Reads the file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Acks> {
        let unreadable = |error| Failure::io("read", path, &error);
        let mut input: Box<dyn BufRead> = match path.to_str() {
            Some("-") => Box::new(io::stdin().lock()),
            _ => Box::new(BufReader::new(File::open(path).map_err(unreadable)?)),
        };
        let (mut acks, mut bytes) = (Acks::default(), Vec::new());
        for number in 1_u64.. {
            bytes.clear();
            let length =
                input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).map_err(unreadable)?;
            let refuse = |why: &str| Failure::error(format!("{}, line {number}: {why}", path.display()));
            match bytes[..] {
                [] => break,
                [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
                    return Err(refuse("this is UTF-16; save it as UTF-8"));
                }
                _ if length as u64 == MAX_LINE_BYTES => return Err(refuse("too long for `writer counter`")),
                _ => {}
            }
            let text = String::from_utf8_lossy(&bytes);
            // Zeros are what a power cut leaves of a file's unsynced end.
            let line = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0'));
            let (line, is_cut) = line
                .strip_suffix(CUT)
                .map_or((line, !text.ends_with('\n')), |start| (start.trim_end_matches([' ', '\0']), true));
            // A counter that lost its last digits is lower, and so was acknowledged too.
            if let Some(ack) = parse(line) {
                acks.add(ack);
            } else if !(line.is_empty() || ends_a_run(line) || is_cut && starts_a_line(line)) {
                let shown: String = line.chars().take(40).collect();
                return Err(refuse(&format!(
                    "expected `writer counter`, such as `0 17`, but found {shown:?}"
                )));
            }
        }
        Ok(acks)
    }

    fn add(&mut self, Ack { writer, counter }: Ack) {
        self.count += 1;
        let highest = self.highest.entry(writer).or_default();
        *highest = counter.max(*highest);
    }
}

fn parse(line: &str) -> Option<Ack> {
    if line.starts_with('{') {
        return serde_json::from_str(line).ok();
    }
    let (writer, counter) = line.split_once(char::is_whitespace)?;
    Some(Ack { writer: writer.parse().ok()?, counter: counter.trim_start().parse().ok()? })
}

/// The summary or the error of a run with `--json`.
fn ends_a_run(line: &str) -> bool {
    let Ok(value @ serde_json::Value::Object(_)) = serde_json::from_str(line) else { return false };
    value["error"].is_string() || Summary::deserialize(value).is_ok()
}

fn starts_a_line(line: &str) -> bool {
    let is_unfinished_json = || serde_json::from_str::<serde_json::Value>(line).is_err_and(|e| e.is_eof());
    line.parse::<u32>().is_ok() || line.starts_with('{') && is_unfinished_json()
}
