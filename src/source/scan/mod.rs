//! When to scan, and what the sender is told after each scan.

mod checker;
mod own_copies;
mod scanner;

use std::ops::ControlFlow;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use scanner::ScanResult;
pub(crate) use scanner::Scanner;
use tokio_util::sync::CancellationToken;

use super::list::{Pending, SETTLE};
use super::outbox::{Outbox, Wakeup};
use super::settings::Settings;
use crate::proto::sender::Change;

/// Files that are settling are looked at again as soon as they can have settled.
const WHILE_SETTLING: Pause = Pause { at_least: SETTLE, times_cost: 2 };
/// Where only a scan finds changes, scanning gets about 3% of a core.
const POLLING: Pause = Pause { at_least: Duration::from_secs(1), times_cost: 30 };
/// Where the kernel tells of changes, a scan is only a safeguard.
const WATCHING: Pause = Pause { at_least: Duration::from_secs(30), times_cost: 1000 };
/// Changes come in bunches, so the scan that one asks for waits for the others.
const AFTER_WAKEUP: Pause = Pause { at_least: Duration::from_millis(50), times_cost: 2 };

/// A file that is replaced may be gone for a moment. So a command whose files have all gone ends
/// only after this long.
const MAX_EMPTY: Duration = Duration::from_secs(1);

/// A pause between scans. It grows with their cost, so that a huge tree keeps no core busy.
struct Pause {
    at_least: Duration,
    times_cost: u32,
}

impl Pause {
    fn after(&self, scan: &ScanResult) -> Duration {
        self.at_least.max(scan.cost * self.times_cost)
    }
}

pub(super) struct ScanLoop {
    scanner: Scanner,
    settings: Settings,
    outbox: Outbox,
    stop: CancellationToken,
    /// Since when a command has had nothing to send.
    empty_since: Option<Instant>,
}

impl ScanLoop {
    pub(super) fn new(
        scanner: Scanner,
        settings: Settings,
        outbox: Outbox,
        stop: CancellationToken,
    ) -> Self {
        Self { scanner, settings, outbox, stop, empty_since: None }
    }

    /// Scans until the source is stopped, or there is nothing left to send.
    pub(super) fn run(mut self, wakeups: &mpsc::Receiver<Wakeup>) {
        while !self.stop.is_cancelled() {
            let Some(scan) = self.scanner.scan() else { return };
            if self.announce(&scan).is_break() {
                return;
            }
            self.pause(&scan, wakeups);
        }
    }

    /// Tells the sender how the offer stands. It breaks if the offer is abandoned.
    fn announce(&mut self, scan: &ScanResult) -> ControlFlow<()> {
        let offer = self.scanner.offer();
        let is_settled = scan.pending != Pending::SettlingFiles;
        let waits_for_files = self.settings.is_service() || self.settings.policy.is_hot_folder();
        let is_empty = is_settled && offer.is_empty() && !waits_for_files;
        if is_empty {
            self.empty_since.get_or_insert(scan.start);
        } else {
            self.empty_since = None;
        }

        // While the paths are missing, receivers must not take it that they have everything.
        let is_whole = is_settled && !is_empty && !scan.is_all_missing && !scan.awaits_digests;
        // No revision may say that the offer is whole with another count than this scan's.
        if !is_whole {
            self.outbox.send(Change::Whole(false));
        }
        self.outbox.publish(&scan.findings);
        if let Some(since) = self.empty_since
            && (offer.items_ever() == 0 || since.elapsed() > MAX_EMPTY)
        {
            self.outbox.send(Change::Abandon);
            return ControlFlow::Break(());
        }
        if self.settings.policy.coding.compression_level.is_some() {
            // A receiver with `--to` can then begin before the file's last part is made.
            let is_one_file =
                is_settled && scan.findings.omitted() == 0 && offer.items().count() == 1;
            self.outbox.send(Change::OneFile(is_one_file));
        }
        self.outbox.send(Change::Whole(is_whole));
        ControlFlow::Continue(())
    }

    fn pause(&self, scan: &ScanResult, wakeups: &mpsc::Receiver<Wakeup>) {
        let pause = match scan.pending {
            Pending::SettlingFiles => WHILE_SETTLING,
            Pending::Nothing if !self.scanner.needs_polling() => WATCHING,
            Pending::Nothing | Pending::OpenFiles => POLLING,
        };
        if let Ok(Wakeup::Rescan) = wakeups.recv_timeout(pause.after(scan)) {
            thread::sleep(AFTER_WAKEUP.after(scan));
            // The next scan serves all who have asked meanwhile.
            while wakeups.try_recv().is_ok() {}
        }
    }
}
