//! What the FDT says of one object, and of the file that it belongs to.

use super::clock_step::ClockStep;
use super::coding::Coding;
use super::index_offer::IndexOffer;
use crate::base::digest::{Digest, Md5, Tag};
use crate::base::time::Wall;
use crate::wire::report::Reason;
use crate::wire::{Attributes, Encoding, FileName, Name, PartIndex, Toi};

/// The only value of `rq:Bundle` so far.
pub(super) const BUNDLE_FORMAT: &str = "tar+gzip";

/// The `Content-Encoding` of every part of a compressed file, also of one that has not shrunk. So a
/// receiver that does not know it refuses the whole file.
pub(super) const COMPRESSED_ENCODING: &str = "rqcast-zstd";

/// A compressed part stands for at most this many bytes, which bounds the time that expanding it takes.
pub(crate) const MAX_PLAIN_PART_BYTES: u64 = 1 << 30;

/// It travels in at most this many, which a receiver holds in memory while it expands them.
pub(crate) const MAX_COMPRESSED_PART_BYTES: u64 = 40 << 20;

/// In a `Content-Location`, this and a number follow the file's name to make a part's.
pub(super) const PART_SUFFIX: &str = ".part";

/// A file may come in this many parts, and a stream that is taken as a file in this many segments.
/// A receiver remembers each until the file is complete.
pub(crate) const MAX_PARTS: u32 = 100_000;
/// A receiver holds a stream's segment in memory, and takes none that is longer than this.
pub(crate) const MAX_SEGMENT_BYTES: u64 = 16 << 20;

/// One object: a file, or a part of one.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct FileEntry {
    pub(crate) toi: Toi,
    pub(crate) file: FileInfo,
    pub(crate) part: Option<Part>,
    pub(crate) coding: Coding,
}

/// A `File` element that we cannot use.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Refused {
    pub(crate) toi: Option<Toi>,
    /// The name and the reason are printable.
    pub(crate) name: String,
    pub(crate) reason: String,
    /// This is what the sender is told.
    pub(crate) cause: Reason,
}

/// A file with all its parts, as far as it is known.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct FileInfo {
    pub(crate) name: Name,
    /// Its size as it travels.
    pub(crate) size: Option<u64>,
    pub(crate) encoding: Encoding,
    /// Its size once the encoding is removed.
    pub(crate) decoded_size: Option<u64>,
    /// With `--compress`, each part is compressed by itself, and all sizes and offsets here are
    /// plain ones. Senders that give the same tag make the same parts of the same content.
    pub(crate) compression: Option<Tag>,
    pub(crate) sha256: Option<Digest>,
    /// This digest is the object's own, which for a part is not the file's.
    pub(crate) md5: Option<Md5>,
    pub(crate) attributes: Attributes,
    /// A file has this if rqcast sent it, and is then not delivered without a SHA-256.
    pub(crate) origin: Option<Origin>,
    pub(crate) kind: Kind,
    pub(crate) listing: Listing,
    pub(crate) recording: Recording,
    pub(crate) index: IndexOffer,
    /// With `--since`, receivers are taken to hold so many of its bytes, in an old version.
    pub(crate) assumed_bytes: Option<u64>,
    /// Whether those bytes will never be sent, so that only a holder of them can finish.
    pub(crate) is_delta_only: bool,
    /// The size that a stream or standard input will have, where its sender can tell in advance.
    pub(crate) expected_size: Option<u64>,
    /// At least so many of its bytes are in long runs of zeros.
    pub(crate) zero_bytes: u64,
    /// This applies to the times of its first offer, and of its members'.
    pub(crate) clock_step: ClockStep,
}

/// How a file or a bundle stands to its sender's [manifest](crate::wire::manifest).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Listing {
    Unlisted,
    /// All that it carries is in the manifest, or will be in the next.
    Carrier,
    /// It is one member of a carrier, and only the manifest describes it.
    Member,
}

/// How a file or a bundle stands to its sender's [record](crate::wire::record).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recording {
    None,
    /// Its files are numbered, and are sent for as long as they are in the hot folder.
    Standing,
    /// Its files are numbered, and the sender goes on whether or not they have arrived.
    SentOnce,
}

/// What an entry's bytes are. Only rqcast sends any but plain files.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    /// An archive of small files, links and directories. If they are all in one tree, its top
    /// directory is given to be shown.
    Bundle {
        tree: Option<Name>,
    },
    /// The manifest. If it has only one tree, the top directory of that is given.
    Manifest {
        tree: Option<Name>,
    },
    /// A file that is still growing. Its parts are *segments*, and each has a digest of its own.
    Stream {
        segment_sha256: Digest,
    },
    /// One of those segments, taken as a file by itself.
    Segment(Segment),
}

/// A segment's place in its stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) stream: Tag,
    pub(crate) offset: u64,
    /// The last segment, which is empty, has the digest of the whole stream.
    pub(crate) stream_digest: Option<Digest>,
}

/// What only rqcast says of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Origin {
    /// The tag is the same in every run that sends the same content in the same symbols.
    pub(crate) tag: Tag,
    /// When the sender began to offer this version.
    pub(crate) offered: Wall,
}

impl Origin {
    /// What both ends know a file by that has this origin and this name.
    pub(crate) fn key(self, name: &Name) -> Tag {
        Tag::of(&[b"tag", name.as_bytes(), &self.tag.0])
    }
}

impl FileInfo {
    pub(crate) fn new(name: Name) -> Self {
        Self {
            name,
            size: None,
            encoding: Encoding::Identity,
            decoded_size: None,
            compression: None,
            sha256: None,
            md5: None,
            attributes: Attributes::default(),
            origin: None,
            kind: Kind::File,
            listing: Listing::Unlisted,
            recording: Recording::None,
            index: IndexOffer::None,
            assumed_bytes: None,
            is_delta_only: false,
            expected_size: None,
            zero_bytes: 0,
            clock_step: ClockStep::default(),
        }
    }

    /// The first component of its name or of its tree's, which all of a tree's objects share.
    pub(crate) fn top(&self) -> &[u8] {
        let name = match &self.kind {
            Kind::Bundle { tree: Some(tree) } | Kind::Manifest { tree: Some(tree) } => tree,
            Kind::Bundle { tree: None } | Kind::Manifest { tree: None } => return &[],
            Kind::File | Kind::Stream { .. } | Kind::Segment(_) => &self.name,
        };
        let mut components = name.as_bytes().split(|&byte| byte == b'/');
        components.next().unwrap_or_default()
    }

    pub(crate) fn file_name(&self) -> FileName {
        match &self.kind {
            Kind::Bundle { tree } => FileName::bundle(self.name.clone(), tree.clone()),
            Kind::Manifest { tree } => FileName::manifest(self.name.clone(), tree.clone()),
            Kind::File | Kind::Stream { .. } | Kind::Segment(_) => {
                FileName::file(self.name.clone())
            }
        }
    }

    pub(crate) fn is_bundle(&self) -> bool {
        matches!(self.kind, Kind::Bundle { .. })
    }

    pub(crate) fn is_manifest(&self) -> bool {
        matches!(self.kind, Kind::Manifest { .. })
    }

    /// Whether it is the manifest, or brings something that is in there.
    pub(crate) fn is_of_manifest(&self) -> bool {
        self.is_manifest() || self.listing != Listing::Unlisted
    }

    /// Whether it gets a name of its own at a receiver.
    pub(crate) fn is_named(&self) -> bool {
        !self.is_bundle() && !self.is_manifest()
    }

    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.kind, Kind::Stream { .. })
    }

    pub(crate) fn segment(&self) -> Option<Segment> {
        if let Kind::Segment(segment) = self.kind { Some(segment) } else { None }
    }

    pub(crate) fn has_digest(&self) -> bool {
        self.sha256.is_some() || self.md5.is_some()
    }

    /// Whether a digest will decide, so that symbols from any session can be joined.
    pub(crate) fn is_verifiable(&self) -> bool {
        self.origin.is_some() || self.has_digest()
    }

    pub(crate) fn awaits_digest(&self) -> bool {
        self.origin.is_some() && self.sha256.is_none()
    }
}

/// An object's place in its file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Part {
    pub(crate) index: PartIndex,
    pub(crate) offset: u64,
    /// In a compressed file, how many of the file's bytes it stands for. An object that is shorter
    /// than that is a run of zstd frames. Otherwise it has the bytes as they are.
    pub(crate) plain_length: Option<u32>,
}

impl Part {
    /// How many of the file's bytes it has, if its object is this long.
    pub(crate) fn length(self, transfer_length: u64) -> u64 {
        self.plain_length.map_or(transfer_length, u64::from)
    }
}
