use std::os::unix::fs::symlink;

use serde_json::json;

use crate::common::put;
use crate::folder::{Folder, offset};

#[test]
fn a_log_and_its_database_give_the_same_report() {
    let folder = Folder::with_log(3);
    let report = folder.look("inspect app.db --json").exits(0).has(json!({
        "database": "app.db", "log": "app.db-wal", "page_size": 4096, "valid_frames": 3,
        "committed_frames": 3, "commits": 3, "page_count": 3, "stranded_commits": 0, "damage_offset": null,
    }));
    assert_eq!(folder.look("inspect app.db-wal --json").exits(0).json(), report);
    folder.look("inspect app.db").exits(0).says("commits 3 page count 3").says("No damage");
}

#[test]
fn files_are_told_apart_by_content_and_neighbours_not_by_name() {
    let folder = Folder::with_log(2);
    folder.write("copy.db", folder.read("app.db-wal"));
    folder.write("odd-wal", folder.read("app.db"));
    folder.write("odd-wal-wal", folder.read("app.db-wal"));
    folder.write("gone-wal", folder.read("app.db-wal"));
    symlink("app.db", folder.path("link")).unwrap();
    for name in ["copy.db", "odd-wal", "odd-wal-wal", "gone", "link"] {
        folder.look(&format!("inspect {name} --json")).exits(0).has(json!({"commits": 2}));
    }
}

#[test]
fn a_database_without_a_log_has_no_commits() {
    let folder = Folder::stressed();
    folder.remove("s.db-wal");
    folder.sqlite("lite-wal").execute_batch("CREATE TABLE t(x)").unwrap();
    folder.write("empty", "");
    for name in ["s.db", "lite-wal", "empty"] {
        folder.look(&format!("inspect {name}")).exits(0).says("has no log");
        let expected = json!({"log": null, "commits": 0, "page_count": null, "frames": []});
        folder.look(&format!("inspect {name} --json --frames")).exits(0).has(expected);
    }
}

#[test]
fn a_file_that_is_neither_is_an_error() {
    let folder = Folder::new();
    for name in ["notes.txt", "notes-wal"] {
        folder.write(name, "some text\n".repeat(4096));
        folder.look(&format!("inspect {name}")).exits(2).complains("neither a log nor");
    }
}

#[test]
fn a_log_without_a_commit_has_no_page_count() {
    let folder = Folder::new();
    put(&folder.open("app.db"), &[(1, 1), (2, 2)]);
    folder.patch("app.db-wal", offset(1) + 100, b"torn");
    let expected = json!({"valid_frames": 1, "committed_frames": 0, "commits": 0, "page_count": null});
    folder.look("inspect app.db --json").exits(0).has(expected);
    folder.look("inspect app.db --frames").exits(0).says("valid, uncommitted").says("No commit is stranded");

    folder.write("app.db-wal", "");
    folder.look("inspect app.db-wal --json").exits(0).has(json!({"page_size": null, "page_count": null}));
}

#[test]
fn stranded_commits_are_damage() {
    let folder = Folder::with_log(5);
    folder.patch("app.db-wal", offset(1) + 100, b"damage");
    let expected = json!({"commits": 1, "stranded_commits": 3, "damage_offset": offset(1)});
    let report = folder.look("inspect app.db --json --frames").exits(1).has(expected);
    let states: Vec<_> = (0..5).map(|n| report["frames"][n]["state"].as_str().unwrap()).collect();
    assert_eq!(states, ["valid", "damaged", "stranded", "stranded", "stranded"]);
    folder.look("inspect app.db").exits(1).says("at offset 4152").says("3 stranded commits");
}

#[test]
fn a_log_without_its_header_is_known_by_its_frames() {
    let folder = Folder::with_log(3);
    folder.write("copy", folder.read("app.db-wal"));
    folder.patch("copy", 0, b"????");
    folder.look("inspect copy --json").exits(1).has(json!({"stranded_commits": 3, "needs_salvage": true}));
    folder.look("inspect copy").exits(1).says("--salvage");
}

#[test]
fn a_long_tail_of_zeros_is_one_row() {
    let folder = Folder::with_log(2);
    folder.append_to("app.db-wal").set_len(offset(5002)).unwrap();
    folder.look("inspect app.db --frames --json").exits(0).has(json!({"frames": [
        {"frame": 1, "count": 1, "offset": offset(0), "state": "valid", "page_number": 1, "page_count": 1},
        {"frame": 2, "count": 1, "offset": offset(1), "state": "valid", "page_number": 2, "page_count": 2},
        {"frame": 3, "count": 5000, "offset": offset(2), "state": "stale", "page_number": null, "page_count": null},
    ]}));
    assert!(folder.look("inspect app.db --frames").says("5,000 frames").stdout.lines().count() < 20);
}
