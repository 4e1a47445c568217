//! All the transfers: when each begins, gets its download, makes way and is forgotten.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::budget::Budget;
use super::{Data, ObjectEntry, State, Transfer};
use crate::base::digest::Tag;
use crate::base::text;
use crate::base::time::{Throttle, Wall};
use crate::event::ReceiveEvent;
use crate::fec::PayloadId;
use crate::proto::receiver::delta::Match;
use crate::proto::receiver::ids::{AttemptId, ObjectId};
use crate::proto::receiver::layout::{Layout, Symbol};
use crate::proto::receiver::messages::{CommitResult, FileVersion, Response, StreamProgress};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::policy::{Choice, Mode, Policy};
use crate::proto::receiver::progress::{Order, Room};
use crate::proto::receiver::{Request, limits};
use crate::wire::fdt::{FileInfo, IndexInfo, Recording};
use crate::wire::{Name, Toi};

/// Sessions that are not validated yet get this many downloads at once, and then one in every
/// interval.
const OPENING_BURST: u32 = 100;
const OPENING_INTERVAL: Duration = Duration::from_millis(20);
/// The search for idle transfers is long. After one that found fewer than this many, the next has
/// to wait, so that a flood cannot cause one for each packet.
const SEARCH_WITH_HITS: usize = 64;
const SEARCH_PAUSE: Duration = Duration::from_millis(20);
/// A transfer remembers this many objects whose packets wait for it. The packets of any others wait
/// until their FDT instance is read again.
const MAX_WAITING_OBJECTS: usize = 64;

pub(crate) struct Transfers {
    /// Every packet is looked up here. There are mostly one or two, which a tree finds in less time
    /// than a safe hash takes.
    slots: BTreeMap<Tag, Slot>,
    max_size: u64,
    mode: Mode,
    /// No download opens until the file has been chosen.
    is_choosing: bool,
    budget: Budget,
    next_serial: u64,
    openings: Throttle,
    next_search: Duration,
    /// When any file last came nearer to being in place.
    last_progress: Duration,
    /// Whether a file from other FLUTE software has been settled since the last tick.
    may_have_outdated: bool,
    /// The files that were never finished and are no longer offered, which are only listed.
    abandoned: BTreeSet<Name>,
    /// A pipe takes the segments of this stream, and of no other.
    stream: Option<Tag>,
    stream_progress: StreamProgress,
}

struct Slot {
    transfer: Transfer,
    /// How many objects are mapped to the transfer.
    references: u32,
    /// Whether the last of those went because its sender withdrew it.
    is_withdrawn: bool,
    /// The objects that have early packets for it.
    waiting_objects: Vec<ObjectId>,
    /// When it last came to be in place.
    settled_at: Duration,
}

/// Why an object is no longer mapped to its transfer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unmapping {
    /// Its sender has withdrawn it, so what was collected is of no more use.
    Withdrawn,
    /// Its session is gone or has other things to say, and another may add to what was collected.
    Forgotten,
    /// Another transfer brings the same content, or the manifest no longer needs it.
    Needless,
}

impl Transfers {
    pub(crate) fn new(now: Duration, policy: &Policy) -> Self {
        Self {
            slots: BTreeMap::new(),
            max_size: policy.max_size,
            mode: policy.mode,
            is_choosing: policy.choice == Choice::OnlyFile,
            budget: Budget::new(&policy.choice),
            next_serial: 0,
            openings: Throttle::new(OPENING_BURST, OPENING_INTERVAL),
            next_search: now,
            last_progress: now,
            may_have_outdated: false,
            abandoned: BTreeSet::new(),
            stream: None,
            stream_progress: StreamProgress::default(),
        }
    }

    pub(crate) fn get(&self, key: Tag) -> Option<&Transfer> {
        self.slots.get(&key).map(|slot| &slot.transfer)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Transfer> {
        self.slots.values().map(|slot| &slot.transfer)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn counts_nothing(&self) -> bool {
        self.budget.is_unused()
    }

    /// The serial number of the youngest transfer.
    pub(crate) fn last_serial(&self) -> u64 {
        self.next_serial
    }

    pub(crate) fn last_progress(&self) -> Duration {
        self.last_progress
    }

    /// Counts the time that a sender needs for its manifest as progress.
    pub(crate) fn note_progress(&mut self, now: Duration) {
        self.last_progress = now;
    }

    pub(crate) fn was_in_place_before(&self, key: Tag, time: Duration) -> bool {
        self.slots.get(&key).is_some_and(|slot| {
            matches!(slot.transfer.state(), State::InPlace) && slot.settled_at < time
        })
    }

    pub(crate) fn stream(&self) -> Option<Tag> {
        self.stream
    }

    pub(crate) fn set_stream(&mut self, stream: Option<Tag>) {
        self.stream = stream;
    }

    /// Whether the file is a segment of another stream than the one that is taken.
    pub(crate) fn is_of_other_stream(&self, file: &FileInfo) -> bool {
        file.segment().is_some_and(|segment| Some(segment.stream) != self.stream)
    }

    pub(crate) fn stream_progress(&self) -> StreamProgress {
        self.stream_progress
    }

    pub(crate) fn set_stream_progress(&mut self, progress: StreamProgress) {
        self.stream_progress = progress;
    }

    pub(crate) fn abandoned(&self) -> impl Iterator<Item = &Name> {
        self.abandoned.iter()
    }

    /// Changes a transfer, if there is one with this key, and keeps the budget right.
    pub(crate) fn update(&mut self, now: Duration, key: Tag, change: impl FnOnce(&mut Transfer)) {
        let Some(Slot { transfer, settled_at, .. }) = self.slots.get_mut(&key) else { return };
        let was_settled = transfer.is_settled();
        let most_before = transfer.most_received();
        self.budget.remove(transfer);
        change(transfer);
        self.budget.add(transfer);

        if transfer.most_received() > most_before {
            self.last_progress = now;
        }
        if !was_settled && matches!(transfer.state(), State::InPlace | State::Superseded) {
            *settled_at = now;
            self.abandoned.remove(&transfer.file().name);
            self.may_have_outdated |= transfer.file().origin.is_none();
            if matches!(transfer.state(), State::InPlace) {
                self.last_progress = now;
            }
        }
    }

    /// Counts one more object as mapped to the transfer, which is started if it is new.
    pub(crate) fn acquire(&mut self, now: Duration, key: Tag, file: FileVersion, out: &mut Outbox) {
        if let Some(slot) = self.slots.get_mut(&key) {
            slot.references += 1;
            return self.update(now, key, |transfer| transfer.describe_anew(file, out));
        }
        self.next_serial += 1;
        let transfer =
            Transfer::start(AttemptId::first(self.next_serial, key), file, self.mode, out);
        let slot = Slot {
            transfer,
            references: 1,
            is_withdrawn: false,
            waiting_objects: Vec::new(),
            settled_at: now,
        };
        self.slots.insert(key, slot);
    }

    /// Counts one object fewer as mapped to the transfer. With the last, the transfer goes.
    pub(crate) fn release(&mut self, now: Duration, key: Tag, why: Unmapping, out: &mut Outbox) {
        let Some(slot) = self.slots.get_mut(&key) else { return };
        slot.references -= 1;
        slot.is_withdrawn = why == Unmapping::Withdrawn;
        let transfer = &slot.transfer;
        if slot.references > 0 || matches!(transfer.state(), State::Delivering { .. }) {
            return;
        }
        if why == Unmapping::Needless {
            // One that is not open has not been weighed, and may have much on disk.
            let data = if transfer.is_open() { Data::Discard } else { Data::Keep };
            return self.forget(now, key, data, out);
        }
        // Its work may yet finish it, and a later tick forgets it. A sender that empties its hot
        // folder withdraws each file as soon as it is sent, and may then hold no copy.
        let is_withdrawn_segment = slot.is_withdrawn && transfer.file().segment().is_some();
        if transfer.is_busy() && transfer.is_open() && !is_withdrawn_segment {
            return;
        }
        self.forget_released(now, key, out);
    }

    /// Forgets a transfer that no object is mapped to any more.
    fn forget_released(&mut self, now: Duration, key: Tag, out: &mut Outbox) {
        let Some(Slot { transfer, is_withdrawn, .. }) = self.slots.get(&key) else { return };
        if *is_withdrawn
            && matches!(transfer.state(), State::Finishing { .. })
            && !transfer.file().is_of_manifest()
        {
            // A hot folder will not send its links again.
            return self
                .update(now, key, |transfer| transfer.finish_if_due(Some(Toi::FDT), None, out));
        }
        if *is_withdrawn && transfer.file().is_bundle() {
            out.request(transfer.attempt(), Request::Forget);
        }
        // The record will say whether a file of which nothing has come was missed.
        let awaits_record =
            transfer.file().recording == Recording::SentOnce && transfer.received() == 0;
        if !is_withdrawn || transfer.is_settled() || awaits_record {
            return self.forget(now, key, Data::Keep, out);
        }
        if transfer.file().recording == Recording::SentOnce && transfer.received() > 0 {
            let [received, size] =
                [transfer.received(), transfer.file().size.unwrap_or(0)].map(text::size);
            let reason = format!(
                "its sender went on when {received} of {size} had come; that is kept for the next try"
            );
            out.counters.failures += 1;
            out.tell(
                now,
                ReceiveEvent::failed(transfer.file().file_name().to_string(), reason, false),
            );
            return self.forget(now, key, Data::Keep, out);
        }
        if transfer.file().segment().is_none() && !transfer.file().is_manifest() {
            out.tell(now, ReceiveEvent::Withdrawn { file: transfer.file().file_name() });
        }
        self.forget(now, key, Data::Discard, out);
    }

    fn forget(&mut self, now: Duration, key: Tag, data: Data, out: &mut Outbox) {
        let Some(transfer) = self.get(key) else { return };
        let is_unfinished = !matches!(transfer.state(), State::InPlace | State::Superseded);
        if data == Data::Keep
            && is_unfinished
            && !transfer.file().is_manifest()
            && self.abandoned.len() < limits::ABANDONED_NAMES
        {
            self.abandoned.insert(transfer.file().name.clone());
        }
        self.update(now, key, |transfer| transfer.close(data, out));

        self.slots.remove(&key);
    }

    pub(crate) fn handle_response(
        &mut self,
        now: Duration,
        attempt: AttemptId,
        response: Response,
        out: &mut Outbox,
    ) {
        let key = attempt.key;
        if self.get(key).is_none_or(|transfer| transfer.attempt() != attempt) {
            return;
        }
        self.update(now, key, |transfer| transfer.handle_response(now, response, out));
        self.resume_matching(now, key, out);
        if self.get(key).is_some_and(Transfer::opens_by_itself) {
            self.open(now, key, out);
        }
    }

    /// Notes that the object has early packets, which wait for the transfer to open.
    pub(crate) fn add_waiting_object(&mut self, key: Tag, object: ObjectId) {
        if let Some(Slot { waiting_objects, .. }) = self.slots.get_mut(&key)
            && waiting_objects.len() < MAX_WAITING_OBJECTS
            && !waiting_objects.contains(&object)
        {
            waiting_objects.push(object);
        }
    }

    pub(crate) fn take_waiting_objects(&mut self, key: Tag) -> Vec<ObjectId> {
        let slot = self.slots.get_mut(&key);
        slot.map(|slot| std::mem::take(&mut slot.waiting_objects)).unwrap_or_default()
    }

    /// Whether the transfer has yet to get its download, and needs no further packet for that.
    pub(crate) fn is_about_to_open(&self, transfer: &Transfer) -> bool {
        let has_early_packets = || {
            let slot = self.slots.get(&transfer.attempt().key);
            slot.is_some_and(|slot| !slot.waiting_objects.is_empty())
        };
        transfer.state().awaits_download() && (has_early_packets() || transfer.opens_by_itself())
    }

    /// Gives a wanted transfer its download, if there is room for one more.
    pub(crate) fn open(&mut self, now: Duration, key: Tag, out: &mut Outbox) {
        if !self.is_wanted(key) {
            return;
        }
        if !self.budget.allows_another_download() && !self.put_idlest_aside(now, key, out) {
            return;
        }
        let max_bytes = self.budget.free_resumption_memory();
        let max_size = self.max_size;
        self.update(now, key, |transfer| transfer.open(max_size, max_bytes, out));
    }

    /// Opens the transfer unless too many have been opened lately.
    pub(crate) fn open_in_turn(&mut self, now: Duration, key: Tag, out: &mut Outbox) {
        if self.is_wanted(key) && self.openings.allows(now) {
            self.open(now, key, out);
        }
    }

    /// Lets downloads open, which they do at the next tick.
    pub(crate) fn end_choosing(&mut self) {
        self.is_choosing = false;
    }

    fn is_wanted(&self, key: Tag) -> bool {
        let is_wanted = |transfer: &Transfer| {
            matches!(transfer.state(), State::Wanted)
                && !transfer.awaits_comparison()
                && !self.is_of_other_stream(transfer.file())
        };
        !self.is_choosing && self.get(key).is_some_and(is_wanted)
    }

    pub(crate) fn add_object(&mut self, now: Duration, key: Tag, layout: Layout, out: &mut Outbox) {
        if self.make_room(now, key, out) == Room::All {
            let max_size = self.max_size;
            self.update(now, key, |transfer| transfer.add_object(now, layout, max_size, out));
        }
    }

    pub(crate) fn add_symbol(
        &mut self,
        now: Duration,
        key: Tag,
        symbol: Symbol,
        out: &mut Outbox,
    ) -> Order {
        let room = self.make_room(now, key, out);
        let free_memory = self.free_matching_memory();
        let mut order = Order::Next;
        self.update(now, key, |transfer| {
            if let Some(symbol) = transfer.put_off(symbol, free_memory) {
                order = transfer.add_symbol(now, symbol, room, out);
            }
        });
        order
    }

    pub(crate) fn free_matching_memory(&self) -> usize {
        self.budget.free_matching_memory()
    }

    /// Takes a packet of a file's index. Returns whether that has started the matching.
    pub(crate) fn add_index_packet(
        &mut self,
        now: Duration,
        key: Tag,
        info: IndexInfo,
        id: PayloadId,
        payload: &[u8],
    ) -> bool {
        let was_matching = self.is_matching(key);
        let free_memory = self.free_matching_memory();
        self.update(now, key, |transfer| transfer.add_index_packet(info, id, payload, free_memory));
        !was_matching && self.is_matching(key)
    }

    fn is_matching(&self, key: Tag) -> bool {
        self.get(key).and_then(Transfer::matching).is_some_and(Match::is_matching)
    }

    /// Has the matching take in the entry's object, of which no packet need ever come.
    pub(crate) fn add_object_for_matching(
        &mut self,
        now: Duration,
        object_entry: &ObjectEntry,
        out: &mut Outbox,
    ) {
        let Some(layout) = object_entry.layout().filter(|_| self.is_matching(object_entry.key))
        else {
            return;
        };
        let progress = self.get(object_entry.key).and_then(Transfer::progress);
        if progress.is_some_and(|progress| progress.layout(layout.part.index).is_none()) {
            self.add_object(now, object_entry.key, layout, out);
        }
        self.resume_matching(now, object_entry.key, out);
    }

    /// The matching goes on after each response, each entry of the FDT and each tick.
    fn resume_matching(&mut self, now: Duration, key: Tag, out: &mut Outbox) {
        if self.is_matching(key) {
            let room = self.make_room(now, key, out);
            self.update(now, key, |transfer| transfer.advance_matching(now, room, out));
        }
    }

    /// Frees memory at the cost of idle transfers, if need be, and says how much there is then.
    fn make_room(&mut self, now: Duration, spared: Tag, out: &mut Outbox) -> Room {
        while self.budget.room() != Room::All {
            if !self.put_idlest_aside(now, spared, out) {
                break;
            }
        }
        self.budget.room()
    }

    /// Closes a quarter of the idle transfers, which resume from disk later, and returns whether
    /// there were any. The files of one session wait for each other instead, since in a large offer
    /// all of them are mostly idle.
    fn put_idlest_aside(&mut self, now: Duration, spared: Tag, out: &mut Outbox) -> bool {
        if now < self.next_search {
            return false;
        }
        let spared_session = self.get(spared).and_then(|transfer| transfer.version().tsi);
        let mut idle = Vec::new();
        for (&key, Slot { transfer, .. }) in &self.slots {
            let is_spared = key == spared
                || spared_session.is_some() && transfer.version().tsi == spared_session;
            if let Some(collector) = transfer.collector()
                && collector.is_idle(now)
                && !transfer.is_busy()
                && !is_spared
            {
                idle.push((collector.last_added(), key));
            }
        }
        idle.sort_unstable();
        idle.truncate(idle.len().div_ceil(4));
        if idle.len() < SEARCH_WITH_HITS {
            self.next_search = now + SEARCH_PAUSE;
        }
        for &(_, key) in &idle {
            self.update(now, key, |transfer| transfer.close(Data::Keep, out));
        }
        !idle.is_empty()
    }

    /// Closes every download before the end. Returns the bytes that a later run can resume from.
    pub(crate) fn close_all(&mut self, now: Duration, out: &mut Outbox) -> u64 {
        let resumable = self.iter().filter(|transfer| transfer.file().is_verifiable());
        let resumable_bytes = resumable.map(Transfer::received).fold(0, u64::saturating_add);
        let keys: Vec<Tag> = self.slots.keys().copied().collect();
        for key in keys {
            self.update(now, key, |transfer| transfer.close(Data::Keep, out));
        }
        resumable_bytes
    }

    /// Does what has had to wait: for a pause to end, for work to finish, or for a turn to open.
    pub(crate) fn tick(&mut self, now: Duration, out: &mut Outbox) {
        if std::mem::take(&mut self.may_have_outdated) {
            self.skip_outdated(now, out);
        }
        let unsettled = self
            .slots
            .iter()
            .filter(|(_, slot)| slot.references == 0 || !slot.transfer.is_settled());
        let keys: Vec<Tag> = unsettled.map(|(&key, _)| key).collect();
        for key in keys {
            self.resume_matching(now, key, out);
            let Slot { transfer, references, waiting_objects, .. } = &self.slots[&key];
            if *references == 0 {
                if !transfer.is_busy() {
                    self.forget_released(now, key, out);
                }
            } else if matches!(transfer.state(), State::Resting { .. }) {
                self.update(now, key, |transfer| transfer.wake(now, out));
            } else if transfer.opens_by_itself() {
                self.open(now, key, out);
            } else if !waiting_objects.is_empty() {
                self.open_in_turn(now, key, out);
            }
        }
    }

    /// Gives up on the versions from other FLUTE software that are older than one which is in
    /// place. Such senders withdraw nothing, and have most likely stopped sending them.
    fn skip_outdated(&mut self, now: Duration, out: &mut Outbox) {
        let foreign = || self.iter().filter(|transfer| transfer.file().origin.is_none());
        let mut newest: HashMap<&Name, Wall> = HashMap::new();
        for transfer in foreign().filter(|transfer| matches!(transfer.state(), State::InPlace)) {
            let date = newest.entry(&transfer.file().name).or_default();
            *date = transfer.version().local.max(*date);
        }
        let mut outdated = Vec::new();
        for transfer in foreign() {
            let is_over =
                transfer.is_settled() || matches!(transfer.state(), State::Delivering { .. });
            let newest_date = newest.get(&transfer.file().name);
            if !is_over && newest_date.is_some_and(|&date| transfer.version().local < date) {
                outdated.push(transfer.attempt().key);
            }
        }
        for key in outdated {
            self.update(now, key, |transfer| {
                transfer.skip(now, CommitResult::Superseded(None), out)
            });
        }
    }
}
