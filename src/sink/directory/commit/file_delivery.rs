//! From a complete download to a named file: verify, sync, then rename.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use super::Commit;
use super::destination::Destination;
use super::staging::{Content, Staged};
use crate::base::digest::{Algorithms, Digest, Hasher, Tag};
use crate::base::text;
use crate::event::DigestCheck;
use crate::proto::receiver::{Failure, FileVersion};
use crate::sink::commit_result::Delivery;
use crate::sink::directory::download_file::DownloadFile;
use crate::sink::download::{Verifier, algorithms_for, is_final};
use crate::sink::log::open_own;
use crate::sink::read_back;
use crate::sys::MetadataExt;
use crate::wire::bundle::{Kind, Member};
use crate::wire::fdt::FileInfo;
use crate::wire::report::Reason;

/// Encoded content may always expand to this size, which a disk can be expected to spare.
const FREE_EXPANSION: u64 = 256 << 20;
/// Beyond that it may expand to this multiple of its own size. Deflate can reach about 1,000.
const MAX_EXPANSION: u64 = 250;

/// A file up to this size syncs too quickly to be worth a thread.
const SMALL_FILE: u64 = 4 << 20;

/// The file in a download's directory that takes its content once the encoding is removed.
pub(crate) const EXPANDED: &str = "plain";

/// Hashes what the verifier has not yet seen of a download's `size` bytes.
pub(crate) fn finish_hashing(
    data: &DownloadFile,
    size: u64,
    verifier: &mut Verifier,
    file: &FileInfo,
) -> io::Result<()> {
    if algorithms_for(file) == Algorithms::Sha256AndMd5 && verifier.hasher.md5().is_none() {
        // The MD5 was announced after the hashing had begun.
        *verifier = Verifier::new(file);
    }
    data.set_len(size)?;
    if is_final(file) && size > SMALL_FILE {
        // The disk can work while the processor hashes.
        std::thread::scope(|scope| {
            let sync = scope.spawn(|| data.sync());
            verifier.advance(data, size)?;
            sync.join().expect("syncing does not panic")
        })
    } else {
        verifier.advance(data, size)
    }
}

/// Content that has passed its check, and lies in a download's directory.
struct Verified<'a> {
    file: &'a File,
    path: &'a Path,
    sha256: Digest,
    check: DigestCheck,
}

/// The delivery of one file that is not a bundle.
pub(crate) struct FileDelivery<'a> {
    pub(crate) destination: Destination<'a>,
    /// The key and the directory of the download.
    pub(crate) key: Tag,
    pub(crate) download: &'a Path,
    pub(crate) file: &'a FileVersion,
}

impl FileDelivery<'_> {
    /// Delivers the download's data as it is.
    pub(crate) fn place_data(
        &self,
        data: &DownloadFile,
        sha256: Digest,
        check: DigestCheck,
    ) -> Result<Delivery, Failure> {
        let content = Verified { file: data.file(), path: data.path(), sha256, check };
        let reads_back = self.destination.reads_back || data.needs_read_back();
        let staged = self.stage(content, reads_back);
        self.commit(staged.inspect_err(|failure| data.mark_damaged(failure.clone()))?)
    }

    /// Removes the content encoding, and delivers the result.
    ///
    /// Senders differ on whether the digest is that of the encoded bytes or the decoded ones, so
    /// either may match. `encoded_check` is the check that the encoded bytes have passed, if any.
    pub(crate) fn expand(
        &self,
        data: &DownloadFile,
        encoded_size: u64,
        encoded_check: Option<DigestCheck>,
    ) -> Result<Delivery, Failure> {
        let limit = self.expansion_limit(encoded_size);
        let path = self.download.join(EXPANDED);
        let failed = |error| text::io_error("write", &path, error);
        let expanded = open_own(&path).map_err(failed)?;
        expanded.set_len(0).map_err(failed)?;
        let decoder = self.file.info.encoding.decode(BufReader::new(data.reader()));
        let mut hasher = Hasher::new(algorithms_for(&self.file.info));
        let size = match hasher.copy(decoder.take(limit.saturating_add(1)), &expanded) {
            Ok(size) => size,
            Err(error) if error.raw_os_error().is_some() => return Err(failed(error).into()),
            // Any other error is the decoder's, so the content is damaged.
            Err(_) => return Ok(Delivery::Mismatch),
        };
        if size > limit {
            let reason = format!("it expands to more than {}, its limit", text::size(limit));
            return Err(Failure {
                cause: Reason::TooLarge { size, limit },
                ..Failure::refused(reason)
            });
        }
        let Some(check) = encoded_check.or(DigestCheck::of(&self.file.info, &hasher)) else {
            return Ok(Delivery::Mismatch);
        };
        let content = Verified { file: &expanded, path: &path, sha256: hasher.sha256(), check };
        self.commit(self.stage(content, self.destination.reads_back)?)
    }

    fn expansion_limit(&self, encoded_size: u64) -> u64 {
        let plausible = encoded_size.saturating_mul(MAX_EXPANSION).max(FREE_EXPANSION);
        let declared = self.file.info.decoded_size.unwrap_or(u64::MAX);
        plausible.min(declared).min(self.destination.max_size)
    }

    /// Gives the content its mode and time, and syncs it.
    fn stage(&self, content: Verified<'_>, reads_back: bool) -> Result<Staged, Failure> {
        let Verified { file, path, sha256, check } = content;
        let FileInfo { name, attributes, .. } = self.file.info.clone();
        if reads_back {
            read_back::check(file, path, sha256)?;
        }
        let applied = self.destination.output.apply_to_new_file(file, attributes);
        applied.map_err(|error| text::io_error("set the time of", path, error))?;
        file.sync_all().map_err(|error| text::io_error("sync", path, error))?;
        let metadata = file.metadata()?;
        let inode = metadata.ino();
        Ok(Staged {
            member: Member { name, kind: Kind::File, attributes, offered: None },
            version: self.file.version,
            path: path.into(),
            content: Some(Content {
                size: metadata.len(),
                sha256,
                check,
                inode,
                found_in_place: None,
            }),
        })
    }

    fn commit(&self, staged: Staged) -> Result<Delivery, Failure> {
        let staged = [staged];
        Commit::new(self.destination, self.key, self.download)?.run(&self.file.info.name, &staged)
    }
}
