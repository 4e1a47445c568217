//! Making a file's index, and the thread that does so while the file is already being sent.
//!
//! An index costs another pass over its file, so none is made until it is known to be of use.

use std::io;
use std::sync::{Arc, mpsc};

use tokio_util::sync::CancellationToken;

use super::messages::{Change, IndexOutcome, ItemId, StoredIndex};
use super::outbox::Outbox;
use super::scratch::Scratch;
use crate::base::digest::Digest;
use crate::send::source::{ReadError, Source};
use crate::wire::Name;
use crate::wire::index::{ChunkSize, Chunker, Index, IndexError};

#[derive(Debug, thiserror::Error)]
pub(super) enum IndexFailure {
    /// The catalog finds out why, and tells the user.
    #[error("the file cannot be read")]
    Unreadable(ReadError),
    #[error("the run has ended")]
    Stopped,
    #[error(transparent)]
    Limit(#[from] IndexError),
    #[error("it cannot be written: {0}; set TMPDIR to a directory with room")]
    Scratch(#[from] io::Error),
}

impl IndexFailure {
    pub(super) fn warning(&self, name: &Name) -> String {
        format!("{name} is sent whole to every receiver, for want of an index: {self}")
    }
}

pub(super) fn make_index(
    source: &Source,
    size: u64,
    stop: &CancellationToken,
) -> Result<Index, IndexFailure> {
    let chunk_size = ChunkSize::for_file(size);
    let mut chunker = Chunker::new(chunk_size, size);
    let mut index = Index::new(chunk_size);
    while !chunker.is_done() {
        if stop.is_cancelled() {
            return Err(IndexFailure::Stopped);
        }
        let chunks = chunker.next_chunks(|offset, buffer| source.read(offset, buffer));
        for chunk in chunks.map_err(IndexFailure::Unreadable)? {
            index.push(chunk)?;
        }
    }
    Ok(index)
}

/// Keeps an index on disk, since those of a large tree would not fit in memory.
pub(super) fn store(index: &[u8], scratch: &mut Scratch) -> io::Result<StoredIndex> {
    let source = scratch.store(index)?;
    Ok(StoredIndex { source, length: index.len() as u64, sha256: Digest::of(index) })
}

/// The way to the indexing thread, which ends when this is dropped.
pub(in crate::send) struct Indexer {
    tasks: mpsc::Sender<IndexTask>,
}

#[derive(Clone)]
pub(in crate::send) struct IndexTask {
    pub(in crate::send) item: ItemId,
    pub(in crate::send) name: Name,
    pub(in crate::send) source: Arc<Source>,
    pub(in crate::send) size: u64,
}

impl Indexer {
    pub(super) fn start(outbox: Outbox, stop: CancellationToken) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel();
        crate::base::spawn("index", move || {
            let mut scratch = Scratch::default();
            for task in queue {
                let outcome = perform(&task, &mut scratch, &outbox, &stop);
                outbox.send(Change::Index { item: task.item, outcome });
            }
        })?;
        Ok(Self { tasks })
    }

    /// The answer is a [`Change::Index`].
    pub(in crate::send) fn request(&self, task: IndexTask) {
        let _ = self.tasks.send(task);
    }
}

fn perform(
    task: &IndexTask,
    scratch: &mut Scratch,
    outbox: &Outbox,
    stop: &CancellationToken,
) -> IndexOutcome {
    let index = make_index(&task.source, task.size, stop);
    match index.and_then(|index| Ok(store(&index.to_bytes(), scratch)?)) {
        Ok(stored) => IndexOutcome::Made(stored),
        Err(IndexFailure::Unreadable(_) | IndexFailure::Stopped) => IndexOutcome::NotNow,
        Err(failure) => {
            outbox.warn(failure.warning(&task.name));
            IndexOutcome::Impossible
        }
    }
}
