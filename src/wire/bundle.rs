//! Bundles: small files, directories and links in one gzipped tar archive.

use std::io::{self, BufRead, Read, Write};

use flate2::Compression;
use tar::{EntryType, Header};

use super::gzip::Gzip;
use super::{Attributes, Encoding, Mtime, Name, NameError};
use crate::base::text::excerpt;
use crate::base::time::Wall;

/// The most that a receiver takes: members, and bytes of tar.
pub(crate) const MAX_MEMBERS: usize = 16_384;
pub(crate) const MAX_UNPACKED: u64 = 48 << 20;

const OFFERED: &str = "rqcast offered ";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    pub(crate) attributes: Attributes,
    /// When this version was first offered, if that was in an earlier bundle.
    pub(crate) offered: Option<Wall>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Directory,
    Link(Vec<u8>),
}

/// The same members always give the same bytes, so a restarted sender adds to its earlier run.
pub(crate) struct Writer<W: Write>(tar::Builder<Gzip<W>>);

impl<W: Write> Writer<W> {
    /// In a `hurry` it packs about twice as fast, and less tightly.
    pub(crate) fn new(out: W, hurry: bool) -> Self {
        // Tar's headers and padding can double the size of small files, and any level removes them.
        Self(tar::Builder::new(Gzip::new(out, Compression::new(if hurry { 1 } else { 2 }))))
    }

    pub(crate) fn add(&mut self, member: &Member, content: &[u8]) -> io::Result<()> {
        let mtime = member.attributes.mtime;
        let records = [
            mtime.map(|mtime| ("mtime", mtime.to_string())),
            member.offered.map(|offered| ("comment", format!("{OFFERED}{}", offered.0))),
        ];
        let records = records.iter().flatten().map(|(key, value)| (*key, value.as_bytes()));
        self.0.append_pax_extensions(records)?;

        let (kind, target) = match &member.kind {
            Kind::File => (EntryType::Regular, &[][..]),
            Kind::Directory => (EntryType::Directory, &[][..]),
            Kind::Link(target) => (EntryType::Symlink, &target[..]),
        };
        let mut header = header(kind, content.len());
        header.set_mode(member.attributes.mode().unwrap_or(0o644));
        header.set_mtime(mtime.map_or(0, |mtime| mtime.seconds.max(0) as u64));
        header.as_old_mut().name = self.field(EntryType::GNULongName, member.name.as_bytes())?;
        header.as_old_mut().linkname = self.field(EntryType::GNULongLink, target)?;
        header.set_cksum();
        self.0.append(&header, io::empty())?;
        self.0.get_mut().write_content(content)?;
        self.0.get_mut().write_all(&[0; 512][..content.len().wrapping_neg() % 512])
    }

    /// A name field, byte for byte. What does not fit goes ahead in GNU's manner.
    fn field(&mut self, long: EntryType, value: &[u8]) -> io::Result<[u8; 100]> {
        let mut field = [0; 100];
        field.iter_mut().zip(value).for_each(|(to, from)| *to = *from);
        if value.len() >= field.len() {
            let mut header = header(long, value.len() + 1);
            header.as_old_mut().name[..13].copy_from_slice(b"././@LongLink");
            header.set_cksum();
            self.0.append(&header, value.chain(&[0][..]))?;
        }
        Ok(field)
    }

    pub(crate) fn finish(self) -> io::Result<W> {
        self.0.into_inner()?.finish()
    }
}

fn header(kind: EntryType, size: usize) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_size(size as u64);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header
}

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
    let mut archive = tar::Archive::new(Bounded(Encoding::Gzip.decode(input), MAX_UNPACKED));
    let mut name_bytes = 0;
    for (index, entry) in archive.entries().map_err(damaged)?.enumerate() {
        let mut entry = entry.map_err(damaged)?;
        name_bytes += entry.path_bytes().len();
        if index == MAX_MEMBERS || name_bytes > 16 << 20 {
            return Err(damaged(io::Error::other(format!(
                "over {MAX_MEMBERS} members, or 16 MiB of names"
            ))));
        }
        let member = member(&mut entry).map_err(damaged)?;
        visit(member, &mut entry)?;
    }
    // The digest is of the packed bytes, so only gzip's checksum vouches for the packing itself.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop).map_err(damaged)
}

fn member(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<Result<Member, Refusal>> {
    let seconds = entry.header().mtime().ok().and_then(|seconds| seconds.try_into().ok());
    let (mut mtime, mut offered) = (seconds.map(|seconds| Mtime { seconds, nanos: 0 }), None);
    for record in entry.pax_extensions()?.into_iter().flatten().flatten() {
        match (record.key(), record.value()) {
            (Ok("mtime"), Ok(value)) if value.len() < 40 => mtime = Mtime::parse(value),
            (Ok("comment"), Ok(value)) => {
                offered =
                    value.strip_prefix(OFFERED).and_then(|micros| micros.parse().ok()).map(Wall);
            }
            _ => {}
        }
    }
    let path = entry.path_bytes();
    let name = match Name::new(path.strip_suffix(b"/").unwrap_or(&path)) {
        Ok(name) => name,
        Err(error) => {
            let start = String::from_utf8_lossy(&path[..path.len().min(200)]);
            return Ok(Err(Refusal::Name(excerpt(&start), error)));
        }
    };
    let target =
        entry.link_name_bytes().filter(|target| target.len() < 4096 && !target.contains(&0));
    let kind = match (entry.header().entry_type(), target) {
        (EntryType::Regular, _) => Kind::File,
        (EntryType::Directory, _) => Kind::Directory,
        (EntryType::Symlink, Some(target)) => Kind::Link(target.into_owned()),
        _ => return Ok(Err(Refusal::Kind(name))),
    };
    let attributes = Attributes::new(entry.header().mode().ok(), mtime);
    Ok(Ok(Member { name, kind, attributes, offered }))
}

fn damaged(error: io::Error) -> io::Error {
    let reason = format!("the bundle cannot be unpacked: {}", excerpt(&error.to_string()));
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

/// Fails once more than so many bytes are read.
struct Bounded<R>(R, u64);

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
        let length = self.0.read(buffer).map_err(|error| invalid(error.to_string()))?;
        let left = self.1.checked_sub(length as u64);
        self.1 =
            left.ok_or_else(|| invalid(format!("it expands to over {} MiB", MAX_UNPACKED >> 20)))?;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(name: &[u8]) -> Member {
        let attributes = Attributes::new(Some(0o4751), Some(Mtime { seconds: -5, nanos: 7 }));
        Member { name: Name::new(name).unwrap(), kind: Kind::File, attributes, offered: None }
    }

    fn pack(members: impl IntoIterator<Item = Member>, content: &[u8]) -> Vec<u8> {
        let mut writer = Writer::new(Vec::new(), false);
        for member in members {
            writer.add(&member, if member.kind == Kind::File { content } else { b"" }).unwrap();
        }
        writer.finish().unwrap()
    }

    #[test]
    fn members_round_trip_byte_for_byte() {
        let members = vec![
            file(b"a\n\xff/b"),
            file(&[b'x'; 100]),
            Member { kind: Kind::Directory, offered: Some(Wall(5)), ..file(&[b'\n'; 255]) },
            Member { kind: Kind::Link(b".//../x/".to_vec()), ..file(b"short") },
            Member { kind: Kind::Link(b"/y/.".repeat(300)), ..file(b"long") },
        ];
        let mut found = Vec::new();
        read(&pack(members.clone(), b"content")[..], |member, content| {
            let (member, content) = (member.unwrap(), io::read_to_string(content)?);
            assert_eq!(content, if member.kind == Kind::File { "content" } else { "" });
            assert_eq!(member.attributes.mode(), Some(0o751));
            found.push(member);
            Ok(())
        })
        .unwrap();
        assert_eq!(found, members);
    }

    #[test]
    fn too_many_members_or_bytes_or_a_wrong_checksum_are_refused() {
        let many = pack(vec![file(b"a"); MAX_MEMBERS + 1], b"");
        let large = pack([file(b"a")], &vec![0; MAX_UNPACKED as usize]);
        let mut wrong = pack([file(b"a")], b"content");
        *wrong.iter_mut().nth_back(4).unwrap() ^= 1;
        for (bundle, reason) in [(many, "members"), (large, "expands"), (wrong, "checksum")] {
            let error = read(&bundle[..], |_, _| Ok(())).unwrap_err();
            assert!(
                error.kind() == io::ErrorKind::InvalidData && error.to_string().contains(reason)
            );
        }
    }
}
