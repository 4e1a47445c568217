//! The events that wait for the program, in bounded memory however seldom it asks for them.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, mpsc};

use tokio::sync::Notify;

use crate::base::lock;
use crate::event::{ReceiveEvent, RelayEvent, SendEvent};

/// Beyond this many, events are only counted. A program that reads them never comes near it, unless
/// a whole tree fails at once.
const MAX_WAITING: usize = 10_000;

/// A kind of event that can say how many others were dropped.
pub(super) trait Droppable {
    fn missed(count: u64) -> Self;
}

impl Droppable for SendEvent {
    fn missed(count: u64) -> Self {
        Self::Missed { count }
    }
}

impl Droppable for ReceiveEvent {
    fn missed(count: u64) -> Self {
        Self::Missed { count }
    }
}

impl Droppable for RelayEvent {
    fn missed(count: u64) -> Self {
        Self::Missed { count }
    }
}

pub(crate) enum Entry<E> {
    Event(E),
    /// Its producer is blocked until it hears that the event has been taken.
    Awaited(E, mpsc::Sender<()>),
    Missed(u64),
}

struct Shared<E> {
    /// There are none once the queue has been dropped.
    entries: Mutex<Option<VecDeque<Entry<E>>>>,
    has_news: Notify,
}

/// The program's end of the queue.
pub(super) struct Queue<E>(Arc<Shared<E>>);

/// The end that a run's threads have.
pub(super) struct Inlet<E>(Arc<Shared<E>>);

impl<E: Droppable> Queue<E> {
    pub(super) fn new() -> Self {
        let entries = Mutex::new(Some(VecDeque::new()));
        Self(Arc::new(Shared { entries, has_news: Notify::new() }))
    }

    pub(super) fn inlet(&self) -> Inlet<E> {
        Inlet(self.0.clone())
    }

    pub(super) fn take(&self) -> Option<E> {
        let entry = lock(&self.0.entries).as_mut()?.pop_front()?;
        Some(match entry {
            Entry::Event(event) => event,
            Entry::Awaited(event, taken) => {
                let _ = taken.send(());
                event
            }
            Entry::Missed(count) => E::missed(count),
        })
    }

    /// Returns when something may have been added since [`Self::take`] last found nothing.
    pub(super) async fn await_news(&self) {
        self.0.has_news.notified().await;
    }
}

impl<E> Drop for Queue<E> {
    fn drop(&mut self) {
        // This releases a producer that waits, and tells it that its event was not taken.
        *lock(&self.0.entries) = None;
    }
}

impl<E> Inlet<E> {
    /// Never blocks.
    pub(super) fn offer(&self, event: E) {
        let mut entries = lock(&self.0.entries);
        let Some(entries) = entries.as_mut() else { return };
        if entries.len() < MAX_WAITING {
            entries.push_back(Entry::Event(event));
        } else if let Some(Entry::Missed(count)) = entries.back_mut() {
            *count += 1;
        } else {
            entries.push_back(Entry::Missed(1));
        }
        self.0.has_news.notify_one();
    }

    /// Blocks until the program has taken the event, and breaks if it never will.
    pub(super) fn hand_over(&self, event: E) -> ControlFlow<()> {
        let (taken, is_taken) = mpsc::channel();
        match lock(&self.0.entries).as_mut() {
            Some(entries) => entries.push_back(Entry::Awaited(event, taken)),
            None => return ControlFlow::Break(()),
        }
        self.0.has_news.notify_one();
        if is_taken.recv().is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A negative number counts the missed events.
    impl Droppable for i64 {
        fn missed(count: u64) -> Self {
            -(count as i64)
        }
    }

    #[test]
    fn events_beyond_the_limit_are_counted_in_their_place() {
        let queue = Queue::new();
        let inlet = queue.inlet();
        let limit = MAX_WAITING as i64;
        for event in 0..limit + 5 {
            inlet.offer(event);
        }
        assert_eq!([queue.take(), queue.take()], [Some(0), Some(1)]);
        inlet.offer(7);
        let rest: Vec<i64> = std::iter::from_fn(|| queue.take()).collect();
        assert_eq!(rest, (2..limit).chain([-5, 7]).collect::<Vec<_>>());
    }
}
