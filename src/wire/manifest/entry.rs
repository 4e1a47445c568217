//! One file, directory or link in a manifest.
//!
//! ```text
//! name, mode (4), user (4), group (4), extended attributes, hard-link group (4),
//! first offered (8), seconds (8) and nanoseconds (4) of its time, kind (1), and
//!   for a file       carrier (4), size (8), SHA-256 (32)
//!   for a directory  whether it is a mount point (1)
//!   for a link       target
//! ```

use super::Xattrs;
use crate::base::Fields;
use crate::base::digest::Digest;
use crate::base::fields::{read_string, write_string};
use crate::base::mode::MODE_BITS;
use crate::base::time::Wall;
use crate::wire::bundle::{self, Member, Summary};
use crate::wire::{Attributes, Mtime, Name};

const FILE: u8 = 1;
const DIRECTORY: u8 = 2;
const LINK: u8 = 3;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(crate) kind: EntryKind,
    /// This has the special bits too.
    pub(crate) mode: u32,
    pub(crate) mtime: Mtime,
    pub(crate) owner: Owner,
    pub(crate) xattrs: Xattrs,
    /// The entries with the same number here are names of one inode, unless it is 0.
    pub(crate) link_group: u32,
    /// When the sender began to offer this version.
    pub(crate) offered: Wall,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum EntryKind {
    File {
        /// This indexes the manifest's carriers.
        carrier: usize,
        content: Summary,
    },
    Directory {
        is_mount_point: bool,
    },
    /// A symbolic link to this target.
    Link(Vec<u8>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) user: u32,
    pub(crate) group: u32,
}

impl Entry {
    pub(crate) fn is_directory(&self) -> bool {
        matches!(self.kind, EntryKind::Directory { .. })
    }

    /// Only a file has content.
    pub(crate) fn content(&self) -> Option<Summary> {
        match self.kind {
            EntryKind::File { content, .. } => Some(content),
            EntryKind::Directory { .. } | EntryKind::Link(_) => None,
        }
    }

    /// What a receiver gives it if it preserves nothing more.
    pub(crate) fn attributes(&self) -> Attributes {
        Attributes::without_special_bits(self.mode, self.mtime, self.is_directory())
    }

    /// The entry as a bundle would have it.
    pub(crate) fn as_member(&self) -> Member {
        let kind = match &self.kind {
            EntryKind::File { .. } => bundle::Kind::File,
            EntryKind::Directory { .. } => bundle::Kind::Directory,
            EntryKind::Link(target) => bundle::Kind::Link(target.clone()),
        };
        Member {
            name: self.name.clone(),
            kind,
            attributes: self.attributes(),
            offered: Some(self.offered),
        }
    }

    /// Whether it may come right after `before`. It may if it is in that directory, or if it is a
    /// later sibling of `before` or of a directory above that.
    pub(super) fn may_follow(&self, before: &Self) -> bool {
        let Ok(rest) = before.name.as_path().strip_prefix(self.name.parents()) else {
            return false;
        };
        rest.iter().next().map_or(before.is_directory(), |sibling| sibling < self.name.leaf())
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        write_string(self.name.as_bytes(), out);
        out.extend(
            [self.mode, self.owner.user, self.owner.group].map(u32::to_be_bytes).as_flattened(),
        );
        write_string(self.xattrs.as_bytes(), out);
        out.extend(self.link_group.to_be_bytes());
        out.extend(self.offered.0.to_be_bytes());
        out.extend(self.mtime.seconds.to_be_bytes());
        out.extend(self.mtime.nanos.to_be_bytes());
        match &self.kind {
            EntryKind::File { carrier, content } => {
                out.push(FILE);
                out.extend((*carrier as u32).to_be_bytes());
                out.extend(content.to_bytes());
            }
            EntryKind::Directory { is_mount_point } => {
                out.extend([DIRECTORY, u8::from(*is_mount_point)])
            }
            EntryKind::Link(target) => {
                out.push(LINK);
                write_string(target, out);
            }
        }
    }

    /// The manifest has so many `carriers`.
    pub(super) fn read(fields: &mut Fields<'_>, carriers: usize) -> Option<Self> {
        // To `chown`, the largest number means that nothing is to change.
        let read_id = |fields: &mut Fields<'_>| fields.u32().filter(|&id| id != u32::MAX);
        Some(Self {
            name: Name::new(read_string(fields)?).ok()?,
            mode: fields.u32().filter(|&mode| mode <= MODE_BITS)?,
            owner: Owner { user: read_id(fields)?, group: read_id(fields)? },
            xattrs: Xattrs::parse(read_string(fields)?)?,
            link_group: fields.u32()?,
            offered: Wall(fields.u64()?),
            mtime: Mtime::new(fields.u64()?.cast_signed(), fields.u32()?)?,
            kind: match fields.u8()? {
                FILE => EntryKind::File {
                    carrier: Some(fields.u32()? as usize).filter(|&index| index < carriers)?,
                    content: Summary { size: fields.u64()?, sha256: Digest(fields.array()?) },
                },
                DIRECTORY => EntryKind::Directory { is_mount_point: fields.u8()? != 0 },
                LINK => EntryKind::Link(
                    read_string(fields).filter(|target| bundle::is_link_target(target))?.into(),
                ),
                _ => return None,
            },
        })
    }
}
