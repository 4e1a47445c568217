//! A hot folder's record on the disk, as a [`LineLog`]. It is in the state directory, named after
//! the folder's path.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::base::digest::Tag;
use crate::base::fields::{read_string, write_string};
use crate::base::line_log::LineLog;
use crate::base::locked_file::LockedFile;
use crate::base::{Fields, text};
use crate::sys;
use crate::wire::record::Entry;

const FORMAT: LineLog = LineLog("rqcast-record 1");
const PREFIX: &str = "record-";

/// So many senders can have the same hot folder, each with a record of its own.
const MAX_SENDERS: u32 = 16;

/// A line's first byte says what kind it is.
const HEAD: u8 = 1;
const NUMBERED: u8 = 2;
const ENDED: u8 = 3;

pub(crate) enum Line {
    Head {
        id: Tag,
        folder: PathBuf,
    },
    /// `content` tells whether the file is still the same at the next start.
    Numbered {
        entry: Entry,
        content: Tag,
    },
    Ended(Entry),
}

impl Line {
    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self {
            Self::Head { id, folder } => {
                bytes.extend([HEAD].into_iter().chain(id.0));
                write_string(folder.as_os_str().as_encoded_bytes(), &mut bytes);
            }
            Self::Numbered { entry, content } => {
                bytes.extend([NUMBERED].into_iter().chain(content.0));
                entry.write(&mut bytes);
            }
            Self::Ended(entry) => {
                bytes.push(ENDED);
                entry.write(&mut bytes);
            }
        }
        bytes
    }

    fn parse(mut fields: Fields<'_>) -> Option<Self> {
        Some(match fields.u8()? {
            HEAD => Self::Head {
                id: Tag(fields.array()?),
                folder: sys::os_str(read_string(&mut fields)?).into(),
            },
            NUMBERED => {
                Self::Numbered { content: Tag(fields.array()?), entry: Entry::read(&mut fields)? }
            }
            ENDED => Self::Ended(Entry::read(&mut fields)?),
            _ => return None,
        })
    }
}

/// No other sender uses the file while this exists.
pub(super) struct RecordFile {
    file: LockedFile,
    path: PathBuf,
}

impl RecordFile {
    /// Opens or creates the folder's record, and hands over the lines that it has.
    pub(super) fn open(state: &Path, folder: &Path, visit: impl FnMut(Line)) -> io::Result<Self> {
        fs::create_dir_all(state).map_err(|error| text::io_error("create", state, error))?;
        let key = Tag::of(&[folder.as_os_str().as_encoded_bytes()]);
        for number in 1..=MAX_SENDERS {
            let path = state.join(format!("{PREFIX}{key}-{number}"));
            let failed = |error| text::io_error("use", &path, error);
            let file = sys::files::open_private_log(&path).map_err(failed)?;
            let Some(file) = LockedFile::try_lock(file).map_err(failed)? else { continue };
            read(file.file(), visit).map_err(failed)?;
            File::open(state).and_then(|directory| directory.sync_all()).map_err(failed)?;
            return Ok(Self { file, path });
        }
        Err(io::Error::other(format!("{MAX_SENDERS} other senders have the same hot folder")))
    }

    /// Returns when the lines are on the disk.
    pub(super) fn append(&self, lines: &[Line]) -> io::Result<()> {
        FORMAT
            .append(self.file.file(), lines.iter().map(Line::to_bytes))
            .and_then(|()| self.file.file().sync_data())
            .map_err(|error| text::io_error("write", &self.path, error))
    }
}

fn read(file: &File, mut visit: impl FnMut(Line)) -> io::Result<()> {
    FORMAT.read(file, |fields| Line::parse(fields).into_iter().for_each(&mut visit))
}

/// Hands over the lines of all records in a state directory, one record after the other.
pub(crate) fn read_all(state: &Path, mut visit: impl FnMut(Line)) -> io::Result<()> {
    let children = fs::read_dir(state).map_err(|error| text::io_error("read", state, error))?;
    let mut paths: Vec<PathBuf> = children
        .flatten()
        .filter(|child| child.file_name().to_string_lossy().starts_with(PREFIX))
        .map(|child| child.path())
        .collect();
    paths.sort();
    for path in paths {
        File::open(&path)
            .and_then(|file| read(&file, &mut visit))
            .map_err(|error| text::io_error("read", &path, error))?;
    }
    Ok(())
}

/// The state directory of a sender that has been given none.
pub(crate) fn default_state() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| Path::new(value).is_absolute());
    // systemd separates several directories with colons.
    let of_service =
        variable("STATE_DIRECTORY").and_then(|list| std::env::split_paths(&list).next());
    let of_user = || {
        let home =
            || Some(std::env::home_dir().filter(|home| home.is_absolute())?.join(".local/state"));
        Some(variable("XDG_STATE_HOME").map(PathBuf::from).or_else(home)?.join("rqcast"))
    };
    of_service.or_else(of_user)
}
