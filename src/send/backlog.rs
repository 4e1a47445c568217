//! The batches that some link has yet to carry, or may have to carry again.
//!
//! A link that dies takes packets without complaint until the next check finds it dead. So batches
//! stay in the [`Backlog`] after they are sent, and each link has a [`Cursor`] that can go back to
//! where the link last was known to work.

use std::collections::VecDeque;
use std::time::Duration;

use crate::net::{Batch, Burst};

/// The most that is kept for links that are down, or in case one is: 5 s at the default rate.
const MAX_BYTES: usize = 32 << 20;

/// A batch on its way from the producer to the links.
pub(super) struct Queued {
    pub(super) batch: Batch,
    /// Whether the producer had nothing to send before it.
    pub(super) was_idle: bool,
    /// Whether source symbols were still waiting when it was made.
    pub(super) has_unsent_symbols: bool,
    /// The edition of the offer that has all been sent once when this has left, if any. Editions
    /// are counted up each time that there is something new to send.
    pub(super) completes: Option<u64>,
}

/// A place in the sequence of all bursts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    batch: u64,
    burst: usize,
}

impl Position {
    /// How many batches lie wholly before it.
    pub(super) fn batches(self) -> u64 {
        self.batch
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    batches: VecDeque<Queued>,
    /// The number of the oldest batch that is still here.
    first: u64,
    bytes: usize,
}

impl Backlog {
    pub(super) fn push(&mut self, queued: Queued) {
        self.bytes += queued.batch.capacity();
        self.batches.push_back(queued);
    }

    pub(super) fn start(&self) -> Position {
        Position { batch: self.first, burst: 0 }
    }

    pub(super) fn end(&self) -> Position {
        Position { batch: self.first + self.batches.len() as u64, burst: 0 }
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub(super) fn burst(&self, position: Position) -> Option<Burst<'_>> {
        self.get(position)?.batch.burst(position.burst)
    }

    /// Whether the oldest batch lies wholly before this position.
    pub(super) fn has_batch_before(&self, position: Position) -> bool {
        !self.batches.is_empty() && self.first < position.batch
    }

    pub(super) fn pop(&mut self) -> Option<Queued> {
        let oldest = self.batches.pop_front()?;
        self.first += 1;
        self.bytes -= oldest.batch.capacity();
        Some(oldest)
    }

    fn get(&self, position: Position) -> Option<&Queued> {
        let index = position.batch.checked_sub(self.first)?;
        self.batches.get(index as usize)
    }
}

/// How far a link had come at some moment.
#[derive(Debug, Clone, Copy, Default)]
struct Progress {
    /// The next burst to send.
    position: Position,
    /// What [`Queued::completes`] said of the last batch before that.
    completed: Option<u64>,
}

/// Where a link stood when a check found it working.
struct Checkpoint {
    time: Duration,
    progress: Progress,
}

/// One link's way through the backlog.
pub(super) struct Cursor {
    /// How long a link may be dead and still pass its checks.
    margin: Duration,
    sent: Progress,
    /// As far as this, checks have found the link working.
    checked: Progress,
    /// As far as this, they did so at least `margin` later too. Nothing before it is sent again.
    settled: Progress,
    /// The checks since then, oldest first.
    checkpoints: VecDeque<Checkpoint>,
}

impl Cursor {
    pub(super) fn new(margin: Duration) -> Self {
        let start = Progress::default();
        Self { margin, sent: start, checked: start, settled: start, checkpoints: VecDeque::new() }
    }

    pub(super) fn position(&self) -> Position {
        self.sent.position
    }

    pub(super) fn checked(&self) -> Position {
        self.checked.position
    }

    pub(super) fn settled(&self) -> Position {
        self.settled.position
    }

    /// The edition of the offer that the link is known to have carried once.
    pub(super) fn completed(&self) -> Option<u64> {
        self.checked.completed
    }

    /// The socket has taken the burst at the cursor.
    pub(super) fn advance(&mut self, backlog: &Backlog) {
        let position = &mut self.sent.position;
        let Some(queued) = backlog.get(*position) else { return };
        position.burst += 1;
        if queued.batch.burst(position.burst).is_none() {
            *position = Position { batch: position.batch + 1, burst: 0 };
            self.sent.completed = queued.completes;
        }
    }

    /// A check has found the link working.
    pub(super) fn confirm(&mut self, now: Duration) {
        self.checked = self.sent;
        self.checkpoints.push_back(Checkpoint { time: now, progress: self.sent });
        while let Some(old) = self.checkpoints.pop_front_if(|one| one.time + self.margin <= now) {
            self.settled = old.progress;
        }
    }

    /// A check has found the link dead, so what it was given lately is owed again.
    pub(super) fn rewind(&mut self) {
        self.checkpoints.clear();
        self.sent = self.settled;
        self.checked = self.settled;
    }

    /// Moves past what the backlog has dropped. Returns whether the link was still owed any of it.
    pub(super) fn skip_to(&mut self, start: Position) -> bool {
        let was_owed = self.checked.position < start;
        self.checkpoints.retain(|checkpoint| checkpoint.progress.position >= start);
        for progress in [&mut self.sent, &mut self.checked, &mut self.settled] {
            progress.position = progress.position.max(start);
        }
        was_owed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Batches of one packet each, whose only byte is its number. The last completes edition 1.
    fn backlog(batches: u8) -> Backlog {
        let mut backlog = Backlog::default();
        for number in 0..batches {
            let mut batch = Batch::new(1, 1);
            batch.push(|bytes| bytes.push(number));
            let completes = (number + 1 == batches).then_some(1);
            backlog.push(Queued { batch, was_idle: false, has_unsent_symbols: false, completes });
        }
        backlog
    }

    fn next_packet(backlog: &Backlog, cursor: &Cursor) -> Option<u8> {
        Some(backlog.burst(cursor.position())?.packets().next()?[0])
    }

    #[test]
    fn a_dead_link_is_owed_what_it_took_within_the_margin_before_its_last_good_check() {
        let backlog = backlog(10);
        let mut cursor = Cursor::new(Duration::from_secs(3));
        for second in 1..=10 {
            cursor.advance(&backlog);
            cursor.confirm(Duration::from_secs(second));
        }
        assert_eq!(cursor.completed(), Some(1));
        cursor.rewind();
        assert_eq!(next_packet(&backlog, &cursor), Some(7));
        assert_eq!(cursor.completed(), None);
    }

    #[test]
    fn only_a_batch_that_no_check_has_confirmed_is_missed_when_it_is_dropped() {
        let mut backlog = backlog(3);
        let mut cursor = Cursor::new(Duration::from_secs(3));
        cursor.advance(&backlog);
        cursor.confirm(Duration::ZERO);
        cursor.advance(&backlog);
        for is_missed in [false, true] {
            backlog.pop();
            assert_eq!(cursor.skip_to(backlog.start()), is_missed);
        }
        cursor.rewind();
        assert_eq!(next_packet(&backlog, &cursor), Some(2));
    }
}
