//! The arguments. Their doc comments are the text of `--help`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Parser, Subcommand, ValueEnum};
use serde::Serialize;
use walfold::GatherPolicy;

use crate::values;

/// A group-commit write-ahead log on real SQLite WAL files
#[derive(Debug, Parser)]
#[command(
    name = "walfold",
    version,
    after_help = "\
Examples:
  walfold bench                 what group commit gains on this disk
  walfold inspect app.db        what app.db-wal holds
  walfold checkpoint app.db     fold app.db-wal into app.db

Exit status: 0 good, 1 damage or loss found, 2 error."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    /// Print only JSON on standard output, errors included
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Measure group commit on a disk, beside one sync a commit
    #[command(after_help = "\
Each commit is one 4 KiB page. Every run gets a new database in a scratch
folder, which is reopened, verified and removed.

Examples:
  walfold bench
  walfold bench /mnt/data --threads 16 --seconds 5 --profile")]
    Bench(Bench),

    /// Report what a log holds, and change nothing
    #[command(after_help = "\
Exits with 1 if commits are stranded behind damage. The end of a log that one
process has to itself is moving, and may look damaged.")]
    Inspect(Inspect),

    /// Recover a database and fold its log into it
    #[command(after_help = "\
Exits with 1 if commits were lost, or if the log is damaged and --salvage was
not given. Stranded bytes are saved beside the log before they are cut.")]
    Checkpoint(Checkpoint),

    /// Copy a database, also while other processes write to it
    #[command(after_help = "\
Writes COPY, and a 32-byte COPY-wal with its position. COPY is whole without
that. Neither may exist yet.")]
    Backup(Backup),

    /// Ship a database's commits to object storage, beside its application
    #[command(after_help = "\
Runs until it is stopped. On Ctrl-C or SIGTERM it first uploads what is
committed. URLs are file:///folder, s3://bucket/prefix, gs:// and az://, with
credentials in the provider's usual environment variables.

Example:
  walfold archive app.db s3://backups/app")]
    Archive(Archive),

    /// Write a new database from an archive
    #[command(after_help = "\
It never overwrites a database. Exits with 1 if the archive is damaged.

Examples:
  walfold restore s3://backups/app app.db
  walfold restore s3://backups/app before.db --time '10m ago'
  walfold restore s3://backups/app standby.db --follow")]
    Restore(Restore),

    /// Prove that an archive restores, and list its points
    #[command(after_help = "Reads all of it. Exits with 1 if it is damaged.")]
    Verify(Verify),

    /// Commit until stopped or killed, then verify that nothing was lost
    #[command(
        override_usage = "walfold stress <DB> --threads <N> --seconds <S> [OPTIONS]\n       \
                          walfold stress <DB> --verify <ACKS> [--json]",
        after_help = "\
Writer w, from 0, commits pages 2w+2 and 2w+3 filled with its counter, and
prints `w counter` once the commit is acknowledged. A later run resumes from
the stored counters.

Example:
  walfold stress test.db --threads 8 --seconds 60 >> acks    # kill it any time
  walfold stress test.db --verify acks"
    )]
    Stress(Stress),
}

#[derive(Debug, Args)]
pub struct Bench {
    /// A folder on the disk to measure
    #[arg(default_value = ".")]
    pub dir: PathBuf,

    /// The numbers of writers to try
    #[arg(long, value_name = "N,...", default_value = "1,4,16,64", value_delimiter = ',')]
    #[arg(value_parser = values::threads, allow_negative_numbers = true)]
    pub threads: Vec<u32>,

    /// The length of each run, such as 0.5
    #[arg(long, value_name = "S", default_value = "2")]
    #[arg(value_parser = values::seconds, allow_negative_numbers = true)]
    pub seconds: Duration,

    /// When a group starts to flush
    #[arg(long, value_name = "POLICY", default_value = "adaptive", ignore_case = true)]
    pub gather: Gather,

    /// Also draw the phases of a commit, group sizes and wake reasons
    #[arg(long)]
    pub profile: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Gather {
    /// For each commit alone: the baseline
    Off,
    /// As soon as the disk is free
    Immediate,
    /// After a fixed delay, if enough writers are active
    Window,
    /// When the expected writers have arrived
    Adaptive,
}

impl From<Gather> for GatherPolicy {
    fn from(gather: Gather) -> GatherPolicy {
        match gather {
            Gather::Off => GatherPolicy::Off,
            Gather::Immediate => GatherPolicy::Immediate,
            Gather::Window => GatherPolicy::Window,
            Gather::Adaptive => GatherPolicy::Adaptive,
        }
    }
}

#[derive(Debug, Args)]
pub struct Inspect {
    /// A log, or its database
    pub path: PathBuf,

    /// Also list the frames
    #[arg(long)]
    pub frames: bool,
}

#[derive(Debug, Args)]
pub struct Checkpoint {
    /// The database; its log is DB-wal
    pub db: PathBuf,

    /// Keep what lies before damage, and give up the commits behind it
    #[arg(long)]
    pub salvage: bool,
}

#[derive(Debug, Args)]
pub struct Backup {
    /// The database
    pub db: PathBuf,

    /// The file to write
    pub copy: PathBuf,
}

#[derive(Debug, Args)]
pub struct Archive {
    /// The database
    pub db: PathBuf,

    /// Where its archive is, or is to be
    pub url: String,

    /// Catch up, and exit
    #[arg(long)]
    pub once: bool,

    /// How long a commit may wait for others to share its upload [default: 1s]
    #[arg(long, value_name = "S", value_parser = values::time_span, allow_negative_numbers = true)]
    pub interval: Option<Duration>,

    /// How far back every commit stays restorable [default: 24h]
    #[arg(long, value_name = "S", value_parser = values::time_span, allow_negative_numbers = true)]
    pub retention: Option<Duration>,

    /// Begin a new history, if the archive's newest state is not in DB's past
    #[arg(long)]
    pub take_over: bool,
}

#[derive(Debug, Args)]
pub struct Restore {
    /// The archive
    pub url: String,

    /// The database to write
    pub db: PathBuf,

    /// Restore exactly this commit, and not the newest
    #[arg(long, value_name = "N", group = "point", allow_negative_numbers = true)]
    pub lsn: Option<u64>,

    /// Restore the state at a time: RFC 3339, or such as '10m ago'
    #[arg(long, value_name = "T", group = "point", value_parser = values::moment)]
    pub time: Option<SystemTime>,

    /// Keep DB current and readable until stopped, which promotes it
    #[arg(long, group = "point")]
    pub follow: bool,
}

#[derive(Debug, Args)]
pub struct Verify {
    /// The archive
    pub url: String,
}

#[derive(Debug, Args)]
pub struct Stress {
    /// A new database, or one that `stress` made
    pub db: PathBuf,

    /// The number of writers
    #[arg(long, value_name = "N", required_unless_present = "verify")]
    #[arg(value_parser = values::threads, allow_negative_numbers = true)]
    pub threads: Option<u32>,

    /// How long to write, such as 0.5 or 10m
    #[arg(long, value_name = "S", required_unless_present = "verify")]
    #[arg(value_parser = values::seconds, allow_negative_numbers = true)]
    pub seconds: Option<Duration>,

    /// The log size that starts a checkpoint [default: 64MiB]
    #[arg(long, value_name = "B", value_parser = values::bytes, allow_negative_numbers = true)]
    pub checkpoint_bytes: Option<u64>,

    /// Check the database against the printed lines (- for stdin)
    #[arg(long, value_name = "ACKS", conflicts_with_all = ["threads", "seconds", "checkpoint_bytes"])]
    pub verify: Option<PathBuf>,
}
