//! A channel (RFC 5651 §4.2): one sequence of packets at one rate, and what goes in each of them.

use std::time::Duration;

use super::RatePolicy;
use super::acks::Acks;
use super::fdt::{FdtPacket, FdtSender, Traffic};
use super::schedule::{
    Departure, IdlePacer, LINK_HEADERS, RepairRequest, Schedule, SentPackets, Span,
};
use super::settings::Settings;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::wire::Tsi;
use crate::wire::packet::Header;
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
    /// This packet acknowledges reports, or closes the session.
    Control(Vec<u8>),
    /// There is nothing for this long, unless something is handled meanwhile.
    Wait(Duration),
    Done,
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

pub(super) struct Channel {
    rate: Rate,
    /// There is an idle rate only while the carousel is of no use to any known receiver.
    idle_rate: Option<Rate>,
    idle_pacer: IdlePacer,
    schedule: Schedule,
    sent_packets: SentPackets,
    acks: Acks,
    /// The last packet that was no mere repeat of the FDT.
    last_news: u64,
    has_feedback: bool,
    ends_with_repair: bool,
    packet_size: u64,
}

impl Channel {
    pub(super) fn new(settings: &Settings) -> Self {
        let rate = settings.rate_policy().initial_rate();
        Self {
            rate,
            idle_rate: None,
            idle_pacer: IdlePacer::default(),
            schedule: Schedule::new(settings, rate),
            sent_packets: SentPackets::default(),
            acks: Acks::new(settings.tsi, settings.packet_size),
            last_news: 0,
            has_feedback: settings.policy.has_feedback(),
            ends_with_repair: settings.policy.ends_with_repair(),
            packet_size: settings.packet_size as u64,
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        self.has_feedback = settings.policy.has_feedback();
        if let RatePolicy::Fixed(rate) = settings.rate_policy() {
            self.rate = rate;
        }
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate
    }

    pub(super) fn set_rates(&mut self, rate: Rate, idle_rate: Option<Rate>) {
        self.rate = rate;
        self.idle_rate = idle_rate;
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

    pub(super) fn last_news(&self) -> u64 {
        self.last_news
    }

    pub(super) fn add_departure(&mut self, departure: Departure) {
        self.sent_packets.add_departure(departure);
    }

    pub(super) fn acknowledge(&mut self, report: ReportId) {
        self.acks.add(report);
    }

    /// Takes what one receiver needs, in place of what it needed before.
    pub(super) fn handle_request(&mut self, now: Duration, request: &RepairRequest) {
        self.schedule.handle_request(now, request, &self.sent_packets, self.rate);
    }

    /// Takes back the packets after this one, which will never leave.
    pub(super) fn take_back_after(&mut self, number: u64) {
        self.last_news = self.last_news.min(number);
        for span in self.sent_packets.take_back_after(number) {
            self.schedule.take_back(span);
        }
    }

    /// Takes back the span that was polled last, and sends no more of its object for now.
    pub(super) fn pause(&mut self, span: Span) {
        self.take_back_after(self.sent_packets.last_number() - u64::from(span.count));
        self.schedule.pause(span.block.toi);
    }

    pub(super) fn close_packet(&mut self, tsi: Tsi) -> Transmit {
        self.sent_packets.add_other_packet();
        Transmit::Control(Header::close_packet(tsi))
    }

    /// A span of the carousel will have at most `max_bytes`, or one symbol.
    pub(super) fn poll_transmit(
        &mut self,
        now: Now,
        fdt: &mut FdtSender,
        max_bytes: usize,
    ) -> Transmit {
        if let Some(packet) = self.acks.poll_packet(now.elapsed, self.rate) {
            self.sent_packets.add_other_packet();
            return Transmit::Control(packet);
        }
        let pace = self.pace(now.elapsed);
        let until_offer =
            self.repeat_offer_page(now, pace, fdt).min(fdt.send_heartbeat(now, HEARTBEAT_INTERVAL));
        if let Some(packet) = self.poll_fdt(now, pace, fdt) {
            return self.record_fdt_packet(packet);
        }
        if let Some(span) =
            self.schedule.next_requested_span(now.elapsed, REQUESTED_SPAN_FACTOR * max_bytes)
        {
            return Transmit::Requested(self.record_span(span, fdt));
        }
        // The last pending repair may have been found done just now.
        let pace = self.pace(now.elapsed);
        if let Some(span) = self.poll_carousel(now.elapsed, pace, max_bytes) {
            return Transmit::Carousel(self.record_span(span, fdt));
        }
        let until_carousel = match pace {
            Pace::Idle(_) if self.schedule.has_work() => self.idle_pacer.wait(now.elapsed),
            Pace::Probing => PROBE_INTERVAL,
            Pace::Idle(_) | Pace::Full => Duration::MAX,
        };
        Transmit::Wait(
            fdt.idle_wait(now.elapsed)
                .min(until_offer)
                .min(until_carousel)
                .min(self.acks.wait(now.elapsed)),
        )
    }

    pub(super) fn record_fdt_packet(&mut self, packet: FdtPacket) -> Transmit {
        self.sent_packets.add_other_packet();
        if !packet.is_repeat {
            self.last_news = self.sent_packets.last_number();
        }
        Transmit::Fdt(packet)
    }

    fn record_span(&mut self, span: Span, fdt: &mut FdtSender) -> Span {
        fdt.count_data(self.schedule.link_bytes(span));
        self.sent_packets.add_span(span);
        self.last_news = self.sent_packets.last_number();
        span
    }

    fn pace(&self, now: Duration) -> Pace {
        if self.schedule.is_awaiting_reports(now) {
            return Pace::Probing;
        }
        let idle_start = self.schedule.last_repair().unwrap_or_default();
        let has_idled_enough = self.ends_with_repair && now >= idle_start + MAX_IDLE_BEFORE_END;
        match self.idle_rate {
            Some(rate) if self.schedule.allows_idling(now) && !has_idled_enough => Pace::Idle(rate),
            _ => Pace::Full,
        }
    }

    /// Has the FDT's page with the offer repeated as reports need it, and returns how long it is until the next time.
    fn repeat_offer_page(&self, now: Now, pace: Pace, fdt: &mut FdtSender) -> Duration {
        if !self.has_feedback {
            return Duration::MAX;
        }
        let packet_time = |packets| self.rate.time(packets * self.packet_size);
        let interval = match pace {
            Pace::Probing => PROBE_INTERVAL.max(packet_time(PACKETS_PER_PROBE)),
            Pace::Idle(_) | Pace::Full => OFFER_INTERVAL.max(packet_time(PACKETS_PER_OFFER)),
        };
        fdt.repeat_offer_page(now, interval)
    }

    fn poll_fdt(&mut self, now: Now, pace: Pace, fdt: &mut FdtSender) -> Option<FdtPacket> {
        match pace {
            Pace::Idle(idle_rate) if !self.schedule.has_pending_repair() => {
                // The FDT's cycle may take half of the idle rate.
                let rate = FdtSender::rate_for_cycle_of(idle_rate.nominal() / 2);
                let packet = fdt.poll(now, Traffic::Idle, rate)?;
                self.idle_pacer.spend(
                    now.elapsed,
                    packet.bytes.len() as u64 + LINK_HEADERS,
                    idle_rate,
                );
                Some(packet)
            }
            Pace::Idle(_) => fdt.poll(now, Traffic::Data, self.rate),
            Pace::Full if self.schedule.has_work() => fdt.poll(now, Traffic::Data, self.rate),
            Pace::Full | Pace::Probing => fdt.poll(now, Traffic::Idle, self.rate),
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
