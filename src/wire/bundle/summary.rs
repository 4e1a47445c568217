//! What a list of files has in place of a file's content.

use std::io::{self, Read};

use crate::base::digest::Digest;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) size: u64,
    pub(crate) sha256: Digest,
}

impl Summary {
    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.size.to_be_bytes().to_vec();
        bytes.extend(self.sha256.0);
        bytes
    }

    pub(crate) fn read(input: &mut dyn Read) -> io::Result<Self> {
        let mut size = [0; size_of::<u64>()];
        let mut sha256 = [0; size_of::<Digest>()];
        input.read_exact(&mut size)?;
        input.read_exact(&mut sha256)?;
        Ok(Self { size: u64::from_be_bytes(size), sha256: Digest(sha256) })
    }
}
