//! Making items of what a scan has found: a file on its own, or many small things in a bundle.

mod bundle_queue;
mod bundler;
pub(super) mod member;
mod regroup;
mod since;
mod unreproduced;

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Seek, SeekFrom};
use std::time::{Duration, Instant};

use bundle_queue::{BundleQueue, Members};
use bundler::Bundler;
use regroup::Regrouper;
pub(crate) use since::DeltaMaker;
use unreproduced::Unreproduced;

use super::compress::{Compression, FileCompressor, FileTask};
use super::content;
use super::content::{FileIdentity, ItemContent, ReadError};
use super::hasher::{BackgroundHasher, Purpose};
use super::input::MemoryFile;
use super::list::{FileList, Found, NewItem, OfferedItem, OfferedItems};
use super::settings::{Settings, SharedRate};
use crate::base::digest::{Algorithms, Digest, Hasher, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::proto::sender::{Hashed, ItemId, ItemObject};
use crate::sys;
use crate::wire::fdt::{FileInfo, IndexOffer, Listing, Origin, Part};
use crate::wire::{Attributes, Name, PartIndex, fdt};

/// From this size on a file always travels alone. A bundle would save it next to nothing, and
/// cost a copy at both ends.
const LARGE_FILE: u64 = 512 << 10;
/// A file up to this size is hashed in a moment, so it has its digest in its first FDT instance.
const MAX_HASHED_AT_ONCE: u64 = 4 << 20;

/// A receiver leaves a hole for any run of zeros that is this long.
const MIN_HOLE_BYTES: u64 = 64 << 10;

/// How the members of a bundle stand to their old versions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Age {
    New,
    Unchanged,
}

pub(super) struct Packer {
    settings: Settings,
    /// What the manifest lists has bundles of its own. With `--since`, so has what is unchanged,
    /// and those need not be sent.
    queues: BTreeMap<(Age, Listing), BundleQueue>,
    delta_maker: Option<DeltaMaker>,
    bundler: Bundler,
    regrouper: Regrouper,
    hasher: BackgroundHasher,
    compressor: Option<FileCompressor>,
    unreproduced: Unreproduced,
    /// Whether this scan has withdrawn small items to pack them together.
    is_regrouping: bool,
    /// The trees that this scan has offered bundles of.
    trees: HashSet<Option<Name>>,
    last_timestamp: Wall,
    time_spent: Duration,
}

impl Packer {
    pub(super) fn new(
        settings: Settings,
        rate: SharedRate,
        hasher: BackgroundHasher,
        compressor: Option<FileCompressor>,
    ) -> Self {
        Self {
            settings,
            queues: BTreeMap::new(),
            delta_maker: None,
            bundler: Bundler::new(&settings),
            regrouper: Regrouper::new(&settings, rate),
            hasher,
            compressor,
            unreproduced: Unreproduced::new(!settings.policy.is_hot_folder()),
            is_regrouping: false,
            trees: HashSet::new(),
            last_timestamp: Wall(0),
            time_spent: Duration::ZERO,
        }
    }

    pub(super) fn compare_with(&mut self, delta_maker: DeltaMaker) {
        self.delta_maker = Some(delta_maker);
    }

    /// Withdraws the items that are to be regrouped, so that this scan packs their members.
    pub(super) fn start_scan(&mut self, list: &mut FileList) {
        let items = self.regrouper.choose(list.offer(), Instant::now());
        self.is_regrouping = !items.is_empty();
        for item in items {
            list.withdraw(item);
        }
    }

    /// Whether a later scan will have something to regroup.
    pub(super) fn will_regroup(&self, offer: &OfferedItems) -> bool {
        self.regrouper.has_work(offer)
    }

    /// Whether some file on offer still lacks parts.
    pub(super) fn is_compressing(&self, offer: &OfferedItems) -> bool {
        self.compressor.is_some() && offer.items().any(|(id, _)| offer.lacks_digest(id))
    }

    /// Returns the tag of the compression, if a file of this size is compressed. An empty one has
    /// nothing to compress.
    fn compression_for(&self, size: u64) -> Option<Tag> {
        Compression::of(&self.settings).filter(|_| size > 0).map(Compression::tag)
    }

    /// What two runs must share for a file of this size to have the same symbols.
    fn identity_for(&self, size: u64) -> Vec<u8> {
        self.compression_for(size)
            .map_or_else(|| self.settings.profile.identity(), |tag| tag.0.to_vec())
    }

    /// Offers a file that travels alone. A compressed one gets its parts afterwards.
    fn offer_file(&mut self, list: &mut FileList, mut new: NewItem) -> ItemId {
        let (content, size) = (new.item.content.clone(), new.item.size);
        let (sha256, file_name) = (new.file.sha256, new.file.file_name());
        new.file.compression = self.compression_for(size);
        if let (Some(compressor), Some(_)) = (&mut self.compressor, new.file.compression) {
            let item = list.add_item(NewItem { parts: Vec::new(), ..new });
            let unhashed = sha256.is_none().then_some(file_name);
            compressor.compress(FileTask { item, content, size, unhashed });
            return item;
        }
        let item = list.add_item(new);
        match sha256 {
            Some(sha256) => {
                content.set_digest(content.identity(), sha256);
                self.hasher.hash(content, size, Purpose::Recheck);
            }
            None => self.hasher.hash(content, size, Purpose::Announce { item, file_name }),
        }
        item
    }

    /// Has a path offered, at once or by the end of this scan.
    pub(super) fn add(&mut self, list: &mut FileList, found: Found) {
        self.unreproduced.examine(&found);
        let kind = found.metadata.file_type();
        let is_compat = self.settings.profile.is_compat;
        let has_bytes = !kind.is_dir() && !kind.is_symlink();
        let is_small_file = kind.is_file() && found.metadata.len() < LARGE_FILE;
        if has_bytes && (is_compat || !is_small_file) {
            self.add_alone(list, &found);
        } else if is_compat && kind.is_symlink() {
            list.fail(&found.name, "--compat cannot carry links");
        } else if is_compat {
            // Other receivers make directories from the names of the files in them.
            list.mark_offered(&found.name, ItemId::NONE, None, Wall(0));
        } else {
            let is_unchanged = self
                .delta_maker
                .as_ref()
                .is_some_and(|delta_maker| delta_maker.is_unchanged(&found));
            let age = if is_unchanged { Age::Unchanged } else { Age::New };
            let queue = self
                .queues
                .entry((age, self.listing_of(&found)))
                .or_insert_with(|| BundleQueue::new(&self.settings));
            if let Some(members) = queue.push(found) {
                self.add_bundle(list, &members, age);
            }
        }
    }

    fn listing_of(&self, found: &Found) -> Listing {
        if found.tree.is_some() && !self.settings.profile.is_compat {
            Listing::Carrier
        } else {
            Listing::Unlisted
        }
    }

    /// Offers a file that no scan will find, and that the file list therefore does not track.
    pub(super) fn add_from_memory(&mut self, list: &mut FileList, file: &MemoryFile) {
        let MemoryFile { name, content } = file;
        let size = content.len() as u64;
        let sha256 = Digest::of(content);
        let tag = Tag::of(&[&sha256.0, name.as_bytes(), &self.identity_for(size)]);
        let file = FileInfo {
            size: Some(size),
            sha256: Some(sha256),
            origin: Some(Origin { tag, offered: self.timestamp() }),
            ..FileInfo::new(name.clone())
        };
        let item = OfferedItem {
            content: ItemContent::memory(0, content.clone()),
            members: vec![name.clone()],
            is_bundle: false,
            listed_as: None,
            size,
            weight: size,
            since: Instant::now(),
        };
        self.offer_file(
            list,
            NewItem { item, file, parts: self.cut(size), is_sequel: false, delta: None },
        );
    }

    /// Offers what is still waiting for a bundle.
    pub(super) fn finish_scan(&mut self, list: &mut FileList) {
        for ((age, _), mut queue) in std::mem::take(&mut self.queues) {
            let rest = queue.take_rest();
            if age == Age::New && !queue.needs_bundle(&rest) {
                rest.paths.iter().for_each(|found| self.add_alone(list, found));
            } else if !rest.paths.is_empty() {
                self.add_bundle(list, &rest, age);
            }
        }
        self.trees.clear();
        for warning in self.unreproduced.finish_scan() {
            list.problems().warn(warning);
        }
    }

    fn add_alone(&mut self, list: &mut FileList, found: &Found) {
        let start = Instant::now();
        if let Err(error) = self.try_add_alone(list, found) {
            list.handle_read_error(&found.name, &error);
        }
        self.time_spent += start.elapsed();
    }

    /// Returns the time that reading and packing have taken since the last call.
    pub(super) fn take_time_spent(&mut self) -> Duration {
        std::mem::take(&mut self.time_spent)
    }

    fn try_add_alone(&mut self, list: &mut FileList, found: &Found) -> Result<(), ReadError> {
        let Found { path, name, metadata, .. } = found;
        let mut opened = content::open(path)?;
        // A block device's metadata does not have its size.
        let size =
            if metadata.is_file() { metadata.len() } else { opened.seek(SeekFrom::End(0))? };
        if let Some(reason) = self.settings.profile.refusal_of_size(size) {
            return Err(ReadError::failed(reason));
        }
        let is_large = size > MAX_HASHED_AT_ONCE;
        let hole_bytes = if is_large && metadata.is_file() {
            sys::files::hole_bytes(&opened, size, MIN_HOLE_BYTES)
        } else {
            0
        };
        let identity = FileIdentity::of(metadata);
        let content = if metadata.is_file() {
            ItemContent::path(path.clone(), identity)
        } else {
            ItemContent::device(opened, identity)
        };
        let mut parts = self.cut(size);

        // Other receivers ignore what a later FDT adds, and a capture has no time to wait in. A
        // receiver with an unchanged file needs the digest to see that it has nothing to do.
        let is_hashed_first = self.settings.profile.is_compat
            || self.delta_maker.is_some()
            || self.settings.is_capture
            || !is_large;
        let hashed = if is_hashed_first { Some(self.hash(&content, &mut parts)?) } else { None };
        let sha256 = hashed.map(|hashed| hashed.sha256);
        let zero_bytes = hashed.filter(|_| is_large).map_or(0, |hashed| hashed.zero_bytes);

        let delta = match &mut self.delta_maker {
            Some(delta_maker) => delta_maker.of_file(name, &content, size)?,
            None => None,
        };
        let offers_index = self.settings.indexes_on_request() && size >= LARGE_FILE;

        // The tag leaves out the ctime, so that a sender restarted after a `chmod` adds to its
        // earlier run. Bytes that changed under the same mtime then fail their digest.
        let hides_changes = list.get(name).is_some_and(|entry| entry.hides_changes());
        let content_tag = match sha256 {
            Some(sha256) if !is_large || !metadata.is_file() => {
                Tag::of(&[&identity.content().0, &sha256.0])
            }
            // Nothing in a device's metadata says what is on it, or which host it is in.
            _ if hides_changes || !metadata.is_file() => Tag(random()),
            _ => identity.content(),
        };
        let tag = Tag::of(&[&content_tag.0, &size.to_be_bytes(), &self.identity_for(size)]);
        let offered = list.first_offered(name, sha256).unwrap_or_else(|| self.timestamp());
        // A block device's mode and time say nothing about the image on it.
        let attributes =
            if metadata.is_file() { found.attributes() } else { Attributes::default() };
        let file = FileInfo {
            size: Some(size),
            sha256,
            attributes,
            origin: Some(Origin { tag, offered }),
            listing: self.listing_of(found),
            recording: list.number(std::iter::once((name.clone(), sha256, offered))),
            index: if offers_index { IndexOffer::OnRequest } else { IndexOffer::None },
            is_delta_only: delta.is_some() && self.settings.sends_only_deltas(),
            zero_bytes: hole_bytes.max(zero_bytes),
            ..FileInfo::new(name.clone())
        };
        let item = OfferedItem {
            content,
            members: vec![name.clone()],
            is_bundle: false,
            size,
            listed_as: listed_as(&file),
            weight: member::weight(found).max(size),
            since: Instant::now(),
        };
        let item = self.offer_file(list, NewItem { item, file, parts, is_sequel: false, delta });
        list.mark_offered(name, item, sha256, offered);
        Ok(())
    }

    fn add_bundle(&mut self, list: &mut FileList, members: &Members, age: Age) {
        let start = Instant::now();
        let written = self.bundler.write(list, &members.paths);
        self.time_spent += start.elapsed();
        let bundle = match written {
            Ok(bundle) => bundle,
            Err(error) => {
                self.handle_bundle_error(list, &members.paths, &error);
                return;
            }
        };
        if bundle.members.is_empty() {
            return;
        }
        let delta_maker = self.delta_maker.as_mut().filter(|_| age == Age::Unchanged);
        let delta = delta_maker.and_then(|delta_maker| delta_maker.of_bundle(&bundle));
        let tree = bundle.tree();
        let is_first_of_tree = self.trees.insert(tree.clone());
        let is_sequel = !is_first_of_tree || self.is_regrouping;
        let offered = self.timestamp();
        let files = bundle
            .members
            .iter()
            .filter(|member| member.header.kind == crate::wire::bundle::Kind::File);
        let recording = list.number(files.map(|member| {
            (
                member.header.name.clone(),
                Some(member.digest),
                member.header.offered.unwrap_or(offered),
            )
        }));
        let tag = Tag::of(&[&bundle.sha256.0, &self.settings.profile.identity()]);
        let file = FileInfo {
            size: Some(bundle.size),
            sha256: Some(bundle.sha256),
            origin: Some(Origin { tag, offered }),
            kind: fdt::Kind::Bundle { tree },
            listing: self.listing_of(&members.paths[0]),
            recording,
            ..FileInfo::new(bundle.name)
        };
        let parts = self.cut(bundle.size);
        let item = OfferedItem {
            content: bundle.content,
            members: bundle.members.iter().map(|member| member.header.name.clone()).collect(),
            is_bundle: true,
            listed_as: listed_as(&file),
            size: bundle.size,
            weight: members.weight,
            since: Instant::now(),
        };
        let item = list.add_item(NewItem { item, file, parts, is_sequel, delta });
        for member in bundle.members {
            let offered = member.header.offered.unwrap_or(offered);
            list.mark_offered(&member.header.name, item, Some(member.digest), offered);
        }
    }

    fn handle_bundle_error(&mut self, list: &mut FileList, paths: &[Found], error: &io::Error) {
        let reason =
            format!("its bundle cannot be written: {error}; set TMPDIR to a directory with room");
        if self.is_regrouping {
            self.regrouper.give_up();
        }
        for found in paths {
            // Files that travelled well alone must not be lost to an attempt to do better.
            if self.is_regrouping && found.metadata.is_file() {
                self.add_alone(list, found);
            } else {
                list.fail(&found.name, &reason);
            }
        }
    }

    /// Cuts an item of this size into its objects.
    fn cut(&self, size: u64) -> Vec<ItemObject> {
        let mut parts = Vec::new();
        for (range, index) in self.settings.profile.parts(size).zip(0..) {
            let length = range.end - range.start;
            let part = Part { index: PartIndex(index), offset: range.start, plain_length: None };
            parts.push(ItemObject {
                part: (length < size).then_some(part),
                oti: self.settings.profile.oti(length),
                md5: None,
            });
        }
        parts
    }

    /// Returns the digest of the content. With `--compat` it also gives each part its MD5.
    fn hash(&self, content: &ItemContent, parts: &mut [ItemObject]) -> Result<Hashed, ReadError> {
        let is_compat = self.settings.profile.is_compat;
        let algorithms = if is_compat { Algorithms::Sha256AndMd5 } else { Algorithms::Sha256 };
        let mut hasher = Hasher::new(algorithms);
        let mut offset = 0;
        let mut zero_bytes = 0;
        for part in parts {
            let length = part.oti.transfer_length();
            zero_bytes += content.hash(offset..offset + length, &mut hasher)?;
            part.md5 = hasher.take_md5();
            offset += length;
        }
        Ok(Hashed { sha256: hasher.sha256(), zero_bytes })
    }

    /// Returns the time, but always later than the last, since it orders the versions of a file.
    pub(super) fn timestamp(&mut self) -> Wall {
        let earliest = Wall(self.last_timestamp.0 + 1);
        self.last_timestamp = Wall::now().max(earliest);
        self.last_timestamp
    }
}

fn listed_as(file: &FileInfo) -> Option<Tag> {
    file.origin.filter(|_| file.listing == Listing::Carrier).map(|origin| origin.key(&file.name))
}
