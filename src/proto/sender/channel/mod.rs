//! A channel (RFC 5651 §4.2): one sequence of packets at one rate, and what goes in each of them.

mod pause;
mod replies;
mod set;

use std::time::Duration;

use pause::Pause;
use replies::Replies;
pub(super) use set::Channels;

use super::destination::ChannelKind;
use super::fdt::{Fdt, FdtPacket, FdtSender, Traffic};
use super::offer::{ObjectChange, Offer};
use super::profile::LINK_HEADERS;
use super::schedule::{IdlePacer, RepairRequest, Schedule, SentPackets, Span};
use super::send_queue::SendQueue;
use super::settings::Settings;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::wire::Tsi;
use crate::wire::packet::{Header, Reply};
use crate::wire::report::ReportId;

/// A receiver can report only once it has the offer, so a sender that wants reports repeats that
/// this often. It takes one packet in so many at the most.
const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const PACKETS_PER_OFFER: u64 = 20;
/// A receiver learns that the last packets were lost only from a later one. So after the last
/// requested repair, the offer goes this often as a tail-loss probe, in at most half of the link.
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
const PACKETS_PER_PROBE: u64 = 2;
/// A sender with nothing on offer says so this often, so that receivers can tell it from a dead link.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);
/// The packet that closes a session is only a hint, so it is sent just a few times.
const CLOSE_PACKETS: u32 = 3;
/// A dialled channel has this rate until a receiver reports through it.
pub(super) const OFFER_ONLY_RATE: Rate = Rate::Bits(1_000_000);
/// A dialled channel that has counted the symbols of so many objects starts afresh, which bounds its
/// memory. Reports say where each block is to go on.
const MAX_DIALLED_OBJECTS: usize = 8192;
/// A run that is to end with its repair idles for at most this long after the last requested repair.
/// A receiver that cannot finish would otherwise have it send all the rest at the idle rate.
const MAX_IDLE_BEFORE_END: Duration = Duration::from_secs(10);
/// A requested span is not interleaved, so it may be this many times as long as the carousel's.
const REQUESTED_SPAN_FACTOR: usize = 4;

/// What to send next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Transmit {
    Fdt(FdtPacket),
    /// The carousel has come to these symbols.
    Carousel(Span),
    /// Some receiver has asked for these symbols, or is known to need them.
    Requested(Span),
    /// This packet replies to reports, or closes the session.
    Control(Vec<u8>),
    /// There is nothing for this long, unless something is handled meanwhile.
    Wait(Duration),
    Done,
}

/// How much a channel sends beyond what reports ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Background {
    /// The carousel takes what is left of the rate.
    Full,
    /// No known receiver has a use for the carousel, so it and the FDT keep to this rate.
    Idle(Rate),
    /// No receiver reports through this dialled channel. It gets the offer and nothing else.
    OfferOnly,
}

/// How the carousel goes on while no repair is pending.
#[derive(Clone, Copy)]
enum Pace {
    Full,
    /// No known receiver has a use for it, so it keeps to this rate.
    Idle(Rate),
    /// The last requested repair has just been sent, and reports of what was lost are awaited.
    Probing,
}

pub(crate) struct Channel {
    kind: ChannelKind,
    rate: Rate,
    background: Background,
    idle_pacer: IdlePacer,
    schedule: Schedule,
    fdt: FdtSender,
    sent_packets: SentPackets,
    acks: Replies,
    dismissals: Replies,
    pause: Option<Pause>,
    /// Once the session is being closed, so many packets have yet to say that.
    close_packets_left: Option<u32>,
    /// The last packet that was no mere repeat of the FDT.
    last_news: u64,
    /// All of the offer has been sent once when the packet with this number has left.
    sent_once_at: Option<u64>,
    /// Every link has carried the packets up to the first of these as far as can be told yet, and up
    /// to the second for certain.
    carried: u64,
    certain: u64,
}

impl Channel {
    fn new(settings: &Settings, kind: ChannelKind, sequence_offset: u32) -> Self {
        let (rate, background) = if kind.is_dialled() {
            (OFFER_ONLY_RATE, Background::OfferOnly)
        } else {
            (settings.rate_policy().initial_rate(), Background::Full)
        };
        let mut fdt = FdtSender::new(&settings.policy, settings.seed);
        if kind.is_dialled() {
            fdt.hasten_offer();
        }
        Self {
            kind,
            rate,
            background,
            idle_pacer: IdlePacer::default(),
            schedule: Schedule::new(settings, rate),
            fdt,
            sent_packets: SentPackets::new(kind.is_dialled(), sequence_offset),
            acks: Replies::new(settings.tsi, Reply::Ack, settings.packet_size),
            dismissals: Replies::new(settings.tsi, Reply::LeaveGroup, settings.packet_size),
            pause: None,
            close_packets_left: None,
            last_news: 0,
            sent_once_at: None,
            carried: 0,
            certain: 0,
        }
    }

    pub(super) fn kind(&self) -> ChannelKind {
        self.kind
    }

    pub(crate) fn rate(&self) -> Rate {
        self.rate
    }

    /// The sequence number of the last packet that has been polled.
    pub(crate) fn last_sequence(&self) -> u32 {
        self.sent_packets.last_sequence()
    }

    /// Whether all of the offer has been polled once.
    pub(crate) fn has_polled_everything(&self) -> bool {
        self.sent_once_at.is_some()
    }

    /// Says how fast packets really go, and what share of every block's K the driver can send as
    /// repair without encoding it again.
    pub(crate) fn set_encoder_state(&mut self, real_rate: Rate, ready_repair: f64) {
        self.schedule.set_encoder_state(real_rate, ready_repair);
    }

    /// Has the block of the span that was polled last go on, alone, for up to `symbols` more than
    /// its round allows. Returns how many it will still send before another block's turn.
    pub(crate) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.schedule.lengthen_visit(symbols)
    }

    pub(super) fn background(&self) -> Background {
        self.background
    }

    pub(super) fn set_rates(&mut self, rate: Rate, background: Background) {
        self.rate = rate;
        self.background = background;
    }

    pub(super) fn fdt(&self) -> &FdtSender {
        &self.fdt
    }

    pub(super) fn fdt_mut(&mut self) -> &mut FdtSender {
        &mut self.fdt
    }

    pub(super) fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    pub(super) fn schedule_mut(&mut self) -> &mut Schedule {
        &mut self.schedule
    }

    pub(super) fn sent_packets(&self) -> &SentPackets {
        &self.sent_packets
    }

    /// Whether all of the offer has left once.
    pub(super) fn has_sent_once(&self) -> bool {
        self.sent_once_at.is_some_and(|number| self.carried >= number)
    }

    /// Whether every source symbol and every change of the FDT has left.
    pub(super) fn has_nothing_left(&self) -> bool {
        self.schedule.unsent_bytes() == 0 && self.carried >= self.last_news
    }

    /// The packets up to this one have left for certain.
    pub(super) fn certain(&self) -> u64 {
        self.certain
    }

    /// Takes note that there is more to send, or that everything is to be sent again.
    pub(super) fn forget_sent_once(&mut self) {
        self.sent_once_at = None;
    }

    /// Returns true once each time that all of the offer has come to be polled.
    pub(super) fn note_if_all_is_sent(&mut self, fdt: &Fdt) -> bool {
        let is_news = self.sent_once_at.is_none()
            && self.schedule.unsent_bytes() == 0
            && self.fdt.is_final(fdt);
        if is_news {
            self.sent_once_at = Some(self.sent_packets.last_number());
        }
        is_news
    }

    pub(super) fn handle_object_change(&mut self, change: &ObjectChange) {
        let adds_to_carousel =
            matches!(change, ObjectChange::Added { .. } | ObjectChange::IndexAdded { .. });
        if !(adds_to_carousel && self.kind.is_dialled()) {
            self.schedule.handle_object_change(change);
        }
    }

    /// Learns from the channel's queue which packets have left, and gives it the rate.
    pub(super) fn handle_queue(&mut self, now: Duration, queue: &mut SendQueue) {
        for departure in queue.take_departures() {
            self.sent_packets.add_departure(departure);
        }
        self.carried = queue.carried();
        self.certain = queue.certain();
        queue.set_rate(now, self.rate);
    }

    pub(super) fn reply(&mut self, reply: Reply, report: ReportId) {
        match reply {
            Reply::Ack => self.acks.add(report),
            Reply::LeaveGroup => self.dismissals.add(report),
        }
    }

    /// Takes what one receiver needs, in place of what it needed before.
    pub(super) fn handle_request(
        &mut self,
        now: Duration,
        request: &RepairRequest,
        offer: &Offer,
        settings: &Settings,
    ) {
        if self.kind.is_dialled() && self.schedule.object_count() > MAX_DIALLED_OBJECTS {
            self.schedule = Schedule::new(settings, self.rate);
        }
        self.schedule.handle_request(now, request, offer, &self.sent_packets, self.rate);
    }

    /// Takes back the packets that the queue has given to no link yet.
    pub(super) fn take_back_unsent(&mut self, queue: &mut SendQueue) {
        self.take_back_after(queue.take_back_unsent());
    }

    fn take_back_after(&mut self, number: u64) {
        self.last_news = self.last_news.min(number);
        self.sent_once_at.take_if(|last| *last > number);
        for span in self.sent_packets.take_back_after(number) {
            self.schedule.take_back(span);
        }
    }

    /// Takes back the span that was polled last, and sends no more of its object for now.
    pub(super) fn skip_unreadable(&mut self, span: Span) {
        self.take_back_after(self.sent_packets.last_number() - u64::from(span.count));
        self.schedule.pause(span.block.toi);
    }

    /// Has only the packets follow that close the session.
    pub(super) fn close(&mut self) {
        self.close_packets_left.get_or_insert(CLOSE_PACKETS);
    }

    /// Does the same at once, in place of all that has yet to leave.
    pub(super) fn close_now(&mut self, queue: &mut SendQueue) {
        let has_closed =
            self.close_packets_left == Some(0) && self.carried == self.sent_packets.last_number();
        if !has_closed {
            self.take_back_unsent(queue);
            self.close_packets_left = Some(CLOSE_PACKETS);
        }
    }

    /// Returns nothing unless the session is being closed.
    pub(super) fn poll_close(&mut self, tsi: Tsi) -> Option<Transmit> {
        let left = self.close_packets_left.as_mut()?;
        if *left == 0 {
            return Some(Transmit::Done);
        }
        *left -= 1;
        self.sent_packets.add_other_packet();
        Some(Transmit::Control(Header::close_packet(tsi)))
    }

    /// In a pause, only the offer goes. The session's clock stands still, so that goes by `real_time`.
    pub(super) fn poll_in_pause(
        &mut self,
        now: Now,
        real_time: Duration,
        fdt: &mut Fdt,
    ) -> Transmit {
        let pause = self.pause.get_or_insert_with(|| Pause::new(real_time));
        if pause.take_heartbeat(real_time) {
            self.fdt.queue_offer(now, fdt);
        }
        let wait = pause.wait(real_time);
        self.fdt.poll_queued().map_or(Transmit::Wait(wait), |packet| self.record_fdt_packet(packet))
    }

    /// A span of the carousel will have at most `max_bytes`, or one symbol.
    pub(super) fn poll_transmit(
        &mut self,
        now: Now,
        fdt: &mut Fdt,
        settings: &Settings,
        max_bytes: usize,
    ) -> Transmit {
        self.pause = None;
        let reply = self.acks.poll_packet(now.elapsed, self.rate);
        if let Some(packet) = reply.or_else(|| self.dismissals.poll_packet(now.elapsed, self.rate))
        {
            self.sent_packets.add_other_packet();
            return Transmit::Control(packet);
        }
        let until_reply = self.acks.wait(now.elapsed).min(self.dismissals.wait(now.elapsed));
        let transmit = match self.background {
            Background::OfferOnly => self.poll_offer(now, fdt),
            Background::Full | Background::Idle(_) => {
                self.poll_everything(now, fdt, settings, max_bytes)
            }
        };
        match transmit {
            Transmit::Wait(time) => Transmit::Wait(time.min(until_reply)),
            transmit => transmit,
        }
    }

    fn poll_offer(&mut self, now: Now, fdt: &mut Fdt) -> Transmit {
        self.fdt.forget_changes();
        let wait = self.fdt.repeat_offer(now, fdt, OFFER_INTERVAL);
        self.fdt.poll_queued().map_or(Transmit::Wait(wait), |packet| self.record_fdt_packet(packet))
    }

    fn poll_everything(
        &mut self,
        now: Now,
        fdt: &mut Fdt,
        settings: &Settings,
        max_bytes: usize,
    ) -> Transmit {
        let pace = self.pace(now.elapsed, settings);
        let interval = self.offer_interval(pace, fdt, settings);
        let until_offer = self.fdt.repeat_offer(now, fdt, interval);
        if let Some(packet) = self.poll_fdt(now, pace, fdt) {
            return self.record_fdt_packet(packet);
        }
        if let Some(span) =
            self.schedule.next_requested_span(now.elapsed, REQUESTED_SPAN_FACTOR * max_bytes)
        {
            return Transmit::Requested(self.record_span(span));
        }
        // The last pending repair may have been found done just now.
        let pace = self.pace(now.elapsed, settings);
        if let Some(span) = self.poll_carousel(now.elapsed, pace, max_bytes) {
            return Transmit::Carousel(self.record_span(span));
        }
        let until_carousel = match pace {
            Pace::Idle(_) if self.schedule.has_work() => self.idle_pacer.wait(now.elapsed),
            Pace::Probing => PROBE_INTERVAL,
            Pace::Idle(_) | Pace::Full => Duration::MAX,
        };
        Transmit::Wait(self.fdt.idle_wait(now.elapsed, fdt).min(until_offer).min(until_carousel))
    }

    fn record_fdt_packet(&mut self, packet: FdtPacket) -> Transmit {
        self.sent_packets.add_other_packet();
        if !packet.is_repeat {
            self.last_news = self.sent_packets.last_number();
        }
        Transmit::Fdt(packet)
    }

    fn record_span(&mut self, span: Span) -> Span {
        self.fdt.count_data(self.schedule.link_bytes(span));
        self.sent_packets.add_span(span);
        self.last_news = self.sent_packets.last_number();
        span
    }

    fn pace(&self, now: Duration, settings: &Settings) -> Pace {
        if self.schedule.is_awaiting_reports(now) {
            return Pace::Probing;
        }
        let idle_start = self.schedule.last_repair().unwrap_or_default();
        let has_idled_enough =
            settings.policy.ends_with_repair() && now >= idle_start + MAX_IDLE_BEFORE_END;
        match self.background {
            Background::Idle(rate) if self.schedule.allows_idling(now) && !has_idled_enough => {
                Pace::Idle(rate)
            }
            _ => Pace::Full,
        }
    }

    /// How often the page with the offer is repeated, besides its turns in the FDT's cycle.
    fn offer_interval(&self, pace: Pace, fdt: &Fdt, settings: &Settings) -> Duration {
        let packet_time = |packets| self.rate.time(packets * settings.packet_size as u64);
        // A receiver that can dial takes a group that is silent for long to be out of its reach.
        if !fdt.has_announcements() && !settings.policy.listens {
            return HEARTBEAT_INTERVAL;
        }
        match pace {
            _ if !settings.policy.has_feedback() => Duration::MAX,
            Pace::Probing => PROBE_INTERVAL.max(packet_time(PACKETS_PER_PROBE)),
            Pace::Idle(_) | Pace::Full => OFFER_INTERVAL.max(packet_time(PACKETS_PER_OFFER)),
        }
    }

    fn poll_fdt(&mut self, now: Now, pace: Pace, fdt: &mut Fdt) -> Option<FdtPacket> {
        match pace {
            Pace::Idle(idle_rate) if !self.schedule.has_pending_repair() => {
                // The FDT's cycle may take half of the idle rate.
                let rate = FdtSender::rate_for_cycle_of(idle_rate.nominal() / 2);
                let packet = self.fdt.poll(now, fdt, Traffic::Idle, rate)?;
                self.idle_pacer.spend(
                    now.elapsed,
                    packet.bytes.len() as u64 + LINK_HEADERS,
                    idle_rate,
                );
                Some(packet)
            }
            Pace::Idle(_) => self.fdt.poll(now, fdt, Traffic::Data, self.rate),
            Pace::Full if self.schedule.has_work() => {
                self.fdt.poll(now, fdt, Traffic::Data, self.rate)
            }
            Pace::Full | Pace::Probing => self.fdt.poll(now, fdt, Traffic::Idle, self.rate),
        }
    }

    fn poll_carousel(&mut self, now: Duration, pace: Pace, max_bytes: usize) -> Option<Span> {
        match pace {
            Pace::Full => self.schedule.next_carousel_span(now, max_bytes),
            Pace::Idle(rate) if self.idle_pacer.wait(now).is_zero() => {
                let span = self
                    .schedule
                    .next_carousel_span(now, max_bytes.min(IdlePacer::span_bytes(rate)))?;
                self.idle_pacer.spend(now, self.schedule.link_bytes(span), rate);
                Some(span)
            }
            Pace::Idle(_) | Pace::Probing => None,
        }
    }
}
