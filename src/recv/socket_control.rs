//! What the engine asks of the tasks that keep its sockets.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct SocketControl {
    has_left_groups: AtomicBool,
    /// This says that the groups are to be joined or left.
    pub(super) rescan: Notify,
    redial: Notify,
}

impl SocketControl {
    /// A socket that is being opened just now is new enough, so nothing is remembered for it.
    pub(super) fn redial(&self) {
        self.redial.notify_waiters();
    }

    pub(super) async fn await_redial(&self) {
        self.redial.notified().await;
    }

    pub(super) fn join_groups(&self, joins: bool) {
        self.has_left_groups.store(!joins, Ordering::Relaxed);
        self.rescan.notify_one();
    }

    pub(super) fn has_left_groups(&self) -> bool {
        self.has_left_groups.load(Ordering::Relaxed)
    }
}
