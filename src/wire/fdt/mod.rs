//! The file delivery table (RFC 6726 §3.4.2), with the attributes that we add to it.

mod parse;
mod write;

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Attributes, Encoding, Name, PartIndex, Title, Toi};
use crate::base::digest::{Digest, Md5, Tag};
use crate::base::time::Wall;
use crate::fec::{self, Oti, Scheme};

pub(crate) use parse::{ParseError, parse};
pub(crate) use write::{CLOSING_TAG, Dialect, element, instance};

/// The namespace of our own attributes.
const OURS: &str = "urn:rqcast:fdt:1";

/// The most bytes in an instance, before and after decompression.
pub(crate) const MAX_LENGTH: usize = 4 << 20;

/// One FDT instance.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Fdt {
    /// NTP seconds, if the sender wrote a number.
    pub(crate) expires: Option<u64>,
    /// No later instance will add a file.
    pub(crate) complete: bool,
    pub(crate) offer: Option<Offer>,
    pub(crate) entries: Vec<Result<FileEntry, Refused>>,
}

impl Fdt {
    /// The seconds that it stays valid from the sender's time `ntp`, negative if it has expired.
    /// Nothing if that cannot be told.
    pub(crate) fn lifetime(&self, ntp: u64) -> Option<i32> {
        // In the nearest era, Unix seconds that were written for NTP seconds are 66 years off.
        const THIRTY_YEARS: u32 = 30 * 365 * 86_400;
        let seconds = (self.expires? as u32).wrapping_sub((ntp >> 32) as u32) as i32;
        (seconds.unsigned_abs() < THIRTY_YEARS).then_some(seconds)
    }
}

/// Which objects are in the air. One of a session's instances has this.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Offer {
    /// Grows with each change.
    pub(crate) revision: u64,
    /// In order, without overlap.
    pub(crate) tois: Vec<RangeInclusive<u32>>,
    /// The lowest TOI that has never been used.
    pub(crate) next: u32,
    /// The sender has nothing more to add for now.
    pub(crate) whole: bool,
    /// How many files the sender was asked to send and has had to leave out.
    pub(crate) omitted: u64,
    /// The sender wants reports, spread over this time.
    pub(crate) reports: Option<Duration>,
}

impl Offer {
    pub(crate) fn contains(&self, toi: Toi) -> bool {
        let index = self.tois.partition_point(|range| u128::from(*range.end()) < toi.0);
        self.tois.get(index).is_some_and(|range| u128::from(*range.start()) <= toi.0)
    }

    pub(crate) fn has_withdrawn(&self, toi: Toi) -> bool {
        toi.0 < self.next.into() && !self.contains(toi)
    }

    pub(crate) fn len(&self) -> u64 {
        self.tois.iter().map(|range| u64::from(range.end() - range.start()) + 1).sum()
    }
}

/// One object: a file, or a part of one.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct FileEntry {
    pub(crate) toi: Toi,
    pub(crate) file: FileInfo,
    pub(crate) part: Option<Part>,
    pub(crate) coding: Coding,
}

/// A `File` element that we cannot use.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) toi: Option<Toi>,
    /// The name and the reason are printable.
    pub(crate) name: String,
    pub(crate) reason: String,
}

/// A whole file, as far as it is known.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct FileInfo {
    pub(crate) name: Name,
    /// Its bytes as they travel.
    pub(crate) size: Option<u64>,
    pub(crate) encoding: Encoding,
    /// Its bytes once the encoding is removed.
    pub(crate) decoded_size: Option<u64>,
    pub(crate) sha256: Option<Digest>,
    /// The object's own, which for a part is not the file's.
    pub(crate) md5: Option<Md5>,
    pub(crate) attributes: Attributes,
    /// Present if rqcast sent it, and then there is no delivery without a SHA-256.
    pub(crate) marks: Option<Marks>,
    /// For a bundle, the top directory that all of its members are in. It is only ever shown.
    pub(crate) tree: Option<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Marks {
    /// The same in every run that sends the same content in the same symbols.
    pub(crate) tag: Tag,
    /// When the sender began to offer this version.
    pub(crate) offered: Wall,
    pub(crate) is_bundle: bool,
}

impl FileInfo {
    pub(crate) fn new(name: Name) -> Self {
        Self {
            name,
            size: None,
            encoding: Encoding::Identity,
            decoded_size: None,
            sha256: None,
            md5: None,
            attributes: Attributes::default(),
            marks: None,
            tree: None,
        }
    }

    /// The first component of its name or of its tree's, which all of a tree's objects share.
    pub(crate) fn top(&self) -> &[u8] {
        let name = if self.is_bundle() { self.tree.as_ref() } else { Some(&self.name) };
        name.and_then(|name| name.as_bytes().split(|&byte| byte == b'/').next()).unwrap_or_default()
    }

    pub(crate) fn title(&self) -> Title {
        if self.is_bundle() {
            Title::bundle(self.name.clone(), self.tree.clone())
        } else {
            Title::file(self.name.clone())
        }
    }

    pub(crate) fn is_bundle(&self) -> bool {
        self.marks.is_some_and(|marks| marks.is_bundle)
    }

    pub(crate) fn has_digest(&self) -> bool {
        self.sha256.is_some() || self.md5.is_some()
    }

    /// Whether a digest will decide, so that symbols from any session can be joined.
    pub(crate) fn is_verifiable(&self) -> bool {
        self.marks.is_some() || self.has_digest()
    }

    pub(crate) fn awaits_digest(&self) -> bool {
        self.marks.is_some() && self.sha256.is_none()
    }
}

/// An object's place in its file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) index: PartIndex,
    pub(crate) offset: u64,
}

/// What an FDT says of an object's coding. Any of it may be left to EXT_FTI.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) encoding_id: Option<u8>,
    pub(crate) length: Option<u64>,
    symbol_size: Option<u16>,
    block_length: Option<u32>,
    /// Z, N and Al, as Raptor and RaptorQ encode them.
    specific: Option<[u8; 4]>,
}

impl Coding {
    pub(crate) fn of(oti: &Oti) -> Self {
        let has_specific = matches!(oti.scheme(), Scheme::RaptorQ | Scheme::Raptor);
        Self {
            encoding_id: Some(oti.scheme().encoding_id()),
            length: Some(oti.transfer_length()),
            symbol_size: Some(oti.symbol_size() as u16),
            block_length: Some(oti.block(0).map_or(1, |block| block.symbols)),
            specific: oti.to_bytes().last_chunk().copied().filter(|_| has_specific),
        }
    }

    /// Both descriptions together (RFC 6726 §3.3), or nothing if they contradict each other.
    pub(crate) fn merged(self, other: Self) -> Option<Self> {
        let fill = |first: Self, second: Self| Self {
            encoding_id: first.encoding_id.or(second.encoding_id),
            length: first.length.or(second.length),
            symbol_size: first.symbol_size.or(second.symbol_size),
            block_length: first.block_length.or(second.block_length),
            specific: first.specific.or(second.specific),
        };
        let merged = fill(self, other);
        (merged == fill(other, self)).then_some(merged)
    }

    pub(crate) fn symbol_size(&self) -> Option<usize> {
        self.symbol_size.map(usize::from)
    }

    /// The OTI, if there is enough here to make it.
    pub(crate) fn oti(&self, scheme: Scheme) -> Option<Result<Oti, fec::Error>> {
        let (length, size) = (self.length?, self.symbol_size?);
        let pair = |high, low| u16::from_be_bytes([high, low]);
        Some(match (scheme, self.specific) {
            (Scheme::RaptorQ, Some([z, n1, n0, al])) => {
                Oti::new(scheme, length, size, z.into(), pair(n1, n0), al)
            }
            (Scheme::Raptor, Some([z1, z0, n, al])) => {
                Oti::new(scheme, length, size, pair(z1, z0).into(), n.into(), al)
            }
            (Scheme::RaptorQ | Scheme::Raptor, None) => return None,
            _ => Oti::with_block_length(scheme, length, size, self.block_length?),
        })
    }
}

#[cfg(test)]
mod tests;
