//! Turning the FDT's pages into signed instances, and those into packets.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::page_id::PageId;
use super::pages::Pages;
use crate::auth::{SIGNATURE_LENGTH, Signature, SigningKey, Unsigned};
use crate::base::time::Wall;
use crate::fec::{Oti, PayloadId, Scheme};
use crate::proto::sender::profile::LINK_HEADERS;
use crate::proto::sender::settings::Settings;
use crate::wire::fdt::{ClockStep, FileEntry, FileInfo, Origin};
use crate::wire::packet::{ETHERNET_PAYLOAD, FDT_HEADER, Header};
use crate::wire::{InstanceId, Toi, fdt};

/// An instance expires after this long, and is renewed after half of it.
const LIFETIME: Duration = Duration::from_secs(3600);
/// A page keeps this many bytes free for the root element.
const ROOT_ROOM: usize = 280;
/// In a session that wants reports, the root element is this much longer.
const FEEDBACK_ROOM: usize = 48;

/// And with a record, it is this much longer.
const RECORD_ROOM: usize = 80;
/// When the data goes in jumbo frames, the FDT's packets keep to this size. It passes any IPv6
/// path, so a receiver behind a narrower link learns the symbol size and can say why it gets no data.
const NARROW_PAYLOAD: usize = 1200;
/// An instance is one source block, and No-Code allows a block this many symbols.
const MAX_SYMBOLS: u32 = 1 << 16;

pub(super) struct Writer {
    settings: Settings,
    slots: BTreeMap<PageId, Slot>,
    /// The page of each instance that waits for its signature.
    unsigned: HashMap<InstanceId, PageId>,
    requests: VecDeque<SignatureRequest>,
    next_id: u32,
    clock_step: ClockStep,
}

/// What ssh-agent is to sign. The request lapses with its key.
pub(crate) struct SignatureRequest {
    pub(crate) instance: InstanceId,
    pub(crate) key: Weak<SigningKey>,
    pub(crate) message: Vec<u8>,
}

/// What has been written of one page.
#[derive(Default)]
struct Slot {
    /// This goes on being sent while the next waits for its signature.
    instance: Option<Instance>,
    next: Option<Unsigned>,
    /// The last instance that was written says what the page says for this time. It is by the wall
    /// clock, so that the instance is also renewed when that is set.
    fresh: Range<Wall>,
}

struct Instance {
    id: InstanceId,
    document: Vec<u8>,
}

impl Writer {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            settings,
            slots: BTreeMap::new(),
            unsigned: HashMap::new(),
            requests: VecDeque::new(),
            next_id: 0,
            clock_step: ClockStep::default(),
        }
    }

    pub(super) fn set_clock_step(&mut self, step: ClockStep) {
        self.clock_step = step;
        self.slots.values_mut().for_each(|slot| slot.fresh = Range::default());
    }

    /// Returns whether the key has changed, so that every page has to be sent anew.
    pub(super) fn follow(&mut self, settings: &Settings) -> bool {
        let has_new_key = self.settings.key != settings.key;
        let key = if has_new_key { settings.key.clone() } else { self.settings.key.take() };
        self.settings = Settings { key, ..settings.clone() };
        if has_new_key {
            self.slots.clear();
            self.unsigned.clear();
        }
        has_new_key
    }

    pub(super) fn poll_request(&mut self) -> Option<SignatureRequest> {
        self.requests.pop_front()
    }

    pub(super) fn awaits_signature(&self) -> bool {
        !self.unsigned.is_empty()
    }

    /// Whether an older instance still stands in for the page.
    pub(super) fn is_signing(&self, page: PageId) -> bool {
        self.slots.get(&page).is_some_and(|slot| slot.next.is_some())
    }

    /// Returns the page that can now be sent.
    pub(super) fn handle_signature(
        &mut self,
        id: InstanceId,
        signature: Signature,
    ) -> Option<PageId> {
        let page = self.unsigned.remove(&id)?;
        let slot = self.slots.get_mut(&page)?;
        slot.instance =
            Some(Instance { id, document: slot.next.take()?.with(signature).into_bytes() });
        Some(page)
    }

    /// Drops what was written of a page that is gone, or of a page of the record that has changed. A
    /// signature that is still to come for it would not fit the next instance.
    pub(super) fn forget(&mut self, page: PageId) {
        if self.slots.remove(&page).is_some_and(|slot| slot.next.is_some()) {
            self.unsigned.retain(|_, signed_page| *signed_page != page);
        }
    }

    /// The longest packet of the FDT, which is never longer than one that carries a full symbol.
    pub(super) fn packet_size(&self) -> usize {
        match self.settings.packet_size {
            size if size > ETHERNET_PAYLOAD => NARROW_PAYLOAD,
            // Symbols are a multiple of four bytes long, and so are their headers.
            size => size - size % 4,
        }
    }

    /// The bytes of a page's packet that are not entries.
    fn frame_bytes(&self) -> usize {
        let signature = if self.settings.key.is_some() { SIGNATURE_LENGTH } else { 0 };
        let feedback = if self.settings.policy.has_feedback() { FEEDBACK_ROOM } else { 0 };
        let record = if self.settings.policy.has_record() { RECORD_ROOM } else { 0 };
        FDT_HEADER + ROOT_ROOM + feedback + record + signature
    }

    /// How many bytes of entries fit in one packet.
    pub(super) fn room_for_entries(&self) -> usize {
        self.packet_size().saturating_sub(self.frame_bytes())
    }

    /// About how many bytes all the pages take on the link.
    pub(super) fn link_bytes(&self, pages: &Pages) -> u64 {
        let per_page = self.frame_bytes() as u64 + LINK_HEADERS;
        pages.entry_bytes() as u64 + per_page * pages.ids().len() as u64
    }

    /// Has the page written anew, as another instance, when it is next sent.
    pub(super) fn invalidate(&mut self, page: PageId) {
        self.slots.entry(page).and_modify(|slot| slot.fresh = Range::default());
    }

    /// The packets of the page's instance.
    pub(super) fn packets(&mut self, now: Wall, pages: &Pages, page: PageId) -> Vec<Vec<u8>> {
        let slot = self.slots.entry(page).or_default();
        if !slot.fresh.contains(&now) && slot.next.is_none() {
            self.write(now, pages, page);
        }
        let Some(Instance { id, document }) = &self.slots[&page].instance else {
            return Vec::new();
        };
        let symbol_size = self.packet_size() - FDT_HEADER;
        let oti = Oti::with_block_length(
            Scheme::NoCode,
            document.len() as u64,
            symbol_size as u16,
            MAX_SYMBOLS,
        )
        .expect("a page is far shorter than the largest block");
        let header = Header::new(self.settings.tsi, Toi::FDT, Scheme::NoCode)
            .with_instance(*id)
            .with_oti(&oti)
            .with_time(now.ntp());
        let mut packets = Vec::new();
        for (esi, symbol) in (0..).zip(document.chunks(symbol_size)) {
            let mut packet = Vec::with_capacity(FDT_HEADER + symbol.len());
            header.write(PayloadId { sbn: 0, esi }, &mut packet);
            packet.extend_from_slice(symbol);
            packets.push(packet);
        }
        packets
    }

    fn write(&mut self, now: Wall, pages: &Pages, page: PageId) {
        let files: String = pages
            .entries(page)
            .map(|entry| self.element(entry))
            .chain(pages.record.element(page))
            .collect();
        let offer = pages.offer(page);
        // An NTP timestamp has the seconds in its upper half.
        let expires = (now.plus(LIFETIME).ntp() >> u32::BITS) as u32;
        let document =
            fdt::instance(self.settings.policy.coding.dialect, expires, offer.as_ref(), &files);
        let id = InstanceId::wrapping(self.next_id);
        self.next_id = self.next_id.wrapping_add(1);
        let slot = self.slots.entry(page).or_default();
        slot.fresh = now..now.plus(LIFETIME / 2);
        let Some(key) = &self.settings.key else {
            slot.instance = Some(Instance { id, document: document.into_bytes() });
            return;
        };
        let unsigned = Unsigned::new(&document, key.public());
        let message = unsigned.message(self.settings.tsi);
        match &**key {
            SigningKey::Local(pair) => {
                slot.instance = Some(Instance {
                    id,
                    document: unsigned.with(pair.sign(&message)).into_bytes(),
                });
            }
            SigningKey::InAgent { .. } => {
                slot.next = Some(unsigned);
                self.unsigned.insert(id, page);
                self.requests.push_back(SignatureRequest {
                    instance: id,
                    key: Arc::downgrade(key),
                    message,
                });
            }
        }
    }

    fn element(&self, entry: &FileEntry) -> String {
        let clock_step = self.clock_step;
        // The members of a bundle or a manifest may have been offered long before it.
        let is_affected =
            |origin: Origin| origin.offered <= clock_step.until || !entry.file.is_named();
        if clock_step.micros == 0 || !entry.file.origin.is_some_and(is_affected) {
            return fdt::element(entry);
        }
        fdt::element(&FileEntry {
            file: FileInfo { clock_step, ..entry.file.clone() },
            ..entry.clone()
        })
    }

    /// Whether the packets are for other FLUTE software, which may need them in order.
    pub(super) fn is_compat(&self) -> bool {
        self.settings.policy.coding.is_compat()
    }

    /// A packet for each of the page's empty files. Some other receivers deliver such a file only
    /// when one of its packets comes.
    pub(super) fn empty_file_packets(&self, pages: &Pages, page: PageId) -> Vec<Vec<u8>> {
        let symbol_size = (self.packet_size() - FDT_HEADER) as u16;
        let oti = Oti::with_block_length(Scheme::NoCode, 0, symbol_size, 1)
            .expect("an empty object is valid");
        let mut packets = Vec::new();
        for entry in pages.entries(page).filter(|entry| entry.coding.length == Some(0)) {
            let header = Header::new(self.settings.tsi, entry.toi, Scheme::NoCode).with_oti(&oti);
            let mut packet = Vec::new();
            header.write(PayloadId { sbn: 0, esi: 0 }, &mut packet);
            packets.push(packet);
        }
        packets
    }
}
