//! Visiting the roots, and everything below them.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::ops::ControlFlow;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use crate::source::Selection;
use crate::source::input::{Root, Roots};
use crate::sys::{FileTypeExt, MetadataExt};
use crate::wire::{Attributes, Mtime, Name, NameError, STATE_DIRECTORY};

/// A file, directory or link, or a block device that was named itself.
pub(crate) struct Found {
    pub(crate) path: PathBuf,
    pub(crate) name: Name,
    pub(crate) metadata: Metadata,
    /// The name of the directory that was given as a path, if it is that or lies in it.
    pub(crate) tree: Option<Name>,
    /// The nearest directory above it, among those that are sent, that a receiver has used.
    pub(crate) receiver_directory: Option<Arc<Path>>,
}

impl Found {
    /// Returns the mode and the time that receivers are to give it.
    pub(crate) fn attributes(&self) -> Attributes {
        Attributes::without_special_bits(
            self.metadata.mode(),
            Mtime::of(&self.metadata),
            self.metadata.is_dir(),
        )
    }

    /// Whether it is a link whose target is not in its tree or its hot folder, as far as the
    /// target's name tells.
    pub(crate) fn points_outside(&self) -> bool {
        let Some(target) =
            self.metadata.is_symlink().then(|| fs::read_link(&self.path).ok()).flatten()
        else {
            return false;
        };
        let top = self.tree.as_ref().map_or(0, |tree| tree.as_path().iter().count());
        let depth = self.name.parents().iter().count() - top;
        let step = |depth: usize, component| match component {
            Component::Normal(_) => Some(depth + 1),
            Component::CurDir => Some(depth),
            Component::ParentDir => depth.checked_sub(1),
            Component::RootDir | Component::Prefix(_) => None,
        };
        target.components().try_fold(depth, step).is_none()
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
    /// It is in a hot folder, and its name starts with a dot.
    Hidden(PathBuf),
    /// It would arrive under this name, unless its name is the trouble.
    Failed(PathBuf, Option<Name>, WalkError),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum WalkError {
    #[error("it cannot be read: {0}")]
    Metadata(io::Error),
    #[error("it cannot be listed: {0}")]
    Listing(io::Error),
    #[error("it is a link to a directory above it, which --copy-links would follow for ever")]
    Loop,
    #[error(transparent)]
    Name(NameError),
}

/// Visits everything that is selected, always in the same order, until `visit` breaks. A link that
/// was named itself is always followed.
pub(crate) fn walk(
    roots: &Roots,
    selection: &Selection,
    visit: &mut dyn FnMut(WalkItem) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let is_hot_folder = matches!(roots, Roots::Folder(_));
    let mut walker = Walker {
        visit,
        selection,
        is_hot_folder,
        tree: None,
        ancestors: Vec::new(),
        receiver_directory: None,
    };
    match roots {
        Roots::Paths(roots) => roots.iter().try_for_each(|root| walker.visit_root(root)),
        Roots::Folder(folder) => walker.visit_children(folder, None),
    }
}

struct Walker<'a> {
    visit: &'a mut dyn FnMut(WalkItem) -> ControlFlow<()>,
    selection: &'a Selection,
    is_hot_folder: bool,
    tree: Option<Name>,
    /// The device and the inode of each directory that the walk is in.
    ancestors: Vec<(u64, u64)>,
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
            Err(error) => return self.fail(path, Some(name), WalkError::Metadata(error)),
        };
        let kind = metadata.file_type();
        self.tree = kind.is_dir().then(|| name.clone());
        if self.is_excluded(&name, &metadata) {
            ControlFlow::Continue(())
        } else if kind.is_file() || kind.is_dir() || kind.is_block_device() {
            self.visit_found(path, name, metadata)
        } else {
            (self.visit)(WalkItem::Skipped(path))
        }
    }

    fn visit_child(&mut self, path: PathBuf, name: Result<Name, NameError>) -> ControlFlow<()> {
        let mut metadata = match path.symlink_metadata() {
            Ok(metadata) => metadata,
            // It has been removed since its directory was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return ControlFlow::Continue(());
            }
            Err(error) => return self.fail(path, name.ok(), WalkError::Metadata(error)),
        };
        let name = match name {
            Ok(name) => name,
            Err(error) => return self.fail(path, None, WalkError::Name(error)),
        };
        if metadata.is_symlink()
            && self.selection.follows_links
            && !self.is_excluded(&name, &metadata)
        {
            metadata = match path.metadata() {
                Ok(target) => target,
                Err(error) => return self.fail(path, Some(name), WalkError::Metadata(error)),
            };
        }
        let kind = metadata.file_type();
        if self.is_excluded(&name, &metadata) {
            ControlFlow::Continue(())
        } else if self.selection.follows_links
            && self.ancestors.contains(&(metadata.dev(), metadata.ino()))
        {
            self.fail(path, Some(name), WalkError::Loop)
        } else if kind.is_file() || kind.is_dir() || kind.is_symlink() {
            self.visit_found(path, name, metadata)
        } else {
            (self.visit)(WalkItem::Skipped(path))
        }
    }

    fn is_excluded(&self, name: &Name, metadata: &Metadata) -> bool {
        let top = self.tree.as_ref().map_or(Path::new(""), Name::as_path);
        self.selection.excludes.matches(name.as_path(), top, metadata.is_dir())
    }

    fn visit_found(&mut self, path: PathBuf, name: Name, metadata: Metadata) -> ControlFlow<()> {
        let receiver_directory = self.receiver_directory.clone();
        let found =
            Box::new(Found { path, name, metadata, tree: self.tree.clone(), receiver_directory });
        if !found.metadata.is_dir() {
            return (self.visit)(WalkItem::Found(found));
        }
        let path = found.path.clone();
        let name = found.name.clone();
        self.ancestors.push((found.metadata.dev(), found.metadata.ino()));
        (self.visit)(WalkItem::Found(found))?;
        self.visit_children(&path, Some(&name))?;
        self.ancestors.pop();
        ControlFlow::Continue(())
    }

    /// Visits what is in a directory. Only the hot folder has no name.
    fn visit_children(&mut self, path: &Path, name: Option<&Name>) -> ControlFlow<()> {
        let mut children = match list(path) {
            Ok(children) => children,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return self.fail(path.into(), name.cloned(), WalkError::Listing(error));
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
        // A sender's and a receiver's files on their way in or out have such names too.
        let is_ours = |child: &OsString| {
            self.is_hot_folder && child.as_encoded_bytes().starts_with(STATE_DIRECTORY.as_bytes())
        };
        children.retain(|child| child != STATE_DIRECTORY && !is_ours(child));
        children.sort_unstable();
        for child in children {
            // In a hot folder, programs write under a name with a dot until they are done.
            if self.is_hot_folder
                && !self.selection.takes_hidden
                && child.as_encoded_bytes().starts_with(b".")
            {
                (self.visit)(WalkItem::Hidden(path.join(child)))?;
                continue;
            }
            let child_name = match name {
                Some(name) => name.join(&child),
                None => Name::new(child.as_encoded_bytes()),
            };
            self.visit_child(path.join(child), child_name)?;
        }
        self.receiver_directory = outer_receiver_directory;
        ControlFlow::Continue(())
    }

    fn fail(&mut self, path: PathBuf, name: Option<Name>, error: WalkError) -> ControlFlow<()> {
        (self.visit)(WalkItem::Failed(path, name, error))
    }
}

fn list(directory: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(directory)?.map(|child| Ok(child?.file_name())).collect()
}
