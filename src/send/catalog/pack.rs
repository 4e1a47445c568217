//! Making items of what a scan has found: a file on its own, or many small things in a bundle.

use std::fs;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::hasher::{self, Task};
use super::walk::Found;
use super::{Catalog, Change, Item, ItemId, Piece};
use crate::base::digest::{Hasher, Tag};
use crate::base::time::Wall;
use crate::send::Event;
use crate::send::source::{self, Source, Spoiled};
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::{FileInfo, Marks, Part};
use crate::wire::{Attributes, Mtime, Name};

/// From this size on a file always travels on its own.
const LARGE: u64 = 512 << 10;
/// So do small files, if there are no more than this and nothing else needs a bundle.
const FEW: usize = 32;
/// The first bundle is small, so that sending starts at once; each next one is twice as large.
const FIRST_BUNDLE: u64 = 2 << 20;
const MAX_BUNDLE: u64 = 8 << 20;
/// In a hot folder, where deleting one member means sending the others again.
const MAX_WATCHED_BUNDLE: u64 = 4 << 20;
const SCRATCH_BYTES: u64 = 1 << 30;
/// A file up to this size has its digest in its first FDT.
const HASHED_AT_ONCE: u64 = 4 << 20;

/// Small things that wait for their bundle, each with its earlier offer if it had one.
#[derive(Default)]
pub(super) struct Heap {
    members: Vec<(Found, Option<Wall>)>,
    bytes: u64,
    bundles: u32,
}

fn attributes(metadata: &fs::Metadata) -> Attributes {
    Attributes::new(Some(metadata.mode()), Some(Mtime::of(metadata)))
}

impl Catalog {
    pub(super) fn take(&mut self, found: Found, offered: Option<Wall>) {
        let kind = found.metadata.file_type();
        let is_content = !kind.is_dir() && !kind.is_symlink();
        if is_content
            && (self.profile.is_compat || !kind.is_file() || found.metadata.len() >= LARGE)
        {
            return self.offer_alone(&found, offered);
        }
        if self.profile.is_compat {
            if kind.is_symlink() {
                (self.observer)(&Event::Warning {
                    message: format!("{} is skipped: --compat cannot carry links", found.name),
                });
            }
            return self.mark_offered(&found.name, ItemId::NONE, Wall(0));
        }
        // A pax header, a tar header, long names, and padding.
        self.heap.bytes += 2560
            + 2 * found.name.as_bytes().len() as u64
            + if kind.is_dir() { 0 } else { found.metadata.len() };
        self.heap.members.push((found, offered));
        let most = if self.is_watching() { MAX_WATCHED_BUNDLE } else { MAX_BUNDLE };
        if self.heap.bytes >= (FIRST_BUNDLE << self.heap.bundles.min(8)).min(most)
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
            && members.iter().all(|(found, _)| found.metadata.is_file())
        {
            std::mem::take(&mut self.heap.members)
                .iter()
                .for_each(|(found, offered)| self.offer_alone(found, *offered));
        } else if !members.is_empty() {
            self.offer_bundle();
        }
        self.heap = Heap::default();
    }

    fn offer_alone(&mut self, found: &Found, offered: Option<Wall>) {
        let Found { path, name, metadata } = found;
        let measured = source::open(path).and_then(|mut file| {
            if metadata.is_file() { Ok(metadata.len()) } else { file.seek(SeekFrom::End(0)) }
        });
        let size = match measured {
            Ok(size) => size,
            Err(error) => {
                return self.spoil(name, &Spoiled::Failed(format!("it cannot be read: {error}")));
            }
        };
        let identity = source::identity(metadata);
        let tag = Tag::of(&[&identity.0, &size.to_be_bytes(), &self.profile.identity()]);
        let offered = offered.unwrap_or_else(|| self.stamp());
        let file = FileInfo {
            size: Some(size),
            attributes: if metadata.is_file() {
                attributes(metadata)
            } else {
                Attributes::default()
            },
            marks: Some(Marks { tag, offered, is_bundle: false }),
            ..FileInfo::new(name.clone())
        };
        let source = Source::path(path.clone(), identity, size);
        match self.offer(file, &source, vec![name.clone()]) {
            Some(item) => self.mark_offered(name, item, offered),
            None => self.spoil(name, source.spoiled().unwrap_or(&Spoiled::Changed)),
        }
    }

    fn offer_bundle(&mut self) {
        let members = std::mem::take(&mut self.heap.members);
        (self.heap.bytes, self.heap.bundles) = (0, self.heap.bundles + 1);
        let mut packed = Vec::new();
        let result = self.write_bundle(&members, &mut packed).and_then(|(file, source)| {
            let (offered, names) = (
                file.marks.map_or(Wall(0), |marks| marks.offered),
                packed.iter().map(|one| one.0.clone()),
            );
            let item = if packed.is_empty() {
                Some(ItemId::NONE)
            } else {
                self.offer(file, &source, names.collect())
            };
            Ok((item.ok_or_else(|| io::Error::other("it cannot be read back"))?, offered))
        });
        match result {
            Ok((item, offered)) => packed.iter().for_each(|(name, earlier)| {
                self.mark_offered(name, item, earlier.unwrap_or(offered))
            }),
            Err(error) => {
                let why = Spoiled::Failed(format!(
                    "its bundle cannot be written: {error}; set TMPDIR to a directory with room"
                ));
                members.iter().for_each(|(found, _)| self.spoil(&found.name, &why));
            }
        }
    }

    /// A member that cannot be read is left out; `packed` gets the others.
    fn write_bundle(
        &mut self,
        members: &[(Found, Option<Wall>)],
        packed: &mut Vec<(Name, Option<Wall>)>,
    ) -> io::Result<(FileInfo, Arc<Source>)> {
        let (scratch, start) = self.scratch()?;
        let (mut writer, mut content) =
            (bundle::Writer::new(&*scratch, self.is_hurried), Vec::new());
        for (found, offered) in members {
            match read_member(found, &mut content) {
                Ok(kind) => {
                    let member = Member {
                        name: found.name.clone(),
                        kind,
                        attributes: attributes(&found.metadata),
                        offered: *offered,
                    };
                    writer.add(&member, &content)?;
                    packed.push((member.name, *offered));
                }
                Err(why) => self.spoil(&found.name, &why),
            }
        }
        let (size, mut hasher) = (writer.finish()?.stream_position()? - start, Hasher::new(false));
        let source = Source::scratch(scratch, start..start + size);
        hasher::hash(&source, 0..size, &mut hasher)
            .ok_or_else(|| io::Error::other("it cannot be read back"))?;
        let sha256 = hasher.sha256();
        let name = Name::new(format!("rqcast-{:.16}.tar.gz", sha256.to_string()).as_bytes())
            .map_err(io::Error::other)?;
        let marks = Marks {
            tag: Tag::of(&[&sha256.0, &self.profile.identity()]),
            offered: self.stamp(),
            is_bundle: true,
        };
        let file = FileInfo {
            size: Some(size),
            sha256: Some(sha256),
            marks: Some(marks),
            ..FileInfo::new(name)
        };
        Ok((file, source))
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

    /// Nothing if the source is spoiled.
    fn offer(
        &mut self,
        mut file: FileInfo,
        source: &Arc<Source>,
        members: Vec<Name>,
    ) -> Option<ItemId> {
        let size = file.size?;
        // Other receivers ignore what a later FDT adds, and a capture has no time to wait in.
        let is_hashed_first = self.profile.is_compat || self.is_recording || size <= HASHED_AT_ONCE;
        let mut hasher =
            (is_hashed_first && file.sha256.is_none()).then(|| Hasher::new(self.profile.is_compat));
        let mut parts = Vec::new();
        for (range, index) in self.profile.parts(size).zip(0..) {
            let (offset, length) = (range.start, range.end - range.start);
            hasher.as_mut().map_or(Some(()), |hasher| hasher::hash(source, range, hasher))?;
            let md5 = hasher.as_mut().and_then(Hasher::take_md5);
            parts.push(Piece {
                part: (length < size).then_some(Part { index, offset }),
                length,
                md5,
            });
        }
        file.sha256 = file.sha256.or(hasher.map(|hasher| hasher.sha256()));

        let (name, sha256, entries) = (file.name.clone(), file.sha256, members.len() as u64);
        let id = self.register(source.clone(), members);
        (self.observer)(&Event::Offered { name: name.clone(), size: Some(size), entries });
        self.send(Change::Offer(Box::new(Item {
            id,
            cohort: self.scans,
            source: source.clone(),
            file,
            parts,
            entries,
        })));
        match sha256 {
            Some(sha256) => (self.observer)(&Event::Hashed { name, sha256 }),
            None => drop(self.hasher.send(Task { item: id, name, source: source.clone(), size })),
        }
        Some(id)
    }
}

fn read_member(
    Found { path, metadata, .. }: &Found,
    content: &mut Vec<u8>,
) -> Result<Kind, Spoiled> {
    content.clear();
    if metadata.is_dir() {
        return Ok(Kind::Directory);
    }
    if metadata.is_symlink() {
        let target = fs::read_link(path).map_err(|_| Spoiled::Changed)?;
        return Ok(Kind::Link(target.into_os_string().into_encoded_bytes()));
    }
    content.resize(metadata.len() as usize, 0);
    let source = Source::path(path.clone(), source::identity(metadata), metadata.len());
    source.read(0, content);
    source.spoiled().cloned().map_or(Ok(Kind::File), Err)
}
