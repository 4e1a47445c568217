//! Finding the rate that one receiver can take (RFC 8085 §4.1).
//!
//! The limit doubles until something gives, and from then on creeps up and is cut back. Three things
//! cut it:
//!
//! - **A queue** on the path, which shows as growing delay. The limit goes a little below what is
//!   being delivered, so that the queue drains. If another flow keeps the queue full, we go no lower
//!   than a third of the path's capacity, and leave that flow the rest.
//! - **A receiver that cannot keep up**, which reports a backlog or dropped packets.
//! - **Loss beyond the usual.** By itself that may be random, so the cut is a *trial*. If the loss
//!   falls, a short queue or a policer was overflowing. If it stays, it is the usual loss from now on,
//!   and the limit is restored.
//!
//! A change shows only in the packets that are sent after it, so each waits for a sample of those.

use std::time::Duration;

use super::path::Sample;
use super::random_loss::{RandomLoss, Window};

/// A queue may hold a packet for this long, which is one of our own bursts, and for as long as so
/// many bits take. The slower of two senders thus tolerates more, and they drift towards equal shares.
const TOLERATED_DELAY: f64 = 0.001;
const TOLERATED_BITS: f64 = 8.0 * 8000.0;
/// A cut for a queue aims to drain it in this many seconds, and takes between these shares off.
const DRAIN_SECONDS: f64 = 0.2;
const MIN_CUT: f64 = 0.03;
const MAX_CUT: f64 = 0.3;
/// A queue alone never takes the limit below this share of the capacity.
const FLOOR: f64 = 1.0 / 3.0;
/// A receiver falls behind when packets wait this long on its host, or when so many bits of them
/// wait, which is half of its queue. The limit then goes to this share of what it is being sent.
const MAX_BACKLOG: Duration = Duration::from_millis(250);
const MAX_BACKLOG_BITS: f64 = 8.0 * (24 << 20) as f64;
const BACKLOG_CUT: f64 = 0.8;
/// A trial runs at the first of these shares of the apparent capacity, and after one that has shown
/// congestion the limit is at the second.
const TRIAL_SHARE: f64 = 0.9;
const CONGESTED_SHARE: f64 = 0.95;
/// A trial lasts until this many excess packets would have been lost at the old rate.
const TRIAL_EXCESS_PACKETS: f64 = 12.0;
/// After a cut the limit grows by the first of these shares, and each step is larger than the last
/// by the factor, until it doubles the limit.
const FIRST_STEP: f64 = 0.01;
const STEP_GROWTH: f64 = 1.25;
const DOUBLING: f64 = 1.0;
/// The capacity is taken to be at least this share of what is sent, whatever the loss.
const MIN_DELIVERED_SHARE: f64 = 0.02;

pub(super) struct Controller {
    /// The receiver can take this many bits a second.
    limit: f64,
    /// The most that the path has carried, with its random loss made up for.
    capacity: f64,
    /// The limit next grows by this share.
    step: f64,
    /// Samples count from this packet on, which is the last that was sent before the limit changed.
    changed_at: u64,
    previous_queue_delay: Duration,
    random_loss: RandomLoss,
    trial: Option<Trial>,
}

/// A cut that is to show whether some loss comes from our rate.
struct Trial {
    /// The loss that has caused it.
    loss: f64,
    /// If that loss was congestion, the path carries this.
    capacity: f64,
    limit_before: f64,
    window: Window,
}

impl Controller {
    pub(super) fn new(limit: f64) -> Self {
        Self {
            limit,
            capacity: 0.0,
            step: DOUBLING,
            changed_at: 0,
            previous_queue_delay: Duration::ZERO,
            random_loss: RandomLoss::new(),
            trial: None,
        }
    }

    pub(super) fn limit(&self) -> f64 {
        self.limit
    }

    /// Whether the limit comes from something that has given way, and not only from caution.
    pub(super) fn has_found_limit(&self) -> bool {
        self.step < DOUBLING
    }

    /// Takes a sample. `last_sequence` is that of the last packet which has left.
    pub(super) fn update(&mut self, sample: &Sample, last_sequence: u64) {
        // One packet may be late for many reasons, but a queue delays the next as well.
        let queue_delay = sample.queue_delay.min(self.previous_queue_delay).as_secs_f64();
        self.previous_queue_delay = sample.queue_delay;
        // A sample counts if at least half of it was sent at the present limit.
        if sample.after_sequence + sample.sent / 2 < self.changed_at {
            return;
        }
        let limit_before = self.limit;
        let excess_delay = queue_delay - TOLERATED_DELAY - TOLERATED_BITS / sample.send_rate;
        if is_falling_behind(sample) {
            self.trial = None;
            self.capacity = self.carried(sample);
            self.cut(BACKLOG_CUT * self.capacity);
        } else if self.trial.is_some() {
            self.continue_trial(sample);
        } else if let Some(window) = self.random_loss.find_excess(sample) {
            self.start_trial(sample, window);
        } else if excess_delay > 0.0 {
            self.drain_queue(sample, excess_delay);
        } else {
            self.grow(sample);
        }
        if self.limit != limit_before {
            self.changed_at = last_sequence;
        }
    }

    /// The rate at which the sample's packets got through the bottleneck. Random loss is taken to
    /// strike after it.
    fn carried(&self, sample: &Sample) -> f64 {
        let passing = (1.0 - self.random_loss.usual()).max(MIN_DELIVERED_SHARE);
        (sample.delivery_rate / passing)
            .clamp(MIN_DELIVERED_SHARE * sample.send_rate, sample.send_rate)
    }

    fn cut(&mut self, limit: f64) {
        self.limit = self.limit.min(limit);
        self.step = FIRST_STEP;
    }

    fn drain_queue(&mut self, sample: &Sample, excess_delay: f64) {
        // Chance decides how many of a few packets are lost, so the queue is judged by time alone.
        let heard_share = 1.0 - sample.lost as f64 / sample.sent as f64;
        let served = sample.delivery_rate / heard_share.max(MIN_DELIVERED_SHARE);
        self.capacity = self.capacity.max(served);
        let cut = (excess_delay / DRAIN_SECONDS).clamp(MIN_CUT, MAX_CUT);
        self.cut((served * (1.0 - cut)).max(FLOOR * self.capacity));
    }

    fn grow(&mut self, sample: &Sample) {
        // Only a rate that has really been tried is grown from.
        self.limit = self.limit.max(sample.send_rate.min(self.limit) * (1.0 + self.step));
        self.step = (self.step * STEP_GROWTH).min(DOUBLING);
    }

    fn start_trial(&mut self, sample: &Sample, window: Window) {
        let capacity = self.carried(sample);
        self.trial = Some(Trial {
            loss: window.loss(),
            capacity,
            limit_before: self.limit,
            window: Window::default(),
        });
        self.limit = self.limit.min(TRIAL_SHARE * capacity);
    }

    fn continue_trial(&mut self, sample: &Sample) {
        let Some(trial) = &mut self.trial else { return };
        trial.window.add(sample);
        let usual = self.random_loss.usual();
        if (trial.loss - usual) * (trial.window.sent() as f64) < TRIAL_EXCESS_PACKETS {
            return;
        }
        if trial.window.loss() < (usual + trial.loss) / 2.0 {
            self.capacity = trial.capacity;
            self.limit = CONGESTED_SHARE * trial.capacity;
            self.step = FIRST_STEP;
        } else {
            self.random_loss.set_usual(trial.window.loss());
            self.limit = trial.limit_before;
        }
        self.trial = None;
    }
}

fn is_falling_behind(sample: &Sample) -> bool {
    let backlog_bits = sample.backlog.as_secs_f64() * sample.send_rate;
    sample.has_local_drops || sample.backlog > MAX_BACKLOG || backlog_bits > MAX_BACKLOG_BITS
}
