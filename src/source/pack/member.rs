//! Reading and weighing a file, link or directory as a member of a bundle.

use std::fs;

use crate::base::digest::Digest;
use crate::source::content::{FileIdentity, ItemContent, ReadError};
use crate::source::list::Found;
use crate::wire::bundle::Kind;

/// A member takes at most this much of a tar archive beside its name and its bytes: five blocks
/// of 512 bytes, for its own header, a pax header with its records, and padding.
const MAX_OVERHEAD: u64 = 2560;

/// What reading a member has shown.
pub(crate) struct Reading {
    pub(super) kind: Kind,
    /// The digest of a file's bytes or of a link's target.
    pub(crate) digest: Digest,
}

/// Returns the most bytes that it takes in a tar archive.
pub(super) fn weight(found: &Found) -> u64 {
    let name = found.name.as_bytes().len() as u64;
    let content = if found.metadata.is_dir() { 0 } else { found.metadata.len() };
    // A long name may be written twice.
    MAX_OVERHEAD + 2 * name + content
}

/// Reads a member. A file's bytes are put in `content`, which is left empty otherwise.
pub(crate) fn read(found: &Found, content: &mut Vec<u8>) -> Result<Reading, ReadError> {
    let Found { path, metadata, .. } = found;
    content.clear();
    if metadata.is_dir() {
        return Ok(Reading { kind: Kind::Directory, digest: Digest::of(&[]) });
    }
    if metadata.is_symlink() {
        let target = fs::read_link(path).map_err(|_| ReadError::Touched)?;
        let target = target.into_os_string().into_encoded_bytes();
        let digest = Digest::of(&target);
        return Ok(Reading { kind: Kind::Link(target), digest });
    }
    content.resize(metadata.len() as usize, 0);
    ItemContent::path(path.clone(), FileIdentity::of(metadata)).read(0, content)?;
    Ok(Reading { kind: Kind::File, digest: Digest::of(content) })
}
