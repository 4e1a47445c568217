//! The file that lists one delivery's files, and how far each duty has got through them.
//!
//! ```text
//! header  "RQPN", version (4), settled (1), next entry to report (8), next to run a command for (8)
//! entry   struck out (1), length of the body (2), body, CRC-32 of the body (4)
//! body    size (8), inode (8), SHA-256 (32), check (1), name
//! ```
//!
//! Numbers are big-endian, and an entry is given by its offset. Every later change is made in
//! place, so it needs no new room on most file systems. Those changes are not synced: losing one
//! only has a duty done again.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use crate::base::Fields;
use crate::base::digest::Digest;
use crate::store::log::checksum;
use crate::store::tree::Directory;
use crate::store::{Check, Verifier};
use crate::wire::Name;

const MAGIC_AND_VERSION: [u8; 8] = *b"RQPN\0\0\0\x01";
const SETTLED_OFFSET: u64 = 8;
const FIRST_ENTRY: u64 = 25;
/// The position of a duty that was never asked for. It is past the end of any batch.
const NOT_DUE: u64 = u64::MAX;

/// What is owed for a file that has got its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Duty {
    Report,
    Command,
}

impl Duty {
    /// Where the header has this duty's position.
    fn offset(self) -> u64 {
        match self {
            Self::Report => 9,
            Self::Command => 17,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DeliveredFile {
    pub(crate) name: Name,
    pub(crate) size: u64,
    pub(crate) sha256: Digest,
    pub(crate) check: Check,
    /// A rename keeps it, so it shows that the file is in place without any hashing.
    pub(in crate::store) inode: u64,
}

impl DeliveredFile {
    pub(super) fn is_in_place(&self, out: &Path) -> bool {
        let Some((directory, leaf)) = Directory::holding(out, &self.name) else { return false };
        let Some(file) = directory.open_file(leaf, self.size) else { return false };
        if file.metadata().is_ok_and(|found| found.ino() == self.inode) {
            return true;
        }
        // Some file systems, such as FAT, number their inodes afresh at every mount.
        let mut verifier = Verifier::with_md5(false);
        verifier.advance(&file, self.size).is_ok() && verifier.hasher.sha256() == self.sha256
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.extend(self.size.to_be_bytes());
        body.extend(self.inode.to_be_bytes());
        body.extend(self.sha256.0);
        body.push(match self.check {
            Check::Unverified => 0,
            Check::Sha256 => 1,
            Check::Md5 => 2,
        });
        body.extend(self.name.as_bytes());
        body
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let mut fields = Fields(body);
        let size = fields.u64()?;
        let inode = fields.u64()?;
        let sha256 = Digest(fields.array()?);
        let check = match fields.u8()? {
            0 => Check::Unverified,
            1 => Check::Sha256,
            2 => Check::Md5,
            _ => return None,
        };
        let name = Name::new(fields.0).ok()?;
        Some(Self { name, size, sha256, check, inode })
    }
}

pub(super) struct Entry {
    pub(super) file: DeliveredFile,
    pub(super) is_struck_out: bool,
    /// The offset of the entry after it.
    pub(super) end: u64,
}

/// Damage to a batch shows as an error of the kind [`io::ErrorKind::InvalidData`].
pub(super) struct Batch {
    file: File,
    length: u64,
}

impl Batch {
    pub(super) fn create(
        file: File,
        files: impl Iterator<Item = DeliveredFile>,
        runs_commands: bool,
    ) -> io::Result<Self> {
        file.set_len(0)?;
        let first_command = if runs_commands { FIRST_ENTRY } else { NOT_DUE };
        let mut writer = BufWriter::new(&file);
        writer.write_all(&MAGIC_AND_VERSION)?;
        writer.write_all(&[0])?;
        writer.write_all(&FIRST_ENTRY.to_be_bytes())?;
        writer.write_all(&first_command.to_be_bytes())?;
        for delivered in files {
            let body = delivered.to_bytes();
            let length = u16::try_from(body.len()).map_err(io::Error::other)?;
            writer.write_all(&[0])?;
            writer.write_all(&length.to_be_bytes())?;
            writer.write_all(&body)?;
            writer.write_all(&checksum(&body))?;
        }
        writer.flush()?;
        drop(writer);
        file.sync_data()?;
        let length = file.metadata()?.len();
        Ok(Self { file, length })
    }

    pub(super) fn open(path: &Path) -> io::Result<Self> {
        if !path.symlink_metadata()?.is_file() {
            return Err(damaged());
        }
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(nix::libc::O_NOFOLLOW)
            .open(path)?;
        let length = file.metadata()?.len();
        let batch = Self { file, length };
        if length < FIRST_ENTRY || batch.read_array(0)? != MAGIC_AND_VERSION {
            return Err(damaged());
        }
        Ok(batch)
    }

    pub(super) fn is_settled(&self) -> io::Result<bool> {
        Ok(self.read_array(SETTLED_OFFSET)? == [1])
    }

    /// Strikes out the files that did not get their names, and returns how many did.
    pub(super) fn settle(
        &self,
        got_its_name: impl Fn(usize, &DeliveredFile) -> bool,
    ) -> io::Result<usize> {
        let mut offset = FIRST_ENTRY;
        let mut index = 0;
        let mut named = 0;
        while let Some(entry) = self.entry(offset)? {
            if got_its_name(index, &entry.file) {
                named += 1;
            } else {
                self.file.write_all_at(&[1], offset)?;
            }
            offset = entry.end;
            index += 1;
        }
        self.file.write_all_at(&[1], SETTLED_OFFSET)?;
        Ok(named)
    }

    /// Settles the batch by what is in `out`, unless its own receiver lived to settle it.
    pub(super) fn recover(&self, out: &Path) -> io::Result<()> {
        if !self.is_settled()? {
            self.settle(|_, file| file.is_in_place(out))?;
        }
        Ok(())
    }

    /// The entry at `offset`, or nothing at the end.
    pub(super) fn entry(&self, offset: u64) -> io::Result<Option<Entry>> {
        if offset >= self.length {
            return Ok(None);
        }
        let [struck_out, length @ ..] = self.read_array::<3>(offset)?;
        let length = usize::from(u16::from_be_bytes(length));
        let mut bytes = vec![0; length + 4];
        self.read(&mut bytes, offset + 3)?;
        let (body, stored_checksum) = bytes.split_at(length);
        if checksum(body) != stored_checksum {
            return Err(damaged());
        }
        let file = DeliveredFile::parse(body).ok_or_else(damaged)?;
        let end = offset + 3 + bytes.len() as u64;
        Ok(Some(Entry { file, is_struck_out: struck_out == 1, end }))
    }

    /// The offset of the first entry for which `duty` has not been done.
    pub(super) fn position(&self, duty: Duty) -> io::Result<u64> {
        self.read_array(duty.offset()).map(u64::from_be_bytes)
    }

    pub(super) fn set_position(&self, duty: Duty, position: u64) -> io::Result<()> {
        self.file.write_all_at(&position.to_be_bytes(), duty.offset())
    }

    /// Whether every duty has been done for every entry.
    pub(super) fn is_finished(&self) -> io::Result<bool> {
        let slowest = self.position(Duty::Report)?.min(self.position(Duty::Command)?);
        Ok(slowest >= self.length)
    }

    fn read_array<const N: usize>(&self, offset: u64) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read(&mut bytes, offset)?;
        Ok(bytes)
    }

    fn read(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        if offset + bytes.len() as u64 > self.length {
            return Err(damaged());
        }
        self.file.read_exact_at(bytes, offset)
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged")
}
