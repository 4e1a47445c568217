//! Checking that the disk gives back what was written to it.

use std::fs::File;
use std::io;
use std::path::Path;

use super::download::sha256_of;
use crate::base::digest::Digest;
use crate::base::text::{self, Printable};
use crate::proto::receiver::Failure;
use crate::sys;

/// Syncs the file that has this path, drops it from the cache, and hashes it again.
pub(crate) fn check(file: &File, path: &Path, sha256: Digest) -> Result<(), Failure> {
    let found = hash_from_disk(file).map_err(|error| text::io_error("read back", path, error))?;
    if found == sha256 { Ok(()) } else { Err(Failure::misread(path)) }
}

fn hash_from_disk(file: &File) -> io::Result<Digest> {
    file.sync_all()?;
    let size = file.metadata()?.len();
    sys::files::release_cache(file, 0..size)?;
    sha256_of(file, size)
}

/// Returns a warning if reading back from the file system of this file or directory proves nothing.
pub(crate) fn warning(file: &File, path: &Path) -> Option<String> {
    let file_system = sys::files::memory_file_system(file)?;
    Some(format!(
        "{} is on {file_system}, where reading back reads only memory and does not check a disk",
        Printable::path(path)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sink::download::Storage;

    #[test]
    fn a_file_passes_only_while_it_has_the_bytes_that_were_written() {
        let file = tempfile::tempfile().unwrap();
        let path = Path::new("data");
        file.write_all(b"content", 0).unwrap();
        assert_eq!(check(&file, path, Digest::of(b"content")), Ok(()));
        file.write_all(b"C", 0).unwrap();
        assert_eq!(check(&file, path, Digest::of(b"content")), Err(Failure::misread(path)));
    }
}
