//! When to join a group again.
//!
//! A switch that snoops IGMP or MLD forgets a member after about 260 s unless a querier makes the
//! member report. Many networks have no querier, so a receiver that hears nothing reports unasked.
//! It never does so while packets flow, since it has to leave the group for an instant.

use std::net::SocketAddr;
use std::time::Duration;

/// The step in which silence is measured.
pub(super) const TICK: Duration = Duration::from_secs(1);

/// The silence after which traffic counts as stopped. An idle sender's pauses are shorter.
const FIRST_WAIT: Duration = Duration::from_secs(5);

/// The wait doubles up to this, which is short enough for a switch to remember the member even if
/// one report is lost.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

pub(super) struct Rejoin {
    /// The silence since the last packet or join.
    silence: Duration,
    /// This much silence calls for a join.
    wait: Duration,
    /// Who sent the last packet, unless the silence since then has a known cause.
    last_sender: Option<SocketAddr>,
    has_just_joined: bool,
}

impl Rejoin {
    pub(super) fn new() -> Self {
        Self {
            silence: Duration::ZERO,
            wait: LONGEST_WAIT,
            last_sender: None,
            has_just_joined: false,
        }
    }

    /// Notes a packet. Returns whether it points to snooping: the very socket that had fallen
    /// silent is heard again right after a join.
    pub(super) fn handle_packet(&mut self, sender: SocketAddr) -> bool {
        let has_resumed = self.has_just_joined && self.last_sender == Some(sender);
        *self = Self { wait: FIRST_WAIT, last_sender: Some(sender), ..Self::new() };
        has_resumed
    }

    /// Notes a [`TICK`] without packets. Returns whether to join again now.
    pub(super) fn handle_silence(&mut self, has_carrier: bool) -> bool {
        if !has_carrier {
            // A switch forgets the groups of a port that goes down, so join once it is back.
            *self = Self { silence: FIRST_WAIT, wait: FIRST_WAIT, ..Self::new() };
            return false;
        }
        self.silence += TICK;
        self.has_just_joined = self.silence >= self.wait;
        if self.has_just_joined {
            self.silence = Duration::ZERO;
            self.wait = (2 * self.wait).min(LONGEST_WAIT);
        }
        self.has_just_joined
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sender(port: u16) -> SocketAddr {
        SocketAddr::from(([192, 0, 2, 1], port))
    }

    /// The seconds at which it joins during a silence of this length.
    fn joins(rejoin: &mut Rejoin, seconds: u32) -> Vec<u32> {
        (1..=seconds).filter(|_| rejoin.handle_silence(true)).collect()
    }

    #[test]
    fn joins_back_off_but_never_let_a_switch_forget() {
        let mut rejoin = Rejoin::new();
        assert_eq!(joins(&mut rejoin, 250), [120, 240]);
        rejoin.handle_packet(sender(1));
        assert_eq!(joins(&mut rejoin, 400), [5, 15, 35, 75, 155, 275, 395]);
    }

    #[test]
    fn only_the_same_sender_right_after_a_join_points_to_snooping() {
        for (silence, port, is_snooping) in
            [(5, 1, true), (5, 2, false), (4, 1, false), (7, 1, false)]
        {
            let mut rejoin = Rejoin::new();
            rejoin.handle_packet(sender(1));
            joins(&mut rejoin, silence);
            assert_eq!(rejoin.handle_packet(sender(port)), is_snooping, "{silence} s, port {port}");
        }
    }

    #[test]
    fn a_carrier_that_comes_back_gets_a_join_and_no_blame_falls_on_the_switch() {
        let mut rejoin = Rejoin::new();
        rejoin.handle_packet(sender(1));
        assert!(!rejoin.handle_silence(false));
        assert!(rejoin.handle_silence(true));
        assert!(!rejoin.handle_packet(sender(1)));
    }
}
