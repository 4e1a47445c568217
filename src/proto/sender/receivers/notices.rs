//! What the user is told of the receivers, and how often.

use std::time::Duration;

use super::receiver::OfferState;
use crate::base::units::Rate;
use crate::event::{LISTED, ReceiverProgress, ReportSummary, SendEvent};
use crate::proto::sender::outbox::Outbox;

/// While some receiver lacks something, an event says this often how they all stand.
const OVERVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// Receivers behind one bottleneck take turns at being the slowest, so the log names one this seldom.
const LIMITING_INTERVAL: Duration = Duration::from_secs(30);
/// The user is warned if no report has come this long after the time over which they are spread. A
/// sender with limited repair waits for longer than this.
const SILENCE_GRACE: Duration = Duration::from_secs(3);

pub(super) const CAUSES_OF_SILENCE: &str = "check that each is running with this --group and the same keys \
    (--trust and --secret), that it is not --silent, and that no firewall drops its UDP replies to this host";

pub(super) struct Notices {
    next_overview: Duration,
    /// The receiver that was last said to hold the rate back, and when another may be named.
    named_limiting: Option<String>,
    next_limiting: Duration,
    /// A first report is awaited for this long. There is none once the warning has been given.
    patience: Option<Duration>,
    /// Everything has been on offer since this time.
    whole_since: Option<Duration>,
}

impl Notices {
    pub(super) fn new(report_spread: Duration) -> Self {
        Self {
            next_overview: OVERVIEW_INTERVAL,
            named_limiting: None,
            next_limiting: Duration::ZERO,
            patience: Some(report_spread + SILENCE_GRACE),
            whole_since: None,
        }
    }

    pub(super) fn is_overview_due(&mut self, now: Duration) -> bool {
        let is_due = now >= self.next_overview;
        if is_due {
            self.next_overview = now + OVERVIEW_INTERVAL;
        }
        is_due
    }

    pub(super) fn name_limiting(
        &mut self,
        now: Duration,
        limiting: ReceiverProgress,
        rate: Rate,
        outbox: &mut Outbox,
    ) {
        let label = Some(label(&limiting));
        if now < self.next_limiting || label == self.named_limiting {
            return;
        }
        self.named_limiting = label;
        self.next_limiting = now + LIMITING_INTERVAL;
        let ReceiverProgress { address, host, .. } = limiting;
        outbox.emit(SendEvent::Limited { address, host, bits_per_second: rate.nominal() });
    }

    /// Warns once if the offer has been whole for some time and no receiver has reported.
    pub(super) fn warn_of_silence(
        &mut self,
        now: Duration,
        offer: OfferState,
        outbox: &mut Outbox,
    ) {
        if !offer.is_whole || offer.is_empty {
            self.whole_since = None;
            return;
        }
        let whole_since = *self.whole_since.get_or_insert(now);
        if self.patience.take_if(|patience| now >= whole_since + *patience).is_some() {
            outbox.warn(format!("no report has come from any receiver; {CAUSES_OF_SILENCE}"));
        }
    }
}

pub(super) fn overview(
    mut all: Vec<ReceiverProgress>,
    offer: OfferState,
    rate: Rate,
    limiting: Option<ReceiverProgress>,
) -> ReportSummary {
    let count = all.len() as u64;
    let worst_loss = all.iter().map(|receiver| receiver.loss).fold(0.0, f64::max);
    if offer.is_empty {
        // No receiver lacks anything of a hot folder that is empty. But it may have missed what was
        // there before, so neither is it said to have everything.
        all.clear();
    }
    all.sort_by(|a, b| a.progress.total_cmp(&b.progress));
    let median_progress = match all.get(all.len() / 2) {
        Some(receiver) => receiver.progress,
        None if offer.is_empty => 1.0,
        None => 0.0,
    };
    all.truncate(LISTED);
    ReportSummary {
        count,
        median_progress,
        worst_loss,
        rate: rate.bits(),
        limited_by: limiting.as_ref().map(label),
        slowest: all,
    }
}

pub(super) fn label(receiver: &ReceiverProgress) -> String {
    let place = if receiver.this_host { ", this host" } else { "" };
    format!("{} ({}{place})", receiver.address, receiver.host)
}
