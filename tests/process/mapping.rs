//! A mapping keeps its file's description open, and with it the lock.

use walfold::storage::{OpenMode, OsStorage, Storage};
use walfold::{Options, Wal};

use crate::common::put;
use crate::rig::{Child, Folder, alone};

#[test]
#[cfg(target_os = "linux")]
fn a_child_forked_during_a_scan_locks_nobody_out_after_its_parent_is_killed() {
    alone(|| {
        let folder = Folder::new();
        put(&folder.open(), &[(1, 1)]);
        let mut holder = Child::fork(&(), |(), line| {
            let log = OsStorage::new().open(&folder.join("app.db-wal"), OpenMode::ReadWrite).unwrap();
            assert!(log.try_lock().unwrap());
            let mut worker = None;
            let mut fork = |_: &[u8]| {
                worker = Some(Child::fork(&(), |(), _| {
                    line.tell();
                    line.hear();
                }));
            };
            assert!(log.visit_mapped(0, 32, &mut fork));
            worker.unwrap().join();
        });
        holder.line.hear();
        holder.kill();
        let opened = Wal::open(folder.db(), Options::default());
        holder.line.tell();
        opened.unwrap();
    });
}
