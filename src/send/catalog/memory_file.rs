//! A file that exists only as bytes, which a program has handed to the sender.

use std::fmt;

use bytes::Bytes;

use crate::wire::Name;

#[derive(Clone, PartialEq)]
pub(crate) struct MemoryFile {
    pub(crate) name: Name,
    pub(crate) content: Bytes,
}

/// The content may be large, or secret.
impl fmt::Debug for MemoryFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} bytes)", self.name, self.content.len())
    }
}
