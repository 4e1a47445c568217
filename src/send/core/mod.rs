//! The sender without I/O: objects and the time go in, and what to send next comes out.

mod carousel;
mod cohort;
mod fdt;
mod interleaver;
mod rounds;
mod schedule;
mod sent_counts;
mod settings;
mod span;
#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::base::digest::Digest;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::fdt::FileEntry;
use crate::wire::packet::Header;
use crate::wire::{Attributes, Toi};
pub(crate) use fdt::OutOfTois;
use fdt::{FdtPacket, FdtSender, Traffic};
pub(crate) use interleaver::{INTERLEAVED_BLOCKS, Interleaver, Payload};
use schedule::Schedule;
pub(crate) use settings::{Order, Settings};
pub(crate) use span::{BlockInSession, Span};

/// The packet that closes a session is only a hint, so it is sent just a few times.
const CLOSE_PACKETS: u32 = 3;
/// When all is sent, reports are awaited for this long, plus so many times their spread. That is
/// time for a receiver to decode and verify, and to repeat its confirmation a few times.
const REPORT_WAIT: Duration = Duration::from_secs(5);
const REPORT_WAIT_SPREADS: u32 = 4;

/// What to send next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Fdt(FdtPacket),
    Symbols(Span),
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

pub(crate) struct SenderCore {
    settings: Settings,
    rate: Rate,
    schedule: Schedule,
    fdt: FdtSender,
    phase: Phase,
}

impl SenderCore {
    pub(crate) fn new(settings: Settings, rate: Rate, seed: u64) -> Self {
        Self {
            schedule: Schedule::new(&settings, rate, seed),
            fdt: FdtSender::new(&settings, seed),
            settings,
            rate,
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

    /// Supplies the size and the digest of the file that the object is, or is a part of.
    pub(crate) fn set_digest(&mut self, toi: Toi, size: u64, sha256: Digest) {
        self.fdt.amend(toi, |file| {
            file.size = Some(size);
            file.sha256 = Some(sha256);
        });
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
        self.schedule.set_rate(rate);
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

    /// The revision of the offer, if that is whole.
    pub(crate) fn whole_revision(&self) -> Option<u64> {
        self.fdt.whole_revision()
    }

    /// The bytes of the source symbols that have yet to be sent.
    pub(crate) fn unsent_bytes(&self) -> u64 {
        self.schedule.unsent_bytes()
    }

    /// Whether a receiver that has heard everything so far has everything.
    pub(crate) fn has_sent_all(&self) -> bool {
        self.unsent_bytes() == 0 && self.fdt.is_final()
    }

    /// A span will have at most `max_bytes`, or one symbol.
    pub(crate) fn poll(&mut self, now: Now, max_bytes: usize) -> Step {
        if let Phase::Closing { packets_left } = &mut self.phase {
            if *packets_left == 0 {
                return Step::Done;
            }
            *packets_left -= 1;
            return Step::Close(Header::close_packet(self.settings.tsi));
        }
        let traffic = if self.schedule.has_work() { Traffic::Data } else { Traffic::Idle };
        if let Some(packet) = self.fdt.poll(now, traffic, self.rate) {
            return Step::Fdt(packet);
        }
        if let Some(span) = self.schedule.next_span(max_bytes) {
            self.fdt.count_data(self.schedule.link_bytes(span));
            return Step::Symbols(span);
        }
        if self.move_towards_end(now.elapsed) {
            return Step::Wait(Duration::ZERO);
        }
        Step::Wait(self.fdt.idle_wait(now.elapsed))
    }

    /// With nothing to send, enters the next phase if its time has come. Returns whether it has.
    fn move_towards_end(&mut self, now: Duration) -> bool {
        let is_bounded = self.settings.repair.is_some() && !self.settings.is_standing;
        match self.phase {
            Phase::Sending if is_bounded && self.fdt.is_final() && !self.schedule.has_paused() => {
                let wait =
                    self.settings.reports.map(|spread| REPORT_WAIT + REPORT_WAIT_SPREADS * spread);
                self.fdt.start_final_repeats();
                self.phase = Phase::Lingering { until: now + wait.unwrap_or_default() };
            }
            Phase::Lingering { until } if now >= until && self.fdt.is_final() => self.close(),
            Phase::Leaving if !self.fdt.has_echoes() => self.close(),
            _ => return false,
        }
        true
    }
}
