//! What an FDT entry amounts to: whether it is acceptable, and which file and version it means.

use super::fdt_reader::Origin;
use super::policy::Policy;
use super::refusal::UnsupportedScheme;
use super::segments;
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::base::{random, text};
use crate::fec::Scheme;
use crate::store::Version;
use crate::wire::fdt::{FileEntry, FileInfo, Refused};
use crate::wire::{Tsi, bundle};

/// Refuses an entry that is too large, or that we could not decode.
pub(super) fn screen(entry: FileEntry, policy: &Policy) -> Result<FileEntry, Refused> {
    match objection(&entry, policy.max_size) {
        None if policy.takes_segments => segments::detach(entry),
        None => Ok(entry),
        Some(reason) => {
            Err(Refused { toi: Some(entry.toi), name: entry.file.title().to_string(), reason })
        }
    }
}

fn objection(entry: &FileEntry, max_size: u64) -> Option<String> {
    let FileEntry { file, coding, .. } = entry;
    let part_end = entry.part.map(|part| part.offset.saturating_add(coding.length.unwrap_or(0)));
    let sizes = [file.size, file.expected_size, file.decoded_size, part_end];
    let size = sizes.into_iter().flatten().max().unwrap_or(0);
    // The limit is for a bundle's members, which are checked when it is unpacked.
    let is_modest_bundle = file.is_bundle() && size <= bundle::MAX_UNPACKED;
    if size > max_size && !is_modest_bundle {
        return Some(format!("at {} it is over --max-size", text::size(size)));
    }
    let encoding_id = coding.encoding_id?;
    let Some(scheme) = Scheme::from_encoding_id(encoding_id) else {
        return Some(UnsupportedScheme(encoding_id).to_string());
    };
    // Other senders write attributes that mean nothing, and leave the truth to EXT_FTI.
    let error = coding.oti(scheme)?.err().filter(|_| file.marks.is_some())?;
    Some(format!("its coding is not valid: {error}"))
}

/// The key of the file's transfer. Objects with the same key can feed one download.
pub(super) fn transfer_key(file: &FileInfo) -> Tag {
    let name = file.name.as_bytes();
    let shape = [file.size.unwrap_or(u64::MAX), file.encoding as u64].map(u64::to_be_bytes);
    match (file.marks, file.sha256, file.md5) {
        (Some(marks), ..) => Tag::of(&[b"tag", name, &marks.tag.0]),
        (None, Some(sha256), _) => Tag::of(&[b"sha256", name, &sha256.0, shape.as_flattened()]),
        (None, None, Some(md5)) => Tag::of(&[b"md5", name, &md5, shape.as_flattened()]),
        // Nothing would show that two downloads were mixed up, so this one is joined to none.
        (None, None, None) => Tag(random()),
    }
}

/// Where the file stands among the versions of its name.
pub(super) fn version(
    file: &FileInfo,
    tsi: Tsi,
    origin: Origin,
    now: Wall,
    signed: bool,
) -> Version {
    let Some(marks) = file.marks else {
        return Version { tsi: None, offered: origin.date, local: origin.date, signed };
    };
    // How long it has been on offer is known by the sender's clock alone, so ours may be wrong.
    let offered = file.clock_step.correct(marks.offered);
    let age = origin.sender_time.map_or(0, |time| offered.micros_until(time).max(0));
    let local = Wall(now.0.saturating_sub(age as u64));
    Version { tsi: Some(tsi), offered: marks.offered, local, signed }
}

/// Whether a TOI still means the same file. A sign that the sender has restarted decides it where
/// no digest can. `tag` is the one that the TOI has had, since `known` may be of another copy.
pub(super) fn is_same_file(
    known: &FileInfo,
    tag: Option<Tag>,
    new: &FileInfo,
    suggests_restart: bool,
) -> bool {
    if known.name != new.name {
        return false;
    }
    if known.marks.is_some() || new.marks.is_some() {
        return tag == new.marks.map(|marks| marks.tag);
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
