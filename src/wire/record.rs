//! A hot folder's *record*, which numbers the files that have been sent from it.
//!
//! The offer has the record's [`Mark`]. The [`Entry`] of each number follows once the sender is
//! done with its file.

use std::fmt;

use crate::base::digest::{Digest, Tag};
use crate::base::fields::{Fields, read_string, write_string};
use crate::base::time::Wall;
use crate::wire::Name;

const IS_REPLACED: u8 = 1;
const HAS_DIGEST: u8 = 2;

/// No sender counts this far, and a higher number would leave no room to count on.
const MAX_NUMBER: u64 = 1 << 62;

/// How far a record has come. Its numbers start at 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) id: Tag,
    pub(crate) last: u64,
    /// The sender is done with all files up to this one.
    pub(crate) ended: u64,
    /// The entries up to this one are no longer repeated. They had all ended by this time.
    pub(crate) forgotten: u64,
    pub(crate) forgotten_time: Wall,
}

impl Mark {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let id = Tag::from_hex(words.next()?)?;
        let mut number = || words.next()?.parse::<u64>().ok();
        let mark = Self {
            id,
            last: number()?,
            ended: number()?,
            forgotten: number()?,
            forgotten_time: Wall(number()?),
        };
        [mark.forgotten, mark.ended, mark.last, MAX_NUMBER].is_sorted().then_some(mark)
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {} {} {} {}",
            self.id, self.last, self.ended, self.forgotten, self.forgotten_time.0
        )
    }
}

/// One version of one file.
///
/// ```text
/// number (8), size (8), first offered (8), ended (8), flags (1), SHA-256 (0 or 32), name
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) number: u64,
    pub(crate) name: Name,
    pub(crate) size: u64,
    /// There is none if the file was gone before it had been hashed.
    pub(crate) sha256: Option<Digest>,
    pub(crate) offered: Wall,
    /// When the sender was done with it.
    pub(crate) ended: Wall,
    /// Whether another version took its place before it had been sent.
    pub(crate) is_replaced: bool,
}

impl Entry {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(
            [self.number, self.size, self.offered.0, self.ended.0]
                .map(u64::to_be_bytes)
                .as_flattened(),
        );
        out.push(
            if self.is_replaced { IS_REPLACED } else { 0 } | self.sha256.map_or(0, |_| HAS_DIGEST),
        );
        out.extend(self.sha256.iter().flat_map(|digest| digest.0));
        write_string(self.name.as_bytes(), out);
    }

    pub(crate) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let number = fields.u64().filter(|number| (1..=MAX_NUMBER).contains(number))?;
        let size = fields.u64()?;
        let offered = Wall(fields.u64()?);
        let ended = Wall(fields.u64()?);
        let flags = fields.u8()?;
        let sha256 = if flags & HAS_DIGEST != 0 { Some(Digest(fields.array()?)) } else { None };
        let name = Name::new(read_string(fields)?).ok()?;
        Some(Self {
            number,
            name,
            size,
            sha256,
            offered,
            ended,
            is_replaced: flags & IS_REPLACED != 0,
        })
    }
}

/// The entries that one FDT instance carries.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Page {
    pub(crate) id: Tag,
    pub(crate) entries: Vec<Entry>,
}

impl Page {
    pub(crate) fn parse(id: Tag, bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let mut entries = Vec::new();
        while !fields.0.is_empty() {
            entries.push(Entry::read(&mut fields)?);
        }
        Some(Self { id, entries })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_read_back_and_no_cut_of_it_is_taken_for_more() {
        let entry = |number, sha256| Entry {
            number,
            name: Name::new(b"a/b").unwrap(),
            size: 7,
            sha256,
            offered: Wall(1),
            ended: Wall(2),
            is_replaced: number == 2,
        };
        let entries = vec![entry(1, Some(Digest([9; 32]))), entry(2, None)];
        let mut bytes = Vec::new();
        entries.iter().for_each(|entry| entry.write(&mut bytes));
        assert_eq!(Page::parse(Tag([0; 16]), &bytes).unwrap().entries, entries);
        for length in 0..bytes.len() {
            assert!(
                Page::parse(Tag([0; 16]), &bytes[..length])
                    .is_none_or(|page| page.entries.len() < 2)
            );
        }
    }

    #[test]
    fn a_mark_must_be_in_order() {
        let mark =
            Mark { id: Tag([1; 16]), last: 9, ended: 8, forgotten: 2, forgotten_time: Wall(5) };
        assert_eq!(Mark::parse(&mark.to_string()), Some(mark));
        assert_eq!(Mark::parse(&Mark { ended: 10, ..mark }.to_string()), None);
        assert_eq!(Mark::parse(&Mark { last: u64::MAX, ..mark }.to_string()), None);
    }
}
