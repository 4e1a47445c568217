//! Which senders have been heard, and when last. It outlasts their sessions, so that a diode's far
//! side can tell for how long the near side has been silent.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::event::{LastHeard, ReceiveEvent};
use crate::proto::receiver::limits::LISTED;
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::session::Session;

/// A sender is lost after this long, in which even an idle one sends three heartbeats.
const LOST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct SenderPresence {
    senders: BTreeMap<IpAddr, Sender>,
}

struct Sender {
    last_heard: Duration,
    /// Whether the user has been told that it is lost.
    is_lost: bool,
    /// Whether it has ended its last session in good order, and so is not missed.
    has_left: bool,
}

impl SenderPresence {
    /// Takes note of the sessions, and tells the user of each sender that is lost or back.
    pub(crate) fn update<'a>(
        &mut self,
        now: Duration,
        sessions: impl Iterator<Item = &'a Session>,
        out: &mut Outbox,
    ) {
        // Other FLUTE software has no heartbeat, and may be silent for any time.
        for session in sessions.filter(|session| session.is_accepted() && session.is_ours()) {
            let last_heard = session.last_heard();
            let sender = self.senders.entry(session.id().source).or_insert(Sender {
                last_heard,
                is_lost: false,
                has_left: false,
            });
            if last_heard >= sender.last_heard {
                sender.last_heard = last_heard;
                sender.has_left = session.is_closed();
            }
        }
        while self.senders.len() > LISTED
            && let Some((&oldest, _)) =
                self.senders.iter().min_by_key(|(_, sender)| sender.last_heard)
        {
            self.senders.remove(&oldest);
        }
        for (&address, sender) in &mut self.senders {
            let is_silent = now >= sender.last_heard + LOST;
            if is_silent && !sender.is_lost && !sender.has_left {
                sender.is_lost = true;
                out.tell(now, ReceiveEvent::Lost { sender: address });
            } else if !is_silent && sender.is_lost {
                sender.is_lost = false;
                out.tell(now, ReceiveEvent::Heard { sender: address, tsi: None });
            }
        }
    }

    pub(crate) fn status(&self, now: Duration) -> Vec<LastHeard> {
        let status = |(&address, sender): (&IpAddr, &Sender)| LastHeard {
            address,
            seconds: now.saturating_sub(sender.last_heard).as_secs(),
        };
        self.senders.iter().map(status).collect()
    }
}
