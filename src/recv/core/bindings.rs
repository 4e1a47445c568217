//! What each of a session's TOIs stands for.

use std::collections::BTreeMap;
use std::time::Duration;

use super::copies::ContentKey;
use super::description::{is_same_file, transfer_key};
use super::fdt_reader::{Novelty, Origin};
use super::messages::FileVersion;
use super::outbox::Outbox;
use super::transfer::State;
use super::transfers::{Release, Transfers};
use crate::base::digest::Tag;
use crate::base::time::Now;
use crate::store::{Layout, Version};
use crate::wire::fdt::{Coding, FileEntry, FileInfo, IndexOffer, Part, Refused};
use crate::wire::{InstanceId, Title, Toi};

/// A binding takes this much memory, and a transfer this much without its name and its progress.
const BINDING_BYTES: usize = 280;
const TRANSFER_BYTES: usize = 960;

/// Every binding to a transfer counts as a reference to it in [`Transfers`].
#[derive(Default)]
pub(super) struct Bindings {
    by_toi: BTreeMap<Toi, Binding>,
    memory: Memory,
}

/// What a binding counts for.
#[derive(Clone, Copy)]
enum Charge {
    Own(usize),
    /// It takes `BINDING_BYTES`, and shares a transfer of these bytes with its file's other parts.
    Shared {
        key: Tag,
        transfer_bytes: usize,
    },
}

/// The memory that the bindings and their transfers take, as estimated.
#[derive(Default)]
struct Memory {
    bytes: usize,
    /// How many bindings share each transfer.
    sharers: BTreeMap<Tag, u32>,
}

impl Memory {
    fn add(&mut self, charge: Charge) {
        self.bytes += match charge {
            Charge::Own(bytes) => bytes,
            Charge::Shared { key, transfer_bytes } => {
                let sharers = self.sharers.entry(key).or_default();
                *sharers += 1;
                BINDING_BYTES + if *sharers == 1 { transfer_bytes } else { 0 }
            }
        };
    }

    fn remove(&mut self, charge: Charge) {
        self.bytes -= match charge {
            Charge::Own(bytes) => bytes,
            Charge::Shared { key, transfer_bytes } => match self.sharers.get_mut(&key) {
                Some(sharers) if *sharers > 1 => {
                    *sharers -= 1;
                    BINDING_BYTES
                }
                _ => {
                    self.sharers.remove(&key);
                    BINDING_BYTES + transfer_bytes
                }
            },
        };
    }
}

struct Binding {
    target: Target,
    /// The latest instance that has described the object.
    instance: InstanceId,
    expires: Option<Duration>,
    charge: Charge,
}

pub(super) enum Target {
    Transfer(Feed),
    /// The file is in place, and its transfer has been forgotten to make room.
    Delivered,
    Refused(Box<Refused>),
    /// The user has chosen another file.
    PassedOver(Box<Title>),
}

/// How an object feeds a transfer.
#[derive(Clone, Copy)]
pub(super) struct Feed {
    pub(super) key: Tag,
    pub(super) part: Option<Part>,
    pub(super) coding: Coding,
    /// Only a file's first object has its index.
    pub(super) index: IndexOffer,
    pub(super) content: Option<ContentKey>,
    /// The tag that the object's own sender gives it.
    tag: Option<Tag>,
    /// Whether the transfer was started for another copy of the same content.
    is_joined: bool,
}

impl Feed {
    /// How the object is coded, if its description says so.
    pub(super) fn layout(&self) -> Option<Layout> {
        Some(Layout { part: self.part.unwrap_or_default(), oti: self.coding.stated_oti()? })
    }
}

fn index_of(entry: &FileEntry) -> IndexOffer {
    let is_first = entry.part.is_none_or(|part| part.index.0 == 0);
    if is_first { entry.file.index } else { IndexOffer::None }
}

impl Binding {
    /// An expired instance does not describe packets (RFC 6726 §3.3).
    fn has_expired(&self, now: Duration) -> bool {
        self.expires.is_some_and(|expires| now > expires)
    }

    fn key(&self) -> Option<Tag> {
        self.feed().map(|feed| feed.key)
    }

    fn feed(&self) -> Option<&Feed> {
        match &self.target {
            Target::Transfer(feed) => Some(feed),
            Target::Delivered | Target::Refused(_) | Target::PassedOver(_) => None,
        }
    }
}

impl Bindings {
    /// The memory that the bindings and their transfers take, as estimated.
    pub(super) fn bytes(&self) -> usize {
        self.memory.bytes
    }

    pub(super) fn len(&self) -> usize {
        self.by_toi.len()
    }

    pub(super) fn contains(&self, toi: Toi) -> bool {
        self.by_toi.contains_key(&toi)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Toi, &Target)> {
        self.by_toi.iter().map(|(&toi, binding)| (toi, &binding.target))
    }

    /// What the object's packets are for, unless its description has expired.
    pub(super) fn target(&self, now: Duration, toi: Toi) -> Option<&Target> {
        let binding = self.by_toi.get(&toi)?;
        (!binding.has_expired(now)).then_some(&binding.target)
    }

    pub(super) fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.by_toi.values().filter_map(Binding::feed)
    }

    pub(super) fn feed(&self, toi: Toi) -> Option<&Feed> {
        self.by_toi.get(&toi)?.feed()
    }

    /// Takes an entry that only repeats, or adds to, what its TOI stands for. Returns false if the
    /// entry means another file, and so needs a binding of its own.
    pub(super) fn update(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        origin: Origin,
        version: Version,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> bool {
        let Some(binding) = self.by_toi.get_mut(&entry.toi) else { return false };
        let feed = match &mut binding.target {
            Target::Transfer(feed) => feed,
            Target::Refused(_) | Target::PassedOver(_) => return false,
            Target::Delivered => {
                binding.expires = origin.expires;
                return true;
            }
        };
        let distance = origin.instance.after(binding.instance);
        let merged = feed.coding.merged(entry.coding);
        let suggests_restart = origin.novelty == Novelty::ReusedId || merged.is_none();
        let is_same = transfers.get(feed.key).is_some_and(|transfer| {
            let known = transfer.file();
            let is_still_a_copy = entry.file.sha256.is_none_or(|new| known.sha256 == Some(new));
            feed.part == entry.part
                && is_same_file(known, feed.tag, &entry.file, suggests_restart)
                && (is_still_a_copy || !feed.is_joined)
        });
        if !is_same {
            // The repetition of an old instance does not take back what a later one has said.
            return origin.novelty == Novelty::Repeated && distance < 0;
        }
        feed.coding = merged.unwrap_or(entry.coding);
        binding.expires = binding.expires.zip(origin.expires).map(|(old, new)| old.max(new));
        if distance > 0 {
            binding.instance = origin.instance;
            feed.index = index_of(entry);
            feed.content = ContentKey::of(entry);
        }
        transfers.update(now, feed.key, |transfer| {
            // Only our own sender amends what it has said of a file.
            if distance > 0 && entry.file.marks.is_some() {
                transfer.describe_anew(FileVersion { info: entry.file.clone(), version }, out);
            } else {
                transfer.add_details(&entry.file, out);
            }
        });
        true
    }

    /// Makes the entry's TOI stand for its file, whatever it stood for before.
    pub(super) fn bind(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        origin: Origin,
        version: Version,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let FileEntry { toi, file, part, coding } = entry.clone();
        let key = transfer_key(&file);
        let tag = file.marks.map(|marks| marks.tag);
        let feed = Feed {
            key,
            part,
            coding,
            index: index_of(entry),
            content: ContentKey::of(entry),
            tag,
            is_joined: false,
        };
        let binding = Binding {
            target: Target::Transfer(feed),
            instance: origin.instance,
            expires: origin.expires,
            charge: Charge::Shared {
                key,
                transfer_bytes: TRANSFER_BYTES + file.name.as_bytes().len(),
            },
        };
        transfers.acquire(now, key, FileVersion { info: file, version }, out);
        self.insert(now, toi, binding, transfers, out);
    }

    /// Binds each object for which `choose` names another copy's transfer to that.
    pub(super) fn rebind(
        &mut self,
        now: Duration,
        choose: impl Fn(&Feed, &Transfers) -> Option<Tag>,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        for binding in self.by_toi.values_mut() {
            if let Target::Transfer(feed) = &mut binding.target
                && let Some(chosen) = choose(feed, transfers)
                && let Some(own) = transfers.get(feed.key)
            {
                let file = FileVersion { info: own.file().clone(), version: own.version() };
                transfers.acquire(now, chosen, file, out);
                transfers.release(now, feed.key, Release::Joined, out);
                feed.key = chosen;
                feed.is_joined = true;
            }
        }
    }

    /// Gives an object with no digest a new transfer, because its packets show that it has changed.
    pub(super) fn start_new_version(
        &mut self,
        now: Now,
        toi: Toi,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let Some(Binding { target: Target::Transfer(feed), .. }) = self.by_toi.get_mut(&toi) else {
            return;
        };
        let Some(old) = transfers.get(feed.key) else { return };
        let info = FileInfo { size: feed.coding.length, ..old.file().clone() };
        let version = Version { offered: now.wall, local: now.wall, ..old.version() };
        out.warn(
            now.elapsed,
            format!("{} has changed at its sender, and is collected anew", info.name),
        );
        let old_key = std::mem::replace(&mut feed.key, transfer_key(&info));
        transfers.acquire(now.elapsed, feed.key, FileVersion { info, version }, out);
        transfers.release(now.elapsed, old_key, Release::Forgotten, out);
    }

    /// If the TOI has been refused in the same words before, renews that and returns true.
    pub(super) fn renew_refusal(&mut self, toi: Toi, refused: &Refused, origin: Origin) -> bool {
        let Some(binding) = self.by_toi.get_mut(&toi) else { return false };
        let is_same = matches!(&binding.target, Target::Refused(known) if **known == *refused);
        if is_same {
            binding.expires = origin.expires;
        }
        is_same
    }

    pub(super) fn refuse(
        &mut self,
        now: Duration,
        toi: Toi,
        refused: Refused,
        origin: Origin,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let binding = Binding {
            charge: Charge::Own(BINDING_BYTES + refused.name.len() + refused.reason.len()),
            target: Target::Refused(Box::new(refused)),
            instance: origin.instance,
            expires: origin.expires,
        };
        self.insert(now, toi, binding, transfers, out);
    }

    pub(super) fn pass_over(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        origin: Origin,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let binding = Binding {
            charge: Charge::Own(
                BINDING_BYTES + entry.file.name.as_bytes().len() + entry.file.top().len(),
            ),
            target: Target::PassedOver(Box::new(entry.file.title())),
            instance: origin.instance,
            expires: origin.expires,
        };
        self.insert(now, entry.toi, binding, transfers, out);
    }

    fn insert(
        &mut self,
        now: Duration,
        toi: Toi,
        binding: Binding,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        self.memory.add(binding.charge);
        if let Some(old) = self.by_toi.insert(toi, binding) {
            self.dispose(now, old, Release::Forgotten, transfers, out);
        }
    }

    /// Removes the bindings whose TOIs `picks` chooses.
    pub(super) fn remove(
        &mut self,
        now: Duration,
        why: Release,
        picks: impl Fn(Toi) -> bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let picked: Vec<_> = self.by_toi.extract_if(.., |&toi, _| picks(toi)).collect();
        for (_, binding) in picked {
            self.dispose(now, binding, why, transfers, out);
        }
    }

    /// Removes the bindings that leave nothing to do, or with `only_expired` those of them whose
    /// descriptions have expired.
    pub(super) fn remove_settled(
        &mut self,
        now: Duration,
        only_expired: bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let is_picked = |binding: &Binding| {
            let transfer = || binding.key().and_then(|key| transfers.get(key));
            (!only_expired || binding.has_expired(now))
                && transfer().is_none_or(|transfer| transfer.is_settled())
        };
        let picked: Vec<_> = self.by_toi.extract_if(.., |_, binding| is_picked(binding)).collect();
        for (_, binding) in picked {
            self.dispose(now, binding, Release::Forgotten, transfers, out);
        }
    }

    /// Frees memory by remembering of the files that are in place only that they are.
    pub(super) fn condense(&mut self, now: Duration, transfers: &mut Transfers, out: &mut Outbox) {
        for binding in self.by_toi.values_mut() {
            if let Some(key) = binding.key()
                && transfers
                    .get(key)
                    .is_some_and(|transfer| matches!(transfer.state(), State::InPlace))
            {
                self.memory.remove(binding.charge);
                binding.charge = Charge::Own(BINDING_BYTES);
                self.memory.add(binding.charge);
                binding.target = Target::Delivered;
                transfers.release(now, key, Release::Forgotten, out);
            }
        }
    }

    fn dispose(
        &mut self,
        now: Duration,
        binding: Binding,
        why: Release,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        self.memory.remove(binding.charge);
        if let Some(key) = binding.key() {
            transfers.release(now, key, why, out);
        }
    }
}
