//! [`Chain`]: an archive's entries, as of one listing.

use std::collections::VecDeque;

use crate::archive::format::{Entry, Link, Name};
use crate::archive::refused;
use crate::archive::store::{Listing, Pending, Store};
use crate::{Error, Result};

/// How much is fetched ahead.
const AHEAD: (usize, u64) = (32, 16 << 20);

/// How many damaged entries at the end it looks past, for the sake of older points.
const LOOKS_BACK: usize = 200;
/// How many new entries are asked for one by one, before a listing is the cheaper.
const LOOKS_AHEAD: u64 = 8;

#[derive(Debug)]
struct Shelf<'a> {
    store: &'a Store,
    listing: Listing,
    held: Vec<Link>,
    ahead: VecDeque<(Name, Pending<Vec<Link>>)>,
}

impl<'a> Shelf<'a> {
    fn of(store: &'a Store, listing: Listing) -> Shelf<'a> {
        Shelf { store, listing, held: Vec::new(), ahead: VecDeque::new() }
    }

    /// A pack comes first: a writer that has been replaced may have filled a slot that the pack had freed.
    fn locate(&self, slot: u64) -> Option<Name> {
        [Name::pack_of(slot), Name::Log { slot }].into_iter().find(|name| self.listing.contains_key(name))
    }

    fn read(&mut self, slot: u64, until: u64) -> Result<Link> {
        match self.try_read(slot, until) {
            Err(damage @ Error::ArchiveDamaged { .. }) => {
                // It may have been packed since.
                let place = self.locate(slot);
                self.listing = self.store.list()?;
                if self.locate(slot) == place { Err(damage) } else { self.try_read(slot, until) }
            }
            read => read,
        }
    }

    fn try_read(&mut self, slot: u64, until: u64) -> Result<Link> {
        let missing = || {
            Name::Log { slot }
                .damaged(format!("is missing, and so is {}, which would hold it", Name::pack_of(slot)))
        };
        if !self.held.iter().any(|link| link.entry.slot == slot) {
            let name = self.locate(slot).ok_or_else(missing)?;
            if self.ahead.front().is_none_or(|(first, _)| *first != name) {
                self.ahead.clear();
                self.fetch(name);
            }
            while let Some(next) = self.next_to_fetch(until) {
                self.fetch(next);
            }
            self.held = self.ahead.pop_front().ok_or_else(missing)?.1.wait()?;
        }
        self.held.iter().find(|link| link.entry.slot == slot).cloned().ok_or_else(missing)
    }

    fn next_to_fetch(&self, until: u64) -> Option<Name> {
        let bytes: u64 = self
            .ahead
            .iter()
            .filter_map(|(name, _)| self.listing.get(name))
            .fold(0, |sum, size| size.saturating_add(sum));
        let next = self.ahead.back()?.0.slots()?.end() + 1;
        self.locate(next).filter(|_| next <= until && self.ahead.len() < AHEAD.0 && bytes < AHEAD.1)
    }

    fn fetch(&mut self, name: Name) {
        self.ahead.push_back((name, self.store.fetch(name, move |bytes| Link::decode(name, bytes))));
    }

    /// An entry that the one before it vouches for.
    fn read_head(&mut self, slot: u64) -> Result<Link> {
        let head = self.read(slot, 0)?;
        if slot > 1 {
            head.check_follows(&self.read(slot - 1, 0)?)?;
        }
        Ok(head)
    }
}

#[derive(Debug)]
pub(in crate::archive) struct Chain<'a> {
    shelf: Shelf<'a>,
    /// The newest entry that is sound.
    pub(in crate::archive) head: Link,
    /// What is wrong with the newest, if that is not it.
    pub(in crate::archive) damage: Option<Error>,
}

impl<'a> Chain<'a> {
    pub(in crate::archive) fn newest_slot(listing: &Listing) -> Option<u64> {
        listing.keys().filter_map(|name| Some(*name.slots()?.end())).max()
    }

    /// `None` if there is no archive yet.
    pub(in crate::archive) fn open(store: &'a Store) -> Result<Option<Chain<'a>>> {
        let mut shelf = Shelf::of(store, store.list()?);
        let Some(newest) = Chain::newest_slot(&shelf.listing) else {
            let has_pieces = shelf.listing.keys().any(|name| matches!(name, Name::Snapshot { .. }));
            return if has_pieces {
                Err(Name::Log { slot: 1 }.damaged("is missing, with all later entries"))
            } else {
                Ok(None)
            };
        };
        // A folder's listing passes over a file that gives an error.
        let (next, mut damage) = (Name::Log { slot: newest + 1 }, None);
        if store.has(next)? {
            shelf.listing.insert(next, 0);
        }
        for slot in (1..=newest + 1).rev().take(LOOKS_BACK) {
            if shelf.locate(slot).is_some() {
                match shelf.read_head(slot) {
                    Ok(head) => return Ok(Some(Chain { shelf, head, damage })),
                    Err(error @ Error::ArchiveDamaged { .. }) => _ = damage.get_or_insert(error),
                    Err(error) => return Err(error),
                }
            }
        }
        damage.map_or(Ok(None), Err)
    }

    /// For whoever has read up to `slot`: with no listing, unless it turns out to need one. `None` if it may be
    /// far behind.
    pub(super) fn open_after(store: &'a Store, slot: u64) -> Result<Option<Chain<'a>>> {
        let mut newest = slot;
        while newest < slot + LOOKS_AHEAD && store.has(Name::Log { slot: newest + 1 })? {
            newest += 1;
        }
        // The next could also be missing because it has been deleted, with this one or into a pack.
        let starts_pack = Name::pack_of(newest) != Name::pack_of(newest + 1);
        if newest == slot + LOOKS_AHEAD
            || starts_pack && store.has(Name::pack_of(newest + 1))?
            || !store.has(Name::Log { slot: newest })?
        {
            return Ok(None);
        }
        let listing = (slot.max(2) - 1..=newest).map(|slot| (Name::Log { slot }, 0)).collect();
        let mut shelf = Shelf::of(store, listing);
        Ok(Some(Chain { head: shelf.read_head(newest)?, shelf, damage: None }))
    }

    /// Whether the entries and the snapshot of the newest state are there, as far as a listing shows.
    pub(in crate::archive) fn check_listed(&mut self) -> Result<()> {
        self.check_whole()?;
        let Entry { slot, span, .. } = self.head.entry;
        if !self.head.entry.is_restorable() {
            return Ok(());
        }
        let page_count = self.read(span.snapshot)?.entry.point.page_count;
        let lacking = |shelf: &Shelf<'_>| {
            let mut parts = span.snapshot_parts(page_count);
            let entry = (span.snapshot..slot).find(|slot| shelf.locate(*slot).is_none());
            entry
                .map(|slot| Name::Log { slot })
                .or_else(|| parts.find(|name| !shelf.listing.contains_key(name)))
        };
        if lacking(&self.shelf).is_none() {
            return Ok(());
        }
        // A listing can pass over what is created while it runs.
        let again = Shelf::of(self.store(), self.store().list()?);
        lacking(&again).map_or(Ok(()), |name| Err(name.damaged("is missing")))
    }

    /// Runs `read`, and again if a writer's retention has deleted what it was reading. `is_sound` judges its result.
    pub(super) fn read_steadily<T>(
        store: &'a Store,
        mut read: impl FnMut(&mut Chain<'a>) -> Result<T>,
        is_sound: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let open = || Chain::open(store)?.ok_or_else(|| refused("there is none at this place"));
        let mut chain = open().or_else(|error| {
            if matches!(error, Error::ArchiveDamaged { .. }) { open() } else { Err(error) }
        })?;
        loop {
            let result = read(&mut chain);
            if result.as_ref().map_or_else(|error| !matches!(error, Error::ArchiveDamaged { .. }), &is_sound)
            {
                return result;
            }
            match open() {
                Ok(again) if again.head.entry.floor > chain.head.entry.floor => chain = again,
                _ => return result,
            }
        }
    }

    pub(in crate::archive) fn store(&self) -> &'a Store {
        self.shelf.store
    }

    pub(in crate::archive) fn into_listing(self) -> Listing {
        self.shelf.listing
    }

    pub(in crate::archive) fn check_whole(&self) -> Result<()> {
        self.damage.clone().map_or(Ok(()), Err)
    }

    pub(in crate::archive) fn read(&mut self, slot: u64) -> Result<Link> {
        self.read_towards(slot, 0)
    }

    /// Those up to `until` will be read next.
    pub(super) fn read_towards(&mut self, slot: u64, until: u64) -> Result<Link> {
        let link =
            if slot == self.head.entry.slot { self.head.clone() } else { self.shelf.read(slot, until)? };
        if link.entry.archive == self.head.entry.archive { Ok(link) } else { Err(link.clash(&self.head)) }
    }

    /// The last entry of the newest span.
    pub(in crate::archive) fn last_span(&mut self) -> Result<Option<Link>> {
        self.span_of(&self.head.clone())
    }

    /// The last entry of the span before that of `end`, if that is still kept.
    pub(in crate::archive) fn span_before(&mut self, end: &Link) -> Result<Option<Link>> {
        let before = self.read(end.entry.span.declared - 1)?;
        self.span_of(&before)
    }

    fn span_of(&mut self, link: &Link) -> Result<Option<Link>> {
        if link.entry.restorable == 0 || link.entry.span.snapshot < self.head.entry.floor {
            return Ok(None);
        }
        let end = self.read(link.entry.restorable)?;
        if end.entry.is_restorable() && end.entry.span == link.entry.span {
            Ok(Some(end))
        } else {
            Err(end.clash(link))
        }
    }

    pub(super) fn last_span_or_refuse(&mut self) -> Result<Link> {
        self.last_span()?.ok_or_else(|| {
            self.damage.clone().unwrap_or_else(|| refused("its first snapshot is not whole yet"))
        })
    }
}
