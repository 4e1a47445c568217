//! Keeping a manifest of the trees on offer, for as long as it is true.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use super::Selection;
use super::content::{FileIdentity, ItemContent};
use super::input::Roots;
use super::list::walk::{self, WalkItem};
use super::list::{FileList, Found};
use crate::base::digest::{Digest, Tag};
use crate::base::mode::MODE_BITS;
use crate::base::time::Wall;
use crate::proto::sender::{Content, ItemId, ItemObject, Members, Profile};
use crate::sys::{self, MetadataExt};
use crate::wire::bundle::Summary;
use crate::wire::fdt::{FileInfo, Kind, Origin};
use crate::wire::manifest::{Carrier, Entry, EntryKind, Manifest, Owner, Xattrs};
use crate::wire::{Mtime, Name};

/// Receivers show this only if the manifest fails.
const NAME: &[u8] = b"rqcast-manifest";
/// No carrier has this key. So receivers find no verdict on one that is listed under it, and take
/// that whole.
const NO_CARRIER: Tag = Tag([0; 16]);

pub(super) struct ManifestKeeper {
    profile: Profile,
    /// The fingerprint of the trees as they were last described, and how many paths were then left out.
    described: Option<(u64, u64)>,
    item: Option<ItemId>,
    has_warned: bool,
}

impl ManifestKeeper {
    pub(super) fn new(profile: Profile) -> Self {
        Self { profile, described: None, item: None, has_warned: false }
    }

    /// Withdraws the manifest if the last scan has outdated it. Returns whether a new one is due.
    pub(super) fn withdraw_if_outdated(&mut self, list: &FileList, omitted: u64) -> bool {
        if self.described == Some((list.fingerprint(), omitted)) {
            return false;
        }
        self.described = None;
        if let Some(item) = self.item.take() {
            list.offer().withdraw_manifest(item);
        }
        true
    }

    /// Describes the trees, if there are any. Returns false if that has to wait for digests.
    pub(super) fn offer(
        &mut self,
        roots: &Roots,
        selection: &Selection,
        list: &mut FileList,
        omitted: u64,
        offered: Wall,
    ) -> bool {
        let offer = list.offer();
        if offer.items().any(|(id, item)| item.listed_as.is_some() && offer.lacks_digest(id)) {
            return false;
        }
        self.described = Some((list.fingerprint(), omitted));
        if offer.items().all(|(_, item)| item.listed_as.is_none()) {
            return true;
        }
        let mut draft = Draft::new(list, offered);
        let _ = walk::walk(roots, selection, &mut |item| {
            draft.add(item);
            ControlFlow::Continue(())
        });
        let (manifest, members) = draft.finish();
        let manifest = Manifest {
            symbol_size: self.profile.symbol_size,
            excludes: selection.excludes.lines().into(),
            ..manifest
        };
        match manifest.to_bytes() {
            Ok(bytes) => {
                let file = self.describe(&manifest, &bytes, offered);
                let object =
                    ItemObject { part: None, oti: self.profile.oti(bytes.len() as u64), md5: None };
                let content = ItemContent::memory(0, bytes.into());
                self.item =
                    Some(list.offer_mut().add_manifest(file, object, content, Box::new(members)));
            }
            Err(error) => {
                if !std::mem::replace(&mut self.has_warned, true) {
                    list.problems().warn(format!(
                        "no manifest is sent, as {error}; updates cost more, and receivers cannot \
                         mirror. Send the tree in several runs"
                    ));
                }
            }
        }
        true
    }

    fn describe(&self, manifest: &Manifest, bytes: &[u8], offered: Wall) -> FileInfo {
        let sha256 = Digest::of(bytes);
        let mut tops = manifest.trees().map(|tree| tree[0].name.clone());
        FileInfo {
            size: Some(bytes.len() as u64),
            sha256: Some(sha256),
            origin: Some(Origin { tag: Tag::of(&[&sha256.0, &self.profile.identity()]), offered }),
            kind: Kind::Manifest { tree: tops.next().filter(|_| tops.next().is_none()) },
            ..FileInfo::new(Name::new(NAME).expect("the name is valid"))
        }
    }
}

/// For each entry, where its bytes are if it is a file in a bundle.
#[derive(Default)]
struct MemberFiles(Vec<Option<(PathBuf, FileIdentity)>>);

impl Members for MemberFiles {
    fn count(&self) -> u32 {
        self.0.len() as u32
    }

    fn open(&self, number: u32) -> Option<(Arc<dyn Content>, u64)> {
        let (path, identity) = self.0.get(number as usize)?.as_ref()?;
        Some((ItemContent::path(path.clone(), *identity), identity.size()))
    }
}

/// A manifest while the trees are walked for it. What is no longer as the last scan found it counts
/// as unread.
struct Draft<'a> {
    list: &'a FileList,
    offered: Wall,
    manifest: Manifest,
    members: MemberFiles,
    /// The index of each item among the carriers.
    carriers: HashMap<ItemId, usize>,
    /// The number of each inode that has several names, by its device and its own number.
    link_groups: HashMap<(u64, u64), u32>,
    /// The directories above the walk that are not on offer. Each is listed only if something below
    /// it is.
    unoffered: Vec<Found>,
}

impl<'a> Draft<'a> {
    fn new(list: &'a FileList, offered: Wall) -> Self {
        let mut manifest = Manifest::default();
        let mut carriers = HashMap::new();
        for (id, item) in list.offer().items() {
            if let Some(key) = item.listed_as {
                carriers.insert(id, manifest.carriers.len());
                manifest.carriers.push(Carrier { key, size: item.size, is_bundle: item.is_bundle });
            }
        }
        Self {
            list,
            offered,
            manifest,
            members: MemberFiles::default(),
            carriers,
            link_groups: HashMap::new(),
            unoffered: Vec::new(),
        }
    }

    fn add(&mut self, item: WalkItem) {
        match item {
            WalkItem::Found(found) if found.tree.is_some() => self.add_found(*found),
            WalkItem::Failed(_, Some(name), _) => self.manifest.unread.push(name),
            _ => {}
        }
    }

    fn add_found(&mut self, found: Found) {
        self.unoffered.retain(|directory| found.name.is_within(&directory.name));
        let Some(kind) = self.kind_of(&found) else {
            self.manifest.unread.push(found.name.clone());
            self.unoffered.extend(found.metadata.is_dir().then_some(found));
            return;
        };
        for directory in std::mem::take(&mut self.unoffered) {
            let kind = directory_kind(&directory);
            self.add_entry(directory, kind);
        }
        self.add_entry(found, kind);
    }

    fn kind_of(&self, found: &Found) -> Option<EntryKind> {
        let known = self.list.get(&found.name)?;
        if found.metadata.is_dir() {
            return Some(directory_kind(found));
        }
        let version = known
            .version()
            .filter(|version| version.identity == FileIdentity::of(&found.metadata))?;
        let item = known.item()?;
        if found.metadata.is_symlink() {
            return Some(EntryKind::Link(
                fs::read_link(&found.path).ok()?.into_os_string().into_encoded_bytes(),
            ));
        }
        let sha256 = version.digest.or(self.list.offer().get(item)?.content.digest())?;
        Some(EntryKind::File {
            carrier: *self.carriers.get(&item)?,
            content: Summary { size: found.metadata.len(), sha256 },
        })
    }

    fn add_entry(&mut self, found: Found, kind: EntryKind) {
        let Found { path, name, metadata, .. } = found;
        let mut link_group = 0;
        if !metadata.is_dir() && metadata.nlink() > 1 {
            let next = self.link_groups.len() as u32 + 1;
            link_group = *self.link_groups.entry((metadata.dev(), metadata.ino())).or_insert(next);
        }
        let xattr_names = if metadata.is_symlink() {
            Vec::new()
        } else {
            sys::files::extended_attribute_names_at(&path)
        };
        let is_bundled = matches!(kind, EntryKind::File { carrier, .. } if self.manifest.carriers[carrier].is_bundle);
        let version = self.list.get(&name).and_then(|known| known.version());
        self.manifest.entries.push(Entry {
            offered: version.map_or(self.offered, |version| version.offered),
            name,
            kind,
            mode: metadata.mode() & MODE_BITS,
            mtime: Mtime::of(&metadata),
            owner: Owner { user: metadata.uid(), group: metadata.gid() },
            xattrs: Xattrs::collect(&xattr_names, |name| {
                sys::files::extended_attribute_at(&path, name)
            }),
            link_group,
        });
        self.members.0.push(is_bundled.then(|| (path, FileIdentity::of(&metadata))));
    }

    fn finish(mut self) -> (Manifest, MemberFiles) {
        let listed: HashSet<&Name> =
            self.manifest.entries.iter().map(|entry| &entry.name).collect();
        for (id, item) in self.list.offer().items() {
            let Some(&carrier) = self.carriers.get(&id) else { continue };
            for name in item.members.iter().filter(|name| !listed.contains(name)) {
                self.manifest.carriers[carrier].key = NO_CARRIER;
                self.manifest.unread.push(name.clone());
            }
        }
        (self.manifest, self.members)
    }
}

fn directory_kind(directory: &Found) -> EntryKind {
    EntryKind::Directory { is_mount_point: sys::files::is_mount_point(&directory.path) }
}
