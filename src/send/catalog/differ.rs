//! `--since`: working out, before an item is offered, how little of it need be sent.

use tokio_util::sync::CancellationToken;

use super::bundler::Bundle;
use super::indexer::{self, IndexFailure};
use super::messages::{Difference, StoredIndex};
use super::old_versions::OldVersions;
use super::outbox::Outbox;
use super::scratch::Scratch;
use super::walk::Found;
use crate::send::Event;
use crate::send::source::{ReadError, Source};
use crate::wire::{Name, index};

/// A smaller file costs no more than its index would, with the margin that an index gets.
const MIN_FILE_BYTES: u64 = 32 << 10;

/// Whatever goes wrong here, the user is warned and the item is sent whole.
pub(super) struct Differ {
    old_versions: OldVersions,
    scratch: Scratch,
    outbox: Outbox,
    stop: CancellationToken,
}

impl Differ {
    pub(super) fn new(old_versions: OldVersions, outbox: Outbox, stop: CancellationToken) -> Self {
        Self { old_versions, scratch: Scratch::default(), outbox, stop }
    }

    /// Whether a small file, a link or a directory is the same in the old version.
    pub(super) fn is_unchanged(&self, found: &Found) -> bool {
        self.old_versions.has_same(found)
    }

    /// Returns the difference for a file that travels alone, unless all of it must be sent.
    pub(super) fn of_file(
        &mut self,
        name: &Name,
        source: &Source,
        size: u64,
    ) -> Result<Option<Difference>, ReadError> {
        if size < MIN_FILE_BYTES {
            return Ok(None);
        }
        let index = match indexer::make_index(source, size, &self.stop) {
            Ok(index) => index,
            Err(IndexFailure::Unreadable(error)) => return Err(error),
            Err(failure) => return Ok(self.give_up(failure.warning(name))),
        };
        let comparison = match self.old_versions.compare(name, &index, &self.stop) {
            Ok(comparison) => comparison,
            Err(error) => {
                let why =
                    format!("{name} is sent whole, as its old version cannot be read: {error}");
                return Ok(self.give_up(why));
            }
        };
        let lacking_bytes = comparison.lacking_bytes();
        self.outbox.emit(Event::Compared { name: name.clone(), size, differing: lacking_bytes });
        if lacking_bytes == size {
            return Ok(None);
        }
        Ok(self.store(name, &index.to_bytes()).map(|index| Difference {
            index,
            lacking: comparison.lacking,
            assumed_bytes: comparison.assumed_bytes,
        }))
    }

    /// Returns the difference for a bundle whose members are all unchanged.
    pub(super) fn of_bundle(&mut self, bundle: &Bundle) -> Option<Difference> {
        let manifest = bundle.manifest().ok().filter(|bytes| bytes.len() <= index::MAX_LENGTH)?;
        let index = self.store(&bundle.name, &manifest)?;
        Some(Difference { index, lacking: Vec::new(), assumed_bytes: bundle.size })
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
