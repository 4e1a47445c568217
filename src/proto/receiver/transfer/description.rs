//! What an FDT entry amounts to: whether it is acceptable, and which file and version it means.

use std::fmt;
use std::time::Duration;

use super::segments;
use crate::auth::PublicKey;
use crate::base::digest::{Digest, Tag};
use crate::base::random;
use crate::base::time::Wall;
use crate::fec::Scheme;
use crate::proto::receiver::messages::{Failure, Version};
use crate::proto::receiver::policy::Policy;
use crate::wire::fdt::{FileEntry, FileInfo, Refused};
use crate::wire::{InstanceId, Tsi, bundle};

/// Refuses an entry that is too large, or that we could not decode.
pub(crate) fn screen(entry: FileEntry, policy: &Policy) -> Result<FileEntry, Refused> {
    match objection(&entry, policy.max_size) {
        None if policy.takes_segments => segments::detach(entry),
        None => Ok(entry),
        Some(Failure { reason, cause, .. }) => Err(Refused {
            toi: Some(entry.toi),
            name: entry.file.file_name().to_string(),
            reason,
            cause,
        }),
    }
}

fn objection(entry: &FileEntry, max_size: u64) -> Option<Failure> {
    let FileEntry { file, coding, .. } = entry;
    let part_end =
        entry.part.map(|part| part.offset.saturating_add(part.length(coding.length.unwrap_or(0))));
    let sizes = [file.size, file.expected_size, file.decoded_size, part_end];
    let size = sizes.into_iter().flatten().max().unwrap_or(0);
    // The limit is for a bundle's members, which are checked when it is unpacked.
    let is_modest_bundle = file.is_bundle() && size <= bundle::MAX_UNPACKED;
    if size > max_size && !is_modest_bundle && !file.is_manifest() {
        return Some(Failure::over_max_size(size, max_size));
    }
    let encoding_id = coding.encoding_id?;
    let Some(scheme) = Scheme::from_encoding_id(encoding_id) else {
        return Some(Failure::refused(UnsupportedScheme(encoding_id).to_string()));
    };
    // Other senders write attributes that mean nothing, and leave the truth to EXT_FTI.
    let error = coding.oti(scheme)?.err().filter(|_| file.origin.is_some())?;
    Some(Failure::refused(format!("its coding is not valid: {error}")))
}

/// The key of the file's transfer. Objects with the same key can feed one download.
pub(crate) fn transfer_key(file: &FileInfo) -> Tag {
    let name = file.name.as_bytes();
    let shape = [file.size.unwrap_or(u64::MAX), file.encoding as u64].map(u64::to_be_bytes);
    match (file.origin, file.sha256, file.md5) {
        (Some(origin), ..) => origin.key(&file.name),
        (None, Some(sha256), _) => Tag::of(&[b"sha256", name, &sha256.0, shape.as_flattened()]),
        (None, None, Some(md5)) => Tag::of(&[b"md5", name, &md5, shape.as_flattened()]),
        // Nothing would show that two downloads were mixed up, so this one is joined to none.
        (None, None, None) => Tag(random()),
    }
}

/// Where the file stands among the versions of its name.
pub(crate) fn version(file: &FileInfo, tsi: Tsi, arrival: Arrival, now: Wall) -> Version {
    let Some(origin) = file.origin else {
        return Version {
            tsi: None,
            offered: arrival.date,
            local: arrival.date,
            signer: arrival.signer,
        };
    };
    // How long it has been on offer is known by the sender's clock alone, so ours may be wrong.
    let offered = file.clock_step.correct(origin.offered);
    let local = offered.by_our_clock(now, arrival.sender_time);
    Version { tsi: Some(tsi), offered: origin.offered, local, signer: arrival.signer }
}

/// Whether a TOI still means the same file. A sign that the sender has restarted decides it where
/// no digest can. `tag` is the one that the TOI has had, since `known` may be of another copy.
pub(crate) fn is_same_file(
    known: &FileInfo,
    tag: Option<Tag>,
    new: &FileInfo,
    suggests_restart: bool,
) -> bool {
    if known.name != new.name {
        return false;
    }
    if known.origin.is_some() || new.origin.is_some() {
        return tag == new.origin.map(|origin| origin.tag);
    }
    let shares_digest = known.sha256.and(new.sha256).is_some() || known.md5.and(new.md5).is_some();
    agree(known.size, new.size)
        && agree(known.sha256, new.sha256)
        && agree(known.md5, new.md5)
        && known.encoding == new.encoding
        && (shares_digest || !suggests_restart)
}

/// Whether two attributes are equal, as far as both are given.
fn agree<T: PartialEq>(first: Option<T>, second: Option<T>) -> bool {
    first.zip(second).is_none_or(|(first, second)| first == second)
}

/// Which instance a description comes from, and when.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) instance: InstanceId,
    pub(crate) novelty: Novelty,
    /// The sender's clock in EXT_TIME, as an NTP timestamp.
    pub(crate) sender_time: Option<u64>,
    pub(crate) expires: Option<Duration>,
    /// About when the instance was issued, by our clock.
    pub(crate) date: Wall,
    pub(crate) signer: Option<PublicKey>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Novelty {
    /// The instance may still be an old one, since they can come in any order (RFC 6726 §3.2).
    FirstHeard,
    Repeated,
    /// Its ID had other content before, which only a sender that has restarted gives it.
    ReusedId,
}

/// A FEC Encoding ID that we have no code for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct UnsupportedScheme(pub(crate) u8);

impl fmt::Display for UnsupportedScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The names are those of IANA's registry of FEC Encoding IDs.
        let name = match self.0 {
            2 => "Reed-Solomon over GF(2^m)",
            3 => "LDPC-Staircase",
            4 => "LDPC-Triangle",
            128 => "Small Block, Large Block and Expandable",
            129 => "Small Block Systematic",
            130 => "Compact",
            _ => "an unassigned scheme",
        };
        let id = self.0;
        write!(
            f,
            "FEC Encoding ID {id} ({name}) is not supported; have the sender use ID 0, 1, 5 or 6"
        )
    }
}

/// What all copies of a file share if their symbols are the same, from whichever sender.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ContentKey(Tag);

impl ContentKey {
    /// Returns nothing until the digest is known.
    pub(crate) fn of(entry: &FileEntry) -> Option<Self> {
        let FileEntry { file, part, coding, .. } = entry;
        // The tag of a bundle is that of its content already, and a stream has only one sender.
        let is_plain = !file.is_bundle() && file.segment().is_none() && !file.is_stream();
        let Digest(sha256) = file.sha256.filter(|_| file.origin.is_some() && is_plain)?;
        let oti = coding.stated_oti()?;
        let partitioning = match (part, file.compression) {
            (_, Some(compression)) => compression.0.to_vec(),
            (None, None) => oti.to_bytes(),
            // All parts but the last are equally long, and their length decides how they are cut.
            (Some(part), None) => {
                let length = part.offset.checked_div(part.index.0.into());
                let sizes = [length.unwrap_or(oti.transfer_length()), oti.symbol_size() as u64];
                sizes.map(u64::to_be_bytes).concat()
            }
        };
        let scheme = [oti.scheme().encoding_id()];
        Some(Self(Tag::of(&[file.name.as_bytes(), &sha256, &scheme, &partitioning])))
    }
}
