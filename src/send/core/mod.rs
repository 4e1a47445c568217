//! The sender without I/O: objects and the time go in, and what to send next comes out.

mod loom;
mod schedule;
mod table;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use crate::auth::SigningKey;
use crate::base::digest::Digest;
use crate::base::time::Now;
use crate::base::units::{Percent, Rate};
use crate::fec::Oti;
use crate::net::link_overhead;
use crate::wire::fdt::{Dialect, FileEntry};
use crate::wire::packet::Header;
use crate::wire::{Attributes, Toi, Tsi};
pub(crate) use loom::{Loom, STRANDS, Woven};
use schedule::Schedule;
pub(crate) use schedule::{Order, Run};
use table::Table;

/// The last packets are as likely to be lost as any, so they are repeated.
const FINAL_CYCLES: u32 = 8;
const CLOSE_PACKETS: u32 = 3;
/// Ethernet, IPv4 and UDP: near enough for sharing out the link.
pub(crate) const LINK_HEADERS: u64 = link_overhead(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) as u64;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) tsi: Tsi,
    pub(crate) rate: Rate,
    /// The longest packet.
    pub(crate) packet_size: usize,
    pub(crate) order: Order,
    pub(crate) repair: Option<Percent>,
    pub(crate) dialect: Dialect,
    pub(crate) key: Option<Arc<SigningKey>>,
    /// The time to spread reports over, if they are wanted.
    pub(crate) reports: Option<Duration>,
    /// Whether it stays, for files to come, when all is sent.
    pub(crate) is_standing: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// A packet that has to leave before the symbols that follow it.
    Packet(Vec<u8>),
    /// A packet of an FDT instance that has gone before. The [`Loom`] gives it its place.
    Repeat(Vec<u8>),
    Symbols(Run),
    /// Nothing for this long, unless the offer changes.
    Wait(Duration),
    Done,
}

enum Phase {
    Sending,
    /// All is sent, and the FDT goes on until this time while reports come in.
    Lingering(Duration),
    /// Nothing could be sent, and the FDT says so a few times before the session is closed.
    Leaving,
    /// With so many close packets still to send.
    Closing(u32),
}

pub(crate) struct SenderCore {
    settings: Settings,
    schedule: Schedule,
    table: Table,
    phase: Phase,
}

impl SenderCore {
    pub(crate) fn new(settings: Settings, seed: u64) -> Self {
        Self {
            schedule: Schedule::new(settings.order, settings.repair, settings.rate, seed),
            table: Table::new(settings.clone(), seed),
            settings,
            phase: Phase::Sending,
        }
    }

    /// Puts an object in the air, under the next TOI. Objects of one `cohort` are sent so as to
    /// be complete at the same time. Nothing once the TOIs are used up.
    pub(crate) fn offer(&mut self, entry: FileEntry, oti: Oti, cohort: u64) -> Option<Toi> {
        let toi = self.table.add(entry)?;
        self.schedule.add(toi, oti, cohort);
        self.reopen();
        Some(toi)
    }

    /// Supplies the size and the digest of the object's whole file.
    pub(crate) fn amend(&mut self, toi: Toi, size: u64, sha256: Digest) {
        self.table.amend(toi, |file| {
            file.size = Some(size);
            file.sha256 = Some(sha256);
        });
    }

    /// Changes the mode and the time of the object's file, and keeps its TOI and its tag.
    pub(crate) fn set_attributes(&mut self, toi: Toi, attributes: Attributes) {
        self.table.amend(toi, |file| file.attributes = attributes);
    }

    /// Takes back the run that was polled last, and sends no more of its object for now. The object
    /// stays on offer, and a bounded run waits for it.
    pub(crate) fn pause(&mut self, run: Run) {
        self.schedule.pause(run);
        self.reopen();
    }

    pub(crate) fn resume(&mut self, toi: Toi) {
        self.schedule.resume(toi);
    }

    /// Says how many files are left out. It has to be right before the offer is called whole.
    pub(crate) fn set_omitted(&mut self, files: u64) {
        self.table.set_omitted(files);
    }

    /// Ends a session that has nothing to send. If files were left out, receivers are told first.
    pub(crate) fn abandon(&mut self) {
        if !self.table.has_only_omissions() {
            return self.close();
        }
        if matches!(self.phase, Phase::Sending | Phase::Lingering(_)) {
            self.table.set_whole(true);
            self.table.repeat_all(FINAL_CYCLES);
            self.phase = Phase::Leaving;
        }
    }

    /// How long a receiver that joins now may wait until it has heard of every object.
    pub(crate) fn fdt_cycle(&self) -> Duration {
        self.table.cycle_time()
    }

    pub(crate) fn withdraw(&mut self, toi: Toi) {
        self.table.remove(toi);
        self.schedule.remove(toi);
        self.reopen();
    }

    /// Says whether there is nothing more to add for now.
    pub(crate) fn set_whole(&mut self, is_whole: bool) {
        self.table.set_whole(is_whole);
    }

    fn reopen(&mut self) {
        self.set_whole(false);
        if matches!(self.phase, Phase::Lingering(_)) {
            self.phase = Phase::Sending;
        }
    }

    /// Has the block of the run that was polled last go on, alone, for up to `symbols` more than
    /// its round allows. Returns how many it will still send before another block's turn.
    pub(crate) fn lengthen_run(&mut self, symbols: u32) -> u64 {
        self.schedule.lengthen(symbols).unwrap_or(0)
    }

    /// Says what share of every block's K can be sent as repair without encoding it again.
    pub(crate) fn set_ready_repair(&mut self, share: f64) {
        self.schedule.ready_repair = share;
    }

    /// Ends the session now.
    pub(crate) fn close(&mut self) {
        if !matches!(self.phase, Phase::Closing(_)) {
            self.phase = Phase::Closing(CLOSE_PACKETS);
        }
    }

    /// The revision of the offer, if receivers can have all of it.
    pub(crate) fn whole_revision(&self) -> Option<u64> {
        self.table.whole_revision()
    }

    /// The source symbols' bytes that have yet to be sent.
    pub(crate) fn unsent_bytes(&self) -> u64 {
        self.schedule.unsent_bytes
    }

    /// Whether a receiver that heard everything so far has everything.
    pub(crate) fn has_sent_all(&self) -> bool {
        self.unsent_bytes() == 0 && self.table.is_final()
    }

    /// A run will have at most `max_bytes`, or one symbol.
    pub(crate) fn poll(&mut self, now: Now, max_bytes: usize) -> Step {
        if let Phase::Closing(left) = &mut self.phase {
            let Some(fewer) = left.checked_sub(1) else { return Step::Done };
            *left = fewer;
            return Step::Packet(Header::close_packet(self.settings.tsi));
        }
        let has_data = self.schedule.has_work();
        if let Some(step) = self.table.poll(now, has_data) {
            return step;
        }
        if let Some((run, bytes)) = self.schedule.next_run(max_bytes) {
            self.table.count_data(bytes);
            return Step::Symbols(run);
        }
        match self.phase {
            Phase::Sending
                if self.table.is_final()
                    && !self.schedule.has_paused()
                    && self.settings.repair.is_some()
                    && !self.settings.is_standing =>
            {
                self.table.repeat_all(FINAL_CYCLES);
                let reports =
                    self.settings.reports.map(|spread| 4 * spread + Duration::from_secs(5));
                self.phase = Phase::Lingering(now.elapsed + reports.unwrap_or_default());
                Step::Wait(Duration::ZERO)
            }
            Phase::Lingering(until) if now.elapsed >= until && self.table.is_final() => {
                self.close();
                Step::Wait(Duration::ZERO)
            }
            Phase::Leaving if !self.table.has_echoes() => {
                self.close();
                Step::Wait(Duration::ZERO)
            }
            _ => Step::Wait(self.table.idle_wait(now)),
        }
    }
}
