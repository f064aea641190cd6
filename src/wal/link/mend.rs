//! Rebuilding the `-shm` from the log, as SQLite's recovery would, and for it when our locks keep it out.

use super::At;
use super::follow::{lock_publishing, next_label, own_header};
use crate::error::{Error, Result};
use crate::format::{Checksum, CommitMark, FRAME_HEADER_LEN, FrameHeader, Header, IndexHeader};
use crate::log::Survey;
use crate::share::{Count, Hold, Share};

/// Rebuilds it if its header is still `wrong`, unless another is writing, who will then do so.
pub(super) fn mend(at: &mut At<'_>, wrong: Option<IndexHeader>) -> Result<()> {
    if at.share.index.header() != wrong {
        return Ok(());
    }
    // Only with the baton is it certain that nobody is about to overwrite what we find.
    let (had_baton, had_lock) = (at.state.baton.is_held(), at.state.baton.keeps_sqlite_out());
    if at.state.baton.try_take_at_once(at.share)?.is_err() {
        at.share.board.ring();
        return Ok(());
    }
    let rebuilt = rebuild(at, wrong);
    match (had_baton, had_lock) {
        (true, _) => {}
        (false, true) => at.state.baton.pass_on(at.share),
        (false, false) => at.state.baton.release(at.share),
    }
    rebuilt
}

fn rebuild(at: &At<'_>, wrong: Option<IndexHeader>) -> Result<()> {
    let (_publishing, board, file) = (lock_publishing(at.link)?, &at.share.board, at.shared.pages.log()?);
    let (label, seen) = (board.label()?, board.get(Count::Published));
    if at.share.index.header() != wrong {
        return Ok(());
    }
    let mut survey = Survey::read(file)?;
    let log = survey.header.unwrap_or_else(|| own_header(&label));
    if at.state.is_ours {
        survey.scan.commits.retain(|commit| commit.end <= at.state.tip.frames);
    }
    let (end, commits) = (survey.scan.commits.last().copied(), survey.scan.commits.len() as u64);
    if commits > 0 && log.page_size != label.page_size {
        return Err(Error::incompatible(file.path(), "its page size has changed while it was open"));
    }
    let is_labelled = survey.header.is_some() && log.salts == label.salts;
    let base = match is_labelled {
        true => label.base,
        // Only our own header shows that nothing has been committed and checkpointed unseen.
        false => {
            seen.plus((survey.header != Some(Header::new(label.page_size, seen, label.database_id))).into())
        }
    };
    let (last, frames) = (base.plus(commits), survey.scan.committed_frames());
    if last < seen {
        return Err(Error::CorruptFrame {
            path: file.path().to_owned(),
            offset: log.page_size.frame_offset(frames.into()),
        });
    }
    // Nothing that we publish may be lost.
    at.link.or_fail_all(|| file.sync_beside_others())?;
    let mut frame = [0; FRAME_HEADER_LEN];
    file.read_padded(&mut frame, log.page_size.frame_offset(frames.saturating_sub(1).into()))?;
    let end = end.map(|end| (end, FrameHeader::decode(&frame).checksum));
    let changes = label.changes_ahead.wrapping_add(last.get() as u32);
    let header = describe(&log, end, changes);
    if !is_labelled {
        board.set_label(&next_label(&label, &header, base, commits));
    }
    write_index(at.share, &header, &survey.scan.pages[..frames as usize], 0)?;
    board.raise(Count::Synced, last);
    Ok(())
}

/// The header for `log`, up to the commit `end` with its checksum.
pub(super) fn describe(log: &Header, end: Option<(CommitMark, Checksum)>, changes: u32) -> IndexHeader {
    let mut header = IndexHeader::new(log, changes);
    if let Some((commit, checksum)) = end {
        (header.frames, header.page_count, header.checksum) = (commit.end, commit.page_count, checksum);
    }
    header
}

/// Writes all of the `-shm`, for frames with these `pages` of which so many are `copied`.
pub(super) fn write_index(share: &Share, header: &IndexHeader, pages: &[u32], copied: u32) -> Result<()> {
    share.index.rewrite(pages)?;
    share.index.set_copied(copied);
    share.index.set_attempted(header.frames);
    Hold::mend_marks(share, header.frames)?;
    share.index.publish(header, false)
}
