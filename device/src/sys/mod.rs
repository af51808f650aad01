//! All the unsafe code of the crate, behind interfaces that safe code cannot misuse.
#![allow(unsafe_code)]

mod guarded_copy;
mod guest;
mod mapping;
pub(crate) mod os;
pub(crate) mod segment;
mod sigbus;
mod truncation;
mod uring;

pub(crate) use guest::{Area, Buffers, Memory};
pub(crate) use mapping::{CHUNK, Mapping, PAGE, split_folio};
pub(crate) use segment::Segment;
pub(crate) use uring::{Operation, Uring};
