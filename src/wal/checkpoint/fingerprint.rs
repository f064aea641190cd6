//! Choosing the few pages by which a state of the database is recognised.
//!
//! An older copy lacks the latest changes, so those come first. Engines keep their header in page 1,
//! and an even sample tells other databases apart.

use crc32c::crc32c;

use crate::error::Result;
use crate::format::{Fingerprint, MAX_WITNESSES, PageSize};
use crate::lsn::Lsn;
use crate::storage::File;
use crate::wal::read::Pages;

const LATEST: usize = 20;
/// Kept from the last fingerprint, in case the latest changes have only undone earlier ones.
const EARLIER: usize = 10;

/// The fingerprint of the file as it is.
pub(in crate::wal) fn fingerprint_of_file(
    file: &File,
    page_size: PageSize,
    page_count: u32,
) -> Result<Fingerprint> {
    let read = |page: u32, buf: &mut [u8]| file.read_padded(buf, page_size.times(page - 1));
    sample(Vec::new(), page_size.bytes(), page_count, read)
}

/// The fingerprint of the state at `target`, which is about to be copied. `writes` are the pages written
/// since the state of `last`, newest first, each with its commit; some may have changed nothing.
pub(super) fn fingerprint_at(
    pages: &Pages,
    (target, page_count): (Lsn, u32),
    writes: impl Iterator<Item = (u32, Lsn)>,
    last: &Fingerprint,
    most_tries: usize,
) -> Result<Fingerprint> {
    let (mut chosen, mut tries) = (Vec::new(), 0);
    let [mut before, mut after] = [(); 2].map(|()| vec![0; pages.page_size()]);
    for (page, lsn) in writes {
        if chosen.len() == LATEST || tries == most_tries {
            break;
        }
        if page <= page_count && !chosen.contains(&page) {
            tries += 1;
            pages.read(Lsn::new(lsn.get() - 1), page, &mut before)?;
            pages.read(target, page, &mut after)?;
            chosen.extend((before != after).then_some(page));
        }
    }
    let room = EARLIER + LATEST - chosen.len();
    chosen.extend(last.witnesses.iter().map(|(page, _)| *page).take(room));
    sample(chosen, pages.page_size(), page_count, |page, buf| pages.read(target, page, buf))
}

/// Sums the `chosen` pages, and as many others as there is room for.
fn sample(
    chosen: Vec<u32>,
    page_size: usize,
    page_count: u32,
    read: impl Fn(u32, &mut [u8]) -> Result<()>,
) -> Result<Fingerprint> {
    let steps = (MAX_WITNESSES - chosen.len() - 1) as u64;
    let spread = (1..=steps).map(|step| (u64::from(page_count) * step / steps) as u32);
    let (mut witnesses, mut image) = (Vec::new(), vec![0; page_size]);
    for page in chosen.into_iter().chain([1]).chain(spread).chain(1..=page_count) {
        if witnesses.len() == MAX_WITNESSES {
            break;
        }
        if (1..=page_count).contains(&page) && witnesses.iter().all(|(known, _)| *known != page) {
            read(page, &mut image)?;
            witnesses.push((page, crc32c(&image)));
        }
    }
    Ok(Fingerprint { page_count, witnesses })
}
