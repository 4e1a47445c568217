//! The file delivery table (RFC 6726 §3.4.2), with the attributes that we add to it.

mod clock_step;
mod coding;
mod element;
mod file_entry;
mod index_offer;
mod instance;
mod parse;
mod write;

pub(crate) use clock_step::ClockStep;
pub(crate) use coding::{Coding, member_oti};
pub(crate) use element::ParseError;
pub(crate) use file_entry::{
    FileEntry, FileInfo, Kind, Listing, MAX_COMPRESSED_PART_BYTES, MAX_PARTS, MAX_PLAIN_PART_BYTES,
    MAX_SEGMENT_BYTES, Origin, Part, Recording, Refused, Segment,
};
pub(crate) use index_offer::{FIRST_INDEX_TOI, IndexInfo, IndexOffer};
pub(crate) use instance::{Fdt, MAX_LENGTH, OfferInfo};
pub(crate) use parse::parse;
pub(crate) use write::{CLOSING_TAG, Dialect, element, instance, record_element};

#[cfg(test)]
mod tests;
