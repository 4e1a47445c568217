//! `--compress`: making the parts of a file, each of which is a run of zstd frames.
//!
//! The parts are kept in a scratch file, since every round of the carousel visits every block.

mod frames;
mod part_rule;
mod worker;

use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::{Arc, Weak};

pub(super) use frames::{Compression, Frame};
use part_rule::PartRule;
pub(super) use worker::{FileCompressor, FileTask};

use super::content::{Invalid, ItemContent, ReadError};
use super::scratch::Scratch;
use crate::proto::sender::{Content, ItemObject, Profile, Unreadable};
use crate::wire::PartIndex;
use crate::wire::fdt::{MAX_PARTS, Part};

/// Gathers the frames of one file into parts.
pub(super) struct PartWriter {
    profile: Profile,
    rule: PartRule,
    /// The index and the offset of the part that is being gathered.
    next: Part,
    draft: Option<Draft>,
}

/// The frames of a part so far, which are the last thing in their scratch file.
struct Draft {
    file: Arc<File>,
    start: u64,
    length: u64,
    plain_length: u64,
}

/// A part that is ready to be offered.
pub(super) struct FinishedPart {
    pub(super) content: Arc<dyn Content>,
    pub(super) object: ItemObject,
}

impl PartWriter {
    pub(super) fn new(profile: Profile) -> Self {
        Self { profile, rule: PartRule::new(profile.part_size), next: Part::default(), draft: None }
    }

    /// Adds the file's next frame. Returns whether that has filled the part.
    pub(super) fn add(&mut self, frame: &Frame, scratch: &mut Scratch) -> Result<bool, ReadError> {
        if self.next.index.0 >= MAX_PARTS {
            return Err(ReadError::failed(format!(
                "it needs more than the {MAX_PARTS} parts that receivers take; raise --part-size, or leave out --compress"
            )));
        }
        self.write(frame, scratch).map_err(|error| {
            if let Some(Draft { file, start, .. }) = self.draft.take() {
                // The room that half a part takes may be enough for a smaller file.
                let _ = file.set_len(start);
            }
            ReadError::failed(format!("its compressed form cannot be written: {error}; set TMPDIR to a directory with room, or leave out --compress"))
        })
    }

    fn write(&mut self, frame: &Frame, scratch: &mut Scratch) -> io::Result<bool> {
        let draft = match &mut self.draft {
            Some(draft) => draft,
            None => {
                let file = scratch.file()?;
                let start = (&*file).stream_position()?;
                self.draft.insert(Draft { file, start, length: 0, plain_length: 0 })
            }
        };
        (&*draft.file).write_all(&frame.compressed)?;
        draft.length += frame.compressed.len() as u64;
        draft.plain_length += frame.plain.len() as u64;
        Ok(self.rule.is_full(draft.plain_length, draft.length))
    }

    /// Ends the part, if it has a frame. `plain` has the file's bytes from `plain_start` on.
    pub(super) fn finish(
        &mut self,
        plain: &Arc<ItemContent>,
        plain_start: u64,
    ) -> Option<FinishedPart> {
        let Draft { file, start, length, plain_length } = self.draft.take()?;
        self.rule.count(plain_length, length);
        let part = Part { plain_length: Some(plain_length as u32), ..self.next };
        self.next = Part {
            index: PartIndex(part.index.0 + 1),
            offset: part.offset + plain_length,
            plain_length: None,
        };

        let frames = ItemContent::scratch(file, start..start + length);
        let content = if length < plain_length {
            PartContent { bytes: frames, start: part.offset, plain: Arc::downgrade(plain) }
        } else {
            PartContent { bytes: plain.clone(), start: plain_start, plain: Weak::new() }
        };
        let oti = self.profile.oti(length.min(plain_length));
        Some(FinishedPart {
            content: Arc::new(content),
            object: ItemObject { part: Some(part), oti, md5: None },
        })
    }
}

/// A part's frames, or its plain bytes if those are no longer.
struct PartContent {
    bytes: Arc<ItemContent>,
    /// The offset in the file at which those start.
    start: u64,
    /// The file that the frames were made of, for as long as that is watched for changes.
    plain: Weak<ItemContent>,
}

impl Content for PartContent {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        let plain = self.plain.upgrade();
        if let Some(plain) = &plain {
            // Frames are not sent of a file that has changed.
            plain.read_at(0, &mut [])?;
        }
        self.bytes.read(offset - self.start, buffer).map_err(|error| {
            if let (Some(plain), ReadError::Invalid(_)) = (plain, &error) {
                plain.invalidate(Invalid::Failed("its scratch file cannot be read".into()));
            }
            error.into()
        })
    }

    fn give_up(&self, reason: String) {
        self.plain.upgrade().as_ref().unwrap_or(&self.bytes).give_up(reason);
    }
}
