//! Taking a stream segment by segment, for a pipe.
//!
//! A stream travels as the parts of one file, which is how a directory or a device takes it. For a
//! pipe, each part becomes a transfer of its own, so that it is verified alone and then forgotten.

use super::bindings::Target;
use super::session::Session;
use super::transfers::Transfers;
use crate::base::digest::Tag;
use crate::wire::Toi;
use crate::wire::fdt::{FileEntry, FileInfo, Marks, Refused, Segment};

/// Turns the entry of a stream's part into that of a file of its own.
pub(super) fn detach(entry: FileEntry) -> Result<FileEntry, Refused> {
    let FileEntry { toi, file, part, coding } = entry;
    let (Some(part), Some(marks), Some(sha256), Some(length)) =
        (part, file.marks, file.segment_sha256, coding.length)
    else {
        let reason = "a pipe takes only a stream; give its sender --stream".into();
        return Err(Refused { toi: Some(toi), name: file.title().to_string(), reason });
    };
    let is_last = length == 0 && file.size == Some(part.offset);
    let segment = Segment {
        stream: marks.tag,
        offset: part.offset,
        stream_digest: file.sha256.filter(|_| is_last),
    };
    let tag = Tag::of(&[&marks.tag.0, &part.offset.to_be_bytes(), &sha256.0, &[u8::from(is_last)]]);
    let file = FileInfo {
        size: Some(length),
        sha256: Some(sha256),
        marks: Some(Marks { tag, is_bundle: false, ..marks }),
        segment: Some(segment),
        ..FileInfo::new(file.name)
    };
    Ok(FileEntry { toi, file, part: None, coding })
}

/// The offset before which no segment of the stream can come any more, as far as is known.
pub(super) fn oldest<'a>(
    stream: Tag,
    sessions: impl Iterator<Item = &'a Session>,
    transfers: &Transfers,
) -> u64 {
    let offset_of = |file: &FileInfo| {
        file.segment.filter(|segment| segment.stream == stream).map(|segment| segment.offset)
    };
    let offset_of_target = |target: &Target| match target {
        Target::Transfer(feed) => offset_of(transfers.get(feed.key)?.file()),
        _ => None,
    };
    let mut offsets = Vec::new();
    for session in sessions {
        let mut described = session
            .bindings()
            .iter()
            .filter_map(|(toi, target)| Some((toi, offset_of_target(target)?)));
        let Some((toi, offset)) = described.next() else { continue };
        let first_on_offer = session
            .offer()
            .and_then(|offer| offer.tois.first())
            .map(|range| Toi((*range.start()).into()));
        offsets.push(match first_on_offer {
            _ if session.is_closed() => u64::MAX,
            Some(first) if first == toi => offset,
            _ => 0,
        });
    }
    let on_offer = offsets.into_iter().min().unwrap_or(0);
    // A segment that has all its symbols is finished even if it is withdrawn.
    let at_work = transfers.iter().filter(|transfer| transfer.is_busy());
    at_work.filter_map(|transfer| offset_of(transfer.file())).fold(on_offer, u64::min)
}
