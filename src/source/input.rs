//! What a sender is given to send.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::FileType;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs, io};

use bytes::Bytes;

use crate::base::error::{Error, ErrorKind};
use crate::base::handover::Handover;
use crate::base::text::Printable;
use crate::sys::FileTypeExt;
use crate::wire::Name;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Input {
    Paths {
        roots: Vec<Root>,
        memory_files: Vec<MemoryFile>,
        since: Option<PathBuf>,
    },
    /// The folder's own name does not travel.
    HotFolder {
        path: PathBuf,
        settle: Option<Duration>,
        disposal: Option<Disposal>,
        /// Its record is kept in this directory.
        state: Option<PathBuf>,
    },
    /// It is read once from start to end, as a stream or into a scratch file.
    Reader {
        name: Name,
        reader: Reader,
    },
}

/// A path that was given, and the name that it arrives under.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Root {
    pub(crate) path: PathBuf,
    pub(crate) name: Name,
}

/// A file that exists only as bytes, which a program has handed to the sender.
#[derive(Clone, PartialEq)]
pub(crate) struct MemoryFile {
    pub(crate) name: Name,
    pub(crate) content: Bytes,
}

/// What becomes of a hot folder's file once it is sent.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Disposal {
    Delete,
    /// It goes to this directory, the *archive*.
    Move(PathBuf),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Reader {
    /// It is opened late, since opening a FIFO waits for its writer.
    Path(PathBuf),
    Given {
        reader: Handover<Box<dyn Read + Send>>,
        /// What messages call it.
        label: &'static str,
        expected_size: Option<u64>,
    },
}

/// What a scan walks through.
pub(crate) enum Roots {
    Paths(Vec<Root>),
    Folder(PathBuf),
}

/// The content may be large, or secret.
impl fmt::Debug for MemoryFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} bytes)", self.name, self.content.len())
    }
}

impl Input {
    /// Fails if two of the paths and files would get the same name.
    pub(crate) fn of_paths(
        roots: Vec<Root>,
        memory_files: Vec<MemoryFile>,
        since: Option<PathBuf>,
    ) -> Result<Self, Error> {
        let mut paths_by_name = HashMap::new();
        for Root { path, name } in &roots {
            if let Some(other) = paths_by_name.insert(name, path) {
                let message = format!(
                    "{} and {} would both arrive as {name}; send them one at a time, with --name",
                    Printable::path(other),
                    Printable::path(path),
                );
                return Err(Error::in_setting("paths", message));
            }
        }
        check_memory_names(&memory_files, &roots)?;
        Ok(Self::Paths { roots, memory_files, since })
    }

    /// Catches a mistyped path before anything is sent.
    pub(crate) fn check_paths(&self) -> Result<(), Error> {
        match self {
            Self::Paths { roots, .. } => {
                for Root { path, .. } in roots {
                    let kind = file_type(path)?;
                    if !(kind.is_dir() || kind.is_file() || kind.is_block_device()) {
                        let advice =
                            "it is a stream; give --stream, or pipe it to `-` and give --name";
                        return Err(cannot_send(path, &io::Error::other(advice)));
                    }
                }
            }
            Self::HotFolder { path, .. } if !file_type(path)?.is_dir() => {
                return Err(cannot_send(path, &io::ErrorKind::NotADirectory.into()));
            }
            Self::Reader { reader: Reader::Path(path), .. } if file_type(path)?.is_dir() => {
                let advice = "a stream is one file; pipe `tar` to `-` and give --name";
                return Err(cannot_send(path, &io::Error::other(advice)));
            }
            Self::HotFolder { .. } | Self::Reader { .. } => {}
        }
        Ok(())
    }
}

impl Root {
    /// Without a `name`, the path arrives under its own last component.
    pub(crate) fn new(path: PathBuf, name: Option<&Path>) -> Result<Self, Error> {
        let wanted = name.map(OsString::from).or_else(|| own_name(&path)).unwrap_or_default();
        match Name::new(wanted.as_encoded_bytes()) {
            Ok(name) => Ok(Self { path, name }),
            Err(error) => Err(Error::in_setting(
                if name.is_some() { "name" } else { "paths" },
                format!(
                    "{} cannot be sent under that name: {error}; give another with --name",
                    Printable::path(&path)
                ),
            )),
        }
    }
}

impl Roots {
    /// Returns where the file is that would be sent under this name.
    pub(super) fn path_of(&self, name: &Path) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(name)),
            Self::Paths(roots) => roots.iter().find_map(|root| {
                let below = name.strip_prefix(root.name.as_path()).ok()?;
                // Joining an empty path would add a slash, which a file's path must not end in.
                Some(root.path.components().chain(below.components()).collect())
            }),
        }
    }
}

pub(crate) fn cannot_send(path: &Path, cause: &io::Error) -> Error {
    Error::io(ErrorKind::File, format_args!("cannot send {}", Printable::path(path)), cause)
}

/// No file in memory may have the name of another file, or lie below one or in a tree that is sent.
fn check_memory_names(files: &[MemoryFile], roots: &[Root]) -> Result<(), Error> {
    let mut taken: HashSet<&Path> = roots.iter().map(|root| root.name.as_path()).collect();
    let clash = |name: &Name| {
        Error::in_setting(
            "bytes",
            format!("{name} clashes with something else that is sent; give another name"),
        )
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

fn own_name(path: &Path) -> Option<OsString> {
    if let Some(name) = path.file_name() {
        return Some(name.into());
    }
    // `.` and `..` go by the name of the directory that they stand for.
    let directory = path.canonicalize().ok()?;
    directory.file_name().map(OsString::from)
}

fn file_type(path: &Path) -> Result<FileType, Error> {
    let metadata = fs::metadata(path).map_err(|error| cannot_send(path, &error))?;
    Ok(metadata.file_type())
}
