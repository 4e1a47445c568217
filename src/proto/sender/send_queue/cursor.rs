//! How far one link has come, in packet numbers.
//!
//! A link that dies takes packets without complaint until a check finds it dead. So its cursor can go
//! back to where the link last was known to work.

use std::collections::VecDeque;
use std::time::Duration;

pub(super) struct Cursor {
    /// How long a link may be dead and still pass its checks.
    margin: Duration,
    pub(super) is_up: bool,
    /// The socket has been given the packets up to this one.
    pub(super) sent: u64,
    /// As far as this, checks have found the link working.
    checked: u64,
    /// As far as this, they did so at least `margin` later too.
    past_margin: u64,
    /// The checks since then, oldest first.
    checks: VecDeque<Check>,
    /// The link has missed packets after this one for good.
    gap_after: Option<u64>,
    stall: Option<Check>,
}

/// Where a link stood at some time.
struct Check {
    time: Duration,
    number: u64,
}

impl Cursor {
    pub(super) fn new(margin: Duration) -> Self {
        Self {
            margin,
            is_up: false,
            sent: 0,
            checked: 0,
            past_margin: 0,
            checks: VecDeque::new(),
            gap_after: None,
            stall: None,
        }
    }

    pub(super) fn checked(&self) -> u64 {
        self.checked
    }

    /// No packet up to this one has to be sent on this link again.
    pub(super) fn past_margin(&self) -> u64 {
        self.past_margin
    }

    /// As far as this the link has carried every packet, as far as its checks can tell yet.
    pub(super) fn carried(&self) -> u64 {
        self.gap_after.unwrap_or(self.checked)
    }

    /// As far as this it has done so for certain.
    pub(super) fn certain(&self) -> u64 {
        self.carried().min(self.past_margin)
    }

    pub(super) fn has_gap(&self) -> bool {
        self.gap_after.is_some()
    }

    pub(super) fn mark_gap(&mut self) {
        self.gap_after.get_or_insert(self.past_margin);
    }

    pub(super) fn forget_gap(&mut self) {
        self.gap_after = None;
    }

    /// A check has found that all which the socket was given has left.
    pub(super) fn confirm(&mut self, now: Duration) {
        self.checked = self.sent;
        self.checks.push_back(Check { time: now, number: self.sent });
        while let Some(old) = self.checks.pop_front_if(|check| check.time + self.margin <= now) {
            self.past_margin = old.number;
        }
    }

    /// A check has cast doubt on what the socket was given lately. That goes again, as far as it is
    /// after the packet `dropped`.
    pub(super) fn rewind(&mut self, dropped: u64) {
        self.checks.clear();
        self.sent = self.past_margin.max(dropped);
        self.checked = self.sent;
    }

    /// Moves past the packets up to this one. Returns whether the link still lacked any of them.
    pub(super) fn skip(&mut self, dropped: u64) -> bool {
        let lacked_any = self.checked < dropped;
        self.sent = self.sent.max(dropped);
        self.checked = self.checked.max(dropped);
        lacked_any
    }

    /// Goes on after this packet, and takes all before it as made up for.
    pub(super) fn rejoin(&mut self, number: u64) {
        self.skip(number);
        self.past_margin = self.past_margin.max(number);
    }

    /// A stall lasts until the link gets further than it was, so that one which keeps flapping is
    /// given up too.
    pub(super) fn set_up(&mut self, now: Duration, is_up: bool) {
        self.is_up = is_up;
        self.stall.take_if(|stall| is_up && self.past_margin > stall.number);
        if !is_up {
            self.stall.get_or_insert(Check { time: now, number: self.past_margin });
        }
    }

    /// Whether it is down, and has got no further for as long as `patience`.
    pub(super) fn is_overdue(&self, now: Duration, patience: Option<Duration>) -> bool {
        let stall = self.stall.as_ref().zip(patience);
        !self.is_up && stall.is_some_and(|(stall, patience)| now >= stall.time + patience)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dead_link_goes_back_by_the_margin_before_its_last_good_check() {
        let mut cursor = Cursor::new(Duration::from_secs(3));
        for second in 1..=10 {
            cursor.sent += 1;
            cursor.confirm(Duration::from_secs(second));
        }
        assert_eq!((cursor.carried(), cursor.certain()), (10, 7));
        cursor.rewind(0);
        assert_eq!((cursor.sent, cursor.carried()), (7, 7));
    }

    #[test]
    fn only_a_packet_that_no_check_has_confirmed_is_missed_when_it_is_dropped() {
        let mut cursor = Cursor::new(Duration::from_secs(3));
        cursor.sent = 1;
        cursor.confirm(Duration::ZERO);
        cursor.sent = 2;
        assert_eq!([1, 2].map(|dropped| cursor.skip(dropped)), [false, true]);
        assert_eq!(cursor.certain(), 0);
    }
}
