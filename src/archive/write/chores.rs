//! Retention, and packing small entries so that a restore needs few requests.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use bytes::Bytes;

use super::scribe;
use super::shared::Shared;
use crate::archive::format::{Body, Link, MAX_BODY_BYTES, Name, PACK_SLOTS, Span, clock};
use crate::archive::read::Chain;
use crate::archive::store::{Listing, Pending, Store};
use crate::{Error, Result};

#[derive(Debug, Default)]
pub(super) struct Chores {
    /// All that the archive had at the last round, by the slot that declared them.
    spans: BTreeMap<u64, Span>,
}

impl Chores {
    pub(super) fn run(&mut self, shared: &Shared) -> Result<()> {
        // Only what was there before the listing is deleted. So the listing has the mark of any writer that
        // could take such a slot for free.
        let (store, known) = (&shared.store, shared.look(|state| state.head));
        let Some(mut chain) = Chain::open(store)?.filter(|chain| chain.head.entry.run == shared.run) else {
            return Ok(());
        };
        if let Err(damage @ Error::ArchiveDamaged { .. }) = chain.check_listed() {
            shared.stray(&damage);
        }
        let learnt = chain.check_whole().and_then(|()| self.learn(&mut chain));
        if learnt.as_ref().is_err_and(|error| !matches!(error, Error::ArchiveDamaged { .. })) {
            return learnt;
        }
        let cutoff = SystemTime::now().checked_sub(shared.options.retention).map_or(0, clock);
        let oldest_needed = self.spans.values().rfind(|span| span.time <= cutoff);
        let floor = oldest_needed.map_or(known.floor, |span| span.snapshot.max(known.floor));
        if floor > known.floor {
            scribe::lock(shared)?.append(shared, Body::default(), |entry| entry.floor = floor)?;
        }
        self.spans.retain(|_, span| span.snapshot >= floor);
        let snapshots = BTreeSet::from_iter(self.spans.values().map(|span| span.snapshot));
        // Behind damage there may be spans that we do not know of.
        let abandoned_up_to = if learnt.is_ok() { known.slot } else { floor - 1 };
        if learnt.is_err() {
            self.spans.clear();
        }

        let listing = chain.into_listing();
        let delete = |is_needless: &dyn Fn(Name) -> bool| {
            store.delete(listing.keys().copied().filter(|name| is_needless(*name)).collect()).wait()
        };
        delete(&|name| matches!(name, Name::Writer { run } | Name::Upload { run, .. } if run != shared.run))?;
        store.remove_hidden_leftovers();
        delete(&|name| match name {
            Name::Log { slot } | Name::Part { slot, .. } => slot < floor,
            Name::Pack { first } => first + PACK_SLOTS <= floor,
            Name::Snapshot { slot, .. } => slot <= abandoned_up_to && !snapshots.contains(&slot),
            Name::Writer { .. } | Name::Upload { .. } => false,
        })?;
        let loose =
            listing.keys().filter_map(|name| if let Name::Log { slot } = name { Some(*slot) } else { None });
        let packs = BTreeSet::from_iter(loose.filter(|slot| *slot >= floor).map(Name::pack_of));
        let is_behind = |pack: &Name| pack.slots().is_some_and(|slots| *slots.end() < known.slot);
        // One that is damaged does not hold up the others.
        packs.into_iter().filter(is_behind).try_fold(learnt, |outcome, name| {
            match pack(store, &listing, name, floor) {
                Err(error) if !matches!(error, Error::ArchiveDamaged { .. }) => Err(error),
                Err(damage) if name >= Name::pack_of(known.span.snapshot) && known.is_restorable() => {
                    shared.stray(&damage);
                    Ok(Err(damage))
                }
                packed => Ok(outcome.and(packed)),
            }
        })?
    }

    /// Adds the spans that are new. After an error, some may be lacking.
    fn learn(&mut self, chain: &mut Chain<'_>) -> Result<()> {
        let mut new = Vec::new();
        let mut next = chain.last_span();
        while let Ok(Some(end)) = &next
            && !self.spans.contains_key(&end.entry.span.declared)
        {
            new.push(end.entry.span);
            next = chain.span_before(end);
        }
        if matches!(next, Ok(_) | Err(Error::ArchiveDamaged { .. })) {
            self.spans.extend(new.into_iter().map(|span| (span.declared, span)));
        }
        next.map(drop)
    }
}

/// Puts the entries of `name` into that, if they are all kept and small enough, and then deletes them.
fn pack(store: &Store, listing: &Listing, name: Name, floor: u64) -> Result<()> {
    let slots = name.slots().into_iter().flatten().filter(|slot| *slot >= floor);
    let loose =
        Vec::from_iter(slots.map(|slot| Name::Log { slot }).filter(|name| listing.contains_key(name)));
    if listing.contains_key(&name) {
        store.fetch(name, move |bytes| Link::decode(name, bytes)).wait()?;
    } else {
        let bytes = loose.iter().map(|name| listing[name]).fold(0, u64::saturating_add);
        if loose.len() < PACK_SLOTS as usize || bytes > MAX_BODY_BYTES as u64 {
            return Ok(());
        }
        let mut all = Vec::new();
        for some in loose.chunks(16) {
            let fetch = |&name: &Name| {
                store.fetch(name, move |bytes| Link::decode(name, bytes.clone()).map(|_| bytes))
            };
            let fetches: Vec<Pending<Bytes>> = some.iter().map(fetch).collect();
            fetches
                .into_iter()
                .try_for_each(|fetch| fetch.wait().map(|bytes| all.extend_from_slice(&bytes)))?;
        }
        let all = Bytes::from(all);
        Link::decode(name, all.clone())?;
        if !store.create(name, all).wait()? {
            return Err(name.misplaced());
        }
    }
    store.delete(loose).wait()
}
