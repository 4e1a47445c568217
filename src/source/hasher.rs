//! The thread that hashes large files while they are already being sent, and in its spare time
//! hashes every file that travels alone again, for the [`super::recheck`].

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::content::{FileIdentity, Invalid, ItemContent, ReadError};
use super::outbox::{Outbox, Wakeup};
use super::recheck;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::event::SendEvent;
use crate::proto::sender::{Change, Hashed, ItemId};
use crate::wire::FileName;

/// Files take turns in slices of this size, so that a small one need not wait for a huge one.
const SLICE: u64 = 8 << 20;
/// A file that cannot be read for the moment is tried again after this long.
const RETRY: Duration = Duration::from_millis(100);

/// An index is worth making for its zeros once they are one byte in so many of the file.
const BYTES_PER_ZERO: u64 = 50;

/// Why a file is hashed.
pub(crate) enum Purpose {
    /// Receivers are waiting for the digest.
    Announce { item: ItemId, file_name: FileName },
    /// A scan is waiting for the digest, and finds it in the content.
    Check,
    /// The content has its digest, and is invalidated if it ever has another.
    Recheck,
}

/// The way to the hashing thread, which ends when the last clone of this is dropped.
#[derive(Clone)]
pub(crate) struct BackgroundHasher {
    tasks: mpsc::Sender<Task>,
}

impl BackgroundHasher {
    pub(crate) fn start(outbox: Outbox, waker: mpsc::Sender<Wakeup>) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel();
        let worker = Worker {
            urgent: VecDeque::new(),
            rechecks: VecDeque::new(),
            pruned_length: 0,
            rested: Instant::now(),
            outbox,
            waker,
        };
        crate::base::spawn("hash", move || worker.run(&queue))?;
        Ok(Self { tasks })
    }

    /// Has content of this size hashed. To call that off, invalidate the content.
    pub(crate) fn hash(&self, content: Arc<ItemContent>, size: u64, purpose: Purpose) {
        let _ = self.tasks.send(Task { content, size, purpose });
    }
}

struct Task {
    content: Arc<ItemContent>,
    size: u64,
    purpose: Purpose,
}

/// One pass over a file.
struct Pass {
    task: Task,
    /// What the file was when the pass began.
    identity: Option<FileIdentity>,
    /// It is boxed and made late, since there is a pass for every file on offer.
    hasher: Option<Box<Hasher>>,
    position: u64,
    zero_bytes: u64,
    not_before: Instant,
}

impl Pass {
    fn new(task: Task, delay: Duration) -> Self {
        let not_before = Instant::now() + delay;
        Self { task, identity: None, hasher: None, position: 0, zero_bytes: 0, not_before }
    }

    fn has_many_zeros(&self) -> bool {
        self.zero_bytes > self.task.size / BYTES_PER_ZERO
    }

    /// Hashes one more slice, and returns the digest after the last.
    fn advance(&mut self) -> Result<Option<Digest>, ReadError> {
        let Task { content, size, .. } = &self.task;
        if self.position == 0 {
            self.identity = content.identity();
        }
        let end = (self.position + SLICE).min(*size);
        // The hasher and the position are taken, so that after an error the pass starts afresh.
        let mut hasher =
            self.hasher.take().unwrap_or_else(|| Box::new(Hasher::new(Algorithms::Sha256)));
        let start = std::mem::take(&mut self.position);
        self.zero_bytes += content.hash(start..end, &mut hasher)?;
        if content.identity() != self.identity {
            return Err(ReadError::Touched);
        }
        if end == *size {
            return Ok(Some(hasher.sha256()));
        }
        self.position = end;
        self.hasher = Some(hasher);
        Ok(None)
    }
}

struct Worker {
    /// The passes that someone waits for. They take turns, a slice at a time.
    urgent: VecDeque<Pass>,
    /// These go one after the other, while nothing is urgent.
    rechecks: VecDeque<Pass>,
    /// How many rechecks were left when those of withdrawn files were last removed.
    pruned_length: usize,
    /// When the recheck may go on.
    rested: Instant,
    outbox: Outbox,
    waker: mpsc::Sender<Wakeup>,
}

impl Worker {
    fn run(mut self, queue: &mpsc::Receiver<Task>) {
        loop {
            let next_urgent = self.urgent.iter().map(|pass| pass.not_before).min();
            let next_recheck = self.rechecks.front().map(|pass| pass.not_before.max(self.rested));
            let next = next_urgent.into_iter().chain(next_recheck).min();
            let pause = next.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
            match queue.recv_timeout(pause) {
                Ok(task) if matches!(task.purpose, Purpose::Recheck) => {
                    self.plan_recheck(task);
                    continue;
                }
                Ok(task) => self.urgent.push_front(Pass::new(task, Duration::ZERO)),
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                Err(mpsc::RecvTimeoutError::Timeout) => {}
            }
            let now = Instant::now();
            let ready = self.urgent.iter().position(|pass| pass.not_before <= now);
            if let Some(pass) = ready.and_then(|index| self.urgent.remove(index)) {
                self.work_on(pass);
            } else if next_recheck.is_some_and(|at| at <= now) {
                self.recheck();
            }
        }
    }

    fn work_on(&mut self, mut pass: Pass) {
        let had_many_zeros = pass.has_many_zeros();
        let outcome = pass.advance();
        if let Purpose::Announce { item, .. } = pass.task.purpose
            && pass.has_many_zeros()
            && !had_many_zeros
        {
            self.outbox.send(Change::HasZeros(item));
        }
        match outcome {
            Ok(None) => self.urgent.push_back(pass),
            Ok(Some(sha256)) => {
                let is_current = pass.task.content.set_digest(pass.identity, sha256);
                if is_current {
                    self.finish(pass.task, Hashed { sha256, zero_bytes: pass.zero_bytes });
                } else {
                    self.retry(pass.task);
                }
            }
            Err(ReadError::Invalid(_)) => self.ask_for_scan(),
            Err(ReadError::Leased | ReadError::Touched) => self.retry(pass.task),
        }
    }

    fn retry(&mut self, task: Task) {
        self.urgent.push_back(Pass::new(task, RETRY));
    }

    fn finish(&mut self, task: Task, hashed: Hashed) {
        let Task { content, size, purpose } = task;
        if let Purpose::Announce { item, file_name } = purpose {
            self.outbox.emit(SendEvent::Hashed { file: file_name, sha256: hashed.sha256.0 });
            self.outbox.send(Change::Digest { item, size, hashed });
            self.plan_recheck(Task { content, size, purpose: Purpose::Recheck });
            if self.urgent.is_empty() {
                // The manifest may have been waiting for this.
                self.ask_for_scan();
            }
        } else {
            self.ask_for_scan();
        }
    }

    fn plan_recheck(&mut self, task: Task) {
        self.rechecks.push_back(Pass::new(task, recheck::INTERVAL));
        // Pruning only when the queue has doubled keeps its cost for each file constant.
        if self.rechecks.len() > 2 * self.pruned_length {
            self.rechecks.retain(|pass| pass.task.content.invalidated().is_none());
            self.pruned_length = self.rechecks.len();
        }
    }

    fn recheck(&mut self) {
        let Some(mut pass) = self.rechecks.pop_front() else { return };
        if pass.task.content.invalidated().is_some() {
            return;
        }
        let start = Instant::now();
        let outcome = pass.advance();
        self.rested = Instant::now() + start.elapsed() * recheck::REST_RATIO;
        match outcome {
            Ok(None) => self.rechecks.push_front(pass),
            Ok(digest) if digest != pass.task.content.digest() => {
                pass.task.content.invalidate(Invalid::Rewritten);
                self.ask_for_scan();
            }
            Err(ReadError::Invalid(_)) => self.ask_for_scan(),
            Ok(_) | Err(ReadError::Leased | ReadError::Touched) => self.plan_recheck(pass.task),
        }
    }

    fn ask_for_scan(&self) {
        let _ = self.waker.send(Wakeup::Rescan);
    }
}
