//! One session, whichever way its packets leave: the catalog's changes and the receivers' reports go
//! in, and batches come out.

use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use super::audience::{self, Audience, Reply};
use super::carried::CarriedBatches;
use super::catalog::{self, Change, Wakeup};
use super::clearance::Clearance;
use super::core::Settings;
use super::feedback::{self, Departures, OfferState};
use super::items::Items;
use super::producer::{Output, Producer, Resources};
use super::profile::Profile;
use super::rate::SharedRate;
use super::stream_flow::StreamFlow;
use super::{Error, Event, Observer, Options, Sender, Status};
use crate::auth::{SEAL_OVERHEAD, Sealer};
use crate::base::time::Now;

use crate::base::{lock, random, text};
use crate::net::{Group, ip_overhead, link_overhead};
use crate::wire::fdt::{ClockStep, Dialect};
use crate::wire::packet::DATA_HEADER;
use crate::wire::{Esi, Tsi};

/// `--rate auto` is suggested if the default rate would take this long, and the interface is this
/// many times as fast.
const HINT_TIME: Duration = Duration::from_secs(10);
const HINT_SPEEDUP: u64 = 4;

/// Where a session's packets will go.
pub(super) struct Route<'a> {
    /// Each group, with the name of its interface if it has one.
    pub(super) links: Vec<(Group, Option<&'a str>)>,
    pub(super) mtu: usize,
    /// The bits a second of the slowest interface, if that is known.
    pub(super) speed: Option<u64>,
}

/// What a run shares with each of its sessions.
#[derive(Clone)]
pub(super) struct Context {
    pub(super) rate: SharedRate,
    pub(super) observer: Observer,
    pub(super) status: Arc<Mutex<Status>>,
}

/// A session that has just been started, with the catalog that feeds it.
pub(super) struct Started {
    pub(super) session: Session,
    pub(super) changes: mpsc::Receiver<Change>,
    pub(super) catalog: catalog::Handle,
    /// Each packet has this many bytes of headers below it on the link.
    pub(super) link_overhead: usize,
    /// A session that asks for reports has to be told here when its packets leave.
    pub(super) departures: Option<Arc<Mutex<Departures>>>,
}

/// How far the offer, as it is now, has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It is growing, and the user has yet to be told its size.
    Growing,
    Announced,
    /// All of it has been sent once.
    Sent,
}

pub(super) struct Session {
    items: Items,
    producer: Producer,
    audience: Option<Audience>,
    stream: Option<StreamFlow>,
    clearance: Option<Clearance>,
    stage: Stage,
    /// How many files the catalog has had to leave out.
    omitted: u64,
    /// Whether receivers are taken to hold an old version.
    is_update: bool,
    /// Each symbol takes this many bytes on the link.
    packet_link_bytes: u64,
    /// The event for when all has been sent once, unless that means nothing for this run.
    repair_notice: Option<Event>,
    /// The interface's speed, for as long as `--rate auto` may yet be suggested.
    unused_speed: Option<u64>,
    waker: mpsc::Sender<Wakeup>,
    context: Context,
}

impl Session {
    pub(super) fn start(
        sender: &Sender,
        route: &Route<'_>,
        context: &Context,
    ) -> Result<Started, Error> {
        let options = &sender.options;
        let addresses = Group::or_default(&options.group).into_iter().map(|group| group.0.ip());
        let widest = addresses
            .max_by_key(|&address| ip_overhead(address))
            .expect("there is a default group");
        let seal_overhead = if sender.secret.is_some() { SEAL_OVERHEAD } else { 0 };
        let packet_size = route.mtu - ip_overhead(widest) - seal_overhead;
        let profile = Profile::new(options, packet_size);
        let settings = Settings {
            tsi: Tsi(u32::from_ne_bytes(random()).into()),
            packet_size,
            order: options.order(),
            repair: options.repair_limit(),
            first_esi: if options.repair_only { profile.random_repair_esi() } else { Esi(0) },
            dialect: if options.compat { Dialect::Of2005 } else { Dialect::Rfc6726 },
            key: sender.key.clone(),
            reports: options
                .asks_for_reports()
                .then(|| feedback::spread(options.expect.map(|expected| expected.get()))),
            is_steered: options.asks_for_reports(),
            awaits_confirmations: options.expect.is_some(),
            is_stream: options.stream,
            is_standing: options.watch.is_some(),
        };

        let rate_policy = options.rate_policy(route.speed);
        context.rate.set(rate_policy.blind_rate());
        announce_links(route, &profile, options, context);
        let departures = settings.is_steered.then(Arc::default);
        let audience = departures.clone().map(|departures| {
            let Context { rate, observer, status } = context.clone();
            Audience::new(
                sender,
                settings.tsi,
                rate_policy,
                audience::Shared { rate, departures, observer, status },
            )
        });

        let (mut catalog, changes) = catalog::start(
            sender,
            profile,
            context.rate.clone(),
            context.observer.clone(),
            context.status.clone(),
        )?;
        let resources = Resources {
            rate: context.rate.clone(),
            memory: options.memory.0,
            prefetches: true,
            sealer: sender.secret.clone().map(Sealer::new),
            seed: u64::from_ne_bytes(random()),
        };
        let has_repair = options.repair.is_none_or(|repair| repair.of(1) > 0);
        // A difference is all sent only with its repair, and a mirror has sent nothing else.
        let is_plain = !options.stream && !options.repair_only && options.since.is_none();
        let is_command = options.watch.is_none() && !sender.is_service;
        let headers = link_overhead(widest) + seal_overhead + DATA_HEADER;
        let session = Self {
            items: Items::new(profile, catalog.take_indexer()),
            audience,
            unused_speed: route.speed.filter(|_| options.rate.is_none() && !options.compat),
            producer: Producer::new(settings, resources)?,
            stream: options.stream.then(|| StreamFlow::new(options, catalog.waker())),
            clearance: catalog
                .sent_items()
                .map(|sent| Clearance::new(options.repair.is_some(), sent)),
            stage: Stage::Growing,
            omitted: 0,
            is_update: options.since.is_some(),
            packet_link_bytes: headers as u64 + u64::from(profile.symbol_size),
            repair_notice: (has_repair && is_command && is_plain)
                .then(|| Event::RepairOnly { endless: options.is_endless() }),
            waker: catalog.waker(),
            context: context.clone(),
        };
        Ok(Started { session, changes, catalog, link_overhead: link_overhead(widest), departures })
    }

    pub(super) fn batch_bytes(&self) -> usize {
        self.producer.batch_bytes()
    }

    /// The count of batches that the links have to keep up, if the session goes by one.
    pub(super) fn carried_batches(&self) -> Option<CarriedBatches> {
        self.clearance.as_ref()?.carried_batches()
    }

    pub(super) fn omitted(&self) -> u64 {
        self.omitted
    }

    pub(super) fn is_whole(&self) -> bool {
        self.producer.core().whole_revision().is_some()
    }

    pub(super) fn is_ending(&self) -> bool {
        self.producer.core().is_ending()
    }

    /// Whether everything that is on offer has been made into packets once.
    pub(super) fn has_sent_all(&self) -> bool {
        self.stage == Stage::Sent
    }

    /// Whether some source symbols have yet to be made into packets.
    pub(super) fn has_unsent_symbols(&self) -> bool {
        self.producer.core().unsent_bytes() > 0
    }

    /// Whether as many receivers as were expected have all that is on offer.
    pub(super) fn is_confirmed(&self) -> bool {
        if let Some(stream) = &self.stream {
            return stream.is_confirmed();
        }
        self.audience.as_ref().is_some_and(|audience| audience.is_satisfied(self.offer_state()))
    }

    pub(super) fn set_clock_step(&mut self, step: ClockStep) {
        self.producer.core_mut().set_clock_step(step);
    }

    pub(super) fn close(&mut self) {
        self.producer.core_mut().close();
    }

    pub(super) fn apply(&mut self, change: Change) {
        match change {
            Change::Offer(item) => {
                self.stage = Stage::Growing;
                if let Some(stream) = &mut self.stream {
                    stream.add(&item);
                }
                if let Some(clearance) = &mut self.clearance {
                    clearance.add(&item);
                }
                if self.items.add(*item, &mut self.producer).is_err() {
                    self.close();
                }
            }
            Change::Digest { item, size, hashed } => {
                for &toi in self.items.tois(item) {
                    self.producer.core_mut().set_digest(toi, size, hashed.sha256);
                    self.producer.core_mut().set_zero_bytes(toi, hashed.zero_bytes);
                }
                if let Some(clearance) = &mut self.clearance {
                    clearance.note_digest(item);
                }
            }
            Change::HasZeros(item) => self.items.request_index(item),
            Change::Index { item, outcome } => {
                self.items.take_index(item, outcome, &mut self.producer)
            }
            Change::StreamEnd { size, sha256 } => {
                if let Some(stream) = &self.stream {
                    stream.set_digest(size, sha256, &self.items, &mut self.producer);
                }
            }
            Change::Attributes { item, attributes } => {
                for &toi in self.items.tois(item) {
                    self.producer.set_attributes(toi, attributes);
                }
            }
            Change::Omitted(files) => {
                self.omitted = files;
                self.producer.core_mut().set_omitted(files);
            }
            Change::Withdraw(item) => self.items.withdraw(item, &mut self.producer),
            Change::Whole(is_whole) => self.end_scan(is_whole),
            Change::Abandon => self.producer.core_mut().abandon(),
            Change::None => return,
        }
        self.publish();
    }

    fn end_scan(&mut self, has_found_all: bool) {
        self.items.resume_readable(&mut self.producer);
        let is_whole = has_found_all && self.items.are_all_readable();
        self.producer.core_mut().set_whole(is_whole);
        if is_whole && self.stage == Stage::Growing {
            self.stage = Stage::Announced;
            self.announce_offer();
        }
    }

    /// Says what is on offer, and how long a receiver that joins at the worst moment needs for it:
    /// one cycle of the FDT to hear of every object, and then the time of their symbols.
    fn announce_offer(&mut self) {
        if self.items.is_empty() || self.stream.is_some() {
            return;
        }
        let totals = self.items.totals();
        let symbols_time = self.context.rate.get().time(totals.symbols * self.packet_link_bytes);
        let seconds = (symbols_time + self.producer.core().fdt_cycle()).as_secs_f64();
        (self.context.observer)(&Event::Ready {
            entries: totals.entries,
            bytes: totals.bytes,
            seconds,
            is_update: self.is_update,
        });
        if symbols_time >= HINT_TIME {
            self.suggest_auto_rate(symbols_time);
        }
    }

    /// Says once what `--rate auto` would do for an offer that takes `time` at the default rate.
    fn suggest_auto_rate(&mut self, time: Duration) {
        let rate = self.context.rate.get().nominal();
        let Some(speed) = self.unused_speed.take().filter(|&speed| speed >= HINT_SPEEDUP * rate)
        else {
            return;
        };
        let best = text::duration(time.mul_f64(rate as f64 / speed as f64));
        let message = format!(
            "the interface carries {}; with --rate auto this would go as fast as the slowest receiver takes it, in {best} at best",
            text::rate(speed)
        );
        (self.context.observer)(&Event::Hint { message });
    }

    pub(super) fn hear(&mut self, now: Duration, reply: Reply) {
        let offer = self.offer_state();
        if let Some(audience) = &mut self.audience {
            audience.hear(now, reply, offer, self.producer.core_mut());
        }
        self.items.serve_index_requests(&mut self.producer);
        if self.is_confirmed()
            && let Some(clearance) = &mut self.clearance
        {
            clearance.confirm_all();
        }
    }

    pub(super) fn produce(&mut self, now: Now) -> Output {
        let offer = self.offer_state();
        if let Some(audience) = &mut self.audience {
            audience.tick(now.elapsed, offer, self.producer.core_mut());
        }
        let until_stream_moves = self.stream.as_mut().map_or(Duration::MAX, |stream| {
            stream.advance(
                now.elapsed,
                offer,
                self.audience.as_mut(),
                &mut self.items,
                &mut self.producer,
            )
        });
        let until_clearance = self.clearance.as_mut().map_or(Duration::MAX, |clearance| {
            clearance.advance(now.elapsed, &self.items, self.producer.core());
            clearance.wait(now.elapsed)
        });
        let output = match self.producer.produce(now) {
            Output::Wait(time) => Output::Wait(time.min(until_stream_moves).min(until_clearance)),
            output => output,
        };
        if let (Output::Packets(_), Some(clearance)) = (&output, &mut self.clearance) {
            clearance.count_batch();
        }
        for toi in self.producer.take_unreadable() {
            self.items.handle_unreadable(toi, &mut self.producer);
            // The catalog finds out what has happened to the file, and says so.
            let _ = self.waker.send(Wakeup::Rescan);
            self.publish();
        }
        lock(&self.context.status).unsent_bytes = self.producer.core().unsent_bytes();
        if self.stage != Stage::Sent && self.producer.core().has_sent_all() {
            self.stage = Stage::Sent;
            if let Some(notice) = self.repair_notice.as_ref().filter(|_| !self.items.is_empty()) {
                (self.context.observer)(notice);
            }
        }
        output
    }

    /// At the end, tells the user who lacks something if too few receivers have confirmed.
    pub(super) fn name_unconfirmed(&self) {
        if let Some(audience) = &self.audience {
            audience.conclude(self.offer_state());
        }
    }

    fn offer_state(&self) -> OfferState {
        OfferState {
            revision: self.producer.core().revision(),
            is_whole: self.is_whole(),
            bytes: self
                .stream
                .as_ref()
                .map_or(self.items.totals().bytes, StreamFlow::offered_bytes),
            omitted: self.omitted,
            is_empty: self.items.is_empty(),
        }
    }

    fn publish(&self) {
        let mut status = lock(&self.context.status);
        self.items.publish(&mut status);
        status.offered_bytes = self.offer_state().bytes;
        status.unsent_bytes = self.producer.core().unsent_bytes();
    }
}

fn announce_links(route: &Route<'_>, profile: &Profile, options: &Options, context: &Context) {
    for (group, interface) in &route.links {
        (context.observer)(&Event::Sending {
            group: group.to_string(),
            interface: interface.map(String::from),
            bits_per_second: context.rate.get().bits(),
            auto: options.fixed_rate().is_none(),

            fec: profile.scheme().to_string(),
            symbol_size: profile.symbol_size,
        });
    }
}
