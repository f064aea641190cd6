//! Suites that set walfold against itself: other options, other shapes of work.

use std::time::Duration;

use anyhow::Result;
use walfold::storage::OsStorage;
use walfold::{Durability, GatherPolicy, GroupCommitConfig, Options, Wal};

use crate::drive::{Round, Sample, drive};
use crate::pages::{PAGE, PAGES, image};
use crate::report::{System, compare, system};
use crate::slow::Slow;
use crate::subject::Subject;
use crate::{Args, logs};

const POLICIES: [GatherPolicy; 3] = [GatherPolicy::Immediate, GatherPolicy::Adaptive, GatherPolicy::Window];

fn with(config: GroupCommitConfig) -> Options {
    Options::default().group_commit(config)
}

fn plain<'a>(name: impl Into<String>, options: Options) -> System<'a> {
    system(name, move |round| Subject::with(options.clone()).run(round))
}

pub fn timing(args: &Args) -> Result<()> {
    let timed = |on: bool| {
        move |round: Round<'_>| {
            walfold::set_commit_phase_timing_enabled(on);
            Subject::standard().run(round)
        }
    };
    compare(args, "timing", &[1, 16, 256], &[system("off", timed(false)), system("on", timed(true))])
}

pub fn shapes(args: &Args) -> Result<()> {
    fn cold(round: Round<'_>) -> Round<'_> {
        Round { warm_up: Duration::ZERO, measured: Duration::from_secs(1), is_fresh: true, ..round }
    }
    let systems = [
        plain("standard", Options::default()),
        plain("no checkpoints", Options::default().checkpoint_bytes(None)),
        system("first second", |round| Subject::standard().run(cold(round))),
        system("okaywal's first second", |round| logs::okaywal(cold(round))),
        system("1 GiB database", |round| Subject { pages: 1 << 18, ..Subject::standard() }.run(round)),
        system("16 pages a commit", |round| {
            Subject { pages_per_commit: 16, ..Subject::standard() }.run(round)
        }),
    ];
    compare(args, "shapes", &[1, 16, 64], &systems)
}

pub fn large(args: &Args) -> Result<()> {
    let subject = Subject { pages: (5_000_000_000 / PAGE) as u32, ..Subject::standard() };
    let run = |round: Round<'_>| {
        subject.run(Round { measured: round.measured.max(Duration::from_secs(20)), ..round })
    };
    compare(args, "large", &[16], &[system("walfold", run)])
}

pub fn convoy(args: &Args) -> Result<()> {
    let interrupted = |round: Round<'_>| {
        let interrupt = |wal: &Wal| {
            std::thread::sleep(round.warm_up / 2);
            let exclusive = wal.begin_exclusive()?;
            std::thread::sleep(Duration::from_millis(20));
            Ok(exclusive.rollback()?)
        };
        Ok(Subject::standard().run_beside(round, interrupt)?.0)
    };
    let systems = [plain("undisturbed", Options::default()), system("after an exclusive one", interrupted)];
    compare(args, "convoy", &[16, 64, 256], &systems)
}

pub fn think(args: &Args) -> Result<()> {
    for micros in [50, 200, 1000] {
        let think = Duration::from_micros(micros);
        let systems = POLICIES.map(|policy| {
            let subject = Subject::with(with(GroupCommitConfig::default().policy(policy)));
            system(format!("{policy:?}"), move |round| subject.run(Round { think, ..round }))
        });
        compare(args, &format!("think-{micros}us"), &[4, 16, 64], &systems)?;
    }
    Ok(())
}

pub fn slow_sync(args: &Args) -> Result<()> {
    let slow = |policy| {
        plain(
            format!("{policy:?}"),
            with(GroupCommitConfig::default().policy(policy)).storage(Slow(OsStorage::new())),
        )
    };
    compare(args, "slow-sync", &[1, 4, 16, 64, 256], &POLICIES.map(slow))
}

pub fn reads(args: &Args) -> Result<()> {
    fn read(round: Round<'_>, wal: &Wal) -> Result<Sample> {
        drive(round, &mut [(fastrand::Rng::with_seed(0), [0; PAGE])], |(rng, page)| {
            let snapshot = wal.snapshot();
            if snapshot.page_count() > 0 {
                snapshot.read_page(rng.u32(1..=snapshot.page_count()), page)?;
            }
            Ok(())
        })
    }
    let both = |round: Round<'_>| Subject::standard().run_beside(round, |wal| read(round, wal));
    let systems = [
        system("reads alone", |round| {
            let wal = Wal::open(round.dir.join("bench.db"), Options::default())?;
            let mut tx = wal.begin()?;
            (1..=PAGES).try_for_each(|page| tx.write_page(page, image(page)))?;
            wal.commit(tx.seal()?)?;
            read(round, &wal)
        }),
        system("reads during commits", |round| Ok(both(round)?.1)),
        plain("commits alone", Options::default()),
        system("commits during reads", |round| Ok(both(round)?.0)),
    ];
    compare(args, "reads", &[1, 16], &systems)
}

pub fn sweep(args: &Args) -> Result<()> {
    let mut systems = vec![
        plain("default", Options::default()),
        plain("low_latency", Options::low_latency()),
        plain("throughput", Options::throughput()),
    ];
    for (micros, frames) in [(0, 64), (100, 64), (1000, 16), (1000, 256), (5000, 16), (5000, 256)] {
        let config = GroupCommitConfig::default()
            .max_group_delay(Duration::from_micros(micros))
            .max_group_size(frames);
        systems.push(plain(format!("{micros}us-{frames}"), with(config)));
    }
    for mib in [16, 256] {
        systems.push(plain(format!("log-{mib}MiB"), Options::default().checkpoint_bytes(mib << 20)));
    }
    compare(args, "sweep", &[4, 16, 64, 256], &systems)
}

pub fn bulk(args: &Args) -> Result<()> {
    let load = |name: String, options: Options| {
        let subject = Subject { pages_per_commit: 16, ..Subject::with(options) };
        system(name, move |round| subject.run(round))
    };
    let mut systems = vec![
        load("default".to_owned(), Options::default()),
        load("bulk_load".to_owned(), Options::bulk_load()),
    ];
    for millis in [1, 10, 100] {
        for mib in [64, 256] {
            let config = GroupCommitConfig::default()
                .default_durability(Durability::Deferred)
                .deferred_interval(Duration::from_millis(millis));
            systems.push(load(format!("{millis}ms-log-{mib}MiB"), with(config).checkpoint_bytes(mib << 20)));
        }
    }
    compare(args, "bulk", &[1], &systems)
}
