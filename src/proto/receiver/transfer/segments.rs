//! Taking a stream segment by segment, for a pipe.
//!
//! A stream travels as the parts of one file, which is how a directory or a device takes it. For a
//! pipe, each part becomes a transfer of its own, so that it is verified alone and then forgotten.

use crate::base::digest::Tag;
use crate::wire::PartIndex;
use crate::wire::fdt::{FileEntry, FileInfo, Kind, Origin, Part, Refused, Segment};
use crate::wire::report::Reason;

/// Turns the entry of a stream's part into that of a file of its own.
pub(crate) fn detach(entry: FileEntry) -> Result<FileEntry, Refused> {
    let FileEntry { toi, file, part, coding } = entry;
    let (Some(part), Some(origin), Kind::Stream { segment_sha256: sha256 }, Some(length)) =
        (part, file.origin, file.kind.clone(), coding.length)
    else {
        let reason = "its description lacks the length or the place of a segment".into();
        return Err(Refused {
            toi: Some(toi),
            name: file.file_name().to_string(),
            reason,
            cause: Reason::Other,
        });
    };
    let length = part.length(length);
    let is_last = length == 0 && file.size == Some(part.offset);
    let segment = Segment {
        stream: origin.tag,
        offset: part.offset,
        stream_digest: file.sha256.filter(|_| is_last),
    };
    let tag =
        Tag::of(&[&origin.tag.0, &part.offset.to_be_bytes(), &sha256.0, &[u8::from(is_last)]]);
    let file = FileInfo {
        size: Some(length),
        sha256: Some(sha256),
        origin: Some(Origin { tag, ..origin }),
        kind: Kind::Segment(segment),
        ..FileInfo::new(file.name)
    };
    // A compressed segment is the only part of its file.
    let part = part.plain_length.map(|_| Part { index: PartIndex(0), offset: 0, ..part });
    Ok(FileEntry { toi, file, part, coding })
}
