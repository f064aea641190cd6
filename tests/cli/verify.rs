//! `stress --verify` on doctored databases.

use serde_json::{Value, json};

use crate::common::put;
use crate::folder::{Folder, PAGE};

/// Writer 0 is at 5 and writer 1 at 9, as acknowledged.
pub fn settled() -> Folder {
    let folder = Folder::stressed();
    [(2, 5), (3, 5), (4, 9), (5, 9)].into_iter().for_each(|(page, counter)| fill(&folder, page, counter));
    folder.write("acks", "0 5\n1 9\n");
    folder
}

fn fill(folder: &Folder, page: u64, counter: u64) {
    folder.patch("s.db", (page - 1) * PAGE, &counter.to_le_bytes().repeat(512));
}

#[track_caller]
fn assert_finds(folder: &Folder, problems: Value, words: &str) {
    folder.look("stress s.db --verify acks --json").exits(1).has(json!({"ok": false, "problems": problems}));
    folder.look("stress s.db --verify acks").exits(1).says(words).says("FAILED");
}

#[test]
fn a_commit_that_was_never_printed_is_no_problem() {
    let folder = settled();
    folder.write("acks", "0 4\n");
    let expected = json!({"ok": true, "acknowledged": 1, "writers": 2, "problems": []});
    folder.look("stress s.db --verify acks --json").exits(0).has(expected);
}

#[test]
fn one_lost_commit_is_found() {
    let folder = settled();
    fill(&folder, 4, 8);
    fill(&folder, 5, 8);
    let lost = json!([{"problem": "lost", "writer": 1, "acknowledged": 9, "stored": 8}]);
    assert_finds(&folder, lost, "writer 1 had 9 acknowledged, but 8 is stored");
}

#[test]
fn a_torn_pair_is_found_even_if_nothing_was_acknowledged() {
    let folder = settled();
    folder.write("acks", "");
    fill(&folder, 3, 6);
    let torn = json!([{"problem": "torn", "writer": 0, "counters": [5, 6]}]);
    assert_finds(&folder, torn, "5 on page 2, but 6 on page 3");
}

#[test]
fn one_wrong_byte_in_a_page_is_found() {
    let folder = settled();
    folder.patch("s.db", 5 * PAGE - 1, &[1]);
    assert_finds(&folder, json!([{"problem": "mixed", "writer": 1, "page": 5}]), "page 5 of writer 1");
}

#[test]
fn missing_pages_are_found() {
    let folder = settled();
    folder.append_to("s.db").set_len(4 * PAGE).unwrap();
    assert_finds(&folder, json!([{"problem": "torn", "writer": 1, "counters": [9, 0]}]), "torn");
    folder.append_to("s.db").set_len(3 * PAGE).unwrap();
    assert_finds(&folder, json!([{"problem": "lost", "writer": 1, "acknowledged": 9, "stored": 0}]), "lost");
    folder.write("s.db", "");
    folder.look("stress s.db --verify acks").exits(1).says("2 of 2 writers");
    folder.remove("s.db");
    folder.look("stress s.db --verify acks").exits(2).complains("no such file");
}

#[test]
fn a_writer_beyond_any_page_is_lost() {
    let folder = settled();
    folder.write("acks", format!("{} 1\n", u32::MAX));
    folder.look("stress s.db --verify acks").exits(1).says("but 0 is stored");
}

#[test]
fn a_log_that_recovery_refuses_is_damage() {
    let folder = settled();
    put(&folder.open("s.db"), &[(2, 1), (3, 1)]);
    folder.patch("s.db-wal", 0, b"????");
    folder.look("stress s.db --verify acks").exits(1).complains("damaged at offset 0");
}
