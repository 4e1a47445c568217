//! The sender without I/O: objects and the time go in, and what to send next comes out.

mod carousel;
mod claims;
mod cohort;
mod debts;
mod fdt;
mod interleaver;
mod known_needs;
mod rest;
mod rounds;
mod schedule;
mod sent_counts;
mod settings;
mod span;
mod span_log;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use crate::base::digest::Digest;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::fdt::{ClockStep, FileEntry, IndexOffer};
use crate::wire::packet::Header;
use crate::wire::report::{Need, report_interval};
use crate::wire::{Attributes, Toi};
pub(crate) use claims::Claim;
pub(crate) use fdt::OutOfTois;
use fdt::{FdtPacket, FdtSender, Traffic};
pub(crate) use interleaver::{INTERLEAVED_BLOCKS, Interleaver, Payload};
use rest::Rest;
use schedule::Schedule;
pub(crate) use sent_counts::SPARE_SYMBOLS;
use settings::LINK_HEADERS;
pub(crate) use settings::{Order, Settings};
pub(crate) use span::{BlockInSession, Span};

/// The packet that closes a session is only a hint, so it is sent just a few times.
const CLOSE_PACKETS: u32 = 3;
/// When all is sent, reports are awaited for this long, plus so many times their spread. That is
/// time for a receiver to decode and verify, and to repeat its confirmation a few times.
const REPORT_WAIT: Duration = Duration::from_secs(5);
const REPORT_WAIT_SPREADS: u32 = 4;
/// In a crowd, the allowance for reports spaces those repeats out. So the wait also covers so many
/// confirmations, of about this length.
const REPORT_WAIT_REPEATS: u32 = 8;
const CONFIRMATION_LENGTH: usize = 100;
/// A difference leaves long before receivers have read, copied and hashed their old versions. One
/// with a slow disk does all that at this rate.
const SLOW_UPDATE: Rate = Rate::Bits(160_000_000);
/// A receiver can report only once it has the offer, so a steered sender repeats that this often. It
/// takes one packet in so many at the most.
const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const PACKETS_PER_OFFER: u64 = 20;
/// A receiver learns that the last packets were lost only from a later one. So after the last debt,
/// the offer goes this often, and takes at most half of the link.
const PROBE_INTERVAL: Duration = Duration::from_millis(10);
const PACKETS_PER_PROBE: u64 = 2;
/// A sender with nothing on offer says so this often, so that receivers can tell it from a dead link.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);
/// A sender that is to end with its repair rests for at most this long after the last debt. A receiver
/// that cannot finish would otherwise have it send all the rest at the idle rate.
const MAX_BOUNDED_REST: Duration = Duration::from_secs(10);
/// A span that is owed is not interleaved, so it may be this many times as long as the carousel's.
const NEEDED_SPAN_FACTOR: usize = 4;

/// What to send next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Fdt(FdtPacket),
    /// The carousel has come to these symbols.
    Symbols(Span),
    /// Some receiver has reported a need for these, or is known to have one.
    Needed(Span),
    /// This packet closes the session.
    Close(Vec<u8>),
    /// There is nothing for this long, unless the offer changes.
    Wait(Duration),
    Done,
}

enum Phase {
    Sending,
    /// All is sent, and the FDT goes on while reports come in.
    Lingering {
        until: Duration,
    },
    /// Nothing could be sent, and the FDT says so a few times before the session is closed.
    Leaving,
    Closing {
        packets_left: u32,
    },
}

/// How the carousel goes on while nothing is owed.
#[derive(Clone, Copy)]
enum Pace {
    Full,
    /// No known receiver has a use for it, so it keeps to this idle rate.
    Resting(Rate),
    /// The last debt has just been paid, and reports of what was lost are awaited.
    Waiting,
}

pub(crate) struct SenderCore {
    settings: Settings,
    rate: Rate,
    schedule: Schedule,
    fdt: FdtSender,
    rest: Rest,
    /// Receivers repeat a confirmation at most this often.
    confirmation_interval: Duration,
    /// Reports have asked for the indexes of the files with these objects.
    index_requests: BTreeSet<Toi>,
    phase: Phase,
}

impl SenderCore {
    pub(crate) fn new(settings: Settings, rate: Rate, seed: u64) -> Self {
        Self {
            schedule: Schedule::new(&settings, rate, seed),
            fdt: FdtSender::new(&settings, seed),
            settings,
            rate,
            rest: Rest::default(),
            confirmation_interval: Duration::ZERO,
            index_requests: BTreeSet::new(),
            phase: Phase::Sending,
        }
    }

    /// Puts an object in the air, under the next TOI. The objects of one `cohort` are sent so as to
    /// be complete at the same time.
    pub(crate) fn add_object(
        &mut self,
        entry: FileEntry,
        oti: Oti,
        cohort: u64,
    ) -> Result<Toi, OutOfTois> {
        let toi = self.fdt.add(entry)?;
        self.schedule.add(toi, oti, cohort);
        self.reopen();
        Ok(toi)
    }

    pub(crate) fn withdraw(&mut self, toi: Toi) {
        self.fdt.remove(toi);
        self.schedule.remove(toi);
        self.reopen();
    }

    /// Puts the index of the file that starts with this object in the air. That is no change of the
    /// offer, so confirmations hold.
    pub(crate) fn add_index(&mut self, first: Toi, oti: Oti) {
        self.schedule.add_index(first.of_index(), oti);
    }

    pub(crate) fn withdraw_index(&mut self, first: Toi) {
        self.schedule.remove(first.of_index());
    }

    /// Says in the object's entry how its file's index can be had.
    pub(crate) fn describe_index(&mut self, toi: Toi, index: IndexOffer) {
        self.fdt.amend(toi, |file| file.index = index);
    }

    /// Returns the objects whose file's index has been asked for since the last call.
    pub(crate) fn take_index_requests(&mut self) -> BTreeSet<Toi> {
        std::mem::take(&mut self.index_requests)
    }

    /// Has these ranges of an object sent first, and with `--repair` nothing else of it.
    pub(crate) fn set_lacking(&mut self, toi: Toi, lacking: &[Range<u64>]) {
        self.schedule.set_lacking(toi, lacking);
    }

    /// Supplies the size and the digest of the file that the object is, or is a part of.
    pub(crate) fn set_digest(&mut self, toi: Toi, size: u64, sha256: Digest) {
        self.fdt.amend(toi, |file| {
            file.size = Some(size);
            file.sha256 = Some(sha256);
        });
    }

    /// Says that at least so many bytes of the object's file are in long runs of zeros.
    pub(crate) fn set_zero_bytes(&mut self, toi: Toi, bytes: u64) {
        self.fdt.amend(toi, |file| file.zero_bytes = file.zero_bytes.max(bytes));
    }

    /// Says how far the wall clock has been set forward since the session began.
    pub(crate) fn set_clock_step(&mut self, step: ClockStep) {
        self.fdt.set_clock_step(step);
    }

    /// Changes the mode and the time of the object's file, and keeps its TOI and its tag.
    pub(crate) fn set_attributes(&mut self, toi: Toi, attributes: Attributes) {
        self.fdt.amend(toi, |file| file.attributes = attributes);
    }

    /// Takes back the span that was polled last, and sends no more of its object for now. The
    /// object stays on offer, and a bounded run waits for it.
    pub(crate) fn pause(&mut self, span: Span) {
        self.schedule.pause(span);
        self.reopen();
    }

    pub(crate) fn resume(&mut self, toi: Toi) {
        self.schedule.resume(toi);
    }

    /// Says how many files are left out. It has to be right before the offer is called whole.
    pub(crate) fn set_omitted(&mut self, files: u64) {
        self.fdt.set_omitted(files);
    }

    /// Says whether there is nothing more to add for now.
    pub(crate) fn set_whole(&mut self, is_whole: bool) {
        self.fdt.set_whole(is_whole);
    }

    fn reopen(&mut self) {
        self.set_whole(false);
        if matches!(self.phase, Phase::Lingering { .. }) {
            self.phase = Phase::Sending;
        }
    }

    pub(crate) fn set_rate(&mut self, rate: Rate) {
        self.rate = rate;
    }

    /// Says how fast packets really go, which a rate without a limit does not tell.
    pub(crate) fn set_real_rate(&mut self, rate: Rate) {
        self.schedule.set_rate(rate);
    }

    /// Takes what one receiver needs, in place of what it needed before.
    pub(crate) fn add_claim(&mut self, now: Duration, claim: &Claim) {
        for need in &claim.needs {
            if let Need::Index { toi } = *need
                && self.schedule.offers(toi)
            {
                self.index_requests.insert(toi);
            }
        }
        self.schedule.add_claim(now, claim, self.rate);
    }

    /// Allows each receiver this many bits a second for its reports.
    pub(crate) fn set_report_rate(&mut self, rate: u64) {
        self.fdt.set_report_rate(rate);
        self.confirmation_interval = report_interval(CONFIRMATION_LENGTH, rate);
    }

    /// With an idle rate, all but what is owed keeps to that.
    pub(crate) fn set_idle_rate(&mut self, rate: Option<Rate>) {
        self.rest.set_idle_rate(rate);
    }

    /// Says what share of every block's K can be sent as repair without encoding it again.
    pub(crate) fn set_ready_repair(&mut self, share: f64) {
        self.schedule.set_ready_repair(share);
    }

    /// Has the block of the span that was polled last go on, alone, for up to `symbols` more than
    /// its round allows. Returns how many it will still send before another block's turn.
    pub(crate) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.schedule.lengthen_visit(symbols)
    }

    /// Ends a session that has nothing to send. If files were left out, receivers are told first.
    pub(crate) fn abandon(&mut self) {
        if !self.fdt.has_only_omissions() {
            return self.close();
        }
        if matches!(self.phase, Phase::Sending | Phase::Lingering { .. }) {
            self.fdt.set_whole(true);
            self.fdt.start_final_repeats();
            self.phase = Phase::Leaving;
        }
    }

    /// Ends the session now.
    pub(crate) fn close(&mut self) {
        if !matches!(self.phase, Phase::Closing { .. }) {
            self.phase = Phase::Closing { packets_left: CLOSE_PACKETS };
        }
    }

    /// Whether the session has been closed or abandoned.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Leaving | Phase::Closing { .. })
    }

    /// How long a receiver that joins now may wait until it has heard of every object.
    pub(crate) fn fdt_cycle(&self) -> Duration {
        self.fdt.cycle_time(self.rate)
    }

    pub(crate) fn revision(&self) -> u64 {
        self.fdt.revision()
    }

    /// The revision of the offer, if that is whole.
    pub(crate) fn whole_revision(&self) -> Option<u64> {
        self.fdt.whole_revision()
    }

    /// The bytes of the source symbols that have yet to be sent.
    pub(crate) fn unsent_bytes(&self) -> u64 {
        self.schedule.unsent_bytes()
    }

    /// Whether the object has had all the symbols that it ever will.
    pub(crate) fn has_sent_object(&self, toi: Toi) -> bool {
        self.schedule.is_exhausted(toi)
    }

    /// Whether some change to the FDT has yet to be sent.
    pub(crate) fn has_unsent_fdt(&self) -> bool {
        self.fdt.has_unsent_changes()
    }

    /// Whether a receiver that has heard everything so far has everything.
    pub(crate) fn has_sent_all(&self) -> bool {
        self.unsent_bytes() == 0 && self.fdt.is_final()
    }

    /// A span of the carousel will have at most `max_bytes`, or one symbol.
    pub(crate) fn poll(&mut self, now: Now, max_bytes: usize) -> Step {
        if let Phase::Closing { packets_left } = &mut self.phase {
            if *packets_left == 0 {
                return Step::Done;
            }
            *packets_left -= 1;
            return Step::Close(Header::close_packet(self.settings.tsi));
        }
        let pace = self.carousel_pace(now.elapsed);
        let until_offer =
            self.repeat_offer(now, pace).min(self.fdt.send_heartbeat(now, HEARTBEAT_INTERVAL));
        if let Some(packet) = self.poll_fdt(now, pace) {
            return Step::Fdt(packet);
        }
        if let Some(span) =
            self.schedule.next_needed_span(now.elapsed, NEEDED_SPAN_FACTOR * max_bytes)
        {
            self.fdt.count_data(self.schedule.link_bytes(span));
            return Step::Needed(span);
        }
        // The last debt may have been found paid just now.
        let pace = self.carousel_pace(now.elapsed);
        if let Some(span) = self.poll_carousel(now.elapsed, pace, max_bytes) {
            return Step::Symbols(span);
        }
        if !self.schedule.has_work() && self.move_towards_end(now.elapsed) {
            return Step::Wait(Duration::ZERO);
        }
        let until_carousel = match pace {
            Pace::Resting(_) if self.schedule.has_work() => self.rest.wait(now.elapsed),
            Pace::Waiting => PROBE_INTERVAL,
            Pace::Resting(_) | Pace::Full => Duration::MAX,
        };
        Step::Wait(self.fdt.idle_wait(now.elapsed).min(until_offer).min(until_carousel))
    }

    fn is_bounded(&self) -> bool {
        self.settings.repair.is_some() && !self.settings.is_standing
    }

    fn carousel_pace(&self, now: Duration) -> Pace {
        if self.schedule.is_awaiting_reports(now) {
            return Pace::Waiting;
        }
        let rest_start = self.schedule.last_payment().unwrap_or_default();
        let has_rested_enough = self.is_bounded() && now >= rest_start + MAX_BOUNDED_REST;
        match self.rest.idle_rate() {
            Some(rate) if self.schedule.allows_rest(now) && !has_rested_enough => {
                Pace::Resting(rate)
            }
            _ => Pace::Full,
        }
    }

    /// Has the offer repeated as steering needs it, and returns how long it is until the next time.
    fn repeat_offer(&mut self, now: Now, pace: Pace) -> Duration {
        if !self.settings.is_steered {
            return Duration::MAX;
        }
        let packet_time = |packets| self.rate.time(packets * self.settings.packet_size as u64);
        let interval = match pace {
            Pace::Waiting => PROBE_INTERVAL.max(packet_time(PACKETS_PER_PROBE)),
            Pace::Resting(_) | Pace::Full => OFFER_INTERVAL.max(packet_time(PACKETS_PER_OFFER)),
        };
        self.fdt.repeat_offer(now, interval)
    }

    fn poll_fdt(&mut self, now: Now, pace: Pace) -> Option<FdtPacket> {
        let has_debts = self.schedule.has_debts();
        let packet = match pace {
            Pace::Resting(idle_rate) if !has_debts => {
                // The FDT's cycle may take half of the idle rate.
                let rate = FdtSender::rate_for_cycle_of(idle_rate.nominal() / 2);
                let packet = self.fdt.poll(now, Traffic::Idle, rate)?;
                self.rest.spend(now.elapsed, packet.bytes.len() as u64 + LINK_HEADERS, idle_rate);
                packet
            }
            Pace::Resting(_) => self.fdt.poll(now, Traffic::Data, self.rate)?,
            Pace::Full if self.schedule.has_work() => {
                self.fdt.poll(now, Traffic::Data, self.rate)?
            }
            Pace::Full | Pace::Waiting => self.fdt.poll(now, Traffic::Idle, self.rate)?,
        };
        self.schedule.count_other_packet();
        Some(packet)
    }

    fn poll_carousel(&mut self, now: Duration, pace: Pace, max_bytes: usize) -> Option<Span> {
        let max_bytes = match pace {
            Pace::Full => max_bytes,
            Pace::Resting(rate) if self.rest.wait(now).is_zero() => {
                max_bytes.min(Rest::span_bytes(rate))
            }
            Pace::Resting(_) | Pace::Waiting => return None,
        };
        let span = self.schedule.next_carousel_span(now, max_bytes)?;
        let link_bytes = self.schedule.link_bytes(span);
        self.fdt.count_data(link_bytes);
        if let Pace::Resting(idle_rate) = pace {
            self.rest.spend(now, link_bytes, idle_rate);
        }
        Some(span)
    }

    /// How long confirmations are awaited once all is sent.
    fn time_for_confirmations(&self) -> Duration {
        let Some(spread) = self.settings.reports.filter(|_| self.settings.awaits_confirmations)
        else {
            return Duration::ZERO;
        };
        REPORT_WAIT
            + REPORT_WAIT_SPREADS * spread
            + REPORT_WAIT_REPEATS * self.confirmation_interval
            + SLOW_UPDATE.time(self.schedule.bytes_with_old_versions())
    }

    /// With nothing to send, enters the next phase if its time has come. Returns whether it has.
    fn move_towards_end(&mut self, now: Duration) -> bool {
        let is_bounded = self.is_bounded();
        match self.phase {
            Phase::Sending if is_bounded && self.fdt.is_final() && !self.schedule.has_paused() => {
                self.fdt.start_final_repeats();
                self.phase = Phase::Lingering { until: now + self.time_for_confirmations() };
            }
            Phase::Lingering { until } if now >= until && self.fdt.is_final() => self.close(),
            Phase::Leaving if !self.fdt.has_echoes() => self.close(),
            _ => return false,
        }
        true
    }
}
