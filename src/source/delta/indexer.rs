//! Making a file's index, and the thread that does so while the file is already being sent.
//!
//! An index costs another pass over its file, so none is made until it is known to be of use.

use std::io;
use std::sync::mpsc;

use tokio_util::sync::CancellationToken;

use crate::base::digest::Digest;
use crate::proto::sender::{Change, Content, IndexOutcome, IndexTask, StoredIndex};
use crate::source::outbox::Outbox;
use crate::source::scratch::Scratch;
use crate::wire::Name;
use crate::wire::index::{ChunkSize, Chunker, Index, IndexError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum IndexFailure {
    /// The source finds out why, and tells the user.
    #[error("the file cannot be read")]
    Unreadable,
    #[error("the run has ended")]
    Stopped,
    #[error(transparent)]
    Limit(#[from] IndexError),
    #[error("it cannot be written: {0}; set TMPDIR to a directory with room")]
    Scratch(#[from] io::Error),
}

impl IndexFailure {
    pub(crate) fn warning(&self, name: &Name) -> String {
        format!("{name} is sent whole to every receiver, for want of an index: {self}")
    }
}

pub(crate) fn make_index(
    content: &dyn Content,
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
        let chunks = chunker.next_chunks(|offset, buffer| content.read_at(offset, buffer));
        for chunk in chunks.map_err(|_| IndexFailure::Unreadable)? {
            index.push(chunk)?;
        }
    }
    Ok(index)
}

/// Keeps an index on disk, since those of a large tree would not fit in memory.
pub(crate) fn store(index: &[u8], scratch: &mut Scratch) -> io::Result<StoredIndex> {
    let content = scratch.store(index)?;
    Ok(StoredIndex { content, length: index.len() as u64, sha256: Digest::of(index) })
}

/// The way to the indexing thread, which ends when this is dropped.
pub(crate) struct Indexer {
    tasks: mpsc::Sender<IndexTask>,
}

impl Indexer {
    pub(crate) fn start(outbox: Outbox, stop: CancellationToken) -> io::Result<Self> {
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
    pub(crate) fn request(&self, task: IndexTask) {
        let _ = self.tasks.send(task);
    }
}

fn perform(
    task: &IndexTask,
    scratch: &mut Scratch,
    outbox: &Outbox,
    stop: &CancellationToken,
) -> IndexOutcome {
    let index = make_index(&*task.content, task.size, stop);
    match index.and_then(|index| Ok(store(&index.to_bytes(), scratch)?)) {
        Ok(stored) => IndexOutcome::Made(stored),
        Err(IndexFailure::Unreadable | IndexFailure::Stopped) => IndexOutcome::NotNow,
        Err(failure) => {
            outbox.warn(failure.warning(&task.name));
            IndexOutcome::Impossible
        }
    }
}
