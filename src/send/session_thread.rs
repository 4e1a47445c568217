//! The thread that keeps the send queues of a run on sockets filled.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::packetizer::Output;
use super::session::Session;
use crate::base::lock;
use crate::base::time::Clock;
use crate::proto::sender::{Conclusion, SendQueues};

/// What the session's thread and the transmitter share.
pub(super) struct SharedQueues {
    pub(super) queues: Mutex<SendQueues>,
    /// The session wakes the transmitter with this.
    pub(super) has_news: Notify,
    /// The session cancels this once no host is waited for any more, or the run has failed.
    pub(super) settled: CancellationToken,
}

/// Runs until it gets `SessionInput::End`.
pub(super) fn run(
    mut session: Session,
    shared: &SharedQueues,
    clock: Clock,
) -> (Session, Conclusion) {
    let mut wait = Duration::ZERO;
    loop {
        if let Some(input) = session.await_input(wait) {
            // A report can be measured only against packets that are known to have left.
            session.sender.handle_queues(clock.now(), &mut lock(&shared.queues));
            if let Some(cause) = session.handle_inputs(clock.now(), input) {
                let conclusion = session.conclude(clock.now(), cause, &mut lock(&shared.queues));
                return (session, conclusion);
            }
        }
        session.sender.handle_timeout(clock.now());
        if session.sender.is_finished() || session.failure.is_some() {
            shared.settled.cancel();
        }
        let until_batch = fill_queues(&mut session, shared, clock);
        let until_status = session.dispatch(clock.now().elapsed);
        wait = until_batch.min(until_status).min(session.sender.poll_timeout(clock.now()));
    }
}

/// Makes a batch for each queue that wants one. Returns how long it is until there may be another.
fn fill_queues(session: &mut Session, shared: &SharedQueues, clock: Clock) -> Duration {
    let mut queues = lock(&shared.queues);
    session.sender.handle_queues(clock.now(), &mut queues);
    let channels = queues.poll_room();
    // The transmitter goes on while this thread reads and encodes.
    drop(queues);
    let mut wait = Duration::MAX;
    for channel in channels {
        let output = session.packetizer.make_batch(&mut session.sender, channel, clock.now());
        let has_news = !matches!(output, Output::Wait(_));
        wait = wait.min(output.enqueue(clock.now().elapsed, channel, &mut lock(&shared.queues)));
        if has_news {
            shared.has_news.notify_one();
        }
    }
    wait
}
