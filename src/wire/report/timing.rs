//! How often a receiver may report. Both ends compute it, so the sender knows when to expect the next.

use std::time::Duration;

/// However much bandwidth there is, reports are this far apart. A shorter time would tell a sender
/// little more, since a receiver reads its socket only every few milliseconds.
pub(crate) const MIN_REPORT_INTERVAL: Duration = Duration::from_millis(20);
/// A report's bytes are counted with this many more, for Ethernet, IPv6, UDP and sealing.
const HEADERS: usize = 14 + 40 + 8 + 34;

/// Each expected receiver adds this to the time over which reports are spread, within these bounds.
const SPREAD_PER_RECEIVER: Duration = Duration::from_millis(1);
const MIN_SPREAD: Duration = Duration::from_millis(100);
const MAX_SPREAD: Duration = Duration::from_secs(10);

/// The time over which so many receivers are to spread their confirmations.
pub(crate) fn report_spread(expected: Option<u32>) -> Duration {
    (SPREAD_PER_RECEIVER * expected.unwrap_or(0)).clamp(MIN_SPREAD, MAX_SPREAD)
}

/// The least time from a report of this length to the next, for a receiver that has been allowed so
/// many bits a second.
pub(crate) fn report_interval(length: usize, bits_per_second: u64) -> Duration {
    let seconds = (8 * (length + HEADERS)) as f64 / bits_per_second.max(1) as f64;
    Duration::from_secs_f64(seconds).max(MIN_REPORT_INTERVAL)
}
