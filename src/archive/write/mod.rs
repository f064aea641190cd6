//! Writing an archive. Three threads share a [`State`](shared::State), and none of them is a committer's.
//!
//! | file | its job |
//! |---|---|
//! | `handle` | [`Archive`]: starting, waiting, stopping |
//! | `admit`, `resume` | whether this database may go on in this archive, and from where |
//! | `reader` | the thread that turns commits into bodies. It keeps the log waiting only briefly |
//! | `scribe` | appending entries, and the thread that does so for the reader |
//! | `janitor`, `chores` | the thread that uploads snapshots, and packs and deletes |

mod admit;
mod chores;
mod handle;
mod janitor;
mod reader;
mod resume;
mod scribe;
mod shared;

pub use handle::Archive;
