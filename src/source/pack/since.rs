//! `--since`: working out, before an item is offered, how little of it need be sent.

use tokio_util::sync::CancellationToken;

use super::bundler::Bundle;
use crate::event::SendEvent;
use crate::proto::sender::{Delta, StoredIndex};
use crate::source::content::{ItemContent, ReadError};
use crate::source::delta::indexer::IndexFailure;
use crate::source::delta::{Basis, indexer};
use crate::source::list::Found;
use crate::source::outbox::Outbox;
use crate::source::scratch::Scratch;
use crate::wire::{FileName, Name, index};

/// A smaller file costs no more than its index would, with the margin that an index gets.
const MIN_FILE_BYTES: u64 = 32 << 10;

/// Whatever goes wrong here, the user is warned and the item is sent whole.
pub(crate) struct DeltaMaker {
    basis: Basis,
    scratch: Scratch,
    outbox: Outbox,
    stop: CancellationToken,
}

impl DeltaMaker {
    pub(crate) fn new(basis: Basis, outbox: Outbox, stop: CancellationToken) -> Self {
        Self { basis, scratch: Scratch::default(), outbox, stop }
    }

    /// Whether a small file, a link or a directory is the same in the old version.
    pub(super) fn is_unchanged(&self, found: &Found) -> bool {
        self.basis.has_same(found)
    }

    /// Returns the delta for a file that travels alone, unless all of it must be sent.
    pub(super) fn of_file(
        &mut self,
        name: &Name,
        content: &ItemContent,
        size: u64,
    ) -> Result<Option<Delta>, ReadError> {
        if size < MIN_FILE_BYTES {
            return Ok(None);
        }
        let index = match indexer::make_index(content, size, &self.stop) {
            Ok(index) => index,
            Err(IndexFailure::Unreadable) => {
                return Err(content
                    .invalidated()
                    .cloned()
                    .map_or(ReadError::Touched, ReadError::Invalid));
            }
            Err(failure) => return Ok(self.give_up(failure.warning(name))),
        };
        let comparison = match self.basis.compare(name, &index, &self.stop) {
            Ok(comparison) => comparison,
            Err(error) => {
                let why =
                    format!("{name} is sent whole, as its old version cannot be read: {error}");
                return Ok(self.give_up(why));
            }
        };
        let missing_bytes = comparison.missing_bytes();
        self.outbox.emit(SendEvent::Compared {
            file: FileName::file(name.clone()),
            size,
            differing: missing_bytes,
        });
        if missing_bytes == size {
            return Ok(None);
        }
        Ok(self.store(name, &index.to_bytes()).map(|index| Delta {
            index,
            missing: comparison.missing,
            assumed_bytes: comparison.assumed_bytes,
        }))
    }

    /// Returns the delta for a bundle whose members are all unchanged.
    pub(super) fn of_bundle(&mut self, bundle: &Bundle) -> Option<Delta> {
        let list = bundle.list().ok().filter(|bytes| bytes.len() <= index::MAX_LENGTH)?;
        let index = self.store(&bundle.name, &list)?;
        Some(Delta { index, missing: Vec::new(), assumed_bytes: bundle.size })
    }

    fn store(&mut self, name: &Name, index: &[u8]) -> Option<StoredIndex> {
        match indexer::store(index, &mut self.scratch) {
            Ok(stored) => Some(stored),
            Err(error) => self.give_up(IndexFailure::Scratch(error).warning(name)),
        }
    }

    fn give_up<T>(&self, warning: String) -> Option<T> {
        if !self.stop.is_cancelled() {
            self.outbox.warn(warning);
        }
        None
    }
}
