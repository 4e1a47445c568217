//! What the arguments name: the roots, and everything below them.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::text::Printable;
use crate::send::{Error, Options};
use crate::wire::{Name, NameError, STATE_DIRECTORY};

/// A file, directory or link, or a block device that was named itself.
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) name: Name,
    pub(super) metadata: Metadata,
    /// The nearest directory above it, among those that are sent, that a receiver has used.
    pub(super) receiver: Option<Arc<Path>>,
}

pub(super) enum Sighting {
    Found(Box<Found>),
    /// It is of a kind that is never sent.
    Skipped(PathBuf),
    /// A path that was named is not there. A hot folder has no name.
    Missing(PathBuf, Option<Name>),
    Failed(PathBuf, String),
}

pub(in crate::send) enum Roots {
    Paths(Vec<(PathBuf, Name)>),
    /// A hot folder, whose own name does not travel.
    Folder(PathBuf),
    Stdin(Name),
}

impl Roots {
    pub(in crate::send) fn new(options: &Options) -> Result<Self, Error> {
        if let Some(folder) = &options.watch {
            return Ok(Self::Folder(
                std::path::absolute(folder).map_err(|error| Error::Path(folder.clone(), error))?,
            ));
        }
        let (mut roots, mut owners) = (Vec::new(), HashMap::new());
        for path in &options.paths {
            // `.` and `..` go by the name of the directory that they stand for.
            let own = || {
                path.file_name()
                    .map(OsString::from)
                    .or_else(|| Some(path.canonicalize().ok()?.file_name()?.into()))
            };
            let name = options.name.clone().map(OsString::from).or_else(own).unwrap_or_default();
            let name = Name::new(name.as_bytes()).map_err(|error| {
                Error::Usage(format!(
                    "{} cannot be sent under that name: {error}; give another with --name",
                    Printable::path(path)
                ))
            })?;
            if options.reads_stdin() {
                return Ok(Self::Stdin(name));
            }
            if let Some(other) = owners.insert(name.clone(), path) {
                let (other, path) = (Printable::path(other), Printable::path(path));
                return Err(Error::Usage(format!(
                    "{other} and {path} would both arrive as {name}; send them one at a time, with --name"
                )));
            }
            roots.push((path.clone(), name));
        }
        Ok(Self::Paths(roots))
    }

    /// Catches a mistyped path before anything is sent.
    pub(in crate::send) fn check(&self) -> Result<(), Error> {
        let check = |path: &PathBuf| {
            let kind =
                fs::metadata(path).map_err(|error| Error::Path(path.clone(), error))?.file_type();
            match self {
                Self::Folder(_) if !kind.is_dir() => {
                    Err(Error::Path(path.clone(), io::ErrorKind::NotADirectory.into()))
                }
                _ if kind.is_dir() || kind.is_file() || kind.is_block_device() => Ok(()),
                _ => Err(Error::Path(
                    path.clone(),
                    io::Error::other("it is a stream; pipe it to `-` and give --name"),
                )),
            }
        };
        match self {
            Self::Paths(roots) => roots.iter().try_for_each(|root| check(&root.0)),
            Self::Folder(folder) => check(folder),
            Self::Stdin(_) => Ok(()),
        }
    }

    /// Where the file is that would be sent under this name.
    pub(super) fn path_of(&self, name: &Path) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(name)),
            Self::Paths(roots) => roots.iter().find_map(|(path, root)| {
                let below = name.strip_prefix(root.as_path()).ok()?;
                Some(path.components().chain(below.components()).collect())
            }),
            Self::Stdin(_) => None,
        }
    }

    /// Visits everything, always in the same order, until `visit` breaks. Only a link that was
    /// named itself is followed.
    pub(super) fn walk(
        &self,
        visit: &mut dyn FnMut(Sighting) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut walker =
            Walker { visit, skips_dots: matches!(self, Self::Folder(_)), receiver: None };
        match self {
            Self::Paths(roots) => roots
                .iter()
                .try_for_each(|(path, name)| walker.entry(path.clone(), Ok(name.clone()), true)),
            Self::Folder(folder) => walker.directory(folder, None),
            Self::Stdin(_) => ControlFlow::Continue(()),
        }
    }
}

struct Walker<'a> {
    visit: &'a mut dyn FnMut(Sighting) -> ControlFlow<()>,
    skips_dots: bool,
    receiver: Option<Arc<Path>>,
}

impl Walker<'_> {
    fn entry(
        &mut self,
        path: PathBuf,
        name: Result<Name, NameError>,
        is_root: bool,
    ) -> ControlFlow<()> {
        let (name, metadata) =
            match (name, if is_root { path.metadata() } else { path.symlink_metadata() }) {
                (Ok(name), Ok(metadata)) => (name, metadata),
                (_, Err(error)) if error.kind() == io::ErrorKind::NotFound && !is_root => {
                    return ControlFlow::Continue(());
                }
                (Ok(name), Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                    return (self.visit)(Sighting::Missing(path, Some(name)));
                }
                (_, Err(error)) => {
                    return (self.visit)(Sighting::Failed(
                        path,
                        format!("it cannot be read: {error}"),
                    ));
                }
                (Err(error), _) => return (self.visit)(Sighting::Failed(path, error.to_string())),
            };
        let kind = metadata.file_type();
        if !(kind.is_file()
            || kind.is_dir()
            || kind.is_symlink()
            || kind.is_block_device() && is_root)
        {
            return (self.visit)(Sighting::Skipped(path));
        }
        let below = kind.is_dir().then(|| (path.clone(), name.clone()));
        let found = Found { path, name, metadata, receiver: self.receiver.clone() };
        (self.visit)(Sighting::Found(Box::new(found)))?;
        below.map_or(ControlFlow::Continue(()), |(path, name)| self.directory(&path, Some(&name)))
    }

    fn directory(&mut self, path: &Path, name: Option<&Name>) -> ControlFlow<()> {
        let listing = fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut children: Vec<OsString> = match listing {
            Ok(children) => children,
            // A directory that was seen a moment ago is found gone by the next scan.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return match name {
                    Some(_) => ControlFlow::Continue(()),
                    None => (self.visit)(Sighting::Missing(path.into(), None)),
                };
            }
            Err(error) => {
                return (self.visit)(Sighting::Failed(
                    path.into(),
                    format!("it cannot be listed: {error}"),
                ));
            }
        };
        // A tree that was itself received has the receiver's state in it.
        let outer_receiver = self.receiver.clone();
        if children.iter().any(|child| child == STATE_DIRECTORY) {
            self.receiver = Some(path.into());
        }
        children.retain(|child| {
            child != STATE_DIRECTORY && !(self.skips_dots && child.as_bytes().starts_with(b"."))
        });
        children.sort_unstable();
        let flow = children.into_iter().try_for_each(|child| {
            let child_name =
                name.map_or_else(|| Name::new(child.as_bytes()), |name| name.join(&child));
            self.entry(path.join(child), child_name, false)
        });
        self.receiver = outer_receiver;
        flow
    }
}
