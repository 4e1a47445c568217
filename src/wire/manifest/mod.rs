//! The *manifest*, which lists all that is in the trees on offer.
//!
//! It is one gzip stream. Numbers are big-endian, and a *string* is its length (4) and its bytes.
//!
//! ```text
//! "RQM", version (1), symbol size (2)
//! count (4), and for each pattern that the sender excludes: string
//! count (4), and for each name that the sender could not read: string
//! count (4), and for each carrier: key (16), size (8), whether it is a bundle (1)
//! entries, up to the end
//! ```
//!
//! Each directory comes before what is in it, and the names in a directory rise. So no entry is there
//! twice, and none lies below a link or a file.

mod entry;
#[cfg(test)]
pub(crate) mod tests;
mod xattrs;

use std::io::{self, Read, Write};

pub(crate) use entry::{Entry, EntryKind, Owner};
use flate2::Compression;
use flate2::write::GzEncoder;
pub(crate) use xattrs::Xattrs;

use super::{Encoding, Name};
use crate::base::Fields;
use crate::base::digest::Tag;
use crate::base::fields::{read_list, read_string, write_list, write_string};

const MAGIC_AND_VERSION: [u8; 4] = *b"RQM\x01";

/// A receiver holds a manifest in memory, and its ledger knows no more names than this.
pub(crate) const MAX_ENTRIES: usize = 400_000;
/// No manifest is longer than this, compressed or not.
pub(crate) const MAX_LENGTH: u64 = 64 << 20;
/// A receiver that mirrors has to compile the patterns.
pub(crate) const MAX_PATTERNS: usize = 1000;

/// Digests make up most of what remains, so a higher level gains little.
const LEVEL: Compression = Compression::new(4);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ManifestError {
    #[error("it is not a manifest of version 1")]
    Format,
    #[error("it has over {MAX_ENTRIES} entries or {} MiB", MAX_LENGTH >> 20)]
    TooLarge,
    #[error("its entries do not make up trees")]
    Order,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    /// The sender cuts a file into symbols of this size if a report asks for it by itself.
    pub(crate) symbol_size: u16,
    pub(crate) excludes: Vec<String>,
    /// Nothing is known of these names, or of what is below them.
    pub(crate) unread: Vec<Name>,
    pub(crate) carriers: Vec<Carrier>,
    pub(crate) entries: Vec<Entry>,
}

/// A file or a bundle of the FDT, in which some of the manifest's files travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Carrier {
    /// This is what [`Origin::key`](super::fdt::Origin::key) gives.
    pub(crate) key: Tag,
    pub(crate) size: u64,
    pub(crate) is_bundle: bool,
}

impl Manifest {
    /// The entries of each tree. The first of them is its top directory.
    pub(crate) fn trees(&self) -> impl Iterator<Item = &[Entry]> {
        let mut rest = &self.entries[..];
        std::iter::from_fn(move || {
            let top = &rest.first()?.name;
            let length = rest.iter().take_while(|entry| entry.name.is_within(top)).count();
            rest.split_off(..length)
        })
    }

    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>, ManifestError> {
        let mut plain = MAGIC_AND_VERSION.to_vec();
        plain.extend(self.symbol_size.to_be_bytes());
        write_list(&mut plain, &self.excludes, |pattern, out| {
            write_string(pattern.as_bytes(), out)
        });
        write_list(&mut plain, &self.unread, |name, out| write_string(name.as_bytes(), out));
        write_list(&mut plain, &self.carriers, Carrier::write);
        for entry in &self.entries {
            entry.write(&mut plain);
        }
        if plain.len() as u64 > MAX_LENGTH
            || self.entries.len().max(self.unread.len()) > MAX_ENTRIES
        {
            return Err(ManifestError::TooLarge);
        }
        let compress = || -> io::Result<Vec<u8>> {
            let mut gzip = GzEncoder::new(Vec::new(), LEVEL);
            gzip.write_all(&plain)?;
            gzip.finish()
        };
        Ok(compress().expect("writing to memory cannot fail"))
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ManifestError> {
        let mut plain = Vec::new();
        match Encoding::Gzip.decode(bytes).take(MAX_LENGTH + 1).read_to_end(&mut plain) {
            Ok(length) if length as u64 <= MAX_LENGTH => Self::parse_plain(&plain),
            Ok(_) => Err(ManifestError::TooLarge),
            Err(_) => Err(ManifestError::Format),
        }
    }

    pub(crate) fn parse_plain(plain: &[u8]) -> Result<Self, ManifestError> {
        let mut fields =
            Fields(plain.strip_prefix(&MAGIC_AND_VERSION).ok_or(ManifestError::Format)?);
        let mut manifest = Self::read_head(&mut fields).ok_or(ManifestError::Format)?;
        while !fields.0.is_empty() {
            if manifest.entries.len() == MAX_ENTRIES {
                return Err(ManifestError::TooLarge);
            }
            let entry = Entry::read(&mut fields, manifest.carriers.len());
            manifest.entries.push(entry.ok_or(ManifestError::Format)?);
        }
        if manifest.is_in_order() { Ok(manifest) } else { Err(ManifestError::Order) }
    }

    fn read_head(fields: &mut Fields<'_>) -> Option<Self> {
        let read_pattern =
            |fields: &mut Fields<'_>| String::from_utf8(read_string(fields)?.into()).ok();
        Some(Self {
            symbol_size: u16::from_be_bytes(fields.array()?),
            excludes: read_list(fields, MAX_PATTERNS, read_pattern)?,
            unread: read_list(fields, MAX_ENTRIES, |fields| Name::new(read_string(fields)?).ok())?,
            carriers: read_list(fields, MAX_ENTRIES, Carrier::read)?,
            entries: Vec::new(),
        })
    }

    fn is_in_order(&self) -> bool {
        let mut tops: Vec<&Name> = self.trees().map(|tree| &tree[0].name).collect();
        tops.sort_unstable_by_key(|top| top.as_path());
        let are_apart = tops.windows(2).all(|pair| !pair[1].is_within(pair[0]));
        are_apart
            && self.trees().all(|tree| {
                tree[0].is_directory() && tree.windows(2).all(|pair| pair[1].may_follow(&pair[0]))
            })
    }
}

impl Carrier {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.key.0);
        out.extend(self.size.to_be_bytes());
        out.push(self.is_bundle.into());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self { key: Tag(fields.array()?), size: fields.u64()?, is_bundle: fields.u8()? != 0 })
    }
}
