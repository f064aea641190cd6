//! Each mistake gets its typed error, and leaves the log as it was and usable.

use std::time::Duration;

use futures_lite::future::block_on;
use walfold::storage::sim::SimDisk;
use walfold::{
    Error, FrameSubmission, Lsn, Options, TransactionFrameBatch, Wal, WalFile, write_consolidated_frames,
};

use crate::common::{fills, put};
use crate::rig::{LOG, Level, PAGE, config, file_options, many, on_both, one, options, survivors};
use crate::waiting::WAITS;

/// Asserts the error's variant and a part of its message.
macro_rules! refused {
    ($result:expr, $variant:pat, $says:expr) => {{
        let error = $result.err().expect("it was accepted");
        assert!(matches!(error, $variant) && error.to_string().contains($says), "{error:?}: {error}");
    }};
}

fn wide() -> TransactionFrameBatch {
    TransactionFrameBatch::seal(1024, 1, [FrameSubmission::new(1, &[9; 1024])]).unwrap()
}

/// Makes `mistakes` on a database of two pages that takes at most four in a transaction.
fn harmless(mistakes: impl FnOnce(&Wal)) {
    let disk = SimDisk::new(1);
    let wal = Wal::open("app.db", options(&disk).max_transaction_bytes(4 * PAGE as u64)).unwrap();
    put(&wal, &[(1, 1), (2, 1)]);
    let before = disk.contents(LOG).unwrap();
    mistakes(&wal);
    assert_eq!(wal.force_flush().unwrap().get(), 1);
    assert!(disk.contents(LOG).unwrap() == before);
    let mut tx = wal.begin_exclusive_timeout(Duration::ZERO).unwrap();
    tx.write_page(2, &[2; PAGE]).unwrap();
    assert_eq!(wal.commit(tx.seal().unwrap()).unwrap().lsn().get(), 2);
    assert_eq!((fills(&wal), survivors(&disk)), (vec![1, 2], vec![1, 2]));
}

#[test]
fn sealing_names_what_is_wrong() {
    let seal = |size, count, page, length| {
        TransactionFrameBatch::seal(size, count, [FrameSubmission::new(page, &vec![0; length])])
    };
    refused!(
        seal(PAGE, 3, 3, 511),
        Error::WrongPageLength { page: 3, expected: PAGE, actual: 511, .. },
        "511"
    );
    refused!(seal(PAGE, 1, 0, PAGE), Error::PageZero, "page 0");
    refused!(seal(PAGE, 0, 1, PAGE), Error::PageZero | Error::PageBeyondSize { page_count: 0, .. }, "0");
    refused!(seal(PAGE, 2, 3, PAGE), Error::PageBeyondSize { page: 3, page_count: 2, .. }, "beyond");
    refused!(TransactionFrameBatch::seal(PAGE, 1, []), Error::EmptyBatch, "empty");
    for size in [0, 256, 1000, 1 << 17] {
        refused!(seal(size, 1, 1, size), Error::InvalidOption { .. }, "page_size");
    }
}

#[test]
fn a_transaction_refuses_a_bad_page_and_keeps_what_it_had() {
    harmless(|wal| {
        let mut tx = wal.begin_exclusive().unwrap();
        tx.write_page(3, &[3; PAGE]).unwrap();
        refused!(tx.write_page(0, &[9; PAGE]), Error::PageZero, "page 0");
        for length in [0, PAGE - 1, PAGE + 1] {
            refused!(tx.write_page(9, &vec![9; length]), Error::WrongPageLength { page: 9, .. }, "512");
        }
        refused!(tx.set_page_count(0), Error::PageZero, "at least one page");
        refused!(tx.set_page_count(2), Error::PageBeyondSize { page: 3, page_count: 2, .. }, "beyond");
        assert_eq!(tx.page_count(), 3);
        tx.set_page_count(4).unwrap();
        refused!(
            tx.write_page(5, &[9; PAGE]),
            Error::PageBeyondSize { page: 5, page_count: 4, .. },
            "beyond"
        );
        assert!(tx.seal().unwrap().frames().eq([FrameSubmission::new(3, &[3; PAGE])]));
    });
}

#[test]
fn a_read_refuses_a_bad_page_or_buffer() {
    fn check(mut read: impl FnMut(u32, &mut [u8]) -> walfold::Result<()>) {
        refused!(read(0, &mut [0; PAGE]), Error::PageZero, "page 0");
        refused!(read(1, &mut [0; 1]), Error::WrongPageLength { actual: 1, .. }, "512");
        refused!(read(3, &mut [0; PAGE]), Error::PageBeyondSize { page: 3, page_count: 2, .. }, "beyond");
    }
    harmless(|wal| {
        check(|page, buf| wal.snapshot().read_page(page, buf));
        check(|page, buf| wal.begin()?.read_page(page, buf));
    });
}

#[test]
fn an_empty_transaction_is_refused_and_gives_up_its_turn() {
    harmless(|wal| refused!(wal.begin_exclusive().unwrap().seal(), Error::EmptyBatch, "empty"));
}

#[test]
fn a_transaction_over_the_limit_is_refused_however_it_was_built() {
    harmless(|wal| {
        let mut tx = wal.begin().unwrap();
        for page in [1, 2, 3, 4, 4] {
            tx.write_page(page, &[9; PAGE]).unwrap();
        }
        refused!(
            tx.write_page(5, &[9; PAGE]),
            Error::TransactionTooLarge { bytes: 2560, limit: 2048, .. },
            "max_transaction_bytes"
        );
        assert_eq!(tx.page_count(), 4);
        refused!(wal.commit(many(5, 9)), Error::TransactionTooLarge { bytes: 2560, limit: 2048, .. }, "2560");
    });
}

#[test]
fn a_batch_of_another_page_size_is_refused_and_its_group_goes_on() {
    on_both(config(), |log| {
        let _held = log.submit(one(1)).unwrap();
        let errors = [
            log.commit(wide()).err(),
            log.commit_with(wide(), None).err(),
            log.submit(wide()).err(),
            log.try_submit(&wide()).err(),
            block_on(log.submit_async(wide())).err(),
        ];
        for error in errors {
            assert!(matches!(error, Some(Error::WrongPageLength { expected: PAGE, actual: 1024, .. })));
        }
        assert_eq!(log.take_log_io(), []);
        assert_eq!(log.commit(one(2)).unwrap().lsn().get(), 2);
        assert_eq!(log.survivors(), [1, 2]);
    });

    let disk = SimDisk::new(1);
    let mut log = WalFile::open(LOG, file_options(&disk)).unwrap();
    refused!(write_consolidated_frames(&mut log, &[one(1), wide()]), Error::WrongPageLength { .. }, "1024");
    assert_eq!(write_consolidated_frames(&mut log, &[one(2)]).unwrap().get(), 1);
    assert_eq!(survivors(&disk), [2]);
}

#[test]
fn a_wait_for_an_lsn_never_given_out_fails_at_once() {
    on_both(config(), |log| {
        let _held = log.submit(one(1)).unwrap();
        for wait in WAITS {
            for asked in [2, u64::MAX].map(Lsn::new) {
                let Err(Error::UnknownLsn { lsn, last, .. }) = wait(&*log, asked) else { panic!("{asked}") };
                assert_eq!((lsn, last.get()), (asked, 1));
            }
        }
        assert_eq!((log.take_log_io(), log.stats().waiters()), (vec![], 0));
        assert_eq!(log.commit(one(2)).unwrap().lsn().get(), 2);
    });
}

#[test]
fn an_impossible_setting_of_group_commit_is_named_and_loses_nothing() {
    let settings = [
        ("max_group_size", config().max_group_size(0)),
        ("max_group_delay", config().max_group_delay(Duration::MAX)),
        ("min_siblings", config().min_siblings(0)),
        ("max_queue_bytes", config().max_queue_bytes(0)),
        ("deferred_interval", config().deferred_interval(Duration::MAX)),
    ];
    for level in Level::BOTH {
        let disk = SimDisk::new(1);
        level.open(&disk, config()).unwrap().commit(one(1)).unwrap();
        for (name, bad) in settings.clone() {
            refused!(level.open(&disk, bad), Error::InvalidOption { .. }, name);
        }
        assert_eq!(survivors(&disk), [1]);
        assert_eq!(level.open(&disk, config()).unwrap().commit(one(2)).unwrap().lsn().get(), 2);
    }
}

#[test]
fn an_impossible_option_is_named_and_creates_no_file() {
    let disk = SimDisk::new(1);
    let bad: [(&str, Options); 6] = [
        ("page_size", options(&disk).page_size(1000)),
        ("checkpoint_bytes", options(&disk).checkpoint_bytes(0)),
        ("max_log_bytes", options(&disk).max_log_bytes(PAGE as u64)),
        ("max_transaction_bytes", options(&disk).max_transaction_bytes(1)),
        ("follower", options(&disk).follower(true).read_only(true)),
        ("max_group_size", options(&disk).group_commit(config().max_group_size(0))),
    ];
    for (name, options) in bad {
        refused!(Wal::open("app.db", options), Error::InvalidOption { .. }, name);
    }
    refused!(WalFile::open(LOG, file_options(&disk).page_size(0)), Error::InvalidOption { .. }, "page_size");
    assert!(disk.files().is_empty());
}
