//! Putting verified segments in order, between the threads that deliver them and the one that writes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Condvar, Mutex};

use crate::auth::PublicKey;
use crate::base::digest::{Digest, Tag};
use crate::base::lock;
use crate::proto::receiver::{StreamOnOffer, StreamProgress};
use crate::wire::Name;
use crate::wire::fdt::Segment;

/// However short a segment is, it counts for this much memory.
const MIN_SEGMENT_CHARGE: u64 = 4096;

/// Where a receiver takes a stream up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    /// It takes all of it or a prefix.
    Beginning,
    /// It takes whatever it can get.
    Now,
}

#[derive(Debug, Clone)]
pub(crate) enum StreamEnd {
    Complete {
        name: Name,
        size: u64,
        sha256: Digest,
    },
    /// Something is missing, as this printable text says.
    Incomplete(String),
    Failed(String),
}

/// What the writer is to do next.
pub(crate) enum Next {
    Write(Vec<u8>),
    /// These bytes will never come, and later ones have.
    Skip(Range<u64>),
    /// The stream has ended, and its sender gives this name and digest for it.
    Finish(Name, Digest),
    /// The bytes from the position on will never come.
    GiveUp,
    /// The stream has come to this position, and the rest will never come. Another may follow it.
    BreakOff(u64),
}

pub(crate) struct Assembler {
    start: Start,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    stream: Option<(Tag, Name)>,
    /// The verified segments that have yet to be written, by their offset.
    ready: BTreeMap<u64, Vec<u8>>,
    ready_charge: u64,
    /// The stream's length and digest, once its last segment has come.
    last: Option<(u64, Digest)>,
    /// No segment before this offset can come any more.
    oldest: u64,
    progress: StreamProgress,
    /// The key that has signed the last segment that came.
    signer: Option<PublicKey>,
    end: Option<StreamEnd>,
}

/// The memory that a segment of this length counts for.
pub(crate) fn charge(length: u64) -> u64 {
    length.max(MIN_SEGMENT_CHARGE)
}

impl Assembler {
    pub(crate) fn new(start: Start) -> Self {
        Self { start, state: Mutex::default(), changed: Condvar::new() }
    }

    pub(crate) fn progress(&self) -> StreamProgress {
        lock(&self.state).progress
    }

    pub(crate) fn signer(&self) -> Option<PublicKey> {
        lock(&self.state).signer
    }

    pub(crate) fn end(&self) -> Option<StreamEnd> {
        lock(&self.state).end.clone()
    }

    /// Takes the stream if there is none, and learns what can still come of it.
    pub(crate) fn follow(&self, stream: StreamOnOffer) {
        let StreamOnOffer { tag, name, oldest } = stream;
        let mut state = lock(&self.state);
        if state.progress.broken_off != Some(tag)
            && state.stream.get_or_insert((tag, name)).0 == tag
        {
            state.oldest = oldest;
            self.changed.notify_all();
        }
    }

    /// The memory that the verified segments take while they wait.
    pub(crate) fn ready_charge(&self) -> u64 {
        lock(&self.state).ready_charge
    }

    pub(crate) fn add(&self, segment: Segment, bytes: Vec<u8>, signer: Option<PublicKey>) {
        let mut state = lock(&self.state);
        if state.stream.as_ref().is_none_or(|(tag, _)| *tag != segment.stream) {
            return;
        }
        state.signer = signer;
        if let Some(digest) = segment.stream_digest {
            state.last = Some((segment.offset, digest));
        } else if !bytes.is_empty() && !state.ready.contains_key(&segment.offset) {
            state.ready_charge += charge(bytes.len() as u64);
            state.ready.insert(segment.offset, bytes);
        }
        self.changed.notify_all();
    }

    /// Waits until there is something for the writer to do.
    pub(crate) fn next(&self) -> Next {
        let mut state = lock(&self.state);
        loop {
            if let Some(next) = state.take_next(self.start) {
                return next;
            }
            state = self.changed.wait(state).unwrap_or_else(|poisoned| poisoned.into_inner());
        }
    }

    pub(crate) fn count_written(&self, bytes: usize) {
        lock(&self.state).progress.position += bytes as u64;
    }

    pub(crate) fn finish(&self, end: StreamEnd) {
        let mut state = lock(&self.state);
        state.progress.is_complete = matches!(end, StreamEnd::Complete { .. });
        state.end = Some(end);
    }
}

impl State {
    fn take_next(&mut self, start: Start) -> Option<Next> {
        let position = self.progress.position;
        while let Some(first) = self.ready.first_entry().filter(|first| *first.key() <= position) {
            let (offset, bytes) = first.remove_entry();
            self.ready_charge -= charge(bytes.len() as u64);
            if offset == position {
                return Some(Next::Write(bytes));
            }
        }
        let (tag, name) = self.stream.as_ref()?;
        if let Some((_, digest)) = self.last.filter(|&(length, _)| length == position) {
            return Some(Next::Finish(name.clone(), digest));
        }
        let is_lost = self.oldest > position;
        let resumption = self.ready.keys().next().copied().filter(|_| start == Start::Now);
        match resumption {
            // A latecomer does not wait to see what becomes of the segments before its first.
            Some(offset) if self.oldest >= offset || position == 0 && self.oldest > 0 => {
                self.progress.position = offset;
                self.progress.has_gaps = true;
                Some(Next::Skip(position..offset))
            }
            None if is_lost && start == Start::Beginning => Some(Next::GiveUp),
            None if self.oldest == u64::MAX => {
                let progress = StreamProgress { broken_off: Some(*tag), ..Default::default() };
                *self = Self { progress, ..Self::default() };
                Some(Next::BreakOff(position))
            }
            _ => None,
        }
    }
}
