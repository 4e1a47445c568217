//! `--read-back`: checking that the disk gives back what was written to it.

use std::fs::File;

use super::download::Verifier;
use super::failure::{Failure, FailureKind};
use crate::base::digest::{Algorithms, Digest};
use crate::base::linux;

/// Syncs the file, drops it from the cache, and hashes it again.
pub(super) fn check(file: &File, sha256: Digest) -> Result<(), Failure> {
    file.sync_all()?;
    let size = file.metadata()?.len();
    linux::files::release_cache(file, 0..size)?;
    let mut verifier = Verifier::with_algorithms(Algorithms::Sha256);
    verifier.advance(file, size)?;
    if verifier.hasher.sha256() == sha256 {
        return Ok(());
    }
    let reason = "the disk gives back other bytes than were written to it; it may be faulty";
    Err(Failure { kind: FailureKind::Io, reason: reason.into() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::download::Storage;

    #[test]
    fn a_file_passes_only_while_it_has_the_bytes_that_were_written() {
        let file = tempfile::tempfile().unwrap();
        file.write_all(b"content", 0).unwrap();
        assert_eq!(check(&file, Digest::of(b"content")), Ok(()));
        file.write_all(b"C", 0).unwrap();
        assert_eq!(check(&file, Digest::of(b"content")).unwrap_err().kind, FailureKind::Io);
    }
}
