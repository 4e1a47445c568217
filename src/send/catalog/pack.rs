//! Making items of what a scan has found: a file on its own, or many small things in a bundle.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Instant;

use super::entry::{State, Version};
use super::hasher::{self, Purpose, Task};
use super::walk::Found;
use super::{Catalog, Change, Item, ItemId, Piece, Record};
use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::send::Event;
use crate::send::source::{self, Identity, ReadError, Source};
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::{FileInfo, Marks, Part};
use crate::wire::{Attributes, Mtime, Name};

/// From this size on a file always travels on its own.
const LARGE: u64 = 512 << 10;
/// So do small files, if there are no more than this and nothing else needs a bundle.
pub(super) const FEW: usize = 32;
/// The first bundle is small, so that sending starts at once; each next one is twice as large.
const FIRST_BUNDLE: u64 = 2 << 20;
const MAX_BUNDLE: u64 = 8 << 20;
/// In a hot folder, where deleting one member means sending the others again.
const MAX_WATCHED_BUNDLE: u64 = 4 << 20;
const SCRATCH_BYTES: u64 = 1 << 30;
/// A file up to this size has its digest in its first FDT.
const HASHED_AT_ONCE: u64 = 4 << 20;

/// Small things that wait for their bundle.
#[derive(Default)]
pub(super) struct Heap {
    members: Vec<Found>,
    weight: u64,
    /// How many bundles this scan has made, and the trees that they were from.
    bundles: u32,
    trees: HashSet<Option<Name>>,
}

/// A bundle in the scratch file.
struct Bundle {
    file: FileInfo,
    source: Arc<Source>,
    members: Vec<Packed>,
    offered: Wall,
}

struct Packed {
    name: Name,
    is_directory: bool,
    digest: Digest,
    /// When it was first offered, if this is not the first time.
    offered: Option<Wall>,
}

pub(super) fn attributes(metadata: &fs::Metadata) -> Attributes {
    Attributes::new(Some(metadata.mode()), Some(Mtime::of(metadata)))
}

/// The most that it takes in a tar archive, with a pax header, long names and padding.
fn weight(found: &Found) -> u64 {
    let content = if found.metadata.is_dir() { 0 } else { found.metadata.len() };
    2560 + 2 * found.name.as_bytes().len() as u64 + content
}

/// The top directory that all members are in, if there is one.
fn tree(members: &[Packed]) -> Option<Name> {
    let top = members.first()?.name.top();
    let is_inside = |one: &Packed| one.name.top() == top && (one.is_directory || one.name != top);
    members.iter().all(is_inside).then_some(top)
}

impl Catalog {
    pub(super) fn take(&mut self, found: Found) {
        let kind = found.metadata.file_type();
        let is_content = !kind.is_dir() && !kind.is_symlink();
        if is_content
            && (self.profile.is_compat || !kind.is_file() || found.metadata.len() >= LARGE)
        {
            return self.offer_alone(&found);
        }
        if self.profile.is_compat && kind.is_symlink() {
            return self.fail(&found.name, "--compat cannot carry links");
        }
        if self.profile.is_compat {
            return self.mark_offered(&found.name, ItemId::NONE, None, Wall(0));
        }
        self.heap.weight += weight(&found);
        self.heap.members.push(found);
        let most = if self.is_watching() { MAX_WATCHED_BUNDLE } else { MAX_BUNDLE };
        if self.heap.weight >= (FIRST_BUNDLE << self.heap.bundles.min(8)).min(most)
            && self.heap.members.len() > FEW
        {
            self.offer_bundle();
        }
    }

    /// At the end of a scan.
    pub(super) fn take_the_rest(&mut self) {
        let Heap { members, bundles, .. } = &self.heap;
        if *bundles == 0
            && members.len() <= FEW
            && members.iter().all(|found| found.metadata.is_file())
        {
            for found in std::mem::take(&mut self.heap.members) {
                self.offer_alone(&found);
            }
        } else if !members.is_empty() {
            self.offer_bundle();
        }
        self.heap = Heap::default();
    }

    fn mark_offered(&mut self, name: &Name, item: ItemId, digest: Option<Digest>, offered: Wall) {
        if let Some(entry) = self.entries.get_mut(name) {
            entry.state = State::Offered(item);
            entry.version = Some(Version { identity: entry.identity, digest, offered });
            entry.audited = self.audit.round();
        }
        self.vanished.remove(name);
    }

    fn first_offered(&self, name: &Name, digest: Option<Digest>) -> Option<Wall> {
        self.entries.get(name)?.first_offered(digest)
    }

    fn offer_alone(&mut self, found: &Found) {
        if let Err(error) = self.try_offer_alone(found) {
            self.handle_read_error(&found.name, &error);
        }
    }

    fn try_offer_alone(&mut self, found: &Found) -> Result<(), ReadError> {
        let Found { path, name, metadata, .. } = found;
        let mut opened = source::open(path)?;
        let size =
            if metadata.is_file() { metadata.len() } else { opened.seek(SeekFrom::End(0))? };
        drop(opened);
        let identity = Identity::of(metadata);
        let source = Source::path(path.clone(), identity);
        // Other receivers ignore what a later FDT adds, and a capture has no time to wait in.
        let is_hashed_first = self.profile.is_compat || self.is_recording || size <= HASHED_AT_ONCE;
        let mut hasher = is_hashed_first.then(|| Hasher::new(self.profile.is_compat));
        let parts = self.cut(&source, size, hasher.as_mut())?;
        let sha256 = hasher.map(|hasher| hasher.sha256());

        // The tag leaves out the ctime, so that a sender restarted after a `chmod` adds to its
        // earlier run. Bytes that changed under the same mtime then fail their digest.
        let hides_changes = self.entries.get(name).is_some_and(|entry| entry.hides_changes);
        let content = match sha256 {
            Some(sha256) if size <= HASHED_AT_ONCE => Tag::of(&[&identity.content().0, &sha256.0]),
            _ if hides_changes => Tag(random()),
            _ => identity.content(),
        };
        let tag = Tag::of(&[&content.0, &size.to_be_bytes(), &self.profile.identity()]);
        let offered = self.first_offered(name, sha256).unwrap_or_else(|| self.stamp());
        let file = FileInfo {
            size: Some(size),
            sha256,
            attributes: if metadata.is_file() {
                attributes(metadata)
            } else {
                Attributes::default()
            },
            marks: Some(Marks { tag, offered, is_bundle: false }),
            ..FileInfo::new(name.clone())
        };
        let title = file.title();
        let record = Record {
            source: source.clone(),
            members: vec![name.clone()],
            is_bundle: false,
            size,
            weight: weight(found).max(size),
            since: Instant::now(),
        };
        let item = self.offer(file, parts, record);
        self.mark_offered(name, item, sha256, offered);
        let purpose = match sha256 {
            Some(sha256) => {
                source.set_digest(Some(identity), sha256);
                Purpose::Audit
            }
            None => Purpose::Announce(item, title),
        };
        let _ = self.hasher.send(Task { source, size, purpose });
        Ok(())
    }

    fn offer_bundle(&mut self) {
        let members = std::mem::take(&mut self.heap.members);
        let weight = std::mem::take(&mut self.heap.weight);
        self.heap.bundles += 1;
        let Bundle { file, source, members, offered } = match self.write_bundle(&members) {
            Ok(bundle) => bundle,
            Err(error) => return self.handle_bundle_error(&members, &error),
        };
        let size = file.size.unwrap_or(0);
        // Without a hasher nothing is read, so nothing fails.
        let Ok(parts) = self.cut(&source, size, None) else { return };
        if members.is_empty() {
            return;
        }
        let record = Record {
            source,
            members: members.iter().map(|member| member.name.clone()).collect(),
            is_bundle: true,
            size,
            weight,
            since: Instant::now(),
        };
        let item = self.offer(file, parts, record);
        for member in members {
            let offered = member.offered.unwrap_or(offered);
            self.mark_offered(&member.name, item, Some(member.digest), offered);
        }
    }

    fn handle_bundle_error(&mut self, members: &[Found], error: &io::Error) {
        let reason =
            format!("its bundle cannot be written: {error}; set TMPDIR to a directory with room");
        // Files that travelled well alone must not be lost to an attempt to do better.
        self.may_regroup &= !self.is_regrouping;
        for found in members {
            if self.is_regrouping && found.metadata.is_file() {
                self.offer_alone(found);
            } else {
                self.fail(&found.name, &reason);
            }
        }
    }

    fn write_bundle(&mut self, members: &[Found]) -> io::Result<Bundle> {
        let (scratch, start) = self.scratch()?;
        let written = self.write_members(&scratch, members);
        // The room that half a bundle takes may be enough for a smaller one.
        let members = written.inspect_err(|_| drop(scratch.set_len(start)))?;
        let size = (&*scratch).stream_position()? - start;
        let source = Source::scratch(scratch, start..start + size);
        let mut hasher = Hasher::new(false);
        hasher::hash(&source, 0..size, &mut hasher)
            .map_err(|_| io::Error::other("it cannot be read back"))?;
        let sha256 = hasher.sha256();
        let name = Name::new(format!("rqcast-{:.16}.tar.gz", sha256.to_string()).as_bytes())
            .map_err(io::Error::other)?;
        let offered = self.stamp();
        let tag = Tag::of(&[&sha256.0, &self.profile.identity()]);
        let file = FileInfo {
            size: Some(size),
            sha256: Some(sha256),
            marks: Some(Marks { tag, offered, is_bundle: true }),
            tree: tree(&members),
            ..FileInfo::new(name)
        };
        Ok(Bundle { file, source, members, offered })
    }

    /// A member that cannot be read is left out, and the others are returned.
    fn write_members(&mut self, scratch: &fs::File, members: &[Found]) -> io::Result<Vec<Packed>> {
        let mut writer = bundle::Writer::new(scratch, self.is_hurried);
        let mut content = Vec::new();
        let mut packed = Vec::new();
        for found in members {
            let (kind, digest) = match read_member(found, &mut content) {
                Ok(read) => read,
                Err(error) => {
                    self.handle_read_error(&found.name, &error);
                    continue;
                }
            };
            let name = found.name.clone();
            let is_directory = kind == Kind::Directory;
            let offered = self.first_offered(&name, Some(digest));
            let member = Member { name, kind, attributes: attributes(&found.metadata), offered };
            writer.add(&member, &content)?;
            packed.push(Packed { name: member.name, is_directory, digest, offered });
        }
        writer.finish()?;
        Ok(packed)
    }

    /// Where the next bundle goes. Bundles share a file, so that their number costs no descriptors.
    fn scratch(&mut self) -> io::Result<(Arc<fs::File>, u64)> {
        let current = self
            .scratch
            .upgrade()
            .and_then(|file| Some((file.clone(), (&*file).seek(SeekFrom::End(0)).ok()?)));
        if let Some(current) = current.filter(|current| current.1 < SCRATCH_BYTES) {
            return Ok(current);
        }
        let file = Arc::new(source::scratch_file()?);
        self.scratch = Arc::downgrade(&file);
        Ok((file, 0))
    }

    /// Cuts a source into its objects, and feeds all of it to the hasher if there is one.
    fn cut(
        &self,
        source: &Source,
        size: u64,
        mut hasher: Option<&mut Hasher>,
    ) -> Result<Vec<Piece>, ReadError> {
        let mut parts = Vec::new();
        for (range, index) in self.profile.parts(size).zip(0..) {
            let length = range.end - range.start;
            let part = (length < size)
                .then_some(Part { index: crate::wire::PartIndex(index), offset: range.start });
            let mut md5 = None;
            if let Some(hasher) = &mut hasher {
                hasher::hash(source, range, hasher)?;
                md5 = hasher.take_md5();
            }
            parts.push(Piece { part, length, md5 });
        }
        Ok(parts)
    }

    fn offer(&mut self, file: FileInfo, parts: Vec<Piece>, record: Record) -> ItemId {
        let title = file.title();
        let sha256 = file.sha256;
        let entries = record.members.len() as u64;
        let source = record.source.clone();
        let is_sequel =
            record.is_bundle && (!self.heap.trees.insert(file.tree.clone()) || self.is_regrouping);
        let id = self.register(record);
        let size = file.size;
        (self.observer)(&Event::Offered { title: title.clone(), size, entries, is_sequel });
        let item = Item { id, cohort: self.scans, source, file, parts, entries };
        self.send(Change::Offer(Box::new(item)));
        if let Some(sha256) = sha256 {
            (self.observer)(&Event::Hashed { title, sha256 });
        }
        id
    }
}

fn sha256_of(bytes: &[u8]) -> Digest {
    let mut hasher = Hasher::new(false);
    hasher.update(bytes);
    hasher.sha256()
}

/// Puts a file's bytes in `content`. The digest is of those, or of a link's target.
pub(super) fn read_member(
    found: &Found,
    content: &mut Vec<u8>,
) -> Result<(Kind, Digest), ReadError> {
    let Found { path, metadata, .. } = found;
    content.clear();
    if metadata.is_dir() {
        return Ok((Kind::Directory, sha256_of(&[])));
    }
    if metadata.is_symlink() {
        let target = fs::read_link(path).map_err(|_| ReadError::Touched)?;
        let target = target.into_os_string().into_encoded_bytes();
        let digest = sha256_of(&target);
        return Ok((Kind::Link(target), digest));
    }
    content.resize(metadata.len() as usize, 0);
    Source::path(path.clone(), Identity::of(metadata)).read(0, content)?;
    Ok((Kind::File, sha256_of(content)))
}
