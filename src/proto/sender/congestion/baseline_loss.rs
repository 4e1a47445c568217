//! The loss that a path has at any rate, and whether there is more than that now.

use std::time::Duration;

use super::path::Sample;

/// Loss is judged over about this many packets, or over fewer if it is plain by then.
const WINDOW_PACKETS: u64 = 300;
/// A slow path would take many seconds to carry `WINDOW_PACKETS`, and its rate could not grow meanwhile.
/// So a window also ends after this many seconds, and so does a trial.
const MAX_WINDOW_SECONDS: f64 = 1.5;
/// The baseline loss is an average over about this many packets.
const MEMORY_PACKETS: f64 = 5000.0;
/// Loss is excessive if it is above the baseline by this share of the packets, by this many packets,
/// and by this many standard deviations. Chance alone does that once in 30,000 windows.
pub(super) const MIN_EXCESS: f64 = 0.01;
const MIN_EXCESS_PACKETS: f64 = 3.0;
const DEVIATIONS: f64 = 4.0;
/// Without a trial, the baseline grows by at most this factor. A policer's loss grows so gently with
/// the rate that it would otherwise become the baseline.
const CEILING_FACTOR: f64 = 1.15;
/// Loss that comes with this much delay may be a short queue's, and does not add to the baseline.
const NOTICEABLE_DELAY: Duration = Duration::from_millis(1);
/// Loss that comes in bursts varies more than independent loss. Each window has this weight in
/// finding out by what factor, and counts for at most so many times the factor so far.
const BURSTINESS_WEIGHT: f64 = 0.1;
const MAX_SURPRISE: f64 = 6.0;
const MAX_BURSTINESS: f64 = 30.0;

/// Some samples together.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Window {
    sent: u64,
    lost: u64,
    seconds: f64,
    /// Each sample's rates, multiplied by its packets.
    send_rates: f64,
    delivery_rates: f64,
    /// The longest that a sample has seen.
    queue_delay: Duration,
}

/// A window that is long enough to tell.
pub(super) struct Judged {
    pub(super) window: Window,
    pub(super) is_excessive: bool,
}

impl Window {
    pub(super) fn of(sample: &Sample) -> Self {
        let mut window = Self::default();
        window.add(sample);
        window
    }

    pub(super) fn queue_delay(self) -> Duration {
        self.queue_delay
    }

    pub(super) fn send_rate(self) -> f64 {
        self.send_rates / self.sent.max(1) as f64
    }

    pub(super) fn delivery_rate(self) -> f64 {
        self.delivery_rates / self.sent.max(1) as f64
    }

    pub(super) fn add(&mut self, sample: &Sample) {
        self.sent += sample.sent;
        self.lost += sample.lost;
        self.seconds += sample.seconds;
        self.queue_delay = self.queue_delay.max(sample.queue_delay);
        self.send_rates += sample.send_rate * sample.sent as f64;
        self.delivery_rates += sample.delivery_rate * sample.sent as f64;
    }

    pub(super) fn sent(self) -> u64 {
        self.sent
    }

    pub(super) fn has_taken_too_long(self) -> bool {
        self.seconds >= MAX_WINDOW_SECONDS
    }

    pub(super) fn loss(self) -> f64 {
        self.lost as f64 / self.sent.max(1) as f64
    }

    /// The standard deviation of the difference between the losses of two windows, if chance alone makes it.
    pub(super) fn deviation_from(self, other: Self) -> f64 {
        let [sent, other_sent] = [self.sent, other.sent].map(|sent| sent.max(1) as f64);
        let loss = (self.lost + other.lost) as f64 / (sent + other_sent);
        (loss * (1.0 - loss) * (1.0 / sent + 1.0 / other_sent)).sqrt()
    }
}

pub(super) struct BaselineLoss {
    baseline: f64,
    /// The baseline follows the loss up to this, and only a trial can take it further.
    ceiling: f64,
    /// The baseline rests on this many packets, which says how sure it is.
    evidence: f64,
    /// The variance of the loss, over that of independent loss.
    burstiness: f64,
    window: Window,
}

impl BaselineLoss {
    pub(super) fn new() -> Self {
        Self {
            baseline: 0.0,
            ceiling: ceiling_over(0.0),
            evidence: 0.0,
            burstiness: 1.0,
            window: Window::default(),
        }
    }

    /// The share of packets that is lost whatever the rate.
    pub(super) fn baseline(&self) -> f64 {
        self.baseline
    }

    pub(super) fn is_known(&self) -> bool {
        self.evidence > 0.0
    }

    /// Takes the loss among so many packets, which a lower rate has not cured, as the baseline.
    pub(super) fn set_baseline(&mut self, loss: f64, packets: u64) {
        self.evidence = packets as f64;
        self.baseline = loss;
        self.ceiling = ceiling_over(loss);
        self.forget_window();
    }

    pub(super) fn forget_window(&mut self) {
        self.window = Window::default();
    }

    /// Whether this sample alone has lost more than chance would explain.
    pub(super) fn is_exceeded_by(&self, sample: &Sample) -> bool {
        let expected = self.baseline * sample.sent as f64;
        sample.lost as f64 > expected + DEVIATIONS * (expected * self.burstiness).sqrt()
    }

    /// Returns the window that ends with this sample, if one does.
    pub(super) fn add(&mut self, sample: &Sample) -> Option<Judged> {
        self.window.add(sample);
        let window = self.window;
        let sent = window.sent as f64;
        let excess = window.lost as f64 - self.baseline * sent;
        // Both this window and those that the baseline rests on are subject to chance.
        let variance =
            sent * self.baseline * (1.0 - self.baseline) * (1.0 + sent / self.evidence.max(1.0));
        let threshold = MIN_EXCESS_PACKETS + DEVIATIONS * (variance * self.burstiness).sqrt();
        let is_excessive = excess > threshold.max(MIN_EXCESS * sent);
        if !is_excessive && window.sent < WINDOW_PACKETS && !window.has_taken_too_long() {
            return None;
        }
        self.window = Window::default();
        // Only a window that has lost less than the baseline is sure to owe nothing to congestion.
        if variance >= 1.0 && excess < 0.0 {
            let observed = (excess * excess / variance).min(MAX_SURPRISE * self.burstiness);
            self.burstiness += BURSTINESS_WEIGHT * (observed - self.burstiness);
            self.burstiness = self.burstiness.clamp(1.0, MAX_BURSTINESS);
        }
        let may_be_congestion =
            is_excessive || excess > 0.0 && sample.queue_delay > NOTICEABLE_DELAY;
        if !may_be_congestion {
            self.baseline += (window.loss() - self.baseline) * sent / (sent + self.evidence);
            self.evidence = (self.evidence + sent).min(MEMORY_PACKETS);
            self.baseline = self.baseline.min(self.ceiling);
            self.ceiling = self.ceiling.min(ceiling_over(self.baseline));
        }
        Some(Judged { window, is_excessive })
    }
}

fn ceiling_over(baseline: f64) -> f64 {
    baseline * CEILING_FACTOR + MIN_EXCESS / 2.0
}
