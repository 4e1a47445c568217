//! What the engine tells of its work: deliveries as events, and its figures as a status.

use std::time::Duration;

use super::Engine;
use crate::base::time::Now;
use crate::base::{lock, text};
use crate::recv::event::Skip;
use crate::recv::{Event, Status};
use crate::store::{Failure, FailureKind, Placed, Placement};

use crate::wire::Title;

const PUBLISH: Duration = Duration::from_millis(200);

impl Engine {
    /// Counts what was delivered, tells of what was not, and returns how the object as a whole
    /// fared. The `delivered` events come from the store's queue instead.
    pub(super) fn announce(
        &mut self,
        now: Now,
        placed: Vec<Placed>,
        mut failures: Vec<(String, Failure)>,
        is_bundle: bool,
    ) -> Result<Placement, Failure> {
        let is_superseded =
            !placed.is_empty() && placed.iter().all(|one| one.placement == Placement::Superseded);
        for Placed { name, placement } in placed {
            if let Placement::Delivered { size, .. } = placement {
                self.core.counters_mut().delivered += 1;
                self.core.counters_mut().delivered_bytes += size;
            } else if let Some(reason) =
                Skip::of(placement).filter(|&reason| !is_bundle || reason == Skip::Superseded)
            {
                self.tell(Event::Skipped { name: Title::file(name), reason });
            }
        }
        if !is_bundle && let Some((_, failure)) = failures.pop() {
            return Err(failure);
        }
        let Some(worst) = failures.iter().map(|(_, failure)| failure.kind).max() else {
            return Ok(if is_superseded { Placement::Superseded } else { Placement::Present });
        };
        let reason = format!(
            "{} of it could not be delivered",
            text::count(failures.len() as u64, "member")
        );
        for (name, failure) in failures {
            if self.member_failures.allows(now.elapsed) {
                let retrying = failure.kind != FailureKind::Refused && self.mode.retries(worst);
                self.tell(Event::Failed { name, reason: failure.reason, retrying });
            }
        }
        Err(Failure { kind: worst, reason })
    }

    pub(super) fn publish(&mut self, now: Now) {
        self.next_publish = now.elapsed + PUBLISH;
        let counters = self.core.counters();
        let totals = [counters.bytes, counters.symbols, counters.lost];
        let [bytes, symbols, lost] =
            std::array::from_fn(|n| self.meters[n].read(now.elapsed, totals[n]));
        let core = self.core.summary(now).status();
        let eta_seconds = self
            .core
            .summary(now)
            .bytes_lacking()
            .checked_div(bytes)
            .filter(|_| core.transfer_count > 0);
        let mut status = lock(&self.status);
        *status = Status {
            listening: std::mem::take(&mut status.listening),

            bits_per_second: 8 * bytes,
            loss: lost as f64 / (lost + symbols).max(1) as f64,
            eta_seconds,
            counters,
            resumable_bytes: self.resumable_bytes,
            ..core
        };
    }
}
