//! SHA-256 of content, short tags made with it, and checksums.

use std::fmt;
use std::io::{self, Write};

use ring::digest::{Context, SHA256};

/// The buffer for a copy. It is small, because it is cleared for each of a tree's many files.
const COPY_BYTES: usize = 8 << 10;

/// A SHA-256 digest. It displays as `sha256sum` prints it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Digest(pub(crate) [u8; 32]);

pub(crate) type Md5 = [u8; 16];

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut hasher = Hasher::new(Algorithms::Sha256);
        hasher.update(bytes);
        hasher.sha256()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for byte in self.0 {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}

/// Which digests a [`Hasher`] computes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithms {
    Sha256,
    Sha256AndMd5,
}

/// SHA-256, and for other FLUTE software's sake MD5 beside it.
#[derive(Clone)]
pub(crate) struct Hasher {
    sha256: Context,
    md5: Option<md5::Md5>,
}

impl Hasher {
    pub(crate) fn new(algorithms: Algorithms) -> Self {
        let with_md5 = algorithms == Algorithms::Sha256AndMd5;
        Self { sha256: Context::new(&SHA256), md5: with_md5.then(md5::Md5::default) }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.sha256.update(bytes);
        if let Some(md5) = &mut self.md5 {
            md5::Digest::update(md5, bytes);
        }
    }

    pub(crate) fn sha256(&self) -> Digest {
        let digest = self.sha256.clone().finish();
        Digest(digest.as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    pub(crate) fn md5(&self) -> Option<Md5> {
        self.md5.clone().map(|md5| md5::Digest::finalize(md5).into())
    }

    /// The MD5 so far, which then starts again.
    pub(crate) fn take_md5(&mut self) -> Option<Md5> {
        self.md5.as_mut().map(|md5| md5::Digest::finalize_reset(md5).into())
    }

    /// Hashes all that `from` yields while copying it to `to`, and returns its length.
    pub(crate) fn copy(&mut self, mut from: impl io::Read, mut to: impl Write) -> io::Result<u64> {
        let mut buffer = [0; COPY_BYTES];
        let mut total = 0;
        loop {
            let length = from.read(&mut buffer)?;
            if length == 0 {
                return Ok(total);
            }
            self.update(&buffer[..length]);
            to.write_all(&buffer[..length])?;
            total += length as u64;
        }
    }
}

/// 128 bits that stand for a list of fields.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tag(pub(crate) [u8; 16]);

impl Tag {
    pub(crate) fn of(fields: &[&[u8]]) -> Self {
        let mut hasher = Hasher::new(Algorithms::Sha256);
        for field in fields {
            hasher.update(&(field.len() as u64).to_be_bytes());
            hasher.update(field);
        }
        Self(*hasher.sha256().0.first_chunk().expect("SHA-256 has 32 bytes"))
    }

    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        if text.len() != 2 * size_of::<Self>() {
            return None;
        }
        let value = u128::from_str_radix(text, 16).ok()?;
        Some(Self(value.to_be_bytes()))
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

pub(crate) const CHECKSUM_LENGTH: usize = 4;

/// The CRC-32 by which a stored format notices damage.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LENGTH] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}
