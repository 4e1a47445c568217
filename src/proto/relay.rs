//! A relay without I/O. It dials a sender, passes that channel's packets on to its own network, and
//! passes reports back. It changes no packet and opens no seal, so it needs no key.

use std::net::IpAddr;
use std::time::Duration;

use super::dialer::{Dialer, Wish};
use crate::auth::is_sealed;
use crate::base::time::Throttle;
use crate::wire::dial::Message;
use crate::wire::report::is_report;

/// So many reports are passed back at once, and then one in every interval. That is about what a
/// sender allows all its receivers at a gigabit.
const REPORT_BURST: u32 = 1000;
const REPORT_INTERVAL: Duration = Duration::from_micros(200);

pub(crate) struct Relay {
    pub(crate) dialer: Dialer,
    reports: Throttle,
}

impl Relay {
    pub(crate) fn new(nonce: u64) -> Self {
        Self {
            dialer: Dialer::new(true, Wish::Channel, nonce),
            reports: Throttle::new(REPORT_BURST, REPORT_INTERVAL),
        }
    }

    /// Takes a datagram from the address that was dialled. Returns whether it is to be passed on.
    pub(crate) fn handle_from_sender(&mut self, now: Duration, datagram: &[u8]) -> bool {
        match Message::parse(datagram) {
            Some(Message::Answer(answer)) => self.dialer.handle_answer(now, answer),
            Some(_) => {}
            None => {
                self.dialer.handle_packet(now);
                return true;
            }
        }
        false
    }

    /// Takes a datagram from a host. Returns what is to go to the sender for it.
    pub(crate) fn handle_from_host(
        &mut self,
        now: Duration,
        from: IpAddr,
        datagram: &[u8],
    ) -> Option<Vec<u8>> {
        let is_passed = self.dialer.can_connect()
            && (is_report(datagram) || is_sealed(datagram))
            && self.reports.allows(now);
        is_passed.then(|| Message::Relayed { from, datagram }.to_bytes())
    }
}
