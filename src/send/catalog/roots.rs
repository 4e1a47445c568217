//! What the arguments name: paths, a hot folder, or standard input.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, FileType};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{self, Path, PathBuf};

use super::memory_file::MemoryFile;
use crate::base::text::Printable;
use crate::send::{Error, Options};
use crate::wire::Name;

pub(in crate::send) enum Roots {
    Paths(Vec<Root>),
    /// A hot folder, whose own name does not travel.
    Folder(PathBuf),
    Stdin(Name),
    /// A file that is read from start to end, or without a path standard input.
    Stream {
        name: Name,
        path: Option<PathBuf>,
    },
}

/// A path that was given, and the name that it arrives under.
pub(in crate::send) struct Root {
    pub(super) path: PathBuf,
    pub(super) name: Name,
}

impl Roots {
    pub(in crate::send) fn new(options: &Options) -> Result<Self, Error> {
        if let Some(folder) = &options.watch {
            let absolute =
                path::absolute(folder).map_err(|error| Error::Path(folder.clone(), error))?;
            return Ok(Self::Folder(absolute));
        }
        let mut roots = Vec::new();
        let mut paths_by_name = HashMap::new();
        for path in &options.paths {
            let name = name_on_arrival(path, options)?;
            if options.stream {
                return Ok(Self::Stream {
                    name,
                    path: (!options.reads_stdin()).then(|| path.clone()),
                });
            }
            if options.reads_stdin() {
                return Ok(Self::Stdin(name));
            }
            if let Some(other) = paths_by_name.insert(name.clone(), path) {
                return Err(Error::Usage(format!(
                    "{} and {} would both arrive as {name}; send them one at a time, with --name",
                    Printable::path(other),
                    Printable::path(path),
                )));
            }
            roots.push(Root { path: path.clone(), name });
        }
        check_memory_names(&options.memory_files, &roots)?;
        Ok(Self::Paths(roots))
    }

    /// Catches a mistyped path before anything is sent.
    pub(in crate::send) fn check(&self) -> Result<(), Error> {
        match self {
            Self::Paths(roots) => {
                for Root { path, .. } in roots {
                    let kind = file_type(path)?;
                    if !(kind.is_dir() || kind.is_file() || kind.is_block_device()) {
                        let advice =
                            "it is a stream; give --stream, or pipe it to `-` and give --name";
                        return Err(Error::Path(path.clone(), io::Error::other(advice)));
                    }
                }
            }
            Self::Folder(folder) => {
                if !file_type(folder)?.is_dir() {
                    return Err(Error::Path(folder.clone(), io::ErrorKind::NotADirectory.into()));
                }
            }
            Self::Stream { path: Some(path), .. } if file_type(path)?.is_dir() => {
                let advice = "a stream is one file; pipe `tar` to `-` and give --name";
                return Err(Error::Path(path.clone(), io::Error::other(advice)));
            }
            Self::Stdin(_) | Self::Stream { .. } => {}
        }
        Ok(())
    }

    /// Returns where the file is that would be sent under this name.
    pub(super) fn path_of(&self, name: &Path) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(name)),
            Self::Paths(roots) => roots.iter().find_map(|root| {
                let below = name.strip_prefix(root.name.as_path()).ok()?;
                // Joining an empty path would add a slash, which a file's path must not end in.
                Some(root.path.components().chain(below.components()).collect())
            }),
            Self::Stdin(_) | Self::Stream { .. } => None,
        }
    }
}

/// No file in memory may have the name of another file, or lie below one or in a tree that is sent.
fn check_memory_names(files: &[MemoryFile], roots: &[Root]) -> Result<(), Error> {
    let mut taken: HashSet<&Path> = roots.iter().map(|root| root.name.as_path()).collect();
    let clash = |name: &Name| {
        Error::Usage(format!("{name} clashes with something else that is sent; give another name"))
    };
    for MemoryFile { name, .. } in files {
        if !taken.insert(name.as_path()) {
            return Err(clash(name));
        }
    }
    for MemoryFile { name, .. } in files {
        if name.as_path().ancestors().skip(1).any(|directory| taken.contains(directory)) {
            return Err(clash(name));
        }
    }
    Ok(())
}

fn name_on_arrival(path: &Path, options: &Options) -> Result<Name, Error> {
    let name = match &options.name {
        Some(name) => OsString::from(name),
        None => own_name(path).unwrap_or_default(),
    };
    Name::new(name.as_bytes()).map_err(|error| {
        Error::Usage(format!(
            "{} cannot be sent under that name: {error}; give another with --name",
            Printable::path(path)
        ))
    })
}

fn own_name(path: &Path) -> Option<OsString> {
    if let Some(name) = path.file_name() {
        return Some(name.into());
    }
    // `.` and `..` go by the name of the directory that they stand for.
    let directory = path.canonicalize().ok()?;
    directory.file_name().map(OsString::from)
}

fn file_type(path: &Path) -> Result<FileType, Error> {
    let metadata = fs::metadata(path).map_err(|error| Error::Path(path.into(), error))?;
    Ok(metadata.file_type())
}
