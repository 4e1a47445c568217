//! Measuring the path to one receiver, from the differences between its reports.

use std::time::Duration;

use crate::proto::sender::schedule::Departure;
use crate::wire::report::Detail;

/// A sample has at least this many packets. With fewer, one more or less would decide its rates.
const MIN_PACKETS: u64 = 8;
/// The least delay of the last one or two such periods counts as that of an empty queue. In that
/// time two clocks drift apart by less than a millisecond, and a change of route is soon forgotten.
const BASE_PERIOD: Duration = Duration::from_secs(10);
/// The figures that are shown, and the loss that repair allows for, are averages over about this many
/// packets. Loss is then known to within a percent.
const SMOOTHING_PACKETS: f64 = 2000.0;

/// A sender that uses less than this share of its rate is idle. One that is short of processor time
/// may be allowed twice what it sends.
const MIN_BUSY_SHARE: f64 = 0.3;
/// Each sample has this weight in the jitter, and counts for at most so many times the jitter so far,
/// plus so many seconds. A queue that suddenly fills is thus not taken for jitter.
const JITTER_WEIGHT: f64 = 0.125;
const MAX_JITTER_FACTOR: f64 = 2.0;
const MAX_JITTER_STEP: f64 = 0.003;

/// What happened between two reports.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample {
    /// The sample is of the packets after this one.
    pub(super) after_number: u64,
    pub(super) sent: u64,
    pub(super) lost: u64,
    /// Sending them took this long.
    pub(super) seconds: f64,
    /// The packets left at the first of these rates, in bits a second, and those that were not lost
    /// arrived at the second.
    pub(super) send_rate: f64,
    pub(super) delivery_rate: f64,
    /// How much longer than the fastest packets the last one took.
    pub(super) queue_delay: Duration,
    /// How long it then waited on the receiver's host.
    pub(super) backlog: Duration,
    pub(super) has_local_drops: bool,
    /// The seconds by which the delay changes at random from one sample to the next.
    pub(super) jitter: f64,
    /// Whether the sender had so little to send that the sample says nothing of what the path carries.
    pub(super) is_idle: bool,
}

/// One report's totals, with the departure of its last packet.
#[derive(Clone, Copy)]
struct Mark {
    departure: Departure,
    arrival: Duration,
    packets: u32,
    local_drops: u16,
}

#[derive(Default)]
pub(crate) struct Path {
    last: Option<Mark>,
    base_delay: WindowedMin,
    jitter: Jitter,
    /// So many packets have come late, after a sample had counted them as lost.
    late_packets: u64,
    /// These are sums that forget the past little by little.
    sent: f64,
    lost: f64,
    delivered_bits: f64,
    seconds: f64,
}

impl Path {
    /// The share of packets that is lost.
    pub(crate) fn loss(&self) -> f64 {
        (self.lost / self.sent.max(1.0)).max(0.0)
    }

    pub(crate) fn delivery_rate(&self) -> u64 {
        if self.seconds > 0.0 { (self.delivered_bits / self.seconds) as u64 } else { 0 }
    }

    /// Returns a sample once enough has been sent since the last.
    pub(crate) fn measure(&mut self, departure: Departure, detail: &Detail) -> Option<Sample> {
        let mark = Mark {
            departure,
            arrival: detail.arrival,
            packets: detail.packets,
            local_drops: detail.local_drops,
        };
        // A clock that has gone back is that of a receiver which has been restarted.
        if self.last.is_some_and(|last| mark.arrival < last.arrival) {
            *self = Self::default();
        }
        // The two clocks are not set alike, so only differences between delays mean anything.
        let delay = mark.arrival.as_secs_f64() - departure.time.as_secs_f64();
        let queue_delay =
            Duration::from_secs_f64(delay - self.base_delay.update(departure.time, delay));
        let last = *self.last.get_or_insert(mark);
        let sent = departure.number.saturating_sub(last.departure.number);
        let send_time = departure.time.saturating_sub(last.departure.time);
        if sent < MIN_PACKETS || send_time.is_zero() {
            return None;
        }
        self.last = Some(mark);

        // Where packets overtake each other, each report lacks a few that the next one has.
        let arrived = u64::try_from(mark.packets.wrapping_sub(last.packets).cast_signed())
            .unwrap_or(0)
            .min(2 * sent);
        let heard = (arrived + self.late_packets).min(sent);
        self.late_packets = (arrived + self.late_packets - heard).min(sent);
        let sent_bits = 8.0 * (departure.bytes - last.departure.bytes) as f64;
        let delivered_bits = sent_bits * heard as f64 / sent as f64;
        // Packets that a queue lets go all at once were not delivered any faster than they were sent.
        let seconds = (mark.arrival - last.arrival).max(send_time).as_secs_f64();
        let kept = SMOOTHING_PACKETS / (SMOOTHING_PACKETS + sent as f64);
        self.sent = self.sent * kept + sent as f64;
        self.lost = self.lost * kept + sent as f64 - arrived as f64;
        self.delivered_bits = self.delivered_bits * kept + delivered_bits;
        self.seconds = self.seconds * kept + seconds;
        Some(Sample {
            after_number: last.departure.number,
            sent,
            lost: sent - heard,
            seconds: send_time.as_secs_f64(),
            send_rate: sent_bits / send_time.as_secs_f64(),
            delivery_rate: delivered_bits / seconds,
            queue_delay,
            backlog: detail.backlog,
            jitter: self.jitter.update(delay),
            is_idle: departure
                .busy_time
                .saturating_sub(last.departure.busy_time)
                .div_duration_f64(send_time)
                < MIN_BUSY_SHARE,
            has_local_drops: mark.local_drops != last.local_drops,
        })
    }
}

/// The least value of the present period and the one before.
#[derive(Default)]
struct WindowedMin {
    current: Option<f64>,
    previous: Option<f64>,
    period_end: Duration,
}

impl WindowedMin {
    fn update(&mut self, now: Duration, value: f64) -> f64 {
        if now >= self.period_end {
            self.previous = self.current.take();
            self.period_end = now + BASE_PERIOD;
        }
        let current = self.current.map_or(value, |least| least.min(value));
        self.current = Some(current);
        self.previous.map_or(current, |previous| previous.min(current))
    }
}

/// The mean change of the delay's slope. A queue that fills or drains steadily adds nothing to it.
#[derive(Default)]
struct Jitter {
    last_delay: Option<f64>,
    last_change: f64,
    mean: f64,
}

impl Jitter {
    fn update(&mut self, delay: f64) -> f64 {
        let change = delay - self.last_delay.replace(delay).unwrap_or(delay);
        let surprise = (change - std::mem::replace(&mut self.last_change, change)).abs();
        self.mean += JITTER_WEIGHT
            * (surprise.min(MAX_JITTER_FACTOR * self.mean + MAX_JITTER_STEP) - self.mean);
        self.mean
    }
}
