//! The thread that runs a live session, and keeps the transmitter's queue of batches full.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::audience::Reply;
use super::backlog::Queued;
use super::catalog::Change;
use super::clock_watch::ClockWatch;
use super::producer::Output;
use super::session::Session;
use crate::base::time::{Clock, Now};
use crate::net::Batch;

/// At most this many changes and this many reports are taken between two batches, so that neither
/// a large tree nor a flood delays one.
const INPUTS_PER_BATCH: usize = 1000;
/// While no link carries packets, the thread looks this often whether one is back.
const HALT_POLL: Duration = Duration::from_millis(5);

/// The thread's ways to the rest of the sender.
pub(super) struct Channels {
    pub(super) changes: mpsc::Receiver<Change>,
    pub(super) replies: mpsc::Receiver<Reply>,
    pub(super) batches: tokio::sync::mpsc::Sender<Queued>,
    /// The transmitter sets this while no link carries packets.
    pub(super) is_halted: Arc<AtomicBool>,
    /// The thread cancels this once as many receivers as were expected have confirmed.
    pub(super) confirmation: CancellationToken,
}

/// What the thread leaves behind.
pub(super) struct Remains {
    pub(super) session: Session,
    /// These packets close the session, if they were not queued.
    pub(super) farewell: Vec<Batch>,
    /// This is the last edition of the offer, as [`Queued::completes`] counts them.
    pub(super) edition: u64,
}

pub(super) struct SessionThread {
    session: Session,
    channels: Channels,
    clock: Clock,
    clock_watch: ClockWatch,
    /// The session's clock stands still while it is halted, so that the time for reports does not
    /// run out.
    time_halted: Duration,
    edition: u64,
    /// Whether all had been sent once when the last batch was made.
    had_sent_all: bool,
    /// Whether there has been a pause since the last batch.
    was_idle: bool,
}

impl SessionThread {
    pub(super) fn new(session: Session, channels: Channels) -> Self {
        let clock = Clock::start();
        Self {
            session,
            channels,
            clock,
            clock_watch: ClockWatch::new(clock.now()),
            time_halted: Duration::ZERO,
            edition: 0,
            had_sent_all: false,
            was_idle: true,
        }
    }

    /// Returns when the session is over, or soon after the queue has been closed.
    pub(super) fn run(mut self) -> Remains {
        let mut farewell = Vec::new();
        loop {
            self.take_inputs();
            let is_closing = self.channels.batches.is_closed();
            if is_closing {
                self.session.close();
            } else if self.channels.is_halted.load(Ordering::Relaxed) {
                // No packet is made that could not leave, so that nothing is said to be sent.
                let start = Instant::now();
                self.await_change(HALT_POLL);
                self.time_halted += start.elapsed();
                continue;
            }
            if let Some(step) = self.clock_watch.read(self.clock.now()) {
                self.session.set_clock_step(step);
            }
            let output = self.session.produce(self.now());
            self.had_sent_all = self.session.has_sent_all();
            match output {
                Output::Packets(batch) if is_closing => farewell.push(batch),
                Output::Packets(batch) => self.enqueue(batch),
                Output::Wait(time) => {
                    self.was_idle |= !time.is_zero();
                    self.await_change(time);
                }
                Output::Done => {
                    return Remains { session: self.session, farewell, edition: self.edition };
                }
            }
        }
    }

    fn now(&self) -> Now {
        let now = self.clock.now();
        Now { elapsed: now.elapsed.saturating_sub(self.time_halted), ..now }
    }

    fn take_inputs(&mut self) {
        for change in self.channels.changes.try_iter().take(INPUTS_PER_BATCH) {
            self.session.apply(change);
        }
        if self.had_sent_all && !self.session.has_sent_all() {
            self.had_sent_all = false;
            self.edition += 1;
        }
        let now = self.now().elapsed;
        for reply in self.channels.replies.try_iter().take(INPUTS_PER_BATCH) {
            self.session.hear(now, reply);
        }
        if self.session.is_confirmed() {
            self.channels.confirmation.cancel();
        }
    }

    /// Waits until the queue has room.
    fn enqueue(&mut self, batch: Batch) {
        let queued = Queued {
            batch,
            was_idle: std::mem::take(&mut self.was_idle),
            has_unsent_symbols: self.session.has_unsent_symbols(),
            completes: self.had_sent_all.then_some(self.edition),
        };
        // This fails only when the queue is closed, which the next turn sees.
        let _ = self.channels.batches.blocking_send(queued);
    }

    fn await_change(&mut self, time: Duration) {
        match self.channels.changes.recv_timeout(time) {
            Ok(change) => self.session.apply(change),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => self.session.close(),
        }
    }
}
