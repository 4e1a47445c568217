//! The thread that keeps the send queue of a run on sockets filled.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::packetizer::Output;
use super::session::Session;
use crate::base::lock;
use crate::base::time::Clock;
use crate::proto::sender::{Conclusion, SendQueue};

/// What the session's thread and the transmitter share.
pub(super) struct SharedQueue {
    pub(super) queue: Mutex<SendQueue>,
    /// The session sets this when it has to be woken as soon as the queue wants a batch.
    pub(super) is_awaiting_room: AtomicBool,
    /// The session wakes the transmitter with this.
    pub(super) has_news: Notify,
    /// The session cancels this once no host is waited for any more.
    pub(super) settled: CancellationToken,
}

/// Runs until it gets `SessionInput::End`.
pub(super) fn run(
    mut session: Session,
    shared: &SharedQueue,
    clock: Clock,
) -> (Session, Conclusion) {
    let mut wait = Duration::ZERO;
    loop {
        if let Some(input) = session.await_input(wait) {
            // A report can be measured only against packets that are known to have left.
            session.sender.handle_queue(clock.now(), &mut lock(&shared.queue));
            if let Some(cause) = session.handle_inputs(clock.now(), input) {
                let conclusion = session.conclude(clock.now(), cause, &mut lock(&shared.queue));
                return (session, conclusion);
            }
        }
        session.sender.handle_timeout(clock.now());
        if session.sender.is_finished() || session.failure.is_some() {
            shared.settled.cancel();
        }
        let until_batch = fill_queue(&mut session, shared, clock);
        let until_status = session.dispatch(clock.now().elapsed);
        wait = until_batch.min(until_status).min(session.sender.poll_timeout(clock.now()));
    }
}

/// Makes a batch if the queue wants one. Returns how long it is until there may be another.
fn fill_queue(session: &mut Session, shared: &SharedQueue, clock: Clock) -> Duration {
    let mut queue = lock(&shared.queue);
    session.sender.handle_queue(clock.now(), &mut queue);
    let wants_batch = queue.wants_batch();
    shared.is_awaiting_room.store(!wants_batch, Ordering::Relaxed);
    // The transmitter goes on while this thread reads and encodes.
    drop(queue);
    if !wants_batch {
        return Duration::MAX;
    }
    let output = session.packetizer.make_batch(&mut session.sender, clock.now());
    let has_news = !matches!(output, Output::Wait(_));
    let wait = output.enqueue(clock.now().elapsed, &mut lock(&shared.queue));
    if has_news {
        shared.has_news.notify_one();
    }
    wait
}
