//! How far a file has come, over all the objects that carry its parts.
//!
//! The bytes of the complete blocks at the file's start are *final*. They never change again, which
//! is what lets them be hashed early.

mod block;
mod object;
mod sparse_set;

use std::collections::BTreeMap;

pub(crate) use block::{Kept, Order, Unwanted};
pub(crate) use object::{BlockNeed, Inconsistent, ObjectProgress, Room};

use super::layout::{BlockInFile, Layout, Record};
use crate::wire::PartIndex;

#[derive(Debug, Default)]
pub(crate) struct FileProgress {
    objects: BTreeMap<PartIndex, Box<ObjectProgress>>,
    /// These are the sums over the objects.
    bytes: usize,
    received: u64,
    /// The parts before this one are final.
    first_unfinished: PartIndex,
    final_end: u64,
}

/// An object would take the place of another, or of some of its bytes.
#[derive(Debug)]
pub(crate) struct Overlap;

impl FileProgress {
    /// The memory that this takes, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The file's bytes that the symbols so far are worth.
    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    pub(crate) fn object(&self, part: PartIndex) -> Option<&ObjectProgress> {
        self.objects.get(&part).map(|object| &**object)
    }

    pub(crate) fn layout(&self, part: PartIndex) -> Option<Layout> {
        self.objects.get(&part).map(|object| object.layout())
    }

    pub(crate) fn add_object(&mut self, layout: Layout) -> Result<(), Overlap> {
        let index = layout.part.index;
        let before = self.objects.range(..index).next_back().map(|(_, object)| object.layout());
        let after = self.objects.range(index..).next().map(|(_, object)| object.layout().part);
        if before.is_some_and(|before| before.end() > layout.part.offset)
            || after.is_some_and(|after| after.index == index || after.offset < layout.end())
        {
            return Err(Overlap);
        }
        let object = ObjectProgress::new(layout);
        self.bytes += object.bytes();
        self.objects.insert(index, Box::new(object));
        Ok(())
    }

    /// Changes one object, if the file has it, and keeps the sums right.
    pub(crate) fn update<R>(
        &mut self,
        part: PartIndex,
        change: impl FnOnce(&mut ObjectProgress) -> R,
    ) -> Option<R> {
        let object = self.objects.get_mut(&part)?;
        self.bytes -= object.bytes();
        self.received -= object.plain_received();
        let result = change(object);
        self.bytes += object.bytes();
        self.received += object.plain_received();
        Some(result)
    }

    pub(crate) fn parts(&self) -> Vec<PartIndex> {
        self.objects.keys().copied().collect()
    }

    /// The blocks that have symbols and are not complete.
    pub(crate) fn open_blocks(&self) -> Vec<BlockInFile> {
        let mut blocks = Vec::new();
        for (&part, object) in &self.objects {
            blocks.extend(object.open_blocks().map(|sbn| BlockInFile { part, sbn }));
        }
        blocks
    }

    /// Where the final bytes ended when that was last worked out.
    pub(crate) fn known_final_end(&self) -> u64 {
        self.final_end
    }

    /// Returns where the final bytes end now.
    pub(crate) fn final_end(&mut self) -> u64 {
        while let Some(object) = self.objects.get(&self.first_unfinished) {
            // A sender could leave a gap between two parts, and then nothing beyond it is final.
            if object.layout().part.offset > self.final_end {
                break;
            }
            self.final_end = object.final_end();
            if self.final_end < object.layout().end() {
                break;
            }
            self.first_unfinished.0 += 1;
        }
        self.final_end
    }

    /// Takes one record from the journal of an earlier attempt.
    pub(crate) fn restore(&mut self, record: Record) -> Result<(), Inconsistent> {
        let restored = match record {
            Record::Object(layout) => return self.add_object(layout).map_err(|_| Inconsistent),
            Record::Symbols(span) => self.update(span.block.part, |object| object.restore(span)),
            Record::Decoded(block) => self.update(block.part, |object| {
                object.unfinished_block(block.sbn)?;
                object.mark_complete(block.sbn);
                Ok(())
            }),
            Record::Expanded(part) => self.update(part.index, ObjectProgress::mark_expanded),
            Record::PartReset(part) => self.update(part, ObjectProgress::reset).map(Ok),
            Record::Reset(block) => self.update(block.part, |object| {
                object.unfinished_block(block.sbn)?;
                object.forget_symbols(block.sbn);
                Ok(())
            }),
        };
        restored.unwrap_or(Err(Inconsistent))
    }
}
