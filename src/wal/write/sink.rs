//! What the coordinator asks of a [`Wal`](crate::Wal).

use crate::batch::Commit;
use crate::commit::{Room, Sink};
use crate::error::Result;
use crate::format::FRAME_HEADER_LEN;
use crate::log::Shortfall;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::wal::checkpoint::Verdict;
use crate::wal::link::{self, Link};
use crate::wal::shared::Parts;

impl Sink for Parts {
    fn flush(&self, group: &[Commit], last: Lsn, acknowledge: &dyn Fn()) -> Result<()> {
        if let Some(link) = self.link() {
            return link::flush(link, &*link.shared()?, last, acknowledge)
                .inspect(|()| self.watch.readers_moved(self));
        }
        let mut log = self.appender.flush(group, last)?;
        log.guarded(|log| self.appender.mark_database(self.pages.database(), log.header.page_size))?;
        let watch = Stopwatch::start_detailed();
        if self.pages.make_durable(last, acknowledge) {
            log.rest();
        }
        drop(log);
        // A tail in a checkpoint's way may just have fallen past its bound.
        self.watch.readers_moved(self);
        self.metrics.record_since(watch, Phase::Publish);
        Ok(())
    }

    fn room(&self, ahead: u64, bytes: u64) -> Room {
        self.pages.inspect(|versions| match self.schedule.foresee(&versions.index, ahead, bytes) {
            Ok(Verdict::Wait) => Room::Later,
            Ok(Verdict::Enter { may_grow })
                if self.appender.space().is_ok_and(|space| space.lacks(ahead + bytes)) =>
            {
                if may_grow {
                    Room::Unreserved
                } else {
                    Room::Later
                }
            }
            Ok(Verdict::Enter { .. }) | Err(_) => Room::Free,
        })
    }

    /// On a full disk the room may be in the log itself, once a checkpoint has emptied that.
    fn reserve(&self, shortfall: Shortfall) -> Result<()> {
        let space = self.appender.space()?;
        let frames = shortfall.len() / (self.pages.page_size() + FRAME_HEADER_LEN) as u64;
        match self.link().map_or(Ok(()), |link| link.reserve(frames)).and_then(|()| space.reserve(shortfall))
        {
            Err(error) if error.is_disk_full() => self.pages.inspect(|versions| {
                let has_frames = !versions.index.pages().is_empty();
                let asks_again =
                    space.is_outdated(shortfall) || has_frames && self.schedule.disk_is_full(space.len())?;
                if asks_again { Ok(()) } else { Err(error) }
            }),
            reserved => reserved,
        }
    }

    /// A shared log is written under the baton, by its flusher.
    fn write_early(&self, last: Lsn) -> Result<()> {
        if self.link.get().is_some() {
            return Ok(());
        }
        self.appender.write_early(|written| {
            self.pages.inspect(|versions| {
                versions.own_after(written).take(last.since(written) as usize).cloned().collect()
            })
        })
    }

    fn writers_in_line(&self) -> usize {
        self.turns.waiting()
    }

    fn stopped(&self) {
        self.turns.close();
        self.watch.close();
        self.link().into_iter().for_each(Link::stopped);
    }
}
