//! How a transaction gets in: staging, the writer's turn, conflicts, room, and the flush.

mod admit;
#[cfg(feature = "vfs")]
mod ahead;
mod appender;
mod commit;
mod conflict;
#[cfg(feature = "vfs")]
#[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
mod merged;
mod sink;
mod transaction;
mod turn;

pub(super) use admit::{check_limits, find_room};
pub(super) use appender::{Appender, Paused};
pub use transaction::Transaction;
#[cfg(all(test, walfold_loom))]
pub(super) use turn::Order;
pub(super) use turn::Turns;
