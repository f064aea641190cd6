//! Whether the files still hold the history that the side file describes. Nothing here writes.
//!
//! | found | the database |
//! |---|---|
//! | all as it was left | goes on under its identity |
//! | commits may be gone from the log's end | [branches](Lineage), if it is a leader |
//! | other pages in the database file | takes a new identity; refused if the log's commits build on them |
//! | SQLite has been here, and may have written commits | takes a new identity |
//! | the database file is past the log's last good commit | refused, unless the log holds nothing; `Salvage` opens without the log |

use crc32c::crc32c;

use crate::error::{Error, Result};
use crate::format::{Backfill, FRAME_HEADER_LEN, Header, Lineage, Record};
use crate::log::{RecoveryMode, Survey, random_database_id};
use crate::lsn::Lsn;
use crate::storage::File;
use crate::wal::Options;
use crate::wal::checkpoint::fingerprint_of_file;

const HALF_COPIED: &str = "a checkpoint was copying commits that its log no longer has whole, so the files hold no \
                           state that it ever had; restore a backup";
const OLDER_LOG: &str = "it holds later commits than its log, which is an older copy; put the right log back, or \
                         give the log up with RecoveryMode::Salvage";
const OTHER_DATABASE: &str = "it is not the file that its log's commits build on; put that back, or move the log \
                              away, or apply the log all the same with RecoveryMode::Salvage";

/// How the database file compares with a fingerprint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Same,
    /// It differs only where the log overrides it, as far as can be seen.
    Doubtful,
    Other,
}

pub(super) struct Found<'a> {
    pub(super) options: &'a Options,
    pub(super) database: &'a File,
    pub(super) log: Option<&'a File>,
    pub(super) record: Option<Record>,
    /// From a `-shm`, which each opening removes: SQLite has used the log since.
    pub(super) visit: Option<Backfill>,
}

impl Found<'_> {
    fn salvages(&self) -> bool {
        self.options.file.recovery == RecoveryMode::Salvage
    }

    fn refuse<T>(&self, reason: &str) -> Result<T> {
        Err(Error::incompatible(self.database.path(), reason))
    }

    /// The record, if it is of the history of `log` and no older than that.
    fn record_of(&self, log: &Header) -> Option<&Record> {
        self.record.as_ref().filter(|record| record.describes(log) && record.copied >= log.base())
    }

    /// Whether the database file is only the page that stands for an empty database, or for a first commit that is gone.
    pub(super) fn is_only_marked(&self, survey: &Survey) -> Result<bool> {
        if !survey.holds_data() && super::is_stand_in(self.database)? {
            return Ok(true);
        }
        let Some(log) = survey.header.or(survey.guess).filter(|log| log.base() == Lsn::ZERO) else {
            return Ok(false);
        };
        let had_commit = match self.record_of(&log) {
            Some(record) => record.copied == Lsn::ZERO,
            None => survey.has_debris(),
        };
        if !had_commit || !survey.scan.commits.is_empty() || self.database.size()? != log.page_size.times(1) {
            return Ok(false);
        }
        let mut page = vec![0; log.page_size.bytes()];
        self.database.read_exact(&mut page, 0).map(|()| page.iter().all(|byte| *byte == 0))
    }

    /// Replaying a log that ends before what a checkpoint has copied would mix two states. If so, and the
    /// database file alone will do, returns the header to start afresh with.
    pub(super) fn overtaken(&self, survey: &mut Survey) -> Result<Option<Header>> {
        let Some(log) = survey.header else {
            // The frames' salts have the low half of their base.
            let is_mixed = |(record, log): (&Record, Header)| {
                record.describes(&log) && !record.complete && record.copied.get() as u32 != log.salts[0]
            };
            return if self.record.as_ref().zip(survey.guess).is_some_and(is_mixed) {
                self.refuse(HALF_COPIED)
            } else {
                Ok(None)
            };
        };
        let last = log.base().plus(survey.scan.commits.len() as u64);
        let lacking = |visit: &Backfill| visit.copied.saturating_sub(survey.scan.committed_frames());
        if let Some(visit) = self.visit.filter(|visit| lacking(visit) > 0 && survey.has_debris()) {
            if !visit.complete {
                return self.refuse(HALF_COPIED);
            }
            // At most a commit for each frame.
            let header = Header::new(log.page_size, last.plus(lacking(&visit).into()), log.database_id());
            return self.give_up_log(survey).map(|()| Some(header));
        }
        let Some(record) = self.record_of(&log).filter(|record| record.copied > last) else {
            return Ok(None);
        };
        let is_empty = survey.scan.commits.is_empty() && !survey.has_debris();
        let is_whole = survey.ends_at_mark() || is_empty && survey.is_bare();
        if !record.complete {
            return if is_whole { Ok(None) } else { self.refuse(HALF_COPIED) };
        }
        if self.compare(record, &Survey::default())? != Likeness::Same {
            // Older copies of both files have been put back.
            return Ok(None);
        }
        if !is_empty {
            if is_whole && !self.salvages() {
                return self.refuse(OLDER_LOG);
            }
            self.give_up_log(survey)?;
        }
        Ok(Some(Header::new(log.page_size, record.copied, record.lineage.current())))
    }

    fn give_up_log(&self, survey: &mut Survey) -> Result<()> {
        survey.supersede();
        survey.judge(self.options.file.recovery, self.log.unwrap_or(self.database).path())
    }

    /// What the side file is to say of a log that goes on under `header`, and whose commits end at `last`.
    pub(super) fn carry_on(
        &self,
        survey: &Survey,
        header: &Header,
        last: Lsn,
        page_count: u32,
    ) -> Result<Record> {
        let is_kept = survey.header == Some(*header);
        let known = survey.header.and_then(|_| self.record_of(header));
        let mut lineage = match known {
            Some(record) => record.lineage.clone(),
            None => Lineage::new(survey.database_id().filter(|_| is_kept).unwrap_or(header.database_id())),
        };
        let checked = known.filter(|record| record.copied <= last);
        let commits = if is_kept { survey } else { &Survey::default() };
        let likeness = checked.map(|record| self.compare(record, commits)).transpose()?;
        if likeness == Some(Likeness::Other) && last > header.base() && !self.salvages() {
            return self.refuse(OTHER_DATABASE);
        }

        let is_cut_short = |record: &Record| {
            !is_kept
                || last < record.reached.max(record.copied)
                || !(survey.ends_at_mark() || survey.is_bare() && !record.in_use)
        };
        // A generation that no checkpoint here has begun: a backup, put in place of its database.
        let is_restored = known.is_none()
            && self
                .record
                .as_ref()
                .is_some_and(|record| record.describes(header) && (record.in_use || record.reached > last));
        // SQLite writes under the salts that it finds, from wherever its own recovery has ended.
        let has_foreign_commits =
            known.is_some() && self.visit.is_some() && last > header.base() && !survey.ends_at_mark();
        // After a salvage, acknowledged commits are gone for certain.
        if likeness > Some(Likeness::Same)
            || has_foreign_commits
            || survey.needs_salvage()
            || self.options.renew_database_id
        {
            lineage = Lineage::new(random_database_id(self.database.path())?);
        } else if self.options.follower || self.options.writes_nothing() {
            // It gives out no LSNs of its own.
            lineage.continue_as(last, lineage.id_of(last.plus(1)));
        } else if is_kept && survey.has_debris() || is_restored || known.is_some_and(is_cut_short) {
            lineage.branch(last);
        }

        let (copied, complete) =
            checked.map_or((header.base(), true), |record| (record.copied, record.complete));
        let fingerprint = match checked.filter(|_| likeness == Some(Likeness::Same)) {
            Some(record) => record.fingerprint.clone(),
            None => fingerprint_of_file(self.database, header.page_size, page_count)?,
        };
        let (page_size, log_id, complete) =
            (header.page_size, header.database_id(), complete || copied == header.base());
        Ok(Record {
            page_size,
            log_id,
            copied,
            complete,
            fingerprint,
            reached: last,
            in_use: true,
            lineage,
            is_shared: self.options.multi_process,
            binding: None,
        })
    }

    /// Whether an earlier history here may have had `id`, which a new one must then not take from the options.
    pub(super) fn has_used(&self, survey: &Survey, id: u32) -> bool {
        let in_log = survey.header.is_some_and(|log| log.database_id() == id && log.base() > Lsn::ZERO);
        // The record forgets identities. With neither file left, the user has started afresh on purpose.
        in_log || self.record.is_some() && self.database.size().is_ok_and(|len| len > 0)
    }

    /// Pages that the commits in `survey` write or cut may have been copied, by us or by SQLite.
    fn compare(&self, record: &Record, survey: &Survey) -> Result<Likeness> {
        let (page_size, commits) = (record.page_size, &survey.scan.commits);
        let page_count = if super::is_stand_in(self.database)? {
            0
        } else {
            self.database.size()?.div_ceil(page_size.times(1))
        };
        if commits.is_empty() && page_count != u64::from(record.fingerprint.page_count) {
            return Ok(Likeness::Other);
        }
        let is_settled = record.complete || survey.header.is_some_and(|log| log.base() == record.copied);
        let logged = &survey.scan.pages[..survey.scan.committed_frames() as usize];
        let [mut image, mut newest] = [(); 2].map(|()| vec![0; page_size.bytes()]);
        let mut likeness = Likeness::Same;
        for (page, crc) in &record.fingerprint.witnesses {
            self.database.read_padded(&mut image, page_size.times(page - 1))?;
            if crc32c(&image) == *crc || commits.iter().any(|commit| commit.page_count < *page) {
                continue;
            }
            let (Some(frame), Some(log)) = (logged.iter().rposition(|logged| logged == page), self.log)
            else {
                return Ok(Likeness::Other);
            };
            log.read_exact(&mut newest, page_size.frame_offset(frame as u64) + FRAME_HEADER_LEN as u64)?;
            if is_settled && image != newest {
                likeness = Likeness::Doubtful;
            }
        }
        Ok(likeness)
    }
}
