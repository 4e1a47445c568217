//! From a complete download to a named file: verify, sync, then rename.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::download::{DATA, PARTIALS};
use super::download::{Verifier, is_final, needs_md5};
use super::occupant::Occupants;
use super::tree::{Directory, open_own, set_mode_and_time};
use super::unpack::MEMBERS;
use super::{DeliveredFile, Failure, Store, Verdict, Version};
use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::time::Wall;
use crate::base::{lock, text};
use crate::wire::fdt::FileInfo;
use crate::wire::{Attributes, Encoding, Name};

/// Encoded content may expand to this size, or to this multiple of its own if that is more.
const FREE_EXPANSION: u64 = 256 << 20;
const MAX_EXPANSION: u64 = 250;

/// The file in a download's directory that takes its content once the encoding is removed.
const EXPANDED: &str = "plain";

/// Content that has passed its check, and lies in a download's directory under the name `leaf`.
struct Verified<'a> {
    file: &'a File,
    leaf: &'static str,
    hasher: &'a Hasher,
    check: Check,
}

/// Which of the sender's digests the content matched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Check {
    Sha256,
    Md5,
    /// The sender gave none.
    Unverified,
}

impl Check {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Md5 => "md5",
            Self::Unverified => "unverified",
        }
    }
}

fn check(file: &FileInfo, hasher: &Hasher) -> Option<Check> {
    match (file.sha256, file.md5) {
        _ if file.awaits_digest() => None,
        (Some(expected), _) => (hasher.sha256() == expected).then_some(Check::Sha256),
        (None, Some(expected)) => (hasher.md5() == Some(expected)).then_some(Check::Md5),
        (None, None) => Some(Check::Unverified),
    }
}

#[derive(Debug)]
pub(crate) enum Delivery {
    /// The content does not match its digest.
    Mismatch,
    /// What became of the file, or of each file in the bundle, and of any member that failed.
    Done(Vec<Placed>, Vec<(String, Failure)>),
}

#[derive(Debug)]
pub(crate) struct Placed {
    pub(crate) name: Name,
    pub(crate) placement: Placement,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    Delivered {
        size: u64,
        sha256: Digest,
        check: Check,
    },
    /// The same content was there already.
    Present,
    Taken,
    Superseded,
}

impl Placement {
    /// Why a file with this verdict is not put in place, if it is not.
    pub(crate) fn instead(verdict: Verdict) -> Option<Self> {
        match verdict {
            Verdict::Wanted => None,
            Verdict::Taken => Some(Self::Taken),
            Verdict::Superseded => Some(Self::Superseded),
        }
    }
}

impl Store {
    /// Whether this version of the file is worth fetching.
    pub(crate) fn judge(&self, key: Tag, file: &FileInfo, version: Version) -> Verdict {
        let exists =
            if file.is_bundle() { self.manifest(key).exists() } else { self.has(&file.name) };
        lock(&self.ledger).judge(&file.name, version, exists, Wall::now())
    }

    /// Fails if the file could not take its name as things stand, so that it is not fetched in vain.
    pub(crate) fn check_name(&self, file: &FileInfo) -> Result<(), Failure> {
        if file.is_bundle() {
            return Ok(());
        }
        let Some((directory, _)) = Directory::holding(&self.out, &file.name) else { return Ok(()) };
        let was_delivered = lock(&self.ledger).has_landed(&file.name);
        Occupants::new(&self.out).check(&directory, &file.name, was_delivered)
    }

    pub(super) fn has(&self, name: &Name) -> bool {
        Directory::holding(&self.out, name).is_some_and(|(directory, leaf)| directory.has(leaf))
    }

    /// Whether the content is in place already. If so, it takes this version's mode and time.
    pub(crate) fn adopt(&self, key: Tag, file: &FileInfo, version: Version) -> bool {
        if file.is_bundle() {
            return self.adopt_bundle(key, file, version).unwrap_or(false);
        }
        if self.check_name(file).is_err() {
            return false; // What is there is another file, whatever it holds.
        }
        let size = if file.encoding == Encoding::Identity { file.size } else { file.decoded_size };
        let before = lock(&self.ledger).latest(&file.name);
        let matches = |hasher: &Hasher| file.has_digest() && check(file, hasher).is_some();
        let Some(found) =
            size.and_then(|size| self.find(&file.name, size, needs_md5(file), matches))
        else {
            return false;
        };
        let mut ledger = lock(&self.ledger);
        if ledger.latest(&file.name) != before {
            return false; // What was hashed has been replaced meanwhile.
        }
        if ledger.judge(&file.name, version, true, Wall::now()) == Verdict::Wanted {
            if let Err(error) = self.apply(&found, file.attributes) {
                tracing::warn!("{} is in place, but its time cannot be set: {error}", file.name);
            }
            ledger.record_landed(&[(&file.name, version)]);
        }
        true
    }

    /// The file of this name, if it has this size and its digest `matches`.
    pub(super) fn find(
        &self,
        name: &Name,
        size: u64,
        md5: bool,
        matches: impl Fn(&Hasher) -> bool,
    ) -> Option<File> {
        let (directory, leaf) = Directory::holding(&self.out, name)?;
        let file = directory.open_file(leaf, size)?;
        let mut verifier = Verifier::with_md5(md5);
        verifier.advance(&file, size).ok()?;
        matches(&verifier.hasher).then_some(file)
    }

    pub(super) fn mode(&self, attributes: Attributes) -> Option<u32> {
        attributes.mode().map(|mode| mode | if self.rules.world_readable { 0o444 } else { 0 })
    }

    pub(super) fn apply(&self, file: &File, attributes: Attributes) -> io::Result<()> {
        set_mode_and_time(file, self.mode(attributes), attributes.mtime)
    }

    /// Finishes the download `key`, whose `size` bytes are all in `data`.
    pub(crate) fn deliver(
        &self,
        (key, data, size): (Tag, &File, u64),
        mut verifier: Verifier,
        file: &FileInfo,
        version: Version,
    ) -> Result<Delivery, Failure> {
        if needs_md5(file) && verifier.hasher.md5().is_none() {
            verifier = Verifier::new(file);
        }
        data.set_len(size)?;
        std::thread::scope(|scope| {
            // The disk can work while the processor hashes.
            let early_sync =
                (is_final(file) && size > 4 << 20).then(|| scope.spawn(|| data.sync_data()));
            verifier.advance(data, size)?;
            early_sync.map_or(Ok(()), |sync| sync.join().expect("syncing does not panic"))
        })?;
        let directory = self.directory(PARTIALS)?.join(key.to_string());
        let checked = check(file, &verifier.hasher);
        let delivery = match checked {
            _ if file.encoding != Encoding::Identity => {
                self.expand(&directory, (data, size), checked, file, version)
            }
            None => Ok(Delivery::Mismatch),
            Some(_) if file.is_bundle() => self.unpack(key, &directory, data, file, version),
            Some(check) => {
                let content = Verified { file: data, leaf: DATA, hasher: &verifier.hasher, check };
                self.place(&directory, content, file, version)
            }
        };
        // A download that failed is kept for another try, but what was made from it would only
        // fill the disk. Usually neither of these exists.
        let _ = fs::remove_file(directory.join(EXPANDED));
        let _ = fs::remove_dir_all(directory.join(MEMBERS));
        delivery
    }

    /// Removes the content encoding. Senders differ on whether the digest is that of the encoded
    /// bytes or the decoded ones, so either may match.
    fn expand(
        &self,
        directory: &Path,
        (mut data, size): (&File, u64),
        checked: Option<Check>,
        file: &FileInfo,
        version: Version,
    ) -> Result<Delivery, Failure> {
        let limit = size.saturating_mul(MAX_EXPANSION).max(FREE_EXPANSION).min(self.rules.max_size);
        let limit = file.decoded_size.map_or(limit, |declared| declared.min(limit));
        let (path, mut hasher) = (directory.join(EXPANDED), Hasher::new(needs_md5(file)));
        let plain = open_own(&path)?;
        plain.set_len(0)?;
        data.rewind()?;
        let decoded = file.encoding.decode(BufReader::new(data)).take(limit.saturating_add(1));
        let size = match hasher.copy(decoded, &plain) {
            Ok(size) => size,
            Err(error) if error.raw_os_error().is_some() => return Err(error.into()),
            Err(_) => return Ok(Delivery::Mismatch),
        };
        if size > limit {
            return Err(Failure::refused(format!(
                "it expands to more than {}, its limit",
                text::size(limit)
            )));
        }
        let Some(check) = checked.or(check(file, &hasher)) else { return Ok(Delivery::Mismatch) };
        let content = Verified { file: &plain, leaf: EXPANDED, hasher: &hasher, check };
        self.place(directory, content, file, version)
    }

    /// Moves the content from the `download` directory to its name.
    fn place(
        &self,
        download: &Path,
        content: Verified<'_>,
        file: &FileInfo,
        version: Version,
    ) -> Result<Delivery, Failure> {
        self.apply(content.file, file.attributes)?;
        content.file.sync_all()?;
        let name = &file.name;
        let metadata = content.file.metadata()?;
        let size = metadata.len();
        let sha256 = content.hasher.sha256();
        let check = content.check;
        let entry =
            DeliveredFile { name: name.clone(), size, sha256, check, inode: metadata.ino() };
        let draft = self.draft(download, std::iter::once(entry))?;

        let mut ledger = lock(&self.ledger);
        let verdict = ledger.judge(name, version, self.has(name), Wall::now());
        if let Some(placement) = Placement::instead(verdict) {
            return Ok(Delivery::Done(vec![Placed { name: name.clone(), placement }], Vec::new()));
        }
        let (parents, leaf) = name.split();
        let had_directory = Directory::holding(&self.out, name).is_some();
        let directory = Directory::walk(&self.out, parents, true)?;
        Occupants::new(&self.out).check(&directory, name, ledger.has_landed(name))?;
        ledger.record(&[(name, version)], false)?;
        let batch = self.enqueue(draft)?;
        let source = download.join(content.leaf);
        if let Err(error) = directory.change(|| directory.receive(&source, leaf)) {
            batch.settle(|_| false);
            return Err(error.into());
        }
        // The file has its name now, and nothing that fails after this undoes that.
        ledger.record_landed(&[(name, version)]);
        drop(ledger);

        let mut synced = directory.sync();
        if !had_directory {
            synced = synced.and_then(|()| self.sync_directories_above(parents));
        }
        batch.settle(|_| true);
        let mut failures = Vec::new();
        if let Err(error) = synced {
            failures.push((name.to_string(), Failure::unsynced(&error)));
        }
        let placement = Placement::Delivered { size, sha256, check };
        Ok(Delivery::Done(vec![Placed { name: name.clone(), placement }], failures))
    }

    /// A new directory's own name lasts only once the directory above it is synced.
    fn sync_directories_above(&self, path: &Path) -> io::Result<()> {
        for above in path.ancestors().skip(1) {
            match Directory::walk(&self.out, above, false) {
                Ok(directory) => directory.sync()?,
                // The file's consumer has been quick to take it away.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
