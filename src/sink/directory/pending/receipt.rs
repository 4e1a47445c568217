//! The file that lists one delivery's files, and how far each hook has got through them.
//!
//! ```text
//! header  "RQPN", version (4), settled (1), next line for an event (8), next for a command (8)
//! line    struck out (1), length of the body (2), body, CRC-32 of the body (4)
//! body    size (8), inode (8), SHA-256 (32), check (1), flags (1), signer (0 or 32), name
//! ```
//!
//! Version 1 has neither the flags nor what they announce.
//!
//! Numbers are big-endian, and a line is given by its offset. Every later change is made in
//! place, so it needs no new room on most file systems. Those changes are not synced: losing one
//! only has a hook done again.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::auth::PublicKey;
use crate::base::Fields;
use crate::base::digest::{CHECKSUM_LENGTH, Digest, checksum};
use crate::base::time::Wall;
use crate::event::DigestCheck;
use crate::sink::audit::Arrival;
use crate::sink::out::output::{OutputDirectory, has_digest};
use crate::sys;
use crate::sys::{FileExt, MetadataExt};
use crate::wire::Name;

const MAGIC_AND_VERSION: [u8; 8] = *b"RQPN\0\0\0\x02";
const MAGIC_AND_VERSION_1: [u8; 8] = *b"RQPN\0\0\0\x01";
const HAS_SIGNER: u8 = 1;
const SETTLED_OFFSET: u64 = 8;
const EVENT_POSITION_OFFSET: u64 = 9;
const COMMAND_POSITION_OFFSET: u64 = 17;
const FIRST_LINE: u64 = 25;
/// A line's flag and length come before its body.
const LINE_PREFIX: usize = 3;

/// These are the values of the flags "settled" and "struck out".
const NO: u8 = 0;
const YES: u8 = 1;

/// The position of a hook that was never asked for. It is past the end of any receipt.
const NOT_DUE: u64 = u64::MAX;

/// What is owed for a file that has got its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hook {
    Event,
    Command,
}

impl Hook {
    /// Where the header has this hook's position.
    fn offset(self) -> u64 {
        match self {
            Self::Event => EVENT_POSITION_OFFSET,
            Self::Command => COMMAND_POSITION_OFFSET,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DeliveredFile {
    pub(crate) name: Name,
    pub(crate) size: u64,
    pub(crate) sha256: Digest,
    pub(crate) check: DigestCheck,
    pub(crate) signer: Option<PublicKey>,
    /// A rename keeps it, so it shows that the file is in place without any hashing.
    pub(crate) inode: u64,
}

impl DeliveredFile {
    pub(crate) fn as_arrival(&self, offered: Wall) -> Arrival {
        Arrival {
            name: self.name.clone(),
            size: self.size,
            sha256: self.sha256,
            offered,
            time: Wall::now(),
            signer: self.signer,
        }
    }

    pub(crate) fn is_in_place(&self, output: &OutputDirectory) -> bool {
        let Some(file) = output.open_file(&self.name, self.size) else { return false };
        if file.metadata().is_ok_and(|found| found.ino() == self.inode) {
            return true;
        }
        // Some file systems, such as FAT, number their inodes afresh at every mount.
        has_digest(&file, self.size, self.sha256)
    }

    /// Whether its name has other bytes now, as when another program has replaced it.
    pub(crate) fn is_replaced(&self, output: &OutputDirectory) -> bool {
        if let Some(file) = output.open_file(&self.name, self.size) {
            return !has_digest(&file, self.size, self.sha256);
        }
        // A file that we may not read can be told only by its inode. One that is gone has no bytes.
        let found = output.path().join(self.name.as_path()).symlink_metadata();
        found.is_ok_and(|found| found.ino() != self.inode || found.len() != self.size)
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.extend(self.size.to_be_bytes());
        body.extend(self.inode.to_be_bytes());
        body.extend(self.sha256.0);
        body.push(match self.check {
            DigestCheck::Unverified => 0,
            DigestCheck::Sha256 => 1,
            DigestCheck::Md5 => 2,
        });
        body.push(if self.signer.is_some() { HAS_SIGNER } else { 0 });
        body.extend(self.signer.iter().flat_map(|key| key.0));
        body.extend(self.name.as_bytes());
        body
    }

    fn parse(body: &[u8], has_flags: bool) -> Option<Self> {
        let mut fields = Fields(body);
        let size = fields.u64()?;
        let inode = fields.u64()?;
        let sha256 = Digest(fields.array()?);
        let check = match fields.u8()? {
            0 => DigestCheck::Unverified,
            1 => DigestCheck::Sha256,
            2 => DigestCheck::Md5,
            _ => return None,
        };
        let flags = if has_flags { fields.u8()? } else { 0 };
        let signer = if flags & HAS_SIGNER != 0 { Some(PublicKey(fields.array()?)) } else { None };
        let name = Name::new(fields.0).ok()?;
        Some(Self { name, size, sha256, check, signer, inode })
    }
}

pub(crate) struct Line {
    pub(crate) file: DeliveredFile,
    pub(crate) is_struck_out: bool,
    /// The offset of the line after it.
    pub(crate) end: u64,
}

/// Damage to a receipt shows as an error of the kind [`io::ErrorKind::InvalidData`].
pub(crate) struct Receipt {
    file: File,
    length: u64,
    has_flags: bool,
}

impl Receipt {
    pub(crate) fn create(
        file: File,
        files: impl Iterator<Item = DeliveredFile>,
        runs_commands: bool,
    ) -> io::Result<Self> {
        file.set_len(0)?;
        let first_command = if runs_commands { FIRST_LINE } else { NOT_DUE };
        let mut writer = BufWriter::new(&file);
        writer.write_all(&MAGIC_AND_VERSION)?;
        writer.write_all(&[NO])?;
        writer.write_all(&FIRST_LINE.to_be_bytes())?;
        writer.write_all(&first_command.to_be_bytes())?;
        for delivered in files {
            let body = delivered.to_bytes();
            let length = u16::try_from(body.len()).map_err(io::Error::other)?;
            writer.write_all(&[NO])?;
            writer.write_all(&length.to_be_bytes())?;
            writer.write_all(&body)?;
            writer.write_all(&checksum(&body))?;
        }
        writer.flush()?;
        drop(writer);
        file.sync_data()?;
        let length = file.metadata()?.len();
        Ok(Self { file, length, has_flags: true })
    }

    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        if !path.symlink_metadata()?.is_file() {
            return Err(damaged());
        }
        let file = sys::files::refusing_links(File::options().read(true).write(true)).open(path)?;
        let length = file.metadata()?.len();
        let receipt = Self { file, length, has_flags: true };
        match receipt.read_array(0)? {
            _ if length < FIRST_LINE => Err(damaged()),
            MAGIC_AND_VERSION => Ok(receipt),
            MAGIC_AND_VERSION_1 => Ok(Self { has_flags: false, ..receipt }),
            _ => Err(damaged()),
        }
    }

    pub(crate) fn is_settled(&self) -> io::Result<bool> {
        Ok(self.read_array(SETTLED_OFFSET)? == [YES])
    }

    /// Strikes out the files that did not get their names, and returns how many did.
    pub(crate) fn settle(
        &self,
        got_its_name: impl Fn(usize, &DeliveredFile) -> bool,
    ) -> io::Result<usize> {
        let mut offset = FIRST_LINE;
        let mut index = 0;
        let mut named = 0;
        while let Some(line) = self.line(offset)? {
            if got_its_name(index, &line.file) {
                named += 1;
            } else {
                self.file.write_all_at(&[YES], offset)?;
            }
            offset = line.end;
            index += 1;
        }
        self.file.write_all_at(&[YES], SETTLED_OFFSET)?;
        Ok(named)
    }

    /// Settles the receipt by what is in place, unless its own receiver lived to settle it.
    pub(crate) fn recover(
        &self,
        output: &OutputDirectory,
        on_recovered: &dyn Fn(&DeliveredFile),
    ) -> io::Result<()> {
        if !self.is_settled()? {
            self.settle(|_, file| {
                let is_in_place = file.is_in_place(output);
                if is_in_place {
                    on_recovered(file);
                }
                is_in_place
            })?;
        }
        Ok(())
    }

    /// Returns the line at `offset`, or nothing at the end.
    pub(crate) fn line(&self, offset: u64) -> io::Result<Option<Line>> {
        if offset >= self.length {
            return Ok(None);
        }
        let [struck_out, length @ ..] = self.read_array::<LINE_PREFIX>(offset)?;
        let length = usize::from(u16::from_be_bytes(length));
        let mut bytes = vec![0; length + CHECKSUM_LENGTH];
        let body_offset = offset + LINE_PREFIX as u64;
        self.read(&mut bytes, body_offset)?;
        let (body, stored_checksum) = bytes.split_at(length);
        if checksum(body) != stored_checksum {
            return Err(damaged());
        }
        let file = DeliveredFile::parse(body, self.has_flags).ok_or_else(damaged)?;
        let end = body_offset + bytes.len() as u64;
        Ok(Some(Line { file, is_struck_out: struck_out == YES, end }))
    }

    /// Returns the offset of the first line for which `hook` has not been done.
    pub(crate) fn position(&self, hook: Hook) -> io::Result<u64> {
        self.read_array(hook.offset()).map(u64::from_be_bytes)
    }

    pub(crate) fn set_position(&self, hook: Hook, position: u64) -> io::Result<()> {
        self.file.write_all_at(&position.to_be_bytes(), hook.offset())
    }

    /// Whether every hook has been done for every line.
    pub(crate) fn is_finished(&self) -> io::Result<bool> {
        let slowest = self.position(Hook::Event)?.min(self.position(Hook::Command)?);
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
