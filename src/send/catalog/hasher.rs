//! The thread that hashes large files while they are already being sent.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};

use super::{Change, ItemId, Nudge};
use crate::base::digest::Hasher;
use crate::send::source::Source;
use crate::send::{Event, Observer};
use crate::wire::Name;

const READ: u64 = 256 << 10;
/// Files take turns in slices of this size, so that a small one need not wait for a huge one.
const SLICE: u64 = 8 << 20;

pub(super) struct Task {
    pub(super) item: ItemId,
    pub(super) name: Name,
    pub(super) source: Arc<Source>,
    pub(super) size: u64,
}

/// Feeds a range of the source to the hasher. Nothing if the source is spoiled.
pub(super) fn hash(
    source: &Source,
    range: std::ops::Range<u64>,
    hasher: &mut Hasher,
) -> Option<()> {
    let mut buffer = vec![0; READ.min(range.end - range.start) as usize];
    for offset in range.clone().step_by(READ as usize) {
        let chunk = &mut buffer[..READ.min(range.end - offset) as usize];
        source.read(offset, chunk)?;
        hasher.update(chunk);
    }
    Some(())
}

/// The thread ends when the returned sender is dropped.
pub(super) fn start(
    changes: mpsc::Sender<Change>,
    nudges: mpsc::Sender<Nudge>,
    observer: Observer,
) -> io::Result<mpsc::Sender<Task>> {
    let (tasks, queue) = mpsc::channel::<Task>();
    crate::base::spawn("hash", move || {
        let mut turns = VecDeque::new();
        loop {
            let next =
                if turns.is_empty() { queue.recv().map_err(Into::into) } else { queue.try_recv() };
            match next {
                Ok(task) => turns.push_front((task, Hasher::new(false), 0)),
                Err(mpsc::TryRecvError::Disconnected) => return,
                Err(mpsc::TryRecvError::Empty) => {}
            }
            let Some((task, mut hasher, position)) = turns.pop_front() else { continue };
            let end = task.size.min(position + SLICE);
            if hash(&task.source, position..end, &mut hasher).is_none() {
                let _ = nudges.send(Nudge::Rescan);
            } else if end < task.size {
                turns.push_back((task, hasher, end));
            } else {
                let sha256 = hasher.sha256();
                observer(&Event::Hashed { name: task.name, sha256 });
                let _ = changes.send(Change::Digest { item: task.item, size: task.size, sha256 });
            }
        }
    })?;
    Ok(tasks)
}
