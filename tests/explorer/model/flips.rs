//! One flipped bit in files at rest, and what an opening may make of it.
//!
//! | the bit is in | `Normal` | `Salvage` |
//! |---|---|---|
//! | the side file, or behind the last commit | loses nothing | loses nothing |
//! | the last group, or any if the mark may be torn | refuses, or keeps a prefix | keeps a prefix |
//! | an earlier group, or one that a checkpoint has copied | refuses | keeps a prefix, with all that was copied |
//! | the header | refuses, or loses only the LSNs | keeps the database file |
//!
//! `Strict` is as `Normal`, and may refuse more. `Salvage` may refuse after a checkpoint that was cut
//! short. The database file has no checksums, so none of its bits is flipped.

use fastrand::Rng;
use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{Error, Options, RecoveryMode, Snapshot, Wal, inspect_frames};

use super::audit::{Context, file_size};
use super::probe::Moment;
use super::record::Record;
use super::setup::{DATABASE, FRAME_HEADER_BYTES, HEADER_BYTES, LOG, MARK_BYTES, SIDE_FILE};
use super::state::{State, between, identify};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Header,
    /// In the commit after `intact`.
    Commit {
        intact: u64,
    },
    /// In the mark, the fill, an older generation or a torn group.
    Behind,
    SideFile,
}

#[derive(Clone, Copy, Debug)]
pub struct Flip {
    pub place: Place,
    offset: u64,
    mask: u8,
}

/// What the files held before a bit was flipped.
#[derive(Clone, Copy)]
pub struct Stakes<'a> {
    /// Every state up to the last that was submitted.
    pub history: &'a [State],
    pub promised: u64,
    pub record: Record,
    pub moment: Moment,
}

pub struct Opened {
    pub wal: Wal,
    /// What it shows, under the LSN that it shows.
    pub state: State,
    /// The LSN that this state had in the history, unless it is a blank page.
    pub former_lsn: Option<u64>,
    pub mode: RecoveryMode,
    /// `Normal` had refused.
    pub was_refused: bool,
}

impl Flip {
    /// Chooses a bit, more often one that steers recovery. `None` if the place drawn does not exist.
    pub fn choose(disk: &SimDisk, record: &Record, rng: &mut Rng) -> Option<Flip> {
        let (mask, choice) = (1 << rng.u8(..8), rng.u8(..10));
        if choice == 0 {
            let len = file_size(disk, SIDE_FILE).filter(|len| *len > 0)?;
            return Some(Flip { place: Place::SideFile, offset: rng.u64(..len), mask });
        }
        let mut ends_commit = Vec::new();
        let log =
            inspect_frames(&disk.fork(), LOG, |frame| ends_commit.push(frame.page_count().is_some())).ok()?;
        let (base, frames) = (log.last_lsn()?.get() - log.commits(), log.committed_frames());
        let frame_bytes = FRAME_HEADER_BYTES + log.page_size()? as u64;
        let (place, offset) = match choice {
            1..=2 => {
                let end = HEADER_BYTES + frames * frame_bytes;
                let rest = log.file_bytes().checked_sub(end).filter(|rest| *rest > 0)?;
                let reach = if rng.bool() { rest.min(MARK_BYTES) } else { rest };
                (Place::Behind, end + rng.u64(..reach))
            }
            // Together with the side file's damage, it would be a second fault.
            _ if record.forgot_copies => return None,
            3 => (Place::Header, rng.u64(..HEADER_BYTES)),
            _ if frames == 0 => return None,
            _ => {
                let frame = rng.u64(..frames);
                let before = ends_commit[..frame as usize].iter().filter(|ends| **ends).count();
                let reach = if rng.bool() { FRAME_HEADER_BYTES } else { frame_bytes };
                let offset = HEADER_BYTES + frame * frame_bytes + rng.u64(..reach);
                (Place::Commit { intact: base + before as u64 }, offset)
            }
        };
        Some(Flip { place, offset, mask })
    }

    /// A second call mends the bit.
    pub fn apply(&self, disk: &SimDisk) {
        let path = if self.place == Place::SideFile { SIDE_FILE } else { LOG };
        disk.flip_bits(path, self.offset, self.mask).unwrap();
    }

    pub fn event(&self, record: &Record) -> &'static str {
        match self.place {
            Place::Header => "flip in the header",
            Place::Commit { intact } if intact < record.copied => "flip in a copied commit",
            Place::Commit { intact } if intact < record.sealed => "flip before the last group",
            Place::Commit { .. } => "flip in the last group",
            Place::Behind => "flip behind the last commit",
            Place::SideFile => "flip in the side file",
        }
    }

    /// Opens the damaged `disk` in the first mode from `first` on that does not refuse, and holds the
    /// outcome to the table. `None` if all refuse.
    pub fn open(
        &self,
        disk: &SimDisk,
        options: &Options,
        first: RecoveryMode,
        stakes: Stakes,
    ) -> Option<Opened> {
        use RecoveryMode::{Normal, Salvage, Strict};
        let changes = || disk.count(OpKind::Write) + disk.count(OpKind::SetSize);
        let mut was_refused = false;
        for mode in [Strict, Normal, Salvage].into_iter().skip_while(|mode| *mode != first) {
            let _context =
                Context(|| format!("{mode:?} after {self:?}, {:?}, {:?}", stakes.record, stakes.moment));
            let before = changes();
            match Wal::open(DATABASE, options.clone().recovery(mode)) {
                Ok(wal) => {
                    let (state, former_lsn) = self.identify(&wal.snapshot(), mode, stakes);
                    return Some(Opened { wal, state, former_lsn, mode, was_refused });
                }
                Err(error) => assert!(self.may_refuse(mode, &error, stakes), "a needless refusal: {error}"),
            }
            assert_eq!(changes(), before, "a refusal has changed the files");
            was_refused = mode == Normal;
        }
        None
    }

    fn may_refuse(&self, mode: RecoveryMode, error: &Error, stakes: Stakes) -> bool {
        let is_harmful = matches!(self.place, Place::Header | Place::Commit { .. });
        let is_between_states = stakes.record.is_copying || !stakes.moment.is_running;
        match (error, mode) {
            (Error::Damaged { .. }, RecoveryMode::Strict) => true,
            (Error::Damaged { .. }, RecoveryMode::Normal) => is_harmful,
            (Error::Damaged { .. }, _) => is_harmful && is_between_states,
            // The header also holds the format's version.
            (Error::Incompatible { .. }, _) => self.place == Place::Header || is_harmful && is_between_states,
            _ => false,
        }
    }

    fn identify(&self, snapshot: &Snapshot, mode: RecoveryMode, stakes: Stakes) -> (State, Option<u64>) {
        let Stakes { history, promised, record, moment } = stakes;
        let (lsn, is_salvage) = (snapshot.lsn().get(), mode == RecoveryMode::Salvage);
        let since = |first: u64| between(history, first.max(history[0].lsn), history[history.len() - 1].lsn);
        let allowed = match self.place {
            Place::Behind | Place::SideFile => since(promised),
            Place::Commit { intact } => {
                assert!(lsn >= record.copied, "LSN {lsn} is shown over the pages of LSN {}", record.copied);
                assert!(
                    is_salvage || !moment.has_mark() || lsn >= record.sealed,
                    "damage before the last group passes for a power cut: the LSN is {lsn}"
                );
                since(intact.min(record.sealed))
            }
            Place::Header => {
                let shown = State::read(snapshot, &history[0]);
                let allowed = since(if is_salvage { record.copied } else { promised });
                let alike = allowed.iter().filter(|state| state.pages == shown.pages);
                let former_lsn = alike.map(|state| state.lsn).min_by_key(|former| *former != lsn);
                // The page that keeps SQLite from deleting the log of an empty database.
                let is_blank = shown.page_count() == 1 && shown.page(1).iter().all(|byte| *byte == 0);
                assert!(former_lsn.is_some() || is_salvage && is_blank, "these pages were never a state");
                return (shown, former_lsn);
            }
        };
        (allowed[identify(allowed, snapshot).unwrap()].clone(), Some(lsn))
    }
}
