//! `walfold stress`: commits that can be killed at any moment, and checked afterwards.

mod acks;
mod layout;
mod verify;
mod write;

pub use layout::MARK;

use crate::args::Stress;
use crate::failure::{Failure, Result, Status};
use crate::output::Format;

pub fn run(args: &Stress, format: Format) -> Result<Status> {
    match (&args.verify, args.threads, args.seconds) {
        (Some(acks), ..) => format.show(&verify::run(&args.db, acks)?),
        (None, Some(threads), Some(length)) => {
            write::run(&args.db, threads, length, args.checkpoint_bytes, format).map(|()| Status::Good)
        }
        _ => Err(Failure::error("give --threads and --seconds, or --verify")),
    }
}
