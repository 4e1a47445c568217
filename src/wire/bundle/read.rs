//! Unpacking a bundle from any sender, within limits.

use std::io::{self, BufRead, Read};

use tar::EntryType;

use super::member::{Kind, Member, OFFERED_PREFIX};
use crate::base::text::excerpt;
use crate::base::time::Wall;
use crate::wire::{Attributes, Encoding, Mtime, Name, NameError};

/// A receiver keeps a record of each member in memory, and so takes only this many.
pub(crate) const MAX_MEMBERS: usize = 16_384;
/// It keeps their names too, and takes only this many bytes of them.
const MAX_NAME_BYTES: usize = 16 << 20;
/// It takes only this many bytes of tar, so that a small bundle cannot fill its disk.
pub(crate) const MAX_UNPACKED: u64 = 48 << 20;

/// Linux takes no link whose target is this long.
const TARGET_LENGTH_LIMIT: usize = 4096;
/// No real time has this many characters.
const MTIME_LENGTH_LIMIT: usize = 40;
/// A message shows less than this of a refused name, so no more is converted to text.
const SHOWN_NAME_BYTES: usize = 200;

/// A member that is left out, while the others are taken.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}: {1}")]
    Name(String, NameError),
    #[error("{0}: it is neither a file, a directory nor a symbolic link")]
    Kind(Name),
}

/// Hands each member and its content to `visit`. A bundle that is damaged or over a limit is an
/// error of the kind `InvalidData`.
pub(crate) fn read(
    input: impl BufRead,
    mut visit: impl FnMut(Result<Member, Refusal>, &mut dyn Read) -> io::Result<()>,
) -> io::Result<()> {
    let tar = Bounded { input: Encoding::Gzip.decode(input), remaining: MAX_UNPACKED };
    let mut archive = tar::Archive::new(tar);
    let mut name_bytes = 0;
    for (index, entry) in archive.entries().map_err(damaged)?.enumerate() {
        let mut entry = entry.map_err(damaged)?;
        name_bytes += entry.path_bytes().len();
        if index == MAX_MEMBERS || name_bytes > MAX_NAME_BYTES {
            let reason =
                format!("over {MAX_MEMBERS} members, or {} MiB of names", MAX_NAME_BYTES >> 20);
            return Err(damaged(io::Error::other(reason)));
        }
        let times = Times::read(&mut entry).map_err(damaged)?;
        visit(read_member(&entry, times), &mut entry)?;
    }
    // The digest is of the packed bytes, so only gzip's checksum vouches for the packing itself.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(damaged)?;
    Ok(())
}

/// The times in a member's header and pax records.
struct Times {
    mtime: Option<Mtime>,
    offered: Option<Wall>,
}

impl Times {
    fn read(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<Self> {
        let seconds = entry.header().mtime().ok().and_then(|seconds| seconds.try_into().ok());
        let mtime = seconds.map(|seconds| Mtime { seconds, nanos: 0 });
        let mut times = Self { mtime, offered: None };
        let Some(records) = entry.pax_extensions()? else { return Ok(times) };
        for record in records.filter_map(Result::ok) {
            match (record.key(), record.value()) {
                (Ok("mtime"), Ok(value)) if value.len() < MTIME_LENGTH_LIMIT => {
                    times.mtime = Mtime::parse(value);
                }
                (Ok("comment"), Ok(value)) => times.offered = parse_offered(value),
                _ => {}
            }
        }
        Ok(times)
    }
}

fn parse_offered(comment: &str) -> Option<Wall> {
    let micros = comment.strip_prefix(OFFERED_PREFIX)?.parse().ok()?;
    Some(Wall(micros))
}

fn read_member(entry: &tar::Entry<'_, impl Read>, times: Times) -> Result<Member, Refusal> {
    let name = read_name(&entry.path_bytes())?;
    let kind = match (entry.header().entry_type(), entry.link_name_bytes()) {
        (EntryType::Regular, _) => Kind::File,
        (EntryType::Directory, _) => Kind::Directory,
        (EntryType::Symlink, Some(target)) if is_link_target(&target) => {
            Kind::Link(target.into_owned())
        }
        _ => return Err(Refusal::Kind(name)),
    };
    let attributes = Attributes::new(entry.header().mode().ok(), times.mtime);
    Ok(Member { name, kind, attributes, offered: times.offered })
}

pub(crate) fn is_link_target(target: &[u8]) -> bool {
    target.len() < TARGET_LENGTH_LIMIT && !target.contains(&0)
}

fn read_name(path: &[u8]) -> Result<Name, Refusal> {
    // Other writers end a directory's name with a slash.
    Name::new(path.strip_suffix(b"/").unwrap_or(path)).map_err(|error| {
        let start = String::from_utf8_lossy(&path[..path.len().min(SHOWN_NAME_BYTES)]);
        Refusal::Name(excerpt(&start), error)
    })
}

fn damaged(error: io::Error) -> io::Error {
    invalid_data(format!("the bundle cannot be unpacked: {}", excerpt(&error.to_string())))
}

fn invalid_data(reason: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

/// A reader that fails once its input has gone beyond a limit.
struct Bounded<R> {
    input: R,
    remaining: u64,
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer).map_err(|error| invalid_data(error.to_string()))?;
        if length as u64 > self.remaining {
            return Err(invalid_data(format!("it expands to over {} MiB", MAX_UNPACKED >> 20)));
        }
        self.remaining -= length as u64;
        Ok(length)
    }
}
