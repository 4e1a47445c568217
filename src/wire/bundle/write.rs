//! Packing a bundle.

use std::io::{self, Read, Write};

use flate2::Compression;
use tar::{EntryType, Header};

use super::member::{Kind, Member, OFFERED_PREFIX};
use crate::wire::gzip::Gzip;

/// Tar pads every content to a multiple of this.
const TAR_BLOCK: usize = 512;
/// A tar header has this much room for a name, and as much for a link's target.
const NAME_FIELD: usize = 100;
/// GNU tar gives this name to the header that carries a longer one.
const LONG_NAME_MARKER: &[u8] = b"././@LongLink";
/// A header must have a mode, even where we know none.
const DEFAULT_MODE: u32 = 0o644;

// Tar's headers and padding can double the size of small files, and any level removes them.
const TIGHT_LEVEL: Compression = Compression::new(2);
const FAST_LEVEL: Compression = Compression::new(1);

/// How hard a bundle is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Packing {
    Tight,
    /// This is about twice as fast.
    Fast,
}

/// The same members always give the same bytes, so a restarted sender adds to its earlier run.
pub(crate) struct Writer<W: Write> {
    archive: tar::Builder<Gzip<W>>,
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(out: W, packing: Packing) -> Self {
        let level = match packing {
            Packing::Tight => TIGHT_LEVEL,
            Packing::Fast => FAST_LEVEL,
        };
        Self { archive: tar::Builder::new(Gzip::new(out, level)) }
    }

    pub(crate) fn add(&mut self, member: &Member, content: &[u8]) -> io::Result<()> {
        self.add_pax_records(member)?;

        let (kind, target) = match &member.kind {
            Kind::File => (EntryType::Regular, &[][..]),
            Kind::Directory => (EntryType::Directory, &[][..]),
            Kind::Link(target) => (EntryType::Symlink, &target[..]),
        };
        let seconds = member.attributes.mtime.map_or(0, |mtime| mtime.seconds);
        let mut header = new_header(kind, content.len());
        header.set_mode(member.attributes.mode().unwrap_or(DEFAULT_MODE));
        header.set_mtime(seconds.max(0) as u64);
        header.as_old_mut().name =
            self.name_field(EntryType::GNULongName, member.name.as_bytes())?;
        header.as_old_mut().linkname = self.name_field(EntryType::GNULongLink, target)?;
        header.set_cksum();
        self.archive.append(&header, io::empty())?;

        // The content goes past the tar builder, so that the compressor sees where it starts and ends.
        let padding = content.len().next_multiple_of(TAR_BLOCK) - content.len();
        let gzip = self.archive.get_mut();
        gzip.write_content(content)?;
        gzip.write_all(&[0; TAR_BLOCK][..padding])
    }

    pub(crate) fn finish(self) -> io::Result<W> {
        self.archive.into_inner()?.finish()
    }

    /// Writes what a plain tar header has no room for.
    fn add_pax_records(&mut self, member: &Member) -> io::Result<()> {
        let mut records = Vec::new();
        if let Some(mtime) = member.attributes.mtime {
            records.push(("mtime", mtime.to_string()));
        }
        if let Some(offered) = member.offered {
            records.push(("comment", format!("{OFFERED_PREFIX}{}", offered.0)));
        }
        self.archive
            .append_pax_extensions(records.iter().map(|(key, value)| (*key, value.as_bytes())))
    }

    /// Returns a name field with these very bytes. A value that does not fit is also written ahead,
    /// in GNU's manner, under a header of the kind `long`.
    fn name_field(&mut self, long: EntryType, value: &[u8]) -> io::Result<[u8; NAME_FIELD]> {
        if value.len() >= NAME_FIELD {
            let terminator = &b"\0"[..];
            let mut header = new_header(long, value.len() + terminator.len());
            header.as_old_mut().name[..LONG_NAME_MARKER.len()].copy_from_slice(LONG_NAME_MARKER);
            header.set_cksum();
            self.archive.append(&header, value.chain(terminator))?;
        }
        let length = value.len().min(NAME_FIELD);
        let mut field = [0; NAME_FIELD];
        field[..length].copy_from_slice(&value[..length]);
        Ok(field)
    }
}

fn new_header(kind: EntryType, size: usize) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_size(size as u64);
    header.set_mode(DEFAULT_MODE);
    header.set_uid(0);
    header.set_gid(0);
    header
}
