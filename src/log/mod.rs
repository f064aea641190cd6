//! The log file: recover it, append a group, sync, reset.

mod empty;
mod handover;
mod inspect;
mod options;
mod read;
mod recover;
mod report;
mod space;
mod survey;
mod underlay;
mod unsynced;
mod wal_file;
mod write;

pub use empty::write_empty_log;
pub(crate) use handover::{
    changed_ground, end_of, note_synced, seal_end, take_over, write_again, write_behind_others,
};
pub use inspect::{FrameState, InspectedFrame, inspect, inspect_frames};
pub(crate) use options::random_database_id;
pub use options::{RecoveryMode, WalFileOptions};
pub(crate) use read::read_verified;
pub(crate) use recover::secure;
pub use report::RecoveryReport;
pub(crate) use space::{Shortfall, SizeLimits, Space};
pub(crate) use survey::Survey;
pub use wal_file::{FramePosition, RecoveredFrame, WalFile};
pub(crate) use write::fits_group;
pub use write::write_consolidated_frames;
