use std::fs;

use serde_json::{Value, json};

use crate::common::{eventually, put};
use crate::folder::{Folder, PAGE, Running};

const BRIEFLY: &str = "--threads 2 --seconds 0.02";

#[test]
fn writers_count_on_from_run_to_run_and_fill_their_pages() {
    let folder = Folder::new();
    let mut counters = [0_u64; 3];
    for (threads, size) in [(2, "65536"), (3, "64KiB"), (1, "1.5MB")] {
        let args = format!("stress s.db --threads {threads} --seconds 0.02 --checkpoint-bytes {size}");
        for line in folder.run(&args).exits(0).stdout.lines() {
            let writer: usize = line[..1].parse().unwrap();
            counters[writer] += 1;
            assert_eq!(line, format!("{writer} {}", counters[writer]));
        }
    }
    let expected: Vec<u8> = counters.iter().flat_map(|counter| counter.to_le_bytes().repeat(1024)).collect();
    assert!(folder.read("s.db")[PAGE as usize..] == expected);
}

#[test]
fn json_is_a_line_for_each_commit_and_then_a_summary() {
    let stdout = Folder::new().run("stress s.db --threads 1 --seconds 0.02 --json").exits(0).stdout;
    let mut lines: Vec<Value> = stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.pop().unwrap()["commits"], lines.len());
    for (line, counter) in lines.iter().zip(1..) {
        assert_eq!(*line, json!({"writer": 0, "counter": counter}));
    }
}

#[test]
fn no_acknowledged_commit_is_lost_to_repeated_kills() {
    let folder = Folder::new();
    let mut random = fastrand::Rng::with_seed(1);
    let printed = || fs::metadata(folder.path("acks")).unwrap().len();
    for round in 0..30 {
        let threads = random.u32(1..=8);
        let args = format!("stress s.db --threads {threads} --seconds 600 --checkpoint-bytes 64KiB");
        let acks = folder.append_to("acks");
        // Every third is killed as it starts.
        let goal = printed() + if round % 3 == 0 { 0 } else { random.u64(1..1500) };
        let mut running = Running(folder.command(&args).stdout(acks).spawn().unwrap());
        eventually("acknowledgements", || {
            assert_eq!(running.0.try_wait().unwrap(), None, "round {round} ended by itself");
            printed() >= goal
        });
        drop(running);
        folder.look("stress s.db --verify acks --json").exits(0).has(json!({"ok": true}));
    }
    let verdict = folder.run("stress s.db --verify acks --json").json();
    assert!(verdict["acknowledged"].as_u64().unwrap() > 1000, "{verdict}");
    assert!(folder.read("s.db").len() > PAGE as usize, "no checkpoint ever ran");
}

#[test]
fn many_writers_get_through_a_log_that_is_reset_after_every_commit() {
    let folder = Folder::new();
    let ran = folder.run("stress s.db --threads 300 --seconds 0.001 --checkpoint-bytes 1");
    folder.write("acks", ran.exits(0).stdout);
    folder.look("stress s.db --verify acks").exits(0).says("of 300 writers found");
}

#[test]
fn a_crash_before_the_first_commit_is_no_obstacle() {
    let crashes: [fn(&Folder); 5] = [
        |_| {},
        |folder| folder.write("s.db", ""),
        |folder| ["s.db", "s.db-wal"].into_iter().for_each(|name| folder.write(name, "")),
        |folder| drop(folder.open("s.db")),
        |folder| {
            put(&folder.open("s.db"), &[(1, 1)]);
            folder.write("s.db", "");
            folder.patch("s.db-wal", 100, b"torn");
        },
    ];
    for crash in crashes {
        let folder = Folder::new();
        crash(&folder);
        folder.write("acks", "");
        folder.look("stress s.db --verify acks").exits(0).says("no acknowledged commit");
        folder.write("acks", folder.run(&format!("stress s.db {BRIEFLY}")).exits(0).stdout);
        folder.look("stress s.db --verify acks").exits(0).says("of 2 writers found");
    }
}

#[test]
fn files_that_are_not_its_own_are_left_alone() {
    let folder = Folder::with_log(2);
    folder.write("acks", "");
    folder.write("notes.txt", "some text");
    folder.write("pages", [7; 2 * PAGE as usize]);
    folder.write("zeros", [0; PAGE as usize]);
    folder.write("new-wal", "some text");
    folder.write("empty", "");
    folder.write("empty-wal", folder.read("app.db-wal"));
    folder.sqlite("lite.db").execute_batch("PRAGMA page_size=512; CREATE TABLE t(x)").unwrap();
    for name in ["app.db", "app.db-wal", "notes.txt", "pages", "zeros", "new", "empty", "lite.db"] {
        for mode in [BRIEFLY, "--verify acks"] {
            folder.look(&format!("stress {name} {mode}")).exits(2).complains("not made by `walfold stress`");
        }
    }
    folder.remove("app.db");
    folder.look(&format!("stress app.db {BRIEFLY}")).exits(2).complains("its database is missing");
}

#[test]
fn removing_the_database_after_a_run_starts_afresh() {
    let folder = Folder::stressed();
    folder.remove("s.db");
    assert!(folder.run("stress s.db --threads 1 --seconds 0.02").exits(0).stdout.starts_with("0 1\n"));
}

#[test]
fn a_run_does_not_write_over_damage() {
    let folder = Folder::stressed();
    folder.patch("s.db", PAGE, &[0; PAGE as usize]);
    folder.look(&format!("stress s.db {BRIEFLY}")).exits(1).complains("torn");
}
