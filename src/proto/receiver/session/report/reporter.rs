//! What the reports to all senders have in common.

use std::time::Duration;

use crate::base::time::Throttle;
use crate::proto::receiver::policy::Identity;
use crate::wire::report::{Reason, ReportId};

/// However many sessions ask, a receiver sends this many reports at once, and then one in every
/// interval.
const BURST: u32 = 20;
const INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct Reporter {
    pub(crate) identity: Identity,
    /// The receiver is about to exit, for this reason.
    pub(crate) leaving: Option<Reason>,
    throttle: Throttle,
    last_number: u32,
}

impl Reporter {
    pub(crate) fn new(identity: Identity) -> Self {
        Self { identity, leaving: None, throttle: Throttle::new(BURST, INTERVAL), last_number: 0 }
    }

    /// Numbers a report, unless too many have been sent.
    pub(crate) fn next_id(&mut self, now: Duration) -> Option<ReportId> {
        self.throttle.allows(now).then(|| {
            self.last_number = self.last_number.wrapping_add(1);
            ReportId { run: self.identity.run, number: self.last_number }
        })
    }
}
