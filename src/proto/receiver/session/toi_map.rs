//! What each of a session's TOIs stands for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::base::digest::Tag;
use crate::base::time::Now;
use crate::proto::receiver::messages::{FileVersion, Version};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::transfer::description::{
    Arrival, ContentKey, Novelty, is_same_file, transfer_key,
};
use crate::proto::receiver::transfer::{ObjectEntry, State, Transfer, Transfers, Unmapping};
use crate::wire::fdt::{FileEntry, FileInfo, IndexOffer, Refused};
use crate::wire::{FileName, InstanceId, Toi};

/// A mapping takes this much memory, and a transfer this much without its name and its progress.
const MAPPING_BYTES: usize = 280;
const TRANSFER_BYTES: usize = 960;

/// Every mapping to a transfer counts as a reference to it in [`Transfers`].
#[derive(Default)]
pub(crate) struct ToiMap {
    by_toi: BTreeMap<Toi, Mapping>,
    memory: Memory,
}

/// What a mapping counts for.
#[derive(Clone, Copy)]
enum Charge {
    Own(usize),
    /// It takes `MAPPING_BYTES`, and shares a transfer of these bytes with its file's other parts.
    Shared {
        key: Tag,
        transfer_bytes: usize,
    },
}

/// The memory that the mappings and their transfers take, as estimated.
#[derive(Default)]
struct Memory {
    bytes: usize,
    /// How many mappings share each transfer.
    sharers: BTreeMap<Tag, u32>,
}

impl Memory {
    fn add(&mut self, charge: Charge) {
        self.bytes += match charge {
            Charge::Own(bytes) => bytes,
            Charge::Shared { key, transfer_bytes } => {
                let sharers = self.sharers.entry(key).or_default();
                *sharers += 1;
                MAPPING_BYTES + if *sharers == 1 { transfer_bytes } else { 0 }
            }
        };
    }

    fn remove(&mut self, charge: Charge) {
        self.bytes -= match charge {
            Charge::Own(bytes) => bytes,
            Charge::Shared { key, transfer_bytes } => match self.sharers.get_mut(&key) {
                Some(sharers) if *sharers > 1 => {
                    *sharers -= 1;
                    MAPPING_BYTES
                }
                _ => {
                    self.sharers.remove(&key);
                    MAPPING_BYTES + transfer_bytes
                }
            },
        };
    }
}

struct Mapping {
    target: Mapped,
    /// The latest instance that has described the object.
    instance: InstanceId,
    expires: Option<Duration>,
    charge: Charge,
}

pub(crate) enum Mapped {
    Transfer(ObjectEntry),
    /// The file is in place, and its transfer has been forgotten to make room.
    Delivered {
        has_skipped_file: bool,
    },
    Refused(Box<Refused>),
    /// The user has chosen another file.
    PassedOver(Box<FileName>),
}

fn index_of(entry: &FileEntry) -> IndexOffer {
    let is_first = entry.part.is_none_or(|part| part.index.0 == 0);
    if is_first { entry.file.index } else { IndexOffer::None }
}

impl Mapping {
    /// An expired instance does not describe packets (RFC 6726 §3.3).
    fn has_expired(&self, now: Duration) -> bool {
        self.expires.is_some_and(|expires| now > expires)
    }

    fn key(&self) -> Option<Tag> {
        self.object_entry().map(|object_entry| object_entry.key)
    }

    fn object_entry(&self) -> Option<&ObjectEntry> {
        match &self.target {
            Mapped::Transfer(object_entry) => Some(object_entry),
            Mapped::Delivered { .. } | Mapped::Refused(_) | Mapped::PassedOver(_) => None,
        }
    }
}

impl ToiMap {
    /// The memory that the mappings and their transfers take, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        self.memory.bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.by_toi.len()
    }

    pub(crate) fn contains(&self, toi: Toi) -> bool {
        self.by_toi.contains_key(&toi)
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (Toi, &Mapped)> + Clone {
        self.by_toi.iter().map(|(&toi, mapping)| (toi, &mapping.target))
    }

    /// What the object's packets are for, unless its description has expired.
    pub(crate) fn target(&self, now: Duration, toi: Toi) -> Option<&Mapped> {
        let mapping = self.by_toi.get(&toi)?;
        (!mapping.has_expired(now)).then_some(&mapping.target)
    }

    pub(crate) fn feeds(&self) -> impl Iterator<Item = &ObjectEntry> {
        self.by_toi.values().filter_map(Mapping::object_entry)
    }

    pub(crate) fn object_entry(&self, toi: Toi) -> Option<&ObjectEntry> {
        self.by_toi.get(&toi)?.object_entry()
    }

    /// Takes an entry that only repeats, or adds to, what its TOI stands for. Returns false if the
    /// entry means another file, and so needs a mapping of its own.
    pub(crate) fn update(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        arrival: Arrival,
        version: Version,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> bool {
        let Some(mapping) = self.by_toi.get_mut(&entry.toi) else { return false };
        let object_entry = match &mut mapping.target {
            Mapped::Transfer(object_entry) => object_entry,
            Mapped::Refused(_) | Mapped::PassedOver(_) => return false,
            Mapped::Delivered { .. } => {
                mapping.expires = arrival.expires;
                return true;
            }
        };
        let distance = arrival.instance.after(mapping.instance);
        let merged = object_entry.coding.merged(entry.coding);
        let suggests_restart = arrival.novelty == Novelty::ReusedId || merged.is_none();
        let is_same = transfers.get(object_entry.key).is_some_and(|transfer| {
            let known = transfer.file();
            let is_still_a_copy = entry.file.sha256.is_none_or(|new| known.sha256 == Some(new));
            object_entry.part == entry.part
                && is_same_file(known, object_entry.tag, &entry.file, suggests_restart)
                && (is_still_a_copy || !object_entry.is_joined)
        });
        if !is_same {
            // The repetition of an old instance does not take back what a later one has said.
            return arrival.novelty == Novelty::Repeated && distance < 0;
        }
        object_entry.coding = merged.unwrap_or(entry.coding);
        mapping.expires = mapping.expires.zip(arrival.expires).map(|(old, new)| old.max(new));
        if distance > 0 {
            mapping.instance = arrival.instance;
            object_entry.index = index_of(entry);
            object_entry.content = ContentKey::of(entry);
        }
        transfers.update(now, object_entry.key, |transfer| {
            // Only our own sender amends what it has said of a file.
            if distance > 0 && entry.file.origin.is_some() {
                transfer.describe_anew(FileVersion { info: entry.file.clone(), version }, out);
            } else {
                transfer.add_details(&entry.file, out);
            }
        });
        true
    }

    /// Makes the entry's TOI stand for its file, whatever it stood for before. A member of the manifest has no arrival.
    pub(crate) fn bind(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        arrival: Option<Arrival>,
        version: Version,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let FileEntry { toi, file, part, coding } = entry.clone();
        let key = transfer_key(&file);
        let tag = file.origin.map(|origin| origin.tag);
        let object_entry = ObjectEntry {
            key,
            part,
            coding,
            index: index_of(entry),
            content: ContentKey::of(entry),
            tag,
            is_joined: false,
        };
        let mapping = Mapping {
            target: Mapped::Transfer(object_entry),
            instance: arrival.map_or(InstanceId::wrapping(0), |arrival| arrival.instance),
            expires: arrival.and_then(|arrival| arrival.expires),
            charge: Charge::Shared {
                key,
                transfer_bytes: TRANSFER_BYTES + file.name.as_bytes().len(),
            },
        };
        transfers.acquire(now, key, FileVersion { info: file, version }, out);
        self.insert(now, toi, mapping, transfers, out);
    }

    /// Binds each object for which `choose` names another copy's transfer to that.
    pub(crate) fn rebind(
        &mut self,
        now: Duration,
        choose: impl Fn(&ObjectEntry, &Transfers) -> Option<Tag>,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        for mapping in self.by_toi.values_mut() {
            if let Mapped::Transfer(object_entry) = &mut mapping.target
                && let Some(chosen) = choose(object_entry, transfers)
                && let Some(own) = transfers.get(object_entry.key)
            {
                let file = FileVersion { info: own.file().clone(), version: own.version() };
                transfers.acquire(now, chosen, file, out);
                transfers.release(now, object_entry.key, Unmapping::Needless, out);
                object_entry.key = chosen;
                object_entry.is_joined = true;
            }
        }
    }

    /// Gives an object with no digest a new transfer, because its packets show that it has changed.
    pub(crate) fn start_new_version(
        &mut self,
        now: Now,
        toi: Toi,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let Some(Mapping { target: Mapped::Transfer(object_entry), .. }) =
            self.by_toi.get_mut(&toi)
        else {
            return;
        };
        let Some(old) = transfers.get(object_entry.key) else { return };
        let info = FileInfo { size: object_entry.coding.length, ..old.file().clone() };
        let version = Version { offered: now.wall, local: now.wall, ..old.version() };
        out.warn(
            now.elapsed,
            format!("{} has changed at its sender, and is collected anew", info.name),
        );
        let old_key = std::mem::replace(&mut object_entry.key, transfer_key(&info));
        transfers.acquire(now.elapsed, object_entry.key, FileVersion { info, version }, out);
        transfers.release(now.elapsed, old_key, Unmapping::Forgotten, out);
    }

    /// If the TOI has been refused in the same words before, renews that and returns true.
    pub(crate) fn renew_refusal(&mut self, toi: Toi, refused: &Refused, arrival: Arrival) -> bool {
        let Some(mapping) = self.by_toi.get_mut(&toi) else { return false };
        let is_same = matches!(&mapping.target, Mapped::Refused(known) if **known == *refused);
        if is_same {
            mapping.expires = arrival.expires;
        }
        is_same
    }

    pub(crate) fn refuse(
        &mut self,
        now: Duration,
        toi: Toi,
        refused: Refused,
        arrival: Arrival,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let mapping = Mapping {
            charge: Charge::Own(MAPPING_BYTES + refused.name.len() + refused.reason.len()),
            target: Mapped::Refused(Box::new(refused)),
            instance: arrival.instance,
            expires: arrival.expires,
        };
        self.insert(now, toi, mapping, transfers, out);
    }

    pub(crate) fn pass_over(
        &mut self,
        now: Duration,
        entry: &FileEntry,
        arrival: Arrival,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        // A manifest is no file that the user could have picked.
        let target = if entry.file.is_manifest() {
            Mapped::Delivered { has_skipped_file: false }
        } else {
            Mapped::PassedOver(Box::new(entry.file.file_name()))
        };
        let mapping = Mapping {
            charge: Charge::Own(
                MAPPING_BYTES + entry.file.name.as_bytes().len() + entry.file.top().len(),
            ),
            target,
            instance: arrival.instance,
            expires: arrival.expires,
        };
        self.insert(now, entry.toi, mapping, transfers, out);
    }

    fn insert(
        &mut self,
        now: Duration,
        toi: Toi,
        mapping: Mapping,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        self.memory.add(mapping.charge);
        if let Some(old) = self.by_toi.insert(toi, mapping) {
            self.dispose(now, old, Unmapping::Forgotten, transfers, out);
        }
    }

    /// Removes the mappings whose TOIs `picks` chooses.
    pub(crate) fn remove(
        &mut self,
        now: Duration,
        why: Unmapping,
        picks: impl Fn(Toi) -> bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let picked: Vec<_> = self.by_toi.extract_if(.., |&toi, _| picks(toi)).collect();
        for (_, mapping) in picked {
            self.dispose(now, mapping, why, transfers, out);
        }
    }

    /// Removes the mappings that leave nothing to do, or with `only_expired` those of them whose
    /// descriptions have expired.
    pub(crate) fn remove_settled(
        &mut self,
        now: Duration,
        only_expired: bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let is_picked = |mapping: &Mapping| {
            let transfer = || mapping.key().and_then(|key| transfers.get(key));
            (!only_expired || mapping.has_expired(now))
                && transfer().is_none_or(|transfer| transfer.is_settled())
        };
        let picked: Vec<_> = self.by_toi.extract_if(.., |_, mapping| is_picked(mapping)).collect();
        for (_, mapping) in picked {
            self.dispose(now, mapping, Unmapping::Forgotten, transfers, out);
        }
    }

    /// The objects whose transfers `picks` chooses. One that is known only to be in place has none.
    pub(crate) fn tois_of(
        &self,
        picks: impl Fn(Option<&Transfer>) -> bool,
        transfers: &Transfers,
    ) -> BTreeSet<Toi> {
        let is_picked = |target: &Mapped| match target {
            Mapped::Transfer(object_entry) => picks(transfers.get(object_entry.key)),
            Mapped::Delivered { .. } => picks(None),
            Mapped::Refused(_) | Mapped::PassedOver(_) => false,
        };
        self.iter().filter(|(_, target)| is_picked(target)).map(|(toi, _)| toi).collect()
    }

    /// Frees memory by remembering of the files that are in place only that they are.
    pub(crate) fn condense(&mut self, now: Duration, transfers: &mut Transfers, out: &mut Outbox) {
        for mapping in self.by_toi.values_mut() {
            if let Some(key) = mapping.key()
                && let Some(transfer) = transfers.get(key)
                && matches!(transfer.state(), State::InPlace)
            {
                self.memory.remove(mapping.charge);
                mapping.charge = Charge::Own(MAPPING_BYTES);
                self.memory.add(mapping.charge);
                mapping.target =
                    Mapped::Delivered { has_skipped_file: transfer.has_skipped_file() };
                transfers.release(now, key, Unmapping::Forgotten, out);
            }
        }
    }

    fn dispose(
        &mut self,
        now: Duration,
        mapping: Mapping,
        why: Unmapping,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        self.memory.remove(mapping.charge);
        if let Some(key) = mapping.key() {
            transfers.release(now, key, why, out);
        }
    }
}
