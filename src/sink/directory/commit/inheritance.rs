//! What a new file takes from the directory that it is created in.
//!
//! A download is made in the state directory, and a rename changes none of this. So a file is renamed
//! into a directory only if that would have given it the same, and is otherwise copied there.

use std::io;

use crate::base::mode::SETGID;
use crate::sink::out::directory::Directory;
use crate::sys;
use crate::sys::MetadataExt;

#[derive(PartialEq, Eq)]
pub(crate) struct Inheritance {
    /// The number of the file system.
    device: u64,
    group: u32,
    default_acl: Option<Vec<u8>>,
    selinux_label: Option<Vec<u8>>,
}

/// What it takes to move a file from one directory to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Move {
    Rename,
    /// A rename will do once the file has this group.
    ChangeGroup(u32),
    Copy,
}

impl Inheritance {
    pub(crate) fn of(directory: &Directory) -> io::Result<Self> {
        let file = directory.file();
        let metadata = file.metadata()?;
        let is_setgid = metadata.mode() & SETGID != 0;
        Ok(Self {
            device: metadata.dev(),
            group: if is_setgid { metadata.gid() } else { sys::process::effective_group() },
            default_acl: sys::files::extended_attribute(file, b"system.posix_acl_default"),
            selinux_label: sys::files::extended_attribute(file, b"security.selinux"),
        })
    }

    pub(crate) fn move_to(&self, other: Self) -> Move {
        let group = other.group;
        if *self != (Self { group: self.group, ..other }) {
            Move::Copy
        } else if group != self.group {
            Move::ChangeGroup(group)
        } else {
            Move::Rename
        }
    }
}
