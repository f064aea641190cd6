//! What a log's frames amount to.
//!
//! Each frame is checked against the checksum *stored* in the frame before it. For the valid prefix
//! that is SQLite's own rule. It also lets ranges be checked in parallel, and finds valid frames
//! behind a damaged one.

use super::{ByteOrder, Checksum, FRAME_HEADER_LEN, FrameHeader, GroupMark, Header, PageSize, is_regular};

/// One frame, judged alone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FrameCheck {
    pub(crate) header: FrameHeader,
    /// It carries this generation's salts.
    pub(crate) salted: bool,
    /// It continues the checksum of the frame before it.
    pub(crate) chained: bool,
    /// It is no frame, but a group mark of this generation, which may be damaged.
    pub(crate) is_mark: bool,
    /// It is of this generation, and its page [is regular](is_regular).
    pub(crate) regular: bool,
}

impl FrameCheck {
    pub(crate) fn is_valid(&self) -> bool {
        self.salted && self.chained
    }
}

/// Checks the whole frames in `bytes`. `before` is the frame in front, if they are not the first.
pub(crate) fn check_frames<'a>(
    log: &'a Header,
    before: Option<FrameHeader>,
    bytes: &'a [u8],
) -> impl Iterator<Item = FrameCheck> + 'a {
    let frames = bytes.chunks_exact(log.page_size.frame_len());
    check_chain(log, before, bytes).zip(frames).map(|(check, frame)| FrameCheck {
        regular: check.salted && is_regular(&frame[FRAME_HEADER_LEN..]),
        ..check
    })
}

/// As [`check_frames`], but it calls none regular.
pub(crate) fn check_chain<'a>(
    log: &'a Header,
    before: Option<FrameHeader>,
    bytes: &'a [u8],
) -> impl Iterator<Item = FrameCheck> + 'a {
    let mut seed = before.map_or_else(|| log.checksum(), |frame| frame.checksum);
    let mut after_salted = before.is_none_or(|frame| frame.salts == log.salts);
    bytes.chunks_exact(log.page_size.frame_len()).map(move |frame| {
        let header = FrameHeader::decode(frame);
        let is_mark = GroupMark::starts(frame, log);
        let salted = header.salts == log.salts && !is_mark;
        // Zeros and older generations are not worth summing.
        let chained = (salted || after_salted)
            && header.follows(log.order, log.page_size, seed, &frame[FRAME_HEADER_LEN..]);
        (seed, after_salted) = (header.checksum, salted);
        FrameCheck { header, salted, chained, is_mark, regular: false }
    })
}

/// For a log whose header is lost: the first frame in `bytes` that follows from `seeds` (if it is
/// the very first) or from its neighbour, as a header that would accept it.
pub(crate) fn find_valid_frame(page_size: PageSize, seeds: &[Checksum], bytes: &[u8]) -> Option<Header> {
    let mut before: Option<FrameHeader> = None;
    for frame in bytes.chunks_exact(page_size.frame_len()) {
        let header = FrameHeader::decode(frame);
        let seeds = match &before {
            None => seeds,
            Some(before) if before.salts == header.salts => std::slice::from_ref(&before.checksum),
            Some(_) => &[],
        };
        for order in [ByteOrder::Little, ByteOrder::Big] {
            if seeds.iter().any(|seed| header.follows(order, page_size, *seed, &frame[FRAME_HEADER_LEN..])) {
                let mut guess = Header::new(page_size, Default::default(), 0);
                (guess.order, guess.salts) = (order, header.salts);
                return Some(guess);
            }
        }
        before = Some(header);
    }
    None
}

/// Where a transaction ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CommitMark {
    /// Frames in the generation up to and including this transaction's.
    pub(crate) end: u32,
    pub(crate) page_count: u32,
}

/// The running result of a scan. Feed it every frame of the file, in order.
#[derive(Debug, Default)]
pub(crate) struct Scan {
    /// The page number of each frame in the valid prefix.
    pub(crate) pages: Vec<u32>,
    pub(crate) commits: Vec<CommitMark>,
    /// The checksum of the last commit, from which appending resumes.
    pub(crate) checksum: Option<Checksum>,
    /// Valid commit frames behind the damage, other than the damaged transaction's own.
    pub(crate) stranded_commits: u64,
    /// Frames up to and including the last stranded commit.
    pub(crate) stranded_end: u64,
    /// Frames up to and including the last one with this generation's salts.
    pub(crate) salted_end: u64,
    /// Frames up to and including the last such one with a regular page.
    pub(crate) regular_end: u64,
    /// Where the last group mark lies.
    pub(crate) mark_at: Option<u64>,
    /// The first invalid frame is wrong in its salts alone.
    pub(crate) lost_salts: bool,
    seen: u64,
    damaged: bool,
    damaged_transaction_ended: bool,
}

impl Scan {
    /// A scan for which the header is the damage, so that every commit is stranded.
    pub(crate) fn behind_damaged_header() -> Scan {
        Scan { damaged: true, damaged_transaction_ended: true, ..Scan::default() }
    }

    pub(crate) fn push(&mut self, page_size: PageSize, frame: FrameCheck) {
        let offset = page_size.frame_offset(self.seen);
        if frame.is_mark {
            self.mark_at = Some(self.seen);
        }
        self.seen += 1;
        if frame.regular {
            self.regular_end = self.seen;
        }
        if frame.salted {
            self.salted_end = self.seen;
        }
        let is_commit = frame.header.commit != 0;
        if !self.damaged && frame.is_valid() {
            push_sparingly(&mut self.pages, frame.header.page);
            if is_commit {
                let mark = CommitMark { end: self.seen as u32, page_count: frame.header.commit };
                push_sparingly(&mut self.commits, mark);
                self.checksum = Some(frame.header.checksum);
            }
            return;
        }
        let is_first_damage = !std::mem::replace(&mut self.damaged, true);
        self.lost_salts |= is_first_damage && frame.chained;
        if !is_commit {
            return;
        }
        if frame.is_valid() && self.damaged_transaction_ended {
            self.stranded_commits += 1;
            self.stranded_end = self.seen;
        }
        // Where a sector ends between the commit mark and the salts, a torn write can pair an older
        // generation's mark with our salts, and one torn transaction would pass for two.
        let mark_may_be_stale = (offset + 8).is_multiple_of(512);
        // Without our salts, only the true chain vouches for a frame: an older generation's follows
        // just as well from an older checksum that a torn header has kept.
        let is_summed = frame.chained && (frame.salted || is_first_damage);
        self.damaged_transaction_ended |= is_summed || (frame.salted && !mark_may_be_stale);
    }

    /// Gives up the commits after frame `end`, whose checksum is `checksum`: one of them is torn.
    pub(crate) fn take_back(&mut self, end: u32, checksum: Checksum) {
        let kept = self.commits.partition_point(|commit| commit.end <= end);
        self.stranded_commits += (self.commits.len() - kept).saturating_sub(1) as u64;
        self.stranded_end = self.stranded_end.max(self.committed_frames().into());
        self.commits.truncate(kept);
        self.pages.truncate(end as usize);
        self.checksum = Some(checksum);
    }

    pub(crate) fn committed_frames(&self) -> u32 {
        self.commits.last().map_or(0, |commit| commit.end)
    }
}

/// Grows by an eighth, where `Vec` would double: these lists are most of recovery's heap.
pub(crate) fn push_sparingly<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 8 + 64);
    }
    list.push(item);
}
