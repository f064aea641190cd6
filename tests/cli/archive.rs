//! `archive`, `restore` and `verify`, on a local folder.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::process::{ChildStdout, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::common::eventually;
use crate::folder::{Folder, PAGE, Running};

fn url(folder: &Folder) -> String {
    format!("file://{}", folder.path("far/away").display())
}

/// Returns once it has printed its first line.
fn start(folder: &Folder, args: &str) -> (Running, Lines<BufReader<ChildStdout>>) {
    let mut child = Running(folder.command(args).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(child.0.stdout.take().unwrap()).lines();
    lines.next().unwrap().unwrap();
    (child, lines)
}

/// Returns its last line, if there was another.
fn terminate((mut child, lines): (Running, Lines<BufReader<ChildStdout>>)) -> Option<Value> {
    kill_process(Pid::from_child(&child.0), Signal::TERM).unwrap();
    let last = lines.last().map(|line| serde_json::from_str(&line.unwrap()).unwrap());
    assert!(child.0.wait().unwrap().success());
    last
}

fn rows(connection: &rusqlite::Connection) -> u32 {
    connection.query_row("SELECT count(*) FROM t", [], |row| row.get(0)).unwrap()
}

#[test]
fn once_restore_and_verify_make_the_whole_cycle_and_damage_exits_with_1() {
    let folder = Folder::with_log(3);
    let url = url(&folder);
    folder
        .run(&format!("archive app.db {url} --once --json"))
        .exits(0)
        .has(json!({"archived_lsn": 3, "lag_commits": 0, "last_error": null}));
    folder
        .run(&format!("archive app.db {url} --once"))
        .exits(0)
        .says("Archived LSN 3. Lag: 0 commits")
        .says("in 0 objects");
    crate::common::put(&folder.open("app.db"), &[(1, 9)]);
    folder.run("checkpoint app.db").exits(0);
    folder.run(&format!("archive app.db {url} --once")).exits(0).says("a gap between LSN 3 and LSN 4");

    let found = folder.look(&format!("verify {url} --json")).exits(0).has(json!({"damage": []}));
    assert_eq!([0, 1].map(|range| &found["ranges"][range]["last"]["lsn"]), [3, 4]);
    let then = found["ranges"][0]["last"]["time"].as_str().unwrap().replace('Z', "+00:00");
    for (name, point, first) in [
        ("a", String::new(), 9),
        ("b", "--lsn 3".to_owned(), 1),
        ("c", format!("--time {then}"), 1),
        ("d", "--time 0ago".to_owned(), 9),
    ] {
        folder
            .run(&format!("restore {url} {name}.db {point}"))
            .exits(0)
            .says("Restored")
            .complains("Restoring");
        assert_eq!(
            folder.read(&format!("{name}.db")),
            [first, 2, 3].map(|fill| [fill; PAGE as usize]).concat()
        );
    }
    folder.look(&format!("restore {url} a.db")).exits(2).complains("a.db");
    for lacking in ["--lsn 2", "--time 1hago", "--time 2026-12-24T10:00:00", "--lsn 3 --follow"] {
        folder.look(&format!("restore {url} e.db {lacking}")).exits(2);
    }

    let part = fs::read_dir(folder.path("far/away"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .max()
        .unwrap();
    folder.patch(&format!("far/away/{part}"), 70, b"x");
    folder.look(&format!("verify {url}")).exits(1).says(&part).says("from LSN 3");
    folder
        .look(&format!("restore {url} e.db --json"))
        .exits(1)
        .complains(&part)
        .has(json!({"kind": "damage"}));
}

#[test]
fn wrong_arguments_are_errors_that_change_nothing() {
    let folder = Folder::with_log(1);
    let url = url(&folder);
    folder.look(&format!("archive missing.db {url} --once")).exits(2).complains("missing.db");
    folder.look("archive app.db far/away --once").exits(2).complains("file:///folder");
    folder.look(&format!("verify {url}")).exits(2).complains("there is none");
    let _exclusive = folder.open("app.db");
    folder.look(&format!("archive app.db {url} --once")).exits(2).complains("locked");
}

#[test]
fn it_archives_beside_stock_sqlite_until_sigterm_and_a_standby_follows_and_is_promoted() {
    let folder = Folder::new();
    let (url, app) = (url(&folder), folder.sqlite("app.db"));
    let insert = |connection: &rusqlite::Connection| {
        connection.execute_batch("INSERT INTO t VALUES (randomblob(500))").unwrap()
    };
    app.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(x)").unwrap();
    let archiver = start(&folder, &format!("archive app.db {url} --interval 0.01 --json"));
    let follower = start(&folder, &format!("restore {url} standby.db --follow --json"));
    let standby = folder.sqlite("standby.db");
    (0..50).for_each(|_| insert(&app));
    eventually("the standby has the rows", || rows(&standby) == 50);
    drop(archiver);
    let snapshots = || {
        fs::read_dir(folder.path("far/away"))
            .unwrap()
            .filter(|entry| format!("{entry:?}").contains("snapshot-"))
            .count()
    };
    let before = snapshots();
    drop(start(&folder, &format!("archive app.db {url}")));
    (0..25).for_each(|_| insert(&app));

    let archiver = start(&folder, &format!("archive app.db {url} --interval 1h --json"));
    (0..25).for_each(|_| insert(&app));
    let last = terminate(archiver).unwrap();
    assert_eq!((&last["lag_commits"], snapshots()), (&json!(0), before));
    terminate(follower);
    assert_eq!(rows(&standby), 100);
    let found = folder.run(&format!("verify {url} --json")).exits(0).json();
    let range = found["ranges"].as_array().unwrap().last().unwrap();
    folder.run(&format!("restore {url} leap.db --lsn {}", range["first"]["lsn"])).exits(0);
    assert_eq!(rows(&folder.sqlite("leap.db")), 75);

    insert(&standby);
    folder.run(&format!("archive standby.db {url} --once")).exits(0);
    folder.run(&format!("restore {url} copy.db")).exits(0);
    assert_eq!(rows(&folder.sqlite("copy.db")), 101);
    insert(&app);
    folder.run(&format!("archive app.db {url} --once")).exits(2).complains("--take-over");
    folder.run(&format!("restore {url} standby.db --follow")).exits(2).complains("no standby");
}
