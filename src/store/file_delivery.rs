//! From a complete download to a named file: verify, sync, then rename.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::destination::Destination;
use super::download::{Verifier, algorithms_for, is_final};
use super::failure::Failure;
use super::occupant::Occupants;
use super::pending::{DeliveredFile, Draft};
use super::placement::{Check, Delivery, Placed, Placement};
use super::read_back;
use super::state::DATA;
use super::tree::open_own;
use super::version::Version;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::base::time::Wall;
use crate::base::{lock, text};
use crate::wire::fdt::FileInfo;

/// Encoded content may always expand to this size, which a disk can be expected to spare.
const FREE_EXPANSION: u64 = 256 << 20;
/// Beyond that it may expand to this multiple of its own size. Deflate can reach about 1,000.
const MAX_EXPANSION: u64 = 250;

/// A file up to this size syncs too quickly to be worth a thread.
const SMALL_FILE: u64 = 4 << 20;

/// The file in a download's directory that takes its content once the encoding is removed.
pub(super) const EXPANDED: &str = "plain";

/// Hashes what the verifier has not yet seen of a download's `size` bytes.
pub(super) fn finish_hashing(
    data: &File,
    size: u64,
    mut verifier: Verifier,
    file: &FileInfo,
) -> io::Result<Hasher> {
    if algorithms_for(file) == Algorithms::Sha256AndMd5 && verifier.hasher.md5().is_none() {
        // The MD5 was announced after the hashing had begun.
        verifier = Verifier::new(file);
    }
    data.set_len(size)?;
    if is_final(file) && size > SMALL_FILE {
        // The disk can work while the processor hashes.
        std::thread::scope(|scope| {
            let sync = scope.spawn(|| data.sync_data());
            verifier.advance(data, size)?;
            sync.join().expect("syncing does not panic")
        })?;
    } else {
        verifier.advance(data, size)?;
    }
    Ok(verifier.hasher)
}

/// Content that has passed its check, and lies in a download's directory under the name `leaf`.
struct Verified<'a> {
    file: &'a File,
    leaf: &'static str,
    sha256: Digest,
    check: Check,
}

/// The delivery of one file that is not a bundle.
pub(super) struct FileDelivery<'a> {
    destination: Destination<'a>,
    /// The download's directory.
    download: &'a Path,
    file: &'a FileInfo,
    version: Version,
}

impl<'a> FileDelivery<'a> {
    pub(super) fn new(
        destination: Destination<'a>,
        download: &'a Path,
        file: &'a FileInfo,
        version: Version,
    ) -> Self {
        Self { destination, download, file, version }
    }

    /// Delivers the download's data as it is.
    pub(super) fn place_data(
        &self,
        data: &File,
        sha256: Digest,
        check: Check,
    ) -> Result<Delivery, Failure> {
        self.place(Verified { file: data, leaf: DATA, sha256, check })
    }

    /// Removes the content encoding, and delivers the result.
    ///
    /// Senders differ on whether the digest is that of the encoded bytes or the decoded ones, so
    /// either may match. `encoded_check` is the check that the encoded bytes have passed, if any.
    pub(super) fn expand(
        &self,
        mut data: &File,
        encoded_size: u64,
        encoded_check: Option<Check>,
    ) -> Result<Delivery, Failure> {
        let limit = self.expansion_limit(encoded_size);
        let expanded = open_own(&self.download.join(EXPANDED))?;
        expanded.set_len(0)?;
        data.rewind()?;
        let decoder = self.file.encoding.decode(BufReader::new(data));
        let mut hasher = Hasher::new(algorithms_for(self.file));
        let size = match hasher.copy(decoder.take(limit.saturating_add(1)), &expanded) {
            Ok(size) => size,
            Err(error) if error.raw_os_error().is_some() => return Err(error.into()),
            // Any other error is the decoder's, so the content is damaged.
            Err(_) => return Ok(Delivery::Mismatch),
        };
        if size > limit {
            let reason = format!("it expands to more than {}, its limit", text::size(limit));
            return Err(Failure::refused(reason));
        }
        let Some(check) = encoded_check.or(Check::of(self.file, &hasher)) else {
            return Ok(Delivery::Mismatch);
        };
        self.place(Verified { file: &expanded, leaf: EXPANDED, sha256: hasher.sha256(), check })
    }

    fn expansion_limit(&self, encoded_size: u64) -> u64 {
        let plausible = encoded_size.saturating_mul(MAX_EXPANSION).max(FREE_EXPANSION);
        let declared = self.file.decoded_size.unwrap_or(u64::MAX);
        plausible.min(declared).min(self.destination.max_size)
    }

    /// Moves the content from the download's directory to its name.
    fn place(&self, content: Verified<'_>) -> Result<Delivery, Failure> {
        if self.destination.reads_back {
            read_back::check(content.file, content.sha256)?;
        }
        self.destination.output.apply_to_file(content.file, self.file.attributes)?;
        content.file.sync_all()?;
        let metadata = content.file.metadata()?;
        let size = metadata.len();
        let Verified { sha256, check, leaf, .. } = content;
        let name = self.file.name.clone();
        let delivered = DeliveredFile { name, size, sha256, check, inode: metadata.ino() };
        let draft = self.destination.pending.draft(self.download, std::iter::once(delivered))?;
        self.land(&self.download.join(leaf), draft, Placement::Delivered { size, sha256, check })
    }

    /// Renames `source`, unless the ledger has come to know better. `delivered` is its placement if
    /// it gets the name.
    fn land(&self, source: &Path, draft: Draft, delivered: Placement) -> Result<Delivery, Failure> {
        let Destination { output, pending, .. } = self.destination;
        let name = &self.file.name;

        let mut ledger = lock(self.destination.ledger);
        let verdict = ledger.judge(name, self.version, output.presence(name), Wall::now());
        if let Some(placement) = Placement::instead(verdict) {
            let placed = vec![Placed { name: name.clone(), placement }];
            return Ok(Delivery::Done { placed, failures: Vec::new() });
        }
        let had_directory = output.parent_of(name).is_some();
        let directory = output.create_directory(name.parents())?;
        Occupants::new(output).check(&directory, name, ledger.has_landed(name))?;
        ledger.record_intent(&[(name, self.version)])?;
        let receipt = pending.enqueue(draft)?;
        if let Err(error) = directory.change(|| directory.receive(source, name.leaf())) {
            receipt.settle(|_| false);
            return Err(error.into());
        }
        // The file has its name now, and nothing that fails after this undoes that.
        ledger.record_landed(&[(name, self.version)]);
        drop(ledger);

        let mut synced = directory.sync();
        if synced.is_ok() && !had_directory {
            synced = output.sync_directories_above(name.parents());
        }
        receipt.settle(|_| true);
        let mut failures = Vec::new();
        if let Err(error) = synced {
            failures.push((name.to_string(), Failure::unsynced(&error)));
        }
        let placed = vec![Placed { name: name.clone(), placement: delivered }];
        Ok(Delivery::Done { placed, failures })
    }
}
