//! A file whose bytes are still coming: its digest so far, its parts, and what the user is told.

use crate::base::digest::{Algorithms, Digest, Hasher, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::event::SendEvent;
use crate::proto::sender::Change;
use crate::source::compress::Compression;
use crate::source::content::{Invalid, ReadError};
use crate::source::findings::Findings;
use crate::source::outbox::Outbox;
use crate::wire::fdt::{FileInfo, Origin, Part};
use crate::wire::{Name, PartIndex};

/// Why no more will be offered.
pub(super) enum Halt {
    Stopped,
    /// The reason is worded for the user.
    Failed(String),
}

impl From<ReadError> for Halt {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Invalid(Invalid::Failed(reason)) => Self::Failed(reason),
            _ => Self::Failed("its scratch file cannot be read".into()),
        }
    }
}

pub(super) struct GrowingFile {
    /// It has no size until the input has ended.
    pub(super) info: FileInfo,
    /// What messages call the input.
    pub(super) label: &'static str,
    pub(super) outbox: Outbox,
    pub(super) compression: Option<Compression>,
    hasher: Hasher,
    size: u64,
    next_part: Part,
}

impl GrowingFile {
    pub(super) fn new(
        name: Name,
        label: &'static str,
        expected_size: Option<u64>,
        compression: Option<Compression>,
        outbox: Outbox,
    ) -> Self {
        let origin = Some(Origin { tag: Tag(random()), offered: Wall::now() });
        let info = FileInfo {
            origin,
            expected_size,
            compression: compression.map(Compression::tag),
            ..FileInfo::new(name)
        };
        outbox.emit(SendEvent::Offered {
            file: info.file_name(),
            size: None,
            entries: 1,
            is_sequel: false,
        });
        Self {
            info,
            label,
            compression,
            outbox,
            hasher: Hasher::new(Algorithms::Sha256),
            size: 0,
            next_part: Part::default(),
        }
    }

    pub(super) fn append(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
    }

    pub(super) fn uncut_bytes(&self) -> u64 {
        self.size - self.next_part.offset
    }

    pub(super) fn part_count(&self) -> u32 {
        self.next_part.index.0
    }

    /// Cuts off the next part. An empty one has no packets, so a receiver would wait in vain for it
    /// if it had a number of its own.
    pub(super) fn cut(&mut self, length: u64) -> Part {
        let part = self.next_part;
        if length > 0 {
            self.next_part = Part {
                index: PartIndex(part.index.0.wrapping_add(1)),
                offset: part.offset + length,
                plain_length: None,
            };
        }
        part
    }

    /// Notes that the input has ended. Returns its size and its digest.
    pub(super) fn end(&mut self) -> (u64, Digest) {
        let sha256 = self.hasher.sha256();
        self.info.size = Some(self.size);
        self.info.sha256 = Some(sha256);
        if self.size == 0 {
            self.outbox.warn(format!(
                "{} was empty, so {} is sent as an empty file; check that the command before the pipe has not failed",
                self.label, self.info.name
            ));
        }
        self.outbox.emit(SendEvent::Hashed { file: self.info.file_name(), sha256: sha256.0 });
        (self.size, sha256)
    }

    /// Leaves the file out, and with it ends the run.
    pub(super) fn abandon(&self, reason: String) {
        let mut findings = Findings::default();
        findings.add_failure(&self.info.name, &reason);
        self.outbox.emit(SendEvent::Failed {
            name: self.info.name.to_string(),
            reason,
            is_repeat: false,
        });
        self.outbox.publish(&findings);
        self.outbox.send(Change::Abandon);
    }
}
