//! The archive's objects: bytes in, values out, no I/O. `docs/archive-format.md` has the layout.

mod entry;
mod name;
mod object;
mod records;

pub(super) use entry::{Entry, Link, Point, Span, clock};
pub(super) use name::{Name, PACK_SLOTS};
pub(super) use object::{Body, MAX_BODY_BYTES, MAX_OBJECT_BYTES, Object};
pub(super) use records::{Record, Records, is_zeros, page_hash, read_records};
