//! The commands on a database that another process has open.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use serde_json::json;
use walfold::{Options, Wal};

use crate::common::put;
use crate::folder::{Folder, PAGE};

fn live(folder: &Folder) -> Wal {
    let options = Options::default().multi_process(true).checkpoint_bytes(256 << 10);
    let wal = Wal::open(folder.path("app.db"), options).unwrap();
    put(&wal, &[(1, 1), (2, 1)]);
    wal
}

#[test]
fn inspect_backup_and_checkpoint_work_beside_a_writer_that_never_pauses() {
    let (folder, stop) = (Folder::new(), AtomicBool::new(false));
    let wal = live(&folder);
    thread::scope(|scope| {
        scope.spawn(|| {
            for fill in (1..=u8::MAX).cycle().take_while(|_| !stop.load(SeqCst)) {
                put(&wal, &[(1, fill), (2, fill)]);
            }
        });
        let commands = scope.spawn(|| {
            for round in 0..5 {
                let before = wal.durable_lsn().get();
                folder.run("inspect app.db --json").exits(0).has(json!({"stranded_commits": 0}));
                let copied = folder.run(&format!("backup app.db {round}.db --json")).exits(0).json();
                let (lsn, copy) = (copied["last_lsn"].as_u64().unwrap(), folder.read(&format!("{round}.db")));
                let fill = if lsn == 1 { 1 } else { ((lsn - 2) % 255 + 1) as u8 };
                assert!(lsn >= before && copy == [fill; 2 * PAGE as usize], "{copied}");
                folder.run("checkpoint app.db").exits(0);
            }
        });
        let ended = commands.join();
        stop.store(true, SeqCst);
        ended.unwrap();
    });
}

#[test]
fn checkpoint_cuts_a_shared_log_and_its_writer_goes_on() {
    let folder = Folder::new();
    let wal = live(&folder);
    folder.run("checkpoint app.db --json").exits(0).has(json!({"commits": 1}));
    assert_eq!((folder.read("app.db-wal").len(), folder.read("app.db")), (32, vec![1; 2 * PAGE as usize]));
    put(&wal, &[(2, 2)]);
    folder.run("inspect app.db --json").exits(0).has(json!({"commits": 1, "last_lsn": 2}));
}

#[test]
fn backup_overwrites_nothing_and_is_refused_by_an_exclusive_opener() {
    let folder = Folder::with_log(3);
    folder.write("taken.db", "mine");
    folder.run("backup app.db taken.db").exits(2).complains("taken.db");
    assert_eq!(folder.read("taken.db"), b"mine");
    folder.look("backup missing.db copy.db").exits(2).complains("missing.db");
    let wal = folder.open("app.db");
    folder.look("backup app.db copy.db").exits(2).complains("app.db");
    drop(wal);
    folder.run("backup app.db copy.db").exits(0).says("as of LSN 3");
    assert_eq!(folder.open("copy.db").snapshot().position(), folder.open("app.db").snapshot().position());
}
