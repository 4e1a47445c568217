//! Visiting the roots, and everything below them.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::source::input::{Root, Roots};
use crate::sys::{FileTypeExt, MetadataExt};
use crate::wire::{Attributes, Mtime, Name, NameError, STATE_DIRECTORY};

const STICKY: u32 = 0o1000;
const GROUP_AND_OTHERS_MAY_WRITE: u32 = 0o022;

/// A file, directory or link, or a block device that was named itself.
pub(crate) struct Found {
    pub(crate) path: PathBuf,
    pub(crate) name: Name,
    pub(crate) metadata: Metadata,
    /// The nearest directory above it, among those that are sent, that a receiver has used.
    pub(crate) receiver_directory: Option<Arc<Path>>,
}

impl Found {
    /// Returns the mode and the time that receivers are to give it.
    pub(crate) fn attributes(&self) -> Attributes {
        let mut mode = self.metadata.mode();
        // The sticky bit does not travel, and without it anyone could delete the others' files.
        if self.metadata.is_dir() && mode & STICKY != 0 {
            mode &= !GROUP_AND_OTHERS_MAY_WRITE;
        }
        Attributes::new(Some(mode), Some(Mtime::of(&self.metadata)))
    }
}

/// What the walk has come across at one path.
pub(crate) enum WalkItem {
    Found(Box<Found>),
    /// It is of a kind that is never sent.
    Skipped(PathBuf),
    /// A path that was given, and would arrive under this name, is not there.
    Missing(PathBuf, Name),
    /// The hot folder is not there.
    MissingFolder(PathBuf),
    Failed(PathBuf, WalkError),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum WalkError {
    #[error("it cannot be read: {0}")]
    Metadata(io::Error),
    #[error("it cannot be listed: {0}")]
    Listing(io::Error),
    #[error(transparent)]
    Name(NameError),
}

/// Visits everything, always in the same order, until `visit` breaks. Only a link that was named
/// itself is followed.
pub(crate) fn walk(
    roots: &Roots,
    visit: &mut dyn FnMut(WalkItem) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let skips_dot_files = matches!(roots, Roots::Folder(_));
    let mut walker = Walker { visit, skips_dot_files, receiver_directory: None };
    match roots {
        Roots::Paths(roots) => roots.iter().try_for_each(|root| walker.visit_root(root)),
        Roots::Folder(folder) => walker.visit_children(folder, None),
    }
}

struct Walker<'a> {
    visit: &'a mut dyn FnMut(WalkItem) -> ControlFlow<()>,
    /// In a hot folder, programs write under a name with a dot until they are done.
    skips_dot_files: bool,
    receiver_directory: Option<Arc<Path>>,
}

impl Walker<'_> {
    fn visit_root(&mut self, root: &Root) -> ControlFlow<()> {
        let path = root.path.clone();
        let name = root.name.clone();
        let metadata = match path.metadata() {
            Ok(metadata) => metadata,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return (self.visit)(WalkItem::Missing(path, name));
            }
            Err(error) => return self.fail(path, WalkError::Metadata(error)),
        };
        let kind = metadata.file_type();
        if kind.is_file() || kind.is_dir() || kind.is_block_device() {
            self.visit_found(path, name, metadata)
        } else {
            (self.visit)(WalkItem::Skipped(path))
        }
    }

    fn visit_child(&mut self, path: PathBuf, name: Result<Name, NameError>) -> ControlFlow<()> {
        let metadata = match path.symlink_metadata() {
            Ok(metadata) => metadata,
            // It has been removed since its directory was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return ControlFlow::Continue(());
            }
            Err(error) => return self.fail(path, WalkError::Metadata(error)),
        };
        let name = match name {
            Ok(name) => name,
            Err(error) => return self.fail(path, WalkError::Name(error)),
        };
        let kind = metadata.file_type();
        if kind.is_file() || kind.is_dir() || kind.is_symlink() {
            self.visit_found(path, name, metadata)
        } else {
            (self.visit)(WalkItem::Skipped(path))
        }
    }

    fn visit_found(&mut self, path: PathBuf, name: Name, metadata: Metadata) -> ControlFlow<()> {
        let receiver_directory = self.receiver_directory.clone();
        let found = Box::new(Found { path, name, metadata, receiver_directory });
        if !found.metadata.is_dir() {
            return (self.visit)(WalkItem::Found(found));
        }
        let path = found.path.clone();
        let name = found.name.clone();
        (self.visit)(WalkItem::Found(found))?;
        self.visit_children(&path, Some(&name))
    }

    /// Visits what is in a directory. Only the hot folder has no name.
    fn visit_children(&mut self, path: &Path, name: Option<&Name>) -> ControlFlow<()> {
        let mut children = match list(path) {
            Ok(children) => children,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return self.fail(path.into(), WalkError::Listing(error));
            }
            Err(_) if name.is_none() => return (self.visit)(WalkItem::MissingFolder(path.into())),
            // The directory was there a moment ago, and the next scan will find it gone.
            Err(_) => return ControlFlow::Continue(()),
        };
        // A tree that was itself received has the receiver's state in it.
        let outer_receiver_directory = self.receiver_directory.clone();
        if children.iter().any(|child| child == STATE_DIRECTORY) {
            self.receiver_directory = Some(path.into());
        }
        children.retain(|child| {
            let is_hidden = self.skips_dot_files && child.as_encoded_bytes().starts_with(b".");
            child != STATE_DIRECTORY && !is_hidden
        });
        children.sort_unstable();
        for child in children {
            let child_name = match name {
                Some(name) => name.join(&child),
                None => Name::new(child.as_encoded_bytes()),
            };
            self.visit_child(path.join(child), child_name)?;
        }
        self.receiver_directory = outer_receiver_directory;
        ControlFlow::Continue(())
    }

    fn fail(&mut self, path: PathBuf, error: WalkError) -> ControlFlow<()> {
        (self.visit)(WalkItem::Failed(path, error))
    }
}

fn list(directory: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(directory)?.map(|child| Ok(child?.file_name())).collect()
}
