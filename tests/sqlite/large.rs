//! Transactions that outgrow memory.

use std::io::{BufRead, BufReader};

use crate::child;
use crate::common::eventually;
use crate::support::{Dir, assert_intact, number, run, series};

const DIGEST: &str = "SELECT sum(x * unicode(substr(v, -1))) FROM t";

fn filled(mebibytes: u32) -> Dir {
    let dir = Dir::new();
    let rows =
        format!("SELECT n x, printf('%.*c', 65000, char(65 + n % 26)) v FROM {}", series(mebibytes * 16));
    run(
        &dir.stock(),
        &format!("PRAGMA synchronous = OFF; CREATE TABLE t AS {rows}; PRAGMA journal_mode = WAL"),
    );
    dir
}

#[test]
#[ignore = "runs as a child process"]
fn vacuum() {
    let Some(path) = child::database() else { return };
    let connection = walfold::sqlite::open(&path).unwrap();
    connection.execute("VACUUM INTO ?1", [path.with_file_name("copy.db").to_str()]).unwrap();
    println!("copied");
    run(&connection, "DELETE FROM t WHERE x = 1; VACUUM");
    drop(connection);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap_or_default());
}

/// `WALFOLD_VACUUM_MIB` gives the database another size.
#[test]
#[cfg(target_os = "linux")]
fn a_vacuum_takes_a_fraction_of_the_databases_size_in_memory() {
    let mebibytes = std::env::var("WALFOLD_VACUUM_MIB").map_or(256, |size| size.parse().unwrap());
    let dir = filled(mebibytes);
    let digest = number(&dir.stock(), &format!("{DIGEST} WHERE x > 1"));
    let output =
        String::from_utf8(child::command("large::vacuum", &dir.db()).output().unwrap().stdout).unwrap();
    let peak: u32 =
        output.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    println!("{mebibytes} MiB vacuumed in {} MiB of memory", peak >> 10);
    assert!(peak >> 10 < 80 + mebibytes / 20);
    assert_eq!(dir.names(), ["app.db", "app.db-wal", "app.db-walfold", "copy.db"]);
    assert_eq!((number(&dir.stock(), DIGEST), number(&dir.stock(), "PRAGMA freelist_count")), (digest, 0));
}

#[test]
fn a_kill_in_the_middle_of_its_write_leaves_a_whole_state_and_no_spilled_file() {
    let dir = filled(96);
    let digest = number(&dir.stock(), &format!("{DIGEST} WHERE x > 1"));
    let mut child = child::command("large::vacuum", &dir.db()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.find(|line| line.as_ref().unwrap() == "copied").unwrap().unwrap();
    let has_its_frames = || {
        let mut frame = [0; 4200];
        let log = std::fs::File::open(dir.join("app.db-wal"));
        let read = log.and_then(|log| std::os::unix::fs::FileExt::read_exact_at(&log, &mut frame, 8 << 20));
        read.is_ok() && frame.windows(64).any(|bytes| bytes[0] >= b'A' && bytes == [bytes[0]; 64])
    };
    eventually("the log is being written", || has_its_frames() || child.try_wait().unwrap().is_some());
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(dir.names(), ["app.db", "app.db-wal", "app.db-walfold", "copy.db"]);
    for connection in [dir.crash_copy().stock(), dir.open()] {
        assert_eq!(number(&connection, DIGEST), digest);
        assert_intact(&connection);
    }
}
