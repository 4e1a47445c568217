//! Append-only files of fixed-size records.
//!
//! A file is four bytes of magic, a 32-bit version and their CRC-32, then records, each followed
//! by its own CRC-32. Numbers are big-endian.

use std::fs;
use std::fs::{File, Permissions};
use std::io::{self, BufReader, Read};
use std::ops::ControlFlow;
use std::path::Path;

use crate::base::Fields;
use crate::base::digest::{CHECKSUM_LENGTH, checksum};
use crate::sys;
use crate::sys::{FileExt, MetadataExt, PermissionsExt};

/// The length of the magic and the version.
const SIGNATURE_LENGTH: usize = 8;
const HEADER: u64 = (SIGNATURE_LENGTH + CHECKSUM_LENGTH) as u64;

/// Records are short, so many are read in one system call.
const READ_BUFFER: usize = 64 << 10;

const OWNER_MAY_READ_AND_WRITE: u32 = 0o600;

#[derive(Debug)]
pub(crate) enum Error {
    /// The file has this other version. It is left as it is, for the format that can read it.
    Version(u32),
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Whether an append waits for the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The records outlast a kill, but perhaps not a power cut.
    Cached,
    Synced,
}

/// A kind of file whose records have `N` bytes.
pub(crate) struct Format<const N: usize> {
    pub(crate) magic: [u8; 4],
    pub(crate) version: u32,
}

impl<const N: usize> Format<N> {
    /// The distance from one record to the next.
    const STRIDE: u64 = (N + CHECKSUM_LENGTH) as u64;

    /// Appends over whatever a crash left of a last record. If that fails, it adds nothing.
    pub(crate) fn append(
        &self,
        path: &Path,
        records: impl IntoIterator<Item = [u8; N]>,
        durability: Durability,
    ) -> io::Result<()> {
        let file = open_own(path)?;
        let length = file.metadata()?.len();
        let mut bytes = Vec::new();
        let position = match length.checked_sub(HEADER) {
            Some(body) => length - body % Self::STRIDE,
            None => {
                push_checked(&mut bytes, [self.magic, self.version.to_be_bytes()].as_flattened());
                0
            }
        };
        for record in records {
            push_checked(&mut bytes, &record);
        }
        if let Err(error) = file.write_all_at(&bytes, position) {
            // The records that did fit would be there twice after another try.
            file.set_len(position)?;
            return Err(error);
        }
        match durability {
            Durability::Cached => Ok(()),
            Durability::Synced => file.sync_data(),
        }
    }

    /// Hands over each record, or nothing for a damaged one. If `visit` breaks, the file is cut
    /// off before that record. A file with a damaged header is emptied, and counts as one damaged
    /// record.
    pub(crate) fn read(
        &self,
        path: &Path,
        mut visit: impl FnMut(Option<[u8; N]>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        if !exists(path)? {
            return Ok(());
        }
        let file = open_own(path)?;
        let length = file.metadata()?.len();
        let mut input = BufReader::with_capacity(READ_BUFFER, &file);
        let version = if length < HEADER { None } else { self.read_version(&mut input)? };
        match version {
            Some(version) if version == self.version => {}
            Some(version) => return Err(Error::Version(version)),
            None if length == 0 => return Ok(()),
            None => {
                let _ = visit(None);
                return Ok(file.set_len(0)?);
            }
        }
        for index in 0..(length - HEADER) / Self::STRIDE {
            if visit(read_checked(&mut input)?).is_break() {
                return Ok(file.set_len(HEADER + index * Self::STRIDE)?);
            }
        }
        Ok(())
    }

    /// Returns nothing if the header is damaged, or is that of another kind of file.
    fn read_version(&self, input: &mut impl Read) -> io::Result<Option<u32>> {
        let Some(header) = read_checked::<SIGNATURE_LENGTH>(input)? else { return Ok(None) };
        let mut fields = Fields(&header);
        if fields.array() != Some(self.magic) {
            return Ok(None);
        }
        Ok(fields.u32())
    }
}

/// An error other than that the file is missing must not pass for an empty file.
pub(crate) fn exists(path: &Path) -> io::Result<bool> {
    match path.symlink_metadata() {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// Lays fields end to end, and pads them with zeros.
pub(crate) fn record<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut record = [0; N];
    let bytes = fields.iter().copied().flatten();
    for (slot, &byte) in record.iter_mut().zip(bytes) {
        *slot = byte;
    }
    record
}

fn push_checked(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(bytes);
    out.extend(checksum(bytes));
}

fn read_checked<const N: usize>(input: &mut impl Read) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    let mut stored = [0; CHECKSUM_LENGTH];
    input.read_exact(&mut bytes)?;
    input.read_exact(&mut stored)?;
    Ok((checksum(&bytes) == stored).then_some(bytes))
}

/// Opens or creates one of the state's files. Anything else in its place is damage, and goes.
pub(crate) fn open_own(path: &Path) -> io::Result<File> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path)?,
        Ok(found) if !found.is_file() => fs::remove_file(path)?,
        // A delivery that was cut short may have given it the sender's mode already.
        Ok(found) if found.mode() & OWNER_MAY_READ_AND_WRITE != OWNER_MAY_READ_AND_WRITE => {
            fs::set_permissions(path, Permissions::from_mode(OWNER_MAY_READ_AND_WRITE))?
        }
        _ => {}
    }
    sys::files::refusing_links(File::options().read(true).write(true).create(true)).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_an_older_or_a_newer_version_is_left_as_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let format = |version| Format::<1> { magic: *b"TEST", version };
        format(2).append(&path, [[7]], Durability::Cached).unwrap();
        let bytes = std::fs::read(&path).unwrap();
        for version in [1, 3] {
            let result = format(version).read(&path, |_| panic!("no record is of this version"));
            assert!(matches!(result, Err(Error::Version(2))));
            assert_eq!(std::fs::read(&path).unwrap(), bytes);
        }
    }
}
