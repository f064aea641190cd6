//! The thread that uploads snapshots beside the commits, and does the chores.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::chores::Chores;
use super::scribe::{self, piece};
use super::shared::{Shared, Snapshotting};
use crate::archive::format::{Body, Entry, Name, Records, Span, is_zeros, page_hash};
use crate::archive::store::Pending;
use crate::{Error, Result, Snapshot};

const UPLOADS_AT_ONCE: usize = 4;
/// How long an outage may be that a snapshot waits out. It keeps old pages on the disk meanwhile.
const PATIENCE: Duration = Duration::from_secs(300);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub(super) fn run(shared: &Shared) -> Result<Infallible> {
    let (mut chores, mut pause) = (Chores::default(), Duration::ZERO);
    loop {
        shared.wait(Duration::MAX, |state| {
            state.end.is_none()
                && (state.chores_due > state.chores_done || matches!(state.snapshot, Snapshotting::Due(..)))
        })?;
        let (mut taken, mut due) = (Snapshotting::No, 0);
        shared.change(|state| {
            due = state.chores_due;
            // Chores first, since they may make the room for it.
            if due == state.chores_done && matches!(state.snapshot, Snapshotting::Due(..)) {
                taken = std::mem::replace(&mut state.snapshot, Snapshotting::Uploading);
            }
        });
        let is_snapshot = matches!(taken, Snapshotting::Due(..));
        let done = match taken {
            Snapshotting::Due(snapshot, entry) => {
                let uploaded = upload(shared, &snapshot, &entry);
                drop(snapshot);
                if uploaded.is_err() {
                    // They may be what has filled the store. What stays goes with the next chores.
                    let is_part =
                        |name: &Name| matches!(name, Name::Snapshot { slot, .. } if *slot == entry.slot);
                    let parts =
                        shared.store.list().map(|listing| listing.into_keys().filter(is_part).collect());
                    drop(parts.and_then(|parts| shared.store.delete(parts).wait()));
                }
                uploaded.and_then(|span| declare(shared, span))
            }
            _ => chores.run(shared),
        };
        match done {
            Ok(()) => pause = Duration::ZERO,
            Err(error @ Error::ArchiveRefused { .. }) => return Err(error),
            // The reader finds that too, and stops.
            Err(Error::Closed) => {}
            Err(error) => {
                shared.store.note_failure(&error);
                shared.change(|state| state.setbacks += 1);
                if is_snapshot {
                    pause = (2 * pause).clamp(Duration::from_millis(250), LONGEST_PAUSE);
                    shared.pause(pause)?;
                }
            }
        }
        // Chores that have failed wait for the next ones, so that an idle database makes no requests.
        shared.change(
            |state| if is_snapshot { state.snapshot = Snapshotting::No } else { state.chores_done = due },
        );
    }
}

/// `snapshot` has the state after `entry`.
fn upload(shared: &Shared, snapshot: &Snapshot, entry: &Entry) -> Result<Span> {
    let (mut image, mut records, mut sum) = (vec![0; snapshot.page_size()], Records::default(), 0u64);
    let (pages_per_part, mut uploads) = ((shared.options.body_bytes() / image.len()).max(1), VecDeque::new());
    let finish = |upload| finish(shared, upload);
    for (index, first) in (0..).zip((1..=snapshot.page_count()).step_by(pages_per_part)) {
        for page in (first..=snapshot.page_count()).take(pages_per_part) {
            snapshot.read_page(page, &mut image)?;
            if !is_zeros(&image) {
                sum = sum.wrapping_add(page_hash(page, &image));
                records.whole_page(page, &image);
            }
        }
        let name = Name::Snapshot { slot: entry.slot, index };
        let bytes = piece(entry, name, records.seal());
        uploads.push_back((name, bytes.clone(), shared.store.create(name, bytes)));
        if uploads.len() == UPLOADS_AT_ONCE {
            uploads.pop_front().into_iter().try_for_each(finish)?;
        }
    }
    uploads.into_iter().try_for_each(finish)?;
    let (Entry { slot, point, volume, .. }, offset) = (*entry, sum.wrapping_sub(entry.point.sum));
    if point.page_count != snapshot.page_count() || entry.is_restorable() && offset != entry.span.offset {
        shared.change(|state| state.has_strayed = true);
        let reason =
            "it has changed by other means than its commits; the archive goes on from a new snapshot";
        return Err(Error::incompatible("the archived database".as_ref(), reason));
    }
    let pages_per_part = pages_per_part as u64;
    Ok(Span {
        declared: 0,
        first: slot,
        lsn: point.lsn,
        time: point.time,
        snapshot: slot,
        pages_per_part,
        offset,
        volume,
    })
}

fn finish(shared: &Shared, (name, bytes, mut upload): (Name, Bytes, Pending<bool>)) -> Result<()> {
    let started = Instant::now();
    loop {
        match upload.wait() {
            Err(Error::Store { .. }) if started.elapsed() < PATIENCE => {
                shared.pause(Duration::from_secs(1))?
            }
            created => return created?.then_some(()).ok_or_else(|| name.misplaced()),
        }
        upload = shared.store.create(name, bytes.clone());
    }
}

fn declare(shared: &Shared, span: Span) -> Result<()> {
    scribe::lock(shared)?.append(shared, Body::default(), |entry| {
        (entry.span, entry.restorable) = (Span { declared: entry.slot, ..span }, entry.slot);
    })
}
