//! Finding the rate that one receiver can take (RFC 8085 §4.1).
//!
//! The controller keeps an account of the path: its [capacity], which it forgets unless it is measured
//! again, and its [baseline loss](baseline_loss), which only a *trial* can raise by much. The limit
//! doubles until something gives, and from then on creeps up and is cut back. These things cut it:
//!
//! - **A queue**, which shows as growing delay. The limit goes a little below what is being delivered,
//!   so that the queue drains. If another flow keeps the queue full, the limit stays at the *floor*, a
//!   little under half of the capacity, and a short *probe* now and then measures the capacity again.
//! - **Loss beyond the baseline**, twice in a row. That may be random, so the cut is a trial. If the loss
//!   stays, it is the baseline from now on, and the limit is restored. If it falls, the path was overloaded.
//! - **A policer**, which is what such a path has if it showed no queue. Another flow then shows only
//!   as loss, so every loss cuts the limit as it does TCP's window, and a baseline loss holds it at the floor.
//! - **A receiver that cannot keep up.** That says nothing about the path, and nor does a sample from a
//!   time when the sender had little to send.
//!
//! A change shows only in the packets that are sent after it, so each waits for a sample of those.

mod baseline_loss;
mod capacity;
mod path;

use std::time::Duration;

use baseline_loss::{BaselineLoss, MIN_EXCESS, Window};
use capacity::Capacity;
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
const MIN_FULL_QUEUE: f64 = 0.001;
/// Delay is taken for a queue only beyond this many times the path's jitter.
const TOLERATED_JITTERS: f64 = 2.0;
/// A cut for a queue aims to drain it in this many seconds, and takes between these shares off.
const DRAIN_SECONDS: f64 = 0.3;
const MIN_CUT: f64 = 0.02;
const MAX_CUT: f64 = 0.3;
/// A queue that has shrunk by this since the last sample is draining, and needs no further cut.
const MIN_DRAINED: Duration = Duration::from_micros(300);
/// Neither a queue nor a policer takes the limit below this share of the capacity without a trial.
const FLOOR: f64 = 0.45;
/// A congested path that carries less than this share of what is sent has shrunk to that.
const SHRUNK_SHARE: f64 = 0.75;
/// A probe has this many times the capacity. The other flow makes way only after a few times the
/// queue's delay, so that is how long the probe lasts.
const PROBE_GAIN: f64 = 1.6;
const PROBE_QUEUE_DELAYS: u32 = 3;
const MIN_PROBE_TIME: Duration = Duration::from_millis(200);
const MAX_PROBE_TIME: Duration = Duration::from_secs(1);
/// Even beside another flow, a probe gets more than this share of a capacity that is still there.
const FAILED_PROBE_SHARE: f64 = 0.55;
/// Probes are so many times their length apart, and at least this long.
const PROBE_TIMES_PER_INTERVAL: u32 = 6;
const PROBE_INTERVAL: Duration = Duration::from_millis(2500);
/// Loss at a policer leaves this share of the limit, as in CUBIC (RFC 9438 §4.6). Up to the policer's rate,
/// the limit then grows by this share of it in a second.
const POLICER_CUT: f64 = 0.7;
const POLICER_GROWTH: f64 = 0.06;
/// A policer's bucket lets a little more than its rate pass for a moment. A path that carries this many times the rate has none.
const DISPROVING_GAIN: f64 = 1.45;
/// A receiver falls behind when packets wait this long on its host, or when so many bits of them
/// wait, which is half of its queue. The limit then goes to this share of what it is being sent.
const MAX_BACKLOG: Duration = Duration::from_millis(250);
const MAX_BACKLOG_BITS: f64 = 8.0 * (24 << 20) as f64;
const BACKLOG_CUT: f64 = 0.8;
/// A trial runs at the first of these shares of what was carried, and after one that has shown
/// congestion the limit is at the second.
const TRIAL_SHARE: f64 = 0.92;
const CONGESTED_SHARE: f64 = 0.97;
/// At a policer, another flow would take up what a trial leaves, and keep the loss as it is. So there a
/// trial runs at this share, as it does for a loss that is too high to be likely random.
const DEEP_TRIAL_SHARE: f64 = 0.5;
/// A trial has plainly changed the loss if it has done so by this share of the packets, and by this many
/// standard deviations. On a slow path, chance alone often makes the first, and to take that for a policer
/// would hold the rate down for good.
const PLAIN_LOSS: f64 = 0.05;
const PLAIN_DEVIATIONS: f64 = 3.0;
/// A trial lasts until chance would have to be this many standard deviations to reverse its verdict.
const TRIAL_DEVIATIONS: f64 = 2.5;
/// In a crowd, samples are longer than this many seconds, and a trial for each receiver's loss would
/// never end. So there a first loss up to this share is taken to be the baseline.
const SLOW_SAMPLE: f64 = 0.2;
const MAX_TRUSTED_LOSS: f64 = 0.4;
/// After a cut the limit grows by the first of these shares, and each step is larger than the last
/// by the factor, until it doubles the limit. A step for a long sample is at least so much a second.
const FIRST_STEP: f64 = 0.01;
const STEP_GROWTH: f64 = 1.25;
const DOUBLING: f64 = 1.0;
const MIN_GROWTH_PER_SECOND: f64 = 0.1;
/// When another channel finishes, the next step grows to at most this. It stays below `DOUBLING`, so
/// that the controller does not forget that it has found a limit.
const MAX_STEP_INTO_ROOM: f64 = 0.9;
/// Near a limit, the steps are this many packets apart, since fewer would not show a loss. On a slow
/// path, where a queue shows sooner than that, they are this long apart.
const PACKETS_PER_STEP: u64 = 100;
const MAX_STEP_TIME: Duration = Duration::from_millis(120);
/// The path is taken to carry at least this share of what is sent, whatever the loss.
const MIN_DELIVERED_SHARE: f64 = 0.02;

pub(super) struct Controller {
    /// The receiver can take this many bits a second.
    limit: f64,
    /// The limit next grows by this share.
    step: f64,
    has_sample: bool,
    /// The last packet that was sent before the limit changed, and when that was.
    changed_at: u64,
    change_time: Duration,
    /// The last packet that was sent before the limit was cut.
    cut_at: u64,
    /// Once the queue has drained, the limit goes back to this.
    after_drain: Option<f64>,
    previous_queue_delay: Duration,
    next_probe: Duration,
    capacity: Capacity,
    /// The latest samples, as long as each was sent faster than the capacity.
    beyond_capacity: Window,
    baseline_loss: BaselineLoss,
    bottleneck: Bottleneck,
    state: State,
}

/// What the last trial that showed congestion has said of the path's narrowest place.
#[derive(Clone, Copy, PartialEq)]
enum Bottleneck {
    Unknown,
    /// Its queue has overflowed when it held a packet for this many seconds.
    Queue(f64),
    /// It lets this many bits a second pass.
    Policer(f64),
}

enum State {
    Steady,
    /// This window has lost too much, which may have been an outage.
    Suspicious(Window),
    Trial(Trial),
    Probe {
        until: Duration,
    },
}

/// A cut that is to show whether some loss comes from our rate.
#[derive(Clone, Copy)]
struct Trial {
    cause: Window,
    /// The queue then held a packet for up to this long.
    queue_delay: Duration,
    /// If that loss was congestion, the path carries this.
    carried: f64,
    limit_before: f64,
    window: Window,
}

impl Controller {
    /// The limit holds until the first samples have come.
    pub(super) fn new(limit: f64) -> Self {
        Self {
            limit,
            step: DOUBLING,
            has_sample: false,
            changed_at: 0,
            change_time: Duration::ZERO,
            cut_at: 0,
            after_drain: None,
            previous_queue_delay: Duration::ZERO,
            next_probe: Duration::ZERO,
            capacity: Capacity::default(),
            beyond_capacity: Window::default(),
            baseline_loss: BaselineLoss::new(),
            bottleneck: Bottleneck::Unknown,
            state: State::Steady,
        }
    }

    pub(super) fn limit(&self) -> f64 {
        self.limit
    }

    /// Whether the limit rests on anything that was measured.
    pub(super) fn has_sample(&self) -> bool {
        self.has_sample
    }

    /// Whether the limit comes from something that has given way, and not only from caution.
    pub(super) fn has_found_limit(&self) -> bool {
        self.step < DOUBLING
    }

    /// Whether going beyond the limit is known or feared to do harm.
    pub(super) fn is_binding(&self) -> bool {
        self.has_found_limit() || matches!(self.state, State::Trial(_))
    }

    /// Takes a sample. `last_number` is that of the last packet which has left.
    pub(super) fn update(&mut self, now: Duration, sample: &Sample, last_number: u64) {
        let limit_before = self.limit;
        if sample.is_idle {
            self.give_up_judging();
        } else {
            self.has_sample = true;
            self.judge(now, sample);
        }
        if self.limit != limit_before {
            self.changed_at = last_number;
            self.change_time = now;
        }
        if self.limit < limit_before {
            self.cut_at = last_number;
        }
    }

    /// Makes the next step larger by `share`, because another channel has finished. If the two had a
    /// bottleneck in common, this path can now carry that much more (compare RFC 8699).
    pub(super) fn expect_room(&mut self, share: f64) {
        self.step = self.step.max((self.step + share).min(MAX_STEP_INTO_ROOM));
    }

    /// Forgets the evidence that was being gathered, since the next samples will not belong to it.
    fn give_up_judging(&mut self) {
        self.baseline_loss.forget_window();
        match self.state {
            State::Trial(trial) => self.limit = trial.limit_before,
            State::Probe { .. } => self.limit = self.floor(),
            State::Steady | State::Suspicious(_) => {}
        }
        self.state = State::Steady;
    }

    fn judge(&mut self, now: Duration, sample: &Sample) {
        // One packet may be late for many reasons, but a queue delays the next as well.
        let queue_delay = sample.queue_delay.min(self.previous_queue_delay);
        let is_draining = sample.queue_delay + MIN_DRAINED < self.previous_queue_delay;
        self.previous_queue_delay = sample.queue_delay;
        let sample = &Sample { queue_delay, ..*sample };
        let carried = self.carried(Window::of(sample));
        self.measure_capacity(now, sample, carried);

        // A sample shows a change if at least half of it was sent after that. A trial needs all of it.
        let middle = sample.after_number + sample.sent / 2;
        let is_trial = matches!(self.state, State::Trial(_));
        if middle < self.cut_at || is_trial && sample.after_number < self.cut_at {
            return;
        }
        if is_falling_behind(sample) {
            self.give_up_judging();
            return self.cut(BACKLOG_CUT * carried);
        }
        match self.state {
            State::Trial(trial) => return self.continue_trial(now, trial, sample),
            State::Probe { until } if now >= until => return self.give_up_judging(),
            State::Probe { .. } => return,
            _ if let Some(limit) = self.limit_after_policing(sample) => return self.cut(limit),
            _ => self.judge_loss(sample),
        }
        let excess_delay = queue_delay.as_secs_f64() - self.tolerated_delay(sample);
        match self.state {
            State::Trial(_) => {}
            State::Steady if self.is_policer_contested() => self.hold_floor(now, queue_delay),
            State::Steady if excess_delay > 0.0 && self.is_at_floor() => {
                self.hold_floor(now, queue_delay)
            }
            _ if excess_delay > 0.0 && is_draining => {}
            _ if excess_delay > 0.0 => self.drain_queue(now, sample, excess_delay),
            State::Steady if middle >= self.changed_at => self.grow(now, sample),
            _ => {}
        }
    }

    /// A path that was sent more than its capacity has shown what that is now, which may be far less.
    fn measure_capacity(&mut self, now: Duration, sample: &Sample, carried: f64) {
        if sample.send_rate > self.capacity.get() {
            self.beyond_capacity.add(sample);
        } else if self.beyond_capacity.sent() > 0 {
            let window = std::mem::take(&mut self.beyond_capacity);
            if window.sent() >= PACKETS_PER_STEP
                && self.carried(window) < FAILED_PROBE_SHARE * self.capacity.get()
            {
                self.capacity.reset(now, self.carried(window));
            }
        }
        self.capacity.add(now, carried, sample.seconds);
        if matches!(self.bottleneck, Bottleneck::Policer(rate) if self.capacity.get() > DISPROVING_GAIN * rate)
        {
            self.bottleneck = Bottleneck::Unknown;
        }
    }

    /// At a policer, loss that stays at a lower rate is most likely that of other flows, which take up what we leave.
    fn is_policer_contested(&self) -> bool {
        matches!(self.bottleneck, Bottleneck::Policer(_))
            && self.baseline_loss.baseline() > MIN_EXCESS
    }

    fn floor(&self) -> f64 {
        FLOOR * self.capacity.get()
    }

    fn is_at_floor(&self) -> bool {
        self.limit <= self.floor() * (1.0 + MIN_CUT)
    }

    /// Returns a lower limit if a known policer has dropped packets. At the floor, only a trial can tell that.
    fn limit_after_policing(&self, sample: &Sample) -> Option<f64> {
        let Bottleneck::Policer(policed_rate) = self.bottleneck else { return None };
        let rate = sample.send_rate.min(self.limit);
        // Loss below the policer's rate is another flow's doing, and above it our own.
        let limit =
            if rate < policed_rate { POLICER_CUT * rate } else { TRIAL_SHARE * policed_rate };
        (!self.is_at_floor() && self.baseline_loss.is_exceeded_by(sample))
            .then(|| limit.max(self.floor()))
    }

    fn tolerated_delay(&self, sample: &Sample) -> f64 {
        let of_long_queue = TOLERATED_DELAY + TOLERATED_BITS / sample.send_rate;
        let of_this_queue = if let Bottleneck::Queue(full) = self.bottleneck {
            TOLERATED_SHARE * full
        } else {
            f64::MAX
        };
        of_long_queue.min(of_this_queue).max(TOLERATED_JITTERS * sample.jitter)
    }

    fn judge_loss(&mut self, sample: &Sample) {
        let Some(judged) = self.baseline_loss.add(sample) else { return };
        let window = judged.window;
        let is_trusted = sample.seconds > SLOW_SAMPLE && window.loss() <= MAX_TRUSTED_LOSS;
        match self.state {
            _ if !judged.is_excessive => self.state = State::Steady,
            _ if is_trusted && !self.baseline_loss.is_known() => {
                self.baseline_loss.set_baseline(window.loss(), window.sent());
                self.state = State::Steady;
            }
            // An outage may have reached into both windows, and the better one has less of it.
            State::Suspicious(first) => {
                let cause = if first.loss() < window.loss() { first } else { window };
                self.start_trial(cause, first.queue_delay().max(window.queue_delay()));
            }
            _ => self.state = State::Suspicious(window),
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

    /// Another flow keeps the queue or the policer full, and we give way no further.
    fn hold_floor(&mut self, now: Duration, queue_delay: Duration) {
        if now >= self.next_probe {
            let time = (PROBE_QUEUE_DELAYS * queue_delay).clamp(MIN_PROBE_TIME, MAX_PROBE_TIME);
            self.next_probe = now + (PROBE_TIMES_PER_INTERVAL * time).max(PROBE_INTERVAL);
            self.limit = PROBE_GAIN * self.capacity.get();
            self.state = State::Probe { until: now + time };
        } else {
            self.limit = (self.limit * (1.0 + FIRST_STEP)).min(self.floor());
        }
    }

    fn drain_queue(&mut self, now: Duration, sample: &Sample, excess_delay: f64) {
        // Chance decides how many of a few packets are lost, so the queue is judged by time alone,
        // unless it is plain that it overflows.
        let heard_share = 1.0 - sample.lost as f64 / sample.sent as f64;
        let served = match self.state {
            State::Suspicious(window) => {
                self.note_congestion(now, self.carried(window), window.send_rate());
                self.carried(window)
            }
            _ => sample.delivery_rate / heard_share.max(MIN_DELIVERED_SHARE),
        };
        let cut = (excess_delay / DRAIN_SECONDS).clamp(MIN_CUT, MAX_CUT);
        let limit_before = self.limit;
        self.cut((served * (1.0 - cut)).max(self.floor()));
        self.after_drain = Some(limit_before.min(served * (1.0 - MIN_CUT)));
    }

    /// The path is full, and carries this much of what is sent.
    fn note_congestion(&mut self, now: Duration, carried: f64, send_rate: f64) {
        if carried < SHRUNK_SHARE * send_rate {
            self.capacity.reset(now, carried);
            self.next_probe = now + PROBE_INTERVAL;
        }
    }

    fn grow(&mut self, now: Duration, sample: &Sample) {
        if let Some(limit) = self.after_drain.take().filter(|&limit| limit > self.limit) {
            self.limit = limit;
            return;
        }
        // Only a rate that has really been tried is grown from.
        let most = sample.send_rate * (1.0 + DOUBLING);
        if !self.has_found_limit() {
            self.limit = self.limit.max(most);
            return;
        }
        let waited = now.saturating_sub(self.change_time);
        if sample.after_number + sample.sent < self.changed_at + PACKETS_PER_STEP
            && waited < MAX_STEP_TIME
        {
            return;
        }
        if let Bottleneck::Policer(policed_rate) = self.bottleneck
            && self.limit < policed_rate
        {
            self.limit = (self.limit + POLICER_GROWTH * policed_rate * waited.as_secs_f64())
                .min(policed_rate);
            return;
        }
        let step = self.step.max(MIN_GROWTH_PER_SECOND * sample.seconds).min(DOUBLING);
        self.limit = self.limit.max((self.limit * (1.0 + step)).min(most));
        self.step = (step * STEP_GROWTH).min(DOUBLING);
        if !self.has_found_limit() {
            self.bottleneck = Bottleneck::Unknown;
        }
    }

    fn start_trial(&mut self, cause: Window, queue_delay: Duration) {
        let carried = self.carried(cause);
        if !self.is_binding() {
            // The sender has not been keeping to a limit that was only caution.
            self.limit = self.limit.max(cause.send_rate());
        }
        self.state = State::Trial(Trial {
            cause,
            queue_delay,
            carried,
            limit_before: self.limit,
            window: Window::default(),
        });
        let is_doubtful =
            matches!(self.bottleneck, Bottleneck::Policer(_)) || cause.loss() > MAX_TRUSTED_LOSS;
        self.limit =
            self.limit.min(carried * if is_doubtful { DEEP_TRIAL_SHARE } else { TRIAL_SHARE });
        self.after_drain = None;
    }

    fn continue_trial(&mut self, now: Duration, mut trial: Trial, sample: &Sample) {
        trial.window.add(sample);
        let baseline = self.baseline_loss.baseline();
        let midpoint = (baseline + trial.cause.loss()) / 2.0;
        let deviation = (midpoint * (1.0 - midpoint) / trial.window.sent() as f64).sqrt();
        let is_unsure = TRIAL_DEVIATIONS * deviation > (midpoint - baseline).max(MIN_EXCESS / 2.0);
        if is_unsure && !trial.window.has_taken_too_long() {
            self.state = State::Trial(trial);
            return;
        }
        let loss = trial.window.loss();
        let has_queue = sample.queue_delay.as_secs_f64() > self.tolerated_delay(sample);
        let plain_change =
            PLAIN_LOSS.max(PLAIN_DEVIATIONS * trial.cause.deviation_from(trial.window));
        let has_worsened = loss > trial.cause.loss() + plain_change;
        if has_worsened || has_queue && loss > midpoint.max(baseline + PLAIN_LOSS) {
            // The path is still overloaded, so this trial shows nothing.
            self.note_congestion(now, self.carried(trial.window), trial.window.send_rate());
            return self
                .start_trial(trial.window, trial.queue_delay.max(trial.window.queue_delay()));
        } else if loss < midpoint {
            self.note_congestion(now, trial.carried, trial.cause.send_rate());
            let full_queue = trial.queue_delay.as_secs_f64();
            if full_queue > MIN_FULL_QUEUE {
                self.bottleneck = Bottleneck::Queue(full_queue);
            } else if trial.cause.loss() - loss > plain_change {
                self.bottleneck = Bottleneck::Policer(trial.carried);
            }
            self.limit = CONGESTED_SHARE * trial.carried;
            self.step = FIRST_STEP;
            self.baseline_loss.set_baseline(loss.min(baseline), trial.window.sent());
        } else {
            self.baseline_loss.set_baseline(loss, trial.window.sent());
            self.limit = trial.limit_before;
        }
        self.state = State::Steady;
    }
}

fn is_falling_behind(sample: &Sample) -> bool {
    let backlog_bits = sample.backlog.as_secs_f64() * sample.send_rate;
    sample.has_local_drops || sample.backlog > MAX_BACKLOG || backlog_bits > MAX_BACKLOG_BITS
}
