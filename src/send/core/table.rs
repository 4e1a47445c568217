//! The FDT, cut into *pages* that are each one instance and, where possible, one packet.
//!
//! A page goes out at once when it changes, a few more times soon after, and then in turn with the
//! others for as long as the session lasts. The first page also carries the offer.
//!
//! Every pause between repeats is partly random, so that no periodic loss can stay in step with them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Bound, Range};
use std::time::Duration;

use super::{LINK_HEADERS, Settings, Step};
use crate::auth::SIGNATURE_LENGTH;
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::fec::{Oti, PayloadId, Scheme};
use crate::wire::fdt::{self, Dialect, FileEntry, FileInfo, Offer};
use crate::wire::packet::{FDT_HEADER, Header};
use crate::wire::{InstanceId, Toi};

const LIFETIME: Duration = Duration::from_secs(3600);
/// The pauses after which a changed page is repeated.
const ECHOES: [Duration; 4] = [
    Duration::from_millis(5),
    Duration::from_millis(20),
    Duration::from_millis(80),
    Duration::from_millis(250),
];
/// The bytes of data that must pass for each byte of an echo, and of a page in its turn.
const ECHO_RATIO: u64 = 10;
const CYCLE_RATIO: u64 = 50;
/// The least time from one cycle through the pages to the next, with data and without.
const CYCLE: Duration = Duration::from_millis(50);
const IDLE_CYCLE: Duration = Duration::from_millis(200);
/// What a page keeps free for the root element, and an entry for a digest that is to follow.
const ROOT_ROOM: usize = 280;
const DIGEST_ROOM: usize = 90;

/// The largest UDP payload over IPv4 on plain Ethernet.
const ETHERNET_PAYLOAD: usize = 1472;
/// The size of the FDT's packets when the data goes in jumbo frames. This passes any IPv6 path, so a
/// receiver behind a narrower link still learns the symbol size, and can say why it gets no data.
const NARROW_PAYLOAD: usize = 1200;

const FIRST: u32 = 0;

#[derive(Default)]
struct Page {
    entries: Vec<(FileEntry, usize)>,
    /// Nothing if it has changed since it was last written.
    issued: Option<Issued>,
    /// Its entry among the echoes: when, and how many came before.
    echo: Option<(Duration, usize)>,
}

struct Issued {
    id: InstanceId,
    document: Vec<u8>,
    /// By the wall clock, so that it is also renewed when that is set.
    fresh: Range<Wall>,
}

/// Keeps one kind of repetition to its share of the link. Each has its own, so none starves another.
struct Budget {
    ratio: u64,
    /// The data that must still pass; or, with none to send, the time until which to wait.
    owed: u64,
    until: Duration,
}

impl Budget {
    fn new(ratio: u64) -> Self {
        Self { ratio, owed: 0, until: Duration::ZERO }
    }

    fn allows(&self, now: Duration, has_data: bool) -> bool {
        if has_data { self.owed == 0 } else { now >= self.until }
    }

    fn spend(&mut self, bytes: u64, now: Duration, rate: Rate, rng: &mut fastrand::Rng) {
        let mean = bytes * self.ratio;
        self.owed = rng.u64(mean - mean / 4..=mean + mean / 4);
        self.until = now + rate.time(self.owed);
    }
}

pub(super) struct Table {
    settings: Settings,
    pages: BTreeMap<u32, Page>,
    page_of: BTreeMap<u32, u32>,
    offer: Offer,
    awaiting_digests: usize,
    instances: u32,
    changed: BTreeSet<u32>,
    /// When each page's next echo is due, and how many it has had.
    echoes: BTreeSet<(Duration, u32, usize)>,
    echo_budget: Budget,
    cycle_budget: Budget,
    /// The page that had the last turn, and when its cycle began.
    turn: (u32, Duration),
    /// By how much the pause after this cycle is lengthened, as a factor.
    stretch: f64,
    /// The pages that are to be repeated without pause.
    owed: Vec<u32>,
    packets: VecDeque<Vec<u8>>,
    /// Whether `packets` are of a page that has gone before.
    is_repeating: bool,
    rng: fastrand::Rng,
}

impl Table {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        Self {
            offer: Offer { next: 1, reports: settings.reports, ..Offer::default() },
            settings,
            pages: BTreeMap::from([(FIRST, Page::default())]),
            page_of: BTreeMap::new(),
            awaiting_digests: 0,
            instances: 0,
            changed: BTreeSet::new(),
            echoes: BTreeSet::new(),
            turn: (u32::MAX, Duration::ZERO),
            stretch: 1.0,
            owed: Vec::new(),
            is_repeating: false,
            rng: fastrand::Rng::with_seed(seed),
            echo_budget: Budget::new(ECHO_RATIO),
            cycle_budget: Budget::new(CYCLE_RATIO),
            packets: VecDeque::new(),
        }
    }

    /// The longest packet of the FDT, which is never longer than one that carries a full symbol.
    fn packet_size(&self) -> usize {
        match self.settings.packet_size {
            size if size > ETHERNET_PAYLOAD => NARROW_PAYLOAD,
            size => size / 4 * 4,
        }
    }

    pub(super) fn add(&mut self, mut entry: FileEntry) -> Option<Toi> {
        let toi = self.offer.next;
        self.offer.next = toi.checked_add(1)?;
        entry.toi = Toi(toi.into());
        self.awaiting_digests += usize::from(entry.file.awaits_digest());
        let length =
            fdt::element(&entry).len() + if entry.file.awaits_digest() { DIGEST_ROOM } else { 0 };
        let signature = if self.settings.key.is_some() { SIGNATURE_LENGTH } else { 0 };
        let room = self.packet_size().saturating_sub(FDT_HEADER + ROOT_ROOM + signature);
        let fits = |page: &Page| {
            page.entries.is_empty()
                || page.entries.iter().map(|entry| entry.1).sum::<usize>() + length <= room
        };
        let (&last, page) = self.pages.last_key_value()?;
        let number = if self.pages[&FIRST].entries.is_empty() {
            FIRST
        } else if fits(page) {
            last
        } else {
            toi
        };
        self.pages.entry(number).or_default().entries.push((entry, length));
        self.page_of.insert(toi, number);
        self.touch(number);
        self.revise();
        Some(Toi(toi.into()))
    }

    pub(super) fn amend(&mut self, toi: Toi, change: impl Fn(&mut FileInfo)) {
        let Some(&number) = self.page_of.get(&(toi.0 as u32)) else { return };
        let entries = self.pages.get_mut(&number).into_iter().flat_map(|page| &mut page.entries);
        for (entry, _) in entries.filter(|(entry, _)| entry.toi == toi) {
            self.awaiting_digests -= usize::from(entry.file.awaits_digest());
            change(&mut entry.file);
            self.awaiting_digests += usize::from(entry.file.awaits_digest());
        }
        self.touch(number);
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        let Some(number) = self.page_of.remove(&(toi.0 as u32)) else { return };
        let Some(page) = self.pages.get_mut(&number) else { return };
        let gone = page.entries.extract_if(.., |(entry, _)| entry.toi == toi);
        self.awaiting_digests -= gone.filter(|(entry, _)| entry.file.awaits_digest()).count();
        page.issued = None;
        if page.entries.is_empty() && number != FIRST {
            self.pages.remove(&number);
        }
        self.revise();
    }

    pub(super) fn set_whole(&mut self, is_whole: bool) {
        if std::mem::replace(&mut self.offer.whole, is_whole) != is_whole {
            self.revise();
        }
    }

    pub(super) fn set_omitted(&mut self, files: u64) {
        if std::mem::replace(&mut self.offer.omitted, files) != files {
            self.revise();
        }
    }

    /// Whether files were left out, and nothing is on offer.
    pub(super) fn has_only_omissions(&self) -> bool {
        self.page_of.is_empty() && self.offer.omitted > 0
    }

    /// Whether there is anything that a receiver who joins now should hear.
    fn has_news(&self) -> bool {
        !self.page_of.is_empty() || self.offer.whole && self.offer.omitted > 0
    }

    pub(super) fn has_echoes(&self) -> bool {
        !self.echoes.is_empty()
    }

    /// About how long one cycle through the pages takes.
    pub(super) fn cycle_time(&self) -> Duration {
        let signature = if self.settings.key.is_some() { SIGNATURE_LENGTH } else { 0 };
        let per_page = (FDT_HEADER + ROOT_ROOM + signature) as u64 + LINK_HEADERS;
        let entries = self.pages.values().flat_map(|page| &page.entries);
        let entry_bytes: u64 = entries.map(|(_, length)| *length as u64).sum();
        let bytes = entry_bytes + per_page * self.pages.len() as u64;
        self.settings.rate.time(bytes * (CYCLE_RATIO + 1)).max(CYCLE)
    }

    fn revise(&mut self) {
        self.offer.revision += 1;
        // A session that has never had a file has nothing to say, unless it left some out.
        if self.offer.next > 1 || self.instances > 0 || self.has_news() {
            self.touch(FIRST);
        }
    }

    fn touch(&mut self, number: u32) {
        self.pages.entry(number).and_modify(|page| page.issued = None);
        self.changed.insert(number);
    }

    pub(super) fn whole_revision(&self) -> Option<u64> {
        self.offer.whole.then_some(self.offer.revision)
    }

    /// Whether it has all that it will have, and has sent that as often as it owes.
    pub(super) fn is_final(&self) -> bool {
        let is_sent = self.changed.is_empty() && self.owed.is_empty() && self.packets.is_empty();
        self.offer.whole && self.awaiting_digests == 0 && is_sent
    }

    pub(super) fn repeat_all(&mut self, cycles: u32) {
        let cycles = if self.pages.len() > 100 { cycles / 2 } else { cycles };
        // With no data between them, only their order can keep the pages out of step with a loss.
        let mut numbers: Vec<u32> = self.pages.keys().copied().collect();
        self.owed.clear();
        for _ in 0..cycles {
            self.rng.shuffle(&mut numbers);
            self.owed.extend(&numbers);
        }
    }

    pub(super) fn count_data(&mut self, bytes: u64) {
        for budget in [&mut self.echo_budget, &mut self.cycle_budget] {
            budget.owed = budget.owed.saturating_sub(bytes);
        }
    }

    pub(super) fn poll(&mut self, now: Now, has_data: bool) -> Option<Step> {
        while self.packets.is_empty() {
            self.is_repeating = self.changed.is_empty();
            if let Some(number) = self.changed.pop_first() {
                self.plan_echo(number, now.elapsed, 0);
                self.send(number, now);
            } else if let Some(number) = self.next_echo(now.elapsed, has_data) {
                let bytes = self.send(number, now);
                self.echo_budget.spend(bytes, now.elapsed, self.settings.rate, &mut self.rng);
            } else if let Some(number) = self.owed.pop() {
                self.send(number, now);
            } else {
                let number = self.next_turn(now.elapsed, has_data)?;
                let bytes = self.send(number, now);
                self.cycle_budget.spend(bytes, now.elapsed, self.settings.rate, &mut self.rng);
            }
        }
        let packet = self.packets.pop_front()?;
        Some(if self.is_repeating { Step::Repeat(packet) } else { Step::Packet(packet) })
    }

    /// Replaces the page's next echo with the one that follows `count` others.
    fn plan_echo(&mut self, number: u32, now: Duration, count: usize) {
        let Some(page) = self.pages.get_mut(&number) else { return };
        let next = ECHOES.get(count).map(|&pause| (now + pause, count));
        if let Some((due, count)) = std::mem::replace(&mut page.echo, next) {
            self.echoes.remove(&(due, number, count));
        }
        self.echoes.extend(next.map(|(due, count)| (due, number, count)));
    }

    fn next_echo(&mut self, now: Duration, has_data: bool) -> Option<u32> {
        self.echoes
            .first()
            .filter(|echo| echo.0 <= now && self.echo_budget.allows(now, has_data))?;
        let (_, number, count) = self.echoes.pop_first()?;
        self.plan_echo(number, now, count + 1);
        Some(number)
    }

    fn next_turn(&mut self, now: Duration, has_data: bool) -> Option<u32> {
        let next = self
            .pages
            .range((Bound::Excluded(self.turn.0), Bound::Unbounded))
            .next()
            .map(|(&number, _)| number);
        let pause = if has_data { CYCLE } else { IDLE_CYCLE };
        let is_due = self.cycle_budget.allows(now, has_data)
            && (next.is_some() || now >= self.turn.1 + pause.mul_f64(self.stretch));
        if !is_due || !self.has_news() {
            return None;
        }
        self.turn = next.map_or((FIRST, now), |number| (number, self.turn.1));
        if next.is_none() {
            self.stretch = 1.0 + self.rng.f64() / 2.0;
        }
        Some(self.turn.0)
    }

    /// With no data to send, how long until a page may be due.
    pub(super) fn idle_wait(&self, now: Now) -> Duration {
        let is_between_cycles =
            self.pages.last_key_value().is_some_and(|(&last, _)| last <= self.turn.0);
        let next_cycle = self.turn.1 + IDLE_CYCLE.mul_f64(self.stretch);
        let turn = match !self.has_news() {
            true => now.elapsed + Duration::from_secs(1),
            false if is_between_cycles => self.cycle_budget.until.max(next_cycle),
            false => self.cycle_budget.until,
        };
        let due =
            self.echoes.first().map_or(turn, |echo| echo.0.max(self.echo_budget.until).min(turn));
        due.saturating_sub(now.elapsed).max(Duration::from_millis(1))
    }

    /// Queues the page's packets, and returns their bytes on the link.
    fn send(&mut self, number: u32, now: Now) -> u64 {
        if number == FIRST && self.pages[&FIRST].issued.is_none() {
            self.offer.tois.clear();
            for &toi in self.page_of.keys() {
                match self.offer.tois.last_mut() {
                    Some(range) if range.end() + 1 == toi => *range = *range.start()..=toi,
                    _ => self.offer.tois.push(toi..=toi),
                }
            }
        }
        let size = self.packet_size() - FDT_HEADER;
        let Some(page) = self.pages.get_mut(&number) else { return 0 };
        let settings = &self.settings;
        let issued = match page.issued.take().filter(|issued| issued.fresh.contains(&now.wall)) {
            Some(issued) => page.issued.insert(issued),
            None => {
                let files: String =
                    page.entries.iter().map(|(entry, _)| fdt::element(entry)).collect();
                let expires = (now.wall.plus(LIFETIME).ntp() >> 32) as u32;
                let mut document = fdt::instance(
                    settings.dialect,
                    expires,
                    (number == FIRST).then_some(&self.offer),
                    &files,
                );
                if let Some(key) = &settings.key {
                    document = key.sign(settings.tsi, &document);
                }
                let id = InstanceId::wrapping(self.instances);
                self.instances = self.instances.wrapping_add(1);
                page.issued.insert(Issued {
                    id,
                    document: document.into_bytes(),
                    fresh: now.wall..now.wall.plus(LIFETIME / 2),
                })
            }
        };
        let oti = Oti::with_block_length(
            Scheme::NoCode,
            issued.document.len() as u64,
            size as u16,
            1 << 16,
        );
        let header = Header::new(settings.tsi, Toi::FDT, Scheme::NoCode).with_instance(issued.id);
        let header = header.with_oti(&oti.expect("a page has a length")).with_time(now.wall.ntp());
        for (symbol, esi) in issued.document.chunks(size).zip(0..) {
            let mut packet = Vec::with_capacity(FDT_HEADER + symbol.len());
            header.write(PayloadId { sbn: 0, esi }, &mut packet);
            packet.extend_from_slice(symbol);
            self.packets.push_back(packet);
        }
        // A queue that overflows drops the last of several packets, so each is last in its turn.
        if self.is_repeating && settings.dialect != Dialect::Of2005 {
            self.rng.shuffle(self.packets.make_contiguous());
        }
        // Some receivers deliver an empty file only when one of its packets comes.
        let empty = page.entries.iter().filter(|(entry, _)| entry.coding.length == Some(0));
        for (entry, _) in empty.filter(|_| settings.dialect == Dialect::Of2005) {
            let (mut packet, oti) =
                (Vec::new(), Oti::with_block_length(Scheme::NoCode, 0, size as u16, 1));
            let header = Header::new(settings.tsi, entry.toi, Scheme::NoCode);
            header
                .with_oti(&oti.expect("an empty object is valid"))
                .write(PayloadId { sbn: 0, esi: 0 }, &mut packet);
            self.packets.push_back(packet);
        }
        self.packets.iter().map(|packet| packet.len() as u64 + LINK_HEADERS).sum()
    }
}
