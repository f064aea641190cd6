use serde_json::json;

use crate::folder::{Folder, PAGE, offset};

fn pages(fills: &[u8]) -> Vec<u8> {
    fills.iter().flat_map(|fill| [*fill; PAGE as usize]).collect()
}

#[test]
fn the_log_is_folded_into_the_database() {
    let folder = Folder::with_log(3);
    folder.run("checkpoint app.db").exits(0).says("Folded 3 commits");
    assert!(folder.read("app.db") == pages(&[1, 2, 3]));
    assert_eq!(folder.read("app.db-wal").len(), 32);
    folder.look("checkpoint app.db --json").exits(0).has(json!({"commits": 0, "last_lsn": 3}));
}

#[test]
fn sqlite_finds_its_rows_after_we_fold_its_log() {
    let folder = Folder::new();
    let live = folder.sqlite("live.db");
    let sql = "PRAGMA page_size=1024; PRAGMA journal_mode=WAL; CREATE TABLE t(x); INSERT INTO t VALUES (7)";
    live.execute_batch(sql).unwrap();
    folder.write("copy.db", folder.read("live.db"));
    folder.write("copy.db-wal", folder.read("live.db-wal"));
    folder.run("checkpoint copy.db --json").exits(0).has(json!({"commits": 2, "page_size": 1024}));
    folder.remove("copy.db-wal");
    assert_eq!(folder.sqlite("copy.db").query_row("SELECT x FROM t", [], |row| row.get(0)), Ok(7));
}

#[test]
fn dropped_commits_are_reported_and_saved() {
    let folder = Folder::with_log(1);
    let wal = walfold::Wal::open(folder.path("app.db"), crate::common::unhurried()).unwrap();
    crate::common::put_group(&wal, (2..=4).map(|n| vec![(n.into(), n)]));
    drop(wal);
    folder.patch("app.db-wal", offset(1) + 100, b"damage");
    let log = folder.read("app.db-wal");
    let expected = json!({"commits": 1, "stranded_commits": 2, "damage_offset": offset(1)});
    let report = folder.run("checkpoint app.db --json").exits(1).has(expected);
    assert!(folder.read(report["saved_to"].as_str().unwrap()) == log[offset(1) as usize..offset(4) as usize]);
    assert!(folder.read("app.db") == pages(&[1]));
}

#[test]
fn a_damaged_log_is_refused_until_it_is_salvaged() {
    let folder = Folder::with_log(3);
    folder.patch("app.db-wal", 0, b"????");
    folder.look("checkpoint app.db").exits(1).complains("--salvage");
    let expected = json!({"kind": "damage", "stranded_commits": 3, "damage_offset": 0});
    folder.look("checkpoint app.db --json").exits(1).has(expected);
    folder.run("checkpoint app.db --salvage").exits(1).says("3 stranded commits").says("-wal.stranded-1");
    folder.run("checkpoint app.db").exits(0);
}

#[test]
fn a_missing_database_is_never_created() {
    for commits in [0, 2] {
        let folder = Folder::with_log(commits);
        folder.remove("app.db");
        folder.look("checkpoint app.db").exits(2).complains("no such file");
        folder.look("checkpoint app.db --salvage").exits(2).complains("put it back");
    }
}

#[test]
fn with_nothing_to_fold_nothing_changes() {
    let folder = Folder::new();
    folder.sqlite("lite.db").execute_batch("CREATE TABLE t(x)").unwrap();
    folder.look("checkpoint lite.db").exits(0).says("no commit to fold");
    folder.write("raw.db", [7; 512]);
    folder.write("raw.db-wal", "");
    folder.look("checkpoint raw.db").exits(0).says("no commit to fold");
}

#[test]
fn a_log_or_another_file_is_not_taken_for_a_database() {
    let folder = Folder::with_log(1);
    folder.look("checkpoint app.db-wal").exits(2).complains("name its database, app.db");
    folder.write("notes.txt", [b'x'; PAGE as usize]);
    folder.look("checkpoint notes.txt").exits(2).complains("neither a log nor");
}
