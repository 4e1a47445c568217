//! A block device, or a file that stands for one, as the place for one file, which is written where
//! it will stay.
//!
//! A device has no room for a spool, and needs none: each repair symbol is parked in the
//! place of a source symbol that is missing. Nothing records how far a download has come, so one
//! that is interrupted starts again.

mod disk;
mod gpt;
mod image;
mod sink;

pub(crate) use disk::Disk;
pub(crate) use sink::{DeviceSink, Written};
