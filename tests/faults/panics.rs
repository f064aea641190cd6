//! A panic inside a flush or a checkpoint poisons the log, and leaves nobody waiting.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{Error, Wal};

use crate::common::{batch, eventually};
use crate::failing_disk::{assert_poisoned, live};
use crate::history::History;
use crate::pause::Pause;
use crate::rig::*;

#[track_caller]
fn assert_blames_a_panic(error: &Error) {
    let (Error::OutcomeUnknown { cause, .. } | Error::Poisoned { cause, .. }) = error else {
        panic!("{error}")
    };
    assert!(matches!(**cause, Error::Panicked), "{error}");
}

#[test]
fn a_panic_at_any_io_of_a_commit_or_a_checkpoint_poisons_the_log() {
    let (disk, wal) = fresh();
    for n in 0..count(&disk, None, || live(&wal, &mut History::new()).unwrap()) {
        let ((disk, wal), mut history) = (fresh(), History::new());
        let seen = AtomicU64::new(0);
        disk.add_hook(
            move |_, _| if seen.fetch_add(1, SeqCst) == n { panic!("on request") } else { Ok(None) },
        );
        assert!(catch_unwind(AssertUnwindSafe(|| live(&wal, &mut history))).is_err());

        assert_blames_a_panic(&wal.begin().unwrap_err());
        let acknowledged = wal.durable_lsn().get();
        assert_poisoned(&disk, wal, n % 2 == 0);
        history.assert_recovers(&disk, acknowledged);
    }
}

#[test]
fn a_panicking_flusher_wakes_its_group_the_next_and_blocked_submitters() {
    for dedicated in [false, true] {
        for kind in [OpKind::Write, OpKind::Sync] {
            let (disk, wal) = fresh();
            let mut history = History::varied(&wal);
            drop(wal);
            let config = config().dedicated_flusher(dedicated).max_queue_bytes(4 * FRAME as u64);
            let wal = Wal::open(DB, options(&disk).group_commit(config)).unwrap();
            let pause = Pause::at(&disk, kind, LOG);
            before(&disk, kind, LOG, || panic!("on request"));
            let mut group = || {
                let tickets = [1, 2].map(|page| history.submit(&wal, &[(page, 9)]));
                tickets.map(|ticket| spawn(&wal, |_| ticket.wait()))
            };
            let first = group();
            pause.wait_until_reached();
            let next = group();
            let no_room = batch(&wal, &[(3, 9)]);
            let blocked = spawn(&wal, |wal| wal.commit(no_room));
            eventually("the members wait", || wal.metrics().snapshot().waiters() >= 4);
            pause.resume();

            let ends: Vec<_> = first.into_iter().chain(next).chain([blocked]).map(finish).collect();
            assert_eq!(ends.iter().filter(|end| end.is_err()).count(), usize::from(!dedicated));
            ends.into_iter().flatten().for_each(|heard| assert_blames_a_panic(&heard.unwrap_err()));
            assert_poisoned(&disk, wal, true);
            history.assert_recovers(&disk, 5);
        }
    }
}

#[test]
fn a_panicking_background_checkpoint_wakes_the_submitters_that_wait_for_it() {
    let disk = SimDisk::new(1);
    let wal = Wal::open(DB, options(&disk).checkpoint_bytes(frame(4) as u64)).unwrap();
    let pause = Pause::at(&disk, OpKind::Write, DB);
    before(&disk, OpKind::Write, DB, || panic!("on request"));
    let mut history = History::new();
    (1..=8).for_each(|n| history.put(&wal, &[(n.into(), n)]));
    pause.wait_until_reached();
    let no_room = batch(&wal, &[(1, 9)]);
    assert!(matches!(wal.try_submit(&no_room), Err(Error::QueueFull)));
    let blocked = spawn(&wal, |wal| wal.commit(no_room));
    pause.resume();

    assert_blames_a_panic(&finish(blocked).unwrap().unwrap_err());
    assert_poisoned(&disk, wal, true);
    history.assert_recovers(&disk, 8);
}

#[test]
fn a_panic_while_closing_still_lets_the_files_go() {
    let (disk, wal) = fresh();
    let history = History::varied(&wal);
    before(&disk, OpKind::Sync, DB, || panic!("on request"));
    assert!(finish(spawn(&wal, |wal| wal.close())).is_err());
    assert_eq!(shown(&open(&disk)), history.last());
}
