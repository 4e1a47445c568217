//! Finding the rate that one receiver can take (RFC 8085 §4.1).
//!
//! The limit doubles until something gives, and from then on creeps up and is cut back. Three things
//! cut it:
//!
//! - **A queue** on the path, which shows as growing delay. The limit goes a little below what is
//!   being delivered, so that the queue drains. If another flow keeps the queue full, we go no lower
//!   than a third of the path's capacity, and leave that flow the rest.
//! - **A receiver that cannot keep up**, which reports a backlog or dropped packets.
//! - **Loss beyond the baseline**, twice in a row. By itself that may be random, so the cut is a *probe*.
//!   If the loss falls, a short queue or a policer was overflowing. If it stays, it is the baseline loss
//!   from now on, and the limit is restored.
//!
//! A change shows only in the packets that are sent after it, so each waits for a sample of those.

mod baseline_loss;
mod path;

use std::time::Duration;

use baseline_loss::{BaselineLoss, MIN_EXCESS, Window};
pub(crate) use path::Path;
use path::Sample;

/// A queue may hold a packet for this many seconds, which keeps the link busy through a hiccup of the
/// sender's, and for as long as so many bits take. The slower of two senders thus tolerates more, and
/// they drift towards equal shares.
const TOLERATED_DELAY: f64 = 0.006;
const TOLERATED_BITS: f64 = 8.0 * 30_000.0;
/// A queue that is known to be short may be filled to this share. Fewer seconds than these are
/// only our own bursts, and say nothing of a queue.
const TOLERATED_SHARE: f64 = 0.5;
const MIN_FULL_QUEUE: f64 = 0.002;
/// A cut for a queue aims to drain it in this many seconds, and takes between these shares off.
const DRAIN_SECONDS: f64 = 0.3;
const MIN_CUT: f64 = 0.02;
const MAX_CUT: f64 = 0.3;
/// A queue that has shrunk by this since the last sample is draining, and needs no further cut.
const MIN_DRAINED: Duration = Duration::from_micros(300);
/// A queue alone never takes the limit below this share of the capacity.
const FLOOR: f64 = 1.0 / 3.0;
/// Congestion may be another flow's doing, so each time leaves this share of the capacity believed.
const CAPACITY_KEPT: f64 = 0.9;
/// A receiver falls behind when packets wait this long on its host, or when so many bits of them
/// wait, which is half of its queue. The limit then goes to this share of what it is being sent.
const MAX_BACKLOG: Duration = Duration::from_millis(250);
const MAX_BACKLOG_BITS: f64 = 8.0 * (24 << 20) as f64;
const BACKLOG_CUT: f64 = 0.8;
/// A probe runs at the first of these shares of the apparent capacity, and after one that has shown
/// congestion the limit is at the second.
const PROBE_SHARE: f64 = 0.92;
const CONGESTED_SHARE: f64 = 0.97;
/// A probe lasts until chance would have to be this many standard deviations to reverse its verdict.
const PROBE_DEVIATIONS: f64 = 2.5;
/// In a crowd, samples are longer than this many seconds, and a probe for each receiver's loss would
/// never end. So there a first loss up to this share is taken to be the baseline one.
const SLOW_SAMPLE: f64 = 0.2;
const MAX_TRUSTED_LOSS: f64 = 0.4;
/// After a cut the limit grows by the first of these shares, and each step is larger than the last
/// by the factor, until it doubles the limit. A step for a long sample is at least so much a second.
const FIRST_STEP: f64 = 0.01;
const STEP_GROWTH: f64 = 1.25;
const DOUBLING: f64 = 1.0;
const MIN_GROWTH_PER_SECOND: f64 = 0.1;
/// Near a limit, the steps are this many packets apart, since fewer would not show a loss.
const PACKETS_PER_STEP: u64 = 100;
/// The capacity is taken to be at least this share of what is sent, whatever the loss.
const MIN_DELIVERED_SHARE: f64 = 0.02;

pub(super) struct Controller {
    /// The receiver can take this many bits a second.
    limit: f64,
    /// The most that the path has carried, with its random loss made up for.
    capacity: f64,
    /// The limit next grows by this share.
    step: f64,
    /// These are the last packets that were sent before the limit changed, and before it was cut.
    changed_at: u64,
    cut_at: u64,
    /// Once the queue has drained, the limit goes back to this.
    after_drain: Option<f64>,
    previous_queue_delay: Duration,
    /// The queue has overflowed when it held a packet for this many seconds.
    full_queue: Option<f64>,
    baseline_loss: BaselineLoss,
    state: State,
}

enum State {
    /// Nothing is known of the path's loss yet.
    New,
    Steady,
    /// This window has lost too much, which may have been an outage.
    Suspicious(Window),
    Probe(Probe),
}

/// A cut that is to show whether some loss comes from our rate.
#[derive(Clone, Copy)]
struct Probe {
    /// The loss that has caused it.
    loss: f64,
    /// If that loss was congestion, the path carries this.
    capacity: f64,
    /// The queue then held a packet for up to this many seconds.
    queue_delay: f64,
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
            cut_at: 0,
            after_drain: None,
            previous_queue_delay: Duration::ZERO,
            full_queue: None,
            baseline_loss: BaselineLoss::new(),
            state: State::New,
        }
    }

    pub(super) fn limit(&self) -> f64 {
        self.limit
    }

    /// Whether the limit comes from something that has given way, and not only from caution.
    pub(super) fn has_found_limit(&self) -> bool {
        self.step < DOUBLING
    }

    /// Whether going beyond the limit is known or feared to do harm.
    pub(super) fn is_binding(&self) -> bool {
        self.has_found_limit() || matches!(self.state, State::Probe(_))
    }

    /// Takes a sample. `last_number` is that of the last packet which has left.
    pub(super) fn update(&mut self, sample: &Sample, last_number: u64) {
        // One packet may be late for many reasons, but a queue delays the next as well.
        let queue_delay = sample.queue_delay.min(self.previous_queue_delay).as_secs_f64();
        let is_draining = sample.queue_delay + MIN_DRAINED < self.previous_queue_delay;
        self.previous_queue_delay = sample.queue_delay;
        // A sample shows a change if at least half of it was sent after that. A probe needs all of it.
        let middle = sample.after_number + sample.sent / 2;
        let is_probe = matches!(self.state, State::Probe(_));
        if middle < self.cut_at || is_probe && sample.after_number < self.cut_at {
            return;
        }
        let limit_before = self.limit;
        let excess_delay = queue_delay - self.tolerated_delay(sample);
        if is_falling_behind(sample) {
            self.state = State::Steady;
            self.capacity = self.carried(Window::of(sample));
            self.cut(BACKLOG_CUT * self.capacity);
        } else if let State::Probe(probe) = self.state {
            self.continue_probe(probe, sample);
        } else {
            self.judge_loss(sample);
            match self.state {
                State::Probe(_) => {}
                State::Steady if excess_delay > 0.0 && self.limit < FLOOR * self.capacity => {
                    self.limit = (self.limit * (1.0 + FIRST_STEP)).min(FLOOR * self.capacity);
                }
                _ if excess_delay > 0.0 && is_draining => {}
                _ if excess_delay > 0.0 => self.drain_queue(sample, excess_delay),
                State::New | State::Steady if middle >= self.changed_at => self.grow(sample),
                State::New | State::Steady | State::Suspicious(_) => {}
            }
        }
        if self.limit != limit_before {
            self.changed_at = last_number;
        }
        if self.limit < limit_before {
            self.cut_at = last_number;
        }
    }

    fn tolerated_delay(&self, sample: &Sample) -> f64 {
        let of_long_queue = TOLERATED_DELAY + TOLERATED_BITS / sample.send_rate;
        let of_this_queue = self.full_queue.map_or(f64::MAX, |full| TOLERATED_SHARE * full);
        of_long_queue.min(of_this_queue)
    }

    fn judge_loss(&mut self, sample: &Sample) {
        let Some(judged) = self.baseline_loss.add(sample) else { return };
        let window = judged.window;
        let is_trusted = sample.seconds > SLOW_SAMPLE && window.loss() <= MAX_TRUSTED_LOSS;
        match self.state {
            _ if !judged.is_excessive => self.state = State::Steady,
            State::New if is_trusted => {
                self.baseline_loss.set_baseline(window.loss());
                self.state = State::Steady;
            }
            State::New | State::Steady => self.state = State::Suspicious(window),
            State::Suspicious(first) => {
                // An outage may have reached into both windows, and the better one has less of it.
                self.start_probe(if first.loss() < window.loss() { first } else { window });
            }
            State::Probe(_) => {}
        }
    }

    /// The rate at which the window's packets got through the bottleneck. Random loss is taken to
    /// strike after it.
    fn carried(&self, window: Window) -> f64 {
        let passing = (1.0 - self.baseline_loss.baseline()).max(MIN_DELIVERED_SHARE);
        let send_rate = window.send_rate();
        (window.delivery_rate() / passing).clamp(MIN_DELIVERED_SHARE * send_rate, send_rate)
    }

    fn cut(&mut self, limit: f64) {
        self.limit = self.limit.min(limit);
        self.step = FIRST_STEP;
        self.after_drain = None;
    }

    fn drain_queue(&mut self, sample: &Sample, excess_delay: f64) {
        // Chance decides how many of a few packets are lost, so the queue is judged by time alone,
        // unless it is plain that it overflows.
        let heard_share = 1.0 - sample.lost as f64 / sample.sent as f64;
        let served = match self.state {
            State::Suspicious(window) => self.carried(window),
            _ => sample.delivery_rate / heard_share.max(MIN_DELIVERED_SHARE),
        };
        self.capacity = self.capacity.max(served);
        let cut = (excess_delay / DRAIN_SECONDS).clamp(MIN_CUT, MAX_CUT);
        let limit_before = self.limit;
        self.cut((served * (1.0 - cut)).max(FLOOR * self.capacity));
        self.after_drain = Some(limit_before.min(served * (1.0 - MIN_CUT)));
    }

    fn grow(&mut self, sample: &Sample) {
        if let Some(limit) = self.after_drain.take().filter(|&limit| limit > self.limit) {
            self.limit = limit;
            return;
        }
        if !self.has_found_limit() {
            // Only a rate that has really been tried is grown from.
            self.limit = self.limit.max(sample.send_rate * (1.0 + DOUBLING));
            return;
        }
        if sample.after_number + sample.sent < self.changed_at + PACKETS_PER_STEP {
            return;
        }
        let step = self.step.max(MIN_GROWTH_PER_SECOND * sample.seconds).min(DOUBLING);
        // A sender that is short of processor time stays somewhat below its limit.
        self.limit =
            self.limit.max((self.limit * (1.0 + step)).min(sample.send_rate * (1.0 + DOUBLING)));
        self.step = (step * STEP_GROWTH).min(DOUBLING);
    }

    fn start_probe(&mut self, cause: Window) {
        let capacity = self.carried(cause);
        self.state = State::Probe(Probe {
            loss: cause.loss(),
            queue_delay: cause.queue_delay().as_secs_f64(),
            capacity,
            limit_before: self.limit,
            window: Window::default(),
        });
        self.limit = self.limit.min(PROBE_SHARE * capacity);
        self.after_drain = None;
    }

    fn continue_probe(&mut self, mut probe: Probe, sample: &Sample) {
        probe.window.add(sample);
        let baseline = self.baseline_loss.baseline();
        let midpoint = (baseline + probe.loss) / 2.0;
        let deviation = (midpoint * (1.0 - midpoint) / probe.window.sent() as f64).sqrt();

        if PROBE_DEVIATIONS * deviation > (midpoint - baseline).max(MIN_EXCESS / 2.0) {
            self.state = State::Probe(probe);
            return;
        }
        let loss = probe.window.loss();
        if loss < midpoint {
            self.capacity = probe.capacity.max(CAPACITY_KEPT * self.capacity);
            self.full_queue = Some(probe.queue_delay).filter(|&delay| delay > MIN_FULL_QUEUE);
            self.limit = CONGESTED_SHARE * probe.capacity;
            self.step = FIRST_STEP;
            self.baseline_loss.set_baseline(loss.min(baseline));
        } else {
            self.baseline_loss.set_baseline(loss);
            self.limit = probe.limit_before;
        }
        self.state = State::Steady;
    }
}

fn is_falling_behind(sample: &Sample) -> bool {
    let backlog_bits = sample.backlog.as_secs_f64() * sample.send_rate;
    sample.has_local_drops || sample.backlog > MAX_BACKLOG || backlog_bits > MAX_BACKLOG_BITS
}
