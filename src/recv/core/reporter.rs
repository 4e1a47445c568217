//! Telling senders that ask what we have.
//!
//! Nothing acknowledges a report, so the one that says "all" is repeated until it has almost
//! surely arrived, and every report waits a random time so that a thousand do not come at once.

use std::time::Duration;

use super::outlook::LIVE;
use super::{Action, Receiver};
use crate::wire::Report;

/// At 20% loss, all are lost once in 400,000 times.
const REPEATS: u32 = 8;
const LEAST_SPREAD: Duration = Duration::from_millis(100);
const MOST_SPREAD: Duration = Duration::from_secs(10);
/// The pause between reports that have nothing new to say, beyond the spread.
const ROUTINE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Reporter {
    due: Option<Duration>,
    /// The revision of which we have all.
    completed: Option<u64>,
    repeats: u32,
}

impl Receiver {
    /// Whether a sender that is still there has yet to hear often enough that we have everything.
    pub(crate) fn owes_reports(&self) -> bool {
        let asking = self.asking();
        asking.iter().map(|id| &self.sessions[id]).any(|session| {
            let (standing, Some(offer)) = (self.standing(session), &session.offer) else {
                return false;
            };
            let has_all = offer.whole && offer.len() > 0 && standing.in_place == offer.len();
            has_all
                && (session.reporter.completed != Some(offer.revision)
                    || session.reporter.repeats > 0)
        })
    }

    /// The sessions to report to. A sender on several groups or interfaces has a session for
    /// each, and is answered in the first.
    fn asking(&self) -> Vec<super::SessionId> {
        let asks = |session: &super::Session| {
            let is_live = !session.is_closed && self.now.elapsed < session.last_heard + LIVE;
            is_live
                && self.policy.identity.is_some()
                && session.offer.as_ref().is_some_and(|offer| offer.reports.is_some())
        };
        let mut asking: Vec<_> =
            self.sessions.iter().filter(|(_, session)| asks(session)).collect();
        asking.sort_unstable_by_key(|(id, session)| (id.tsi.0, session.serial));
        asking.dedup_by_key(|(id, _)| id.tsi);
        asking.into_iter().map(|(id, _)| *id).collect()
    }

    pub(super) fn send_reports(&mut self) {
        let now = self.now.elapsed;
        for id in self.asking() {
            let have = self.standing(&self.sessions[&id]).in_place;
            let (Some(session), Some((receiver, host))) =
                (self.sessions.get_mut(&id), &self.policy.identity)
            else {
                continue;
            };
            let (Some(offer), reporter) = (&session.offer, &mut session.reporter) else { continue };
            let spread = offer.reports.unwrap_or_default().clamp(LEAST_SPREAD, MOST_SPREAD);
            let mut jitter = || spread.mul_f64(self.rng.f64());
            let has_all = offer.whole && have > 0 && have == offer.len();
            if has_all && reporter.completed != Some(offer.revision) {
                *reporter =
                    Reporter { due: None, completed: Some(offer.revision), repeats: REPEATS };
            }
            let mut due = *reporter.due.get_or_insert_with(|| now + jitter());
            if due <= now {
                if self.report_limit.allows(now) {
                    let (have, total) = (have as u32, offer.len().try_into().unwrap_or(u32::MAX));
                    let (revision, receiver, host) = (offer.revision, *receiver, host.clone());
                    let report = Report { tsi: id.tsi, revision, receiver, have, total, host };
                    self.actions.push_back(Action::Report(session.address, report));
                    reporter.repeats = reporter.repeats.saturating_sub(1);
                }
                due = now
                    + if reporter.repeats > 0 {
                        spread / 4 + jitter()
                    } else {
                        ROUTINE + 4 * jitter()
                    };
                reporter.due = Some(due);
            }
            self.next_tick = self.next_tick.min(due);
        }
    }
}
