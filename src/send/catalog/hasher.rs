//! The thread that hashes large files while they are already being sent, and in its spare time
//! hashes every file that travels alone again, for the [`audit`].

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::{Change, ItemId, Nudge, audit};
use crate::base::digest::{Digest, Hasher};
use crate::send::source::{Identity, ReadError, Source, Spoiled};
use crate::send::{Event, Observer};
use crate::wire::Title;

const READ: u64 = 256 << 10;
/// Files take turns in slices of this size, so that a small one need not wait for a huge one.
const SLICE: u64 = 8 << 20;
/// The pause before a file that could not be read for the moment is tried again.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Task {
    pub(super) source: Arc<Source>,
    pub(super) size: u64,
    pub(super) purpose: Purpose,
}

pub(super) enum Purpose {
    /// Receivers are waiting for the digest.
    Announce(ItemId, Title),
    /// The catalog is waiting for it, and finds it in the source.
    Check,
    /// The source has its digest, and is spoiled if it ever has another.
    Audit,
}

/// Feeds a range of the source to the hasher.
pub(super) fn hash(
    source: &Source,
    range: std::ops::Range<u64>,
    hasher: &mut Hasher,
) -> Result<(), ReadError> {
    let mut buffer = vec![0; READ.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(READ as usize) {
        let chunk = &mut buffer[..READ.min(range.end - offset) as usize];
        source.read(offset, chunk)?;
        hasher.update(chunk);
    }
    Ok(())
}

/// The thread ends when the returned sender is dropped.
pub(super) fn start(
    changes: mpsc::Sender<Change>,
    nudges: mpsc::Sender<Nudge>,
    observer: Observer,
) -> io::Result<mpsc::Sender<Task>> {
    let (tasks, queue) = mpsc::channel();
    let worker = Worker {
        urgent: VecDeque::new(),
        audits: VecDeque::new(),
        pruned_length: 0,
        rested: Instant::now(),
        changes,
        nudges,
        observer,
    };
    crate::base::spawn("hash", move || worker.run(&queue))?;
    Ok(tasks)
}

/// One pass over a file.
struct Pass {
    task: Task,
    /// What the file was when the pass began.
    identity: Option<Identity>,
    /// Boxed and made late, since there is a pass for every file on offer.
    hasher: Option<Box<Hasher>>,
    position: u64,
    not_before: Instant,
}

impl Pass {
    fn new(task: Task, delay: Duration) -> Self {
        Self { task, identity: None, hasher: None, position: 0, not_before: Instant::now() + delay }
    }

    /// Hashes one more slice, and returns the digest after the last.
    fn advance(&mut self) -> Result<Option<Digest>, ReadError> {
        let Task { source, size, .. } = &self.task;
        if self.position == 0 {
            self.identity = source.identity();
        }
        let end = (self.position + SLICE).min(*size);
        let mut hasher = self.hasher.take().unwrap_or_else(|| Box::new(Hasher::new(false)));
        let start = std::mem::take(&mut self.position);
        hash(source, start..end, &mut hasher)?;
        if source.identity() != self.identity {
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
    urgent: VecDeque<Pass>,
    /// These go one after the other.
    audits: VecDeque<Pass>,
    /// How many audits were left when those of withdrawn files were last removed.
    pruned_length: usize,
    /// When the audit may go on.
    rested: Instant,
    changes: mpsc::Sender<Change>,
    nudges: mpsc::Sender<Nudge>,
    observer: Observer,
}

impl Worker {
    fn run(mut self, queue: &mpsc::Receiver<Task>) {
        loop {
            let next_urgent = self.urgent.iter().map(|pass| pass.not_before).min();
            let next_audit = self.audits.front().map(|pass| pass.not_before.max(self.rested));
            let next = next_urgent.into_iter().chain(next_audit).min();
            let pause = next.map_or(Duration::MAX, |at| at.duration_since(Instant::now()));
            match queue.recv_timeout(pause) {
                Ok(task) if matches!(task.purpose, Purpose::Audit) => {
                    self.plan_audit(task);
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
            } else if next_audit.is_some_and(|at| at <= now) {
                self.audit();
            }
        }
    }

    fn work_on(&mut self, mut pass: Pass) {
        match pass.advance() {
            Ok(None) => self.urgent.push_back(pass),
            Ok(Some(sha256)) if pass.task.source.set_digest(pass.identity, sha256) => {
                self.finish(pass.task, sha256);
            }
            Err(ReadError::Spoiled(_)) => self.nudge(),
            Ok(Some(_)) | Err(ReadError::Leased | ReadError::Touched) => {
                self.urgent.push_back(Pass::new(pass.task, RETRY));
            }
        }
    }

    fn finish(&mut self, task: Task, sha256: Digest) {
        let Task { source, size, purpose } = task;
        let Purpose::Announce(item, title) = purpose else { return self.nudge() };
        (self.observer)(&Event::Hashed { title, sha256 });
        let _ = self.changes.send(Change::Digest { item, size, sha256 });
        self.plan_audit(Task { source, size, purpose: Purpose::Audit });
    }

    fn plan_audit(&mut self, task: Task) {
        self.audits.push_back(Pass::new(task, audit::INTERVAL));
        if self.audits.len() > 2 * self.pruned_length {
            self.audits.retain(|pass| pass.task.source.spoiled().is_none());
            self.pruned_length = self.audits.len();
        }
    }

    fn audit(&mut self) {
        let Some(mut pass) = self.audits.pop_front() else { return };
        if pass.task.source.spoiled().is_some() {
            return;
        }
        let start = Instant::now();
        let outcome = pass.advance();
        self.rested = Instant::now() + start.elapsed() * audit::REST_RATIO;
        match outcome {
            Ok(None) => self.audits.push_front(pass),
            Ok(digest) if digest != pass.task.source.digest() => {
                pass.task.source.spoil(Spoiled::Rewritten);
                self.nudge();
            }
            Err(ReadError::Spoiled(_)) => self.nudge(),
            Ok(_) | Err(ReadError::Leased | ReadError::Touched) => self.plan_audit(pass.task),
        }
    }

    fn nudge(&self) {
        let _ = self.nudges.send(Nudge::Rescan);
    }
}
