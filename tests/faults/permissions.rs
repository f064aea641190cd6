//! A file that holds the database's pages is open to the same people as the database.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use walfold::Wal;

use crate::common::{put_group, unhurried};
use crate::rig::{DB, LOG, PAGE, frame};

#[test]
fn the_log_stranded_bytes_and_backups_take_the_databases_mode_and_owner() {
    for mode in [0o600, 0o640, 0o666] {
        let dir = tempfile::tempdir().unwrap();
        let (path, log_path) = (dir.path().join(DB), dir.path().join(LOG));
        fs::write(&path, []).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        // Only root can give a file away. For anybody else the owner is the same throughout.
        let _ = chown(&path, Some(4242), Some(4243));
        let open = || Wal::open(&path, unhurried().page_size(PAGE)).unwrap();

        let wal = open();
        put_group(&wal, (1..=3).map(|n| vec![(1, n)]));
        drop(wal);
        let mut log = fs::read(&log_path).unwrap();
        log[frame(1) + 100] ^= 1;
        fs::write(&log_path, log).unwrap();
        open().backup(dir.path().join("copy.db")).unwrap();

        let access = |name: &str| {
            let file = fs::metadata(dir.path().join(name)).unwrap();
            (file.mode() & 0o777, file.uid(), file.gid())
        };
        assert_eq!(access(DB).0, mode);
        for name in [LOG, "app.db-walfold", "app.db-wal.stranded-1", "copy.db", "copy.db-wal"] {
            assert_eq!(access(name), access(DB), "{name}");
        }
    }
}
