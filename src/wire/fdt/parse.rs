//! Reading FDT instances from any sender.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::time::Duration;

use base64::prelude::*;
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::NsReader;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{Namespace, ResolveResult};

use super::Listing;
use super::clock_step::ClockStep;
use super::coding::Coding;
use super::element::{Element, MAX_DEPTH, MAX_FILES, ParseError, from_base64};
use super::file_entry::{
    BUNDLE_FORMAT, COMPRESSED_ENCODING, FileEntry, FileInfo, Kind, MAX_COMPRESSED_PART_BYTES,
    MAX_PLAIN_PART_BYTES, Origin, PART_SUFFIX, Part, Recording, Refused,
};
use super::index_offer::{IndexInfo, IndexOffer, ON_REQUEST};
use super::instance::{Fdt, OUR_NAMESPACE, OfferInfo};
use crate::base::digest::Tag;
use crate::base::text::excerpt;
use crate::base::time::Wall;
use crate::fec::{Oti, Scheme};
use crate::wire::report::{ACK_VERSION, DETAIL_VERSION, Reason};
use crate::wire::{
    Attributes, Encoding, Mtime, Name, NameError, PartIndex, Toi, index, manifest, record,
};

/// Standard elements may be in any namespace or none. Entities are never expanded.
pub(crate) fn parse(bytes: &[u8]) -> Result<Fdt, ParseError> {
    let text = decode_text(bytes);
    let mut reader = NsReader::from_str(&text);
    let mut builder = FdtBuilder::default();
    let mut depth: usize = 0;
    loop {
        match reader.read_event().map_err(ParseError::xml)? {
            Event::Start(start) => {
                builder.add(&reader, &start, depth)?;
                depth += 1;
            }
            Event::Empty(start) => builder.add(&reader, &start, depth)?,
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Eof => return Err(ParseError::NotAnFdt),
            _ => continue,
        }
        if depth == 0 {
            return Ok(builder.fdt);
        }
    }
}

/// An instance, as far as its elements have been read.
#[derive(Default)]
struct FdtBuilder {
    fdt: Fdt,
    /// What the files inherit from the root.
    defaults: Element,
}

impl FdtBuilder {
    /// Adds an element that lies within `depth` others.
    fn add(
        &mut self,
        reader: &NsReader<&[u8]>,
        start: &BytesStart<'_>,
        depth: usize,
    ) -> Result<(), ParseError> {
        let is_ours = reader.resolver().resolve_element(start.name()).0
            == ResolveResult::Bound(Namespace(OUR_NAMESPACE));
        match (depth, start.local_name().into_inner()) {
            (0, "FDT-Instance") => self.add_root(Element::read(reader, start)?)?,
            (0, _) => return Err(ParseError::NotAnFdt),
            (1, "File") if self.fdt.entries.len() < MAX_FILES => {
                self.add_file(Element::read(reader, start)?, read_entry);
            }
            (1, "Manifest") if is_ours && self.fdt.entries.len() < MAX_FILES => {
                self.add_file(Element::read(reader, start)?, read_manifest_entry);
            }
            (1, "Record") if is_ours => {
                self.fdt.record_page = read_record_page(&Element::read(reader, start)?)
            }
            (1, "File") | (MAX_DEPTH, _) => return Err(ParseError::Limit),
            _ => {
                // Other elements are skipped, but must be well-formed and within the limits.
                Element::read(reader, start)?;
            }
        }
        Ok(())
    }

    fn add_root(&mut self, root: Element) -> Result<(), ParseError> {
        self.fdt.expires = root.if_valid("Expires");
        self.fdt.complete = root.is_true("Complete");
        self.fdt.offer = read_offer(&root)?;
        self.defaults = root.into_defaults();
        Ok(())
    }

    fn add_file(
        &mut self,
        mut element: Element,
        read: fn(&Element) -> Result<FileEntry, FileError>,
    ) {
        element.inherit(&self.defaults);
        let entry = read(&element).map_err(|error| refused(&element, &error));
        self.fdt.entries.push(entry);
    }
}

/// The byte-order mark, the first character or the declaration tells the character encoding
/// (XML 1.0, appendix F).
fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = match bytes {
        [b'<', 0, ..] => UTF_16LE,
        [0, b'<', ..] => UTF_16BE,
        _ => declared_encoding(bytes).unwrap_or(UTF_8),
    };
    // A byte-order mark overrides `encoding` here.
    let (text, _encoding_used, _had_errors) = encoding.decode(bytes);
    text
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let label = rest.split(['"', '\'']).nth(1)?;
    let encoding = encoding_rs::Encoding::for_label(label.as_bytes())?;
    // The declaration has just been read as ASCII, so any other claim is false.
    encoding.is_ascii_compatible().then_some(encoding)
}

fn read_offer(root: &Element) -> Result<Option<OfferInfo>, ParseError> {
    let Some(revision) = root.optional("rq:Revision")? else { return Ok(None) };
    let report_version: Option<u8> = root.optional("rq:Report-Version")?;
    let reads_detail = report_version.is_some_and(|version| version >= DETAIL_VERSION);
    let tois = root.optional_with("rq:Offer", parse_ranges)?.unwrap_or_default();
    let parse_manifest = |text: &str| {
        parse_ranges(text)?
            .pop()
            .filter(|manifest| tois.iter().all(|range| !range.contains(manifest.start())))
    };
    Ok(Some(OfferInfo {
        revision,
        manifest: root.optional_with("rq:Manifest", parse_manifest)?,
        tois,
        next: root.required("rq:Next-TOI")?,
        whole: root.is_true("rq:Whole"),
        omitted: root.optional("rq:Omitted")?.unwrap_or(0),
        reports: root.optional("rq:Report-Spread")?.map(Duration::from_millis),
        report_rate: root.optional("rq:Report-Rate")?.filter(|_| reads_detail),
        wants_placed: root.is_true("rq:Report-Placed"),
        is_one_file: root.is_true("rq:One-File"),
        is_paused: root.is_true("rq:Paused"),
        record: root.get("rq:Record").and_then(record::Mark::parse),
        has_acks: report_version.is_some_and(|version| version >= ACK_VERSION),
    }))
}

fn read_record_page(element: &Element) -> Option<record::Page> {
    /// Our sender fills one packet, and goes beyond that only for one long name.
    const MAX_LENGTH: usize = 16 << 10;
    let entries = element.get("Entries").filter(|text| text.len() <= MAX_LENGTH)?;
    record::Page::parse(Tag::from_hex(element.get("Id")?)?, &BASE64_STANDARD.decode(entries).ok()?)
}

/// Reads a list such as `1-4 7`, which must rise.
fn parse_ranges(text: &str) -> Option<Vec<RangeInclusive<u32>>> {
    let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
    for word in text.split_whitespace() {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let first: u32 = first.parse().ok()?;
        let last: u32 = last.parse().ok()?;
        let overlaps = ranges.last().is_some_and(|before| *before.end() >= first);
        if first > last || overlaps {
            return None;
        }
        ranges.push(first..=last);
    }
    Some(ranges)
}

/// Why one `File` element cannot be used. The instance's other elements still can.
#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error("its content encoding, {0}, is not supported")]
    Encoding(String),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error(transparent)]
    Attribute(#[from] ParseError),
}

fn refused(element: &Element, error: &FileError) -> Refused {
    let location = element.get("Content-Location").unwrap_or("a file with no location");
    Refused {
        toi: element.if_valid("TOI").map(Toi),
        name: excerpt(location),
        reason: error.to_string(),
        cause: Reason::Other,
    }
}

fn read_entry(element: &Element) -> Result<FileEntry, FileError> {
    let is_compressed = element.get("Content-Encoding") == Some(COMPRESSED_ENCODING);
    let encoding = if is_compressed { Encoding::Identity } else { read_encoding(element)? };
    let mut file = FileInfo::new(read_name(element)?);
    file.encoding = encoding;

    let toi = Toi(element.required("TOI")?);
    if toi == Toi::FDT {
        return Err(ParseError::Attribute("TOI").into());
    }

    let content_length = element.optional("Content-Length")?;
    let mut coding = read_coding(element)?;
    if encoding == Encoding::Identity {
        coding.length = coding.length.or(content_length);
    } else {
        file.decoded_size = content_length;
    }

    let mode = element.optional_with("rq:Mode", |text| u32::from_str_radix(text, 8).ok())?;
    let mtime = element.optional_with("rq:Mtime", Mtime::parse)?;
    file.attributes = Attributes::new(mode, mtime);

    file.origin = read_origin(element)?;
    if file.origin.is_some() {
        file.kind = read_kind(element)?;
        if element.is_true("rq:Listed") {
            file.listing = Listing::Carrier;
        }
        file.recording = match element.get("rq:Recorded") {
            Some("once") => Recording::SentOnce,
            Some(_) => Recording::Standing,
            None => Recording::None,
        };
        file.assumed_bytes = element.if_valid("rq:Assumed");
        file.is_delta_only = element.is_true("rq:Difference-Only");
        file.expected_size = element.if_valid("rq:Expected-Length");
        file.zero_bytes = element.if_valid("rq:Zeros").unwrap_or(0);
        file.clock_step =
            element.get("rq:Clock-Step").and_then(ClockStep::parse).unwrap_or_default();
        if encoding == Encoding::Identity && !is_compressed {
            file.index = read_index(element).unwrap_or_default();
        }
    }

    let mut plain_length = None;
    if is_compressed {
        plain_length = Some(read_plain_length(element, &file)?);
        file.compression = element.optional_with("rq:Compression", Tag::from_hex)?;
    }
    let part = match element.optional("rq:Part")? {
        Some(index) => {
            file.size = element.optional("rq:File-Length")?;
            file.sha256 = element.sha256("rq:File-Digest")?;
            Some(Part {
                index: PartIndex(index),
                offset: element.required("rq:Offset")?,
                plain_length,
            })
        }
        None => {
            file.size = coding.length;
            file.sha256 = element.sha256("Content-Digest")?;
            file.md5 = element.optional_with("Content-MD5", from_base64)?;
            None
        }
    };
    Ok(FileEntry { toi, file, part, coding })
}

/// Reads the length that a compressed part expands to, and checks that expanding it is within the limits.
fn read_plain_length(element: &Element, file: &FileInfo) -> Result<u32, ParseError> {
    if element.get("rq:Part").is_none()
        || element.get("rq:Compression").is_none()
        || !file.is_named()
    {
        return Err(ParseError::Attribute("Content-Encoding"));
    }
    let plain_length: u32 = element.required("Content-Length")?;
    let transfer_length: u64 = element.required("Transfer-Length")?;
    if u64::from(plain_length) > MAX_PLAIN_PART_BYTES {
        return Err(ParseError::Attribute("Content-Length"));
    }
    if transfer_length > MAX_COMPRESSED_PART_BYTES.min(plain_length.into())
        || transfer_length == 0 && plain_length > 0
    {
        return Err(ParseError::Attribute("Transfer-Length"));
    }
    Ok(plain_length)
}

fn read_manifest_entry(element: &Element) -> Result<FileEntry, FileError> {
    let FileEntry { toi, file, part, coding } = read_entry(element)?;
    let FileInfo { name, size, sha256, origin, clock_step, .. } = file;
    let is_modest = size.is_some_and(|size| size <= manifest::MAX_LENGTH);
    if part.is_some() || origin.is_none() || sha256.is_none() || !is_modest {
        return Err(ParseError::Attribute("rq:Manifest").into());
    }
    let kind = Kind::Manifest { tree: read_tree(element)? };
    Ok(FileEntry {
        toi,
        file: FileInfo { size, sha256, origin, clock_step, kind, ..FileInfo::new(name) },
        part,
        coding,
    })
}

fn read_tree(element: &Element) -> Result<Option<Name>, ParseError> {
    element.optional_with("rq:Tree", |text| Name::from_location(text).ok())
}

/// A file can do without its index, so one that is not valid or over the limit counts as absent.
fn read_index(element: &Element) -> Option<IndexOffer> {
    /// RFC 6330 §3.3 gives RaptorQ's OTI this many octets.
    const OTI_LENGTH: usize = 12;
    /// This allows the longest index in symbols of 128 bytes. Shorter ones would waste memory and time.
    const MAX_SYMBOLS: u64 = 1 << 17;

    let value = element.get("rq:Index")?;
    if value == ON_REQUEST {
        return Some(IndexOffer::OnRequest);
    }
    let oti = Oti::from_bytes(Scheme::RaptorQ, &from_base64::<OTI_LENGTH>(value)?).ok()?;
    let sha256 = element.sha256("rq:Index-Digest").ok()??;
    let is_modest = (1..=index::MAX_LENGTH as u64).contains(&oti.transfer_length())
        && oti.source_symbols() <= MAX_SYMBOLS
        && oti.sub_blocks() == 1;
    is_modest.then_some(IndexOffer::Ready(IndexInfo { oti, sha256 }))
}

fn read_encoding(element: &Element) -> Result<Encoding, FileError> {
    let name = element.get("Content-Encoding").unwrap_or_default();
    Encoding::from_name(name).ok_or_else(|| FileError::Encoding(excerpt(name)))
}

/// A part goes by the name of its file.
fn read_name(element: &Element) -> Result<Name, NameError> {
    let location = element.get("Content-Location").unwrap_or_default();
    if element.get("rq:Part").is_some()
        && let Some((file_location, _number)) = location.rsplit_once(PART_SUFFIX)
    {
        return Name::from_location(file_location);
    }
    Name::from_location(location)
}

fn read_coding(element: &Element) -> Result<Coding, ParseError> {
    Ok(Coding {
        encoding_id: element.optional("FEC-OTI-FEC-Encoding-ID")?,
        length: element.optional("Transfer-Length")?,
        // Senders write these also where their scheme gives them no meaning.
        symbol_size: element.if_valid("FEC-OTI-Encoding-Symbol-Length"),
        block_length: element.if_valid("FEC-OTI-Maximum-Source-Block-Length"),
        specific: element.get("FEC-OTI-Scheme-Specific-Info").and_then(from_base64),
    })
}

fn read_origin(element: &Element) -> Result<Option<Origin>, ParseError> {
    let Some(tag) = element.optional_with("rq:Tag", Tag::from_hex)? else {
        let needs_tag = element.is_true("rq:Digest-Follows") || element.get("rq:Part").is_some();
        return if needs_tag { Err(ParseError::Attribute("rq:Tag")) } else { Ok(None) };
    };
    let offered = Wall(element.required("rq:Offered")?);
    Ok(Some(Origin { tag, offered }))
}

fn read_kind(element: &Element) -> Result<Kind, ParseError> {
    match element.get("rq:Bundle") {
        Some(BUNDLE_FORMAT) => Ok(Kind::Bundle { tree: read_tree(element)? }),
        Some(_) => Err(ParseError::Attribute("rq:Bundle")),
        None if element.get("rq:Part").is_none() => Ok(Kind::File),
        None => {
            let digest = element.sha256("rq:Segment-Digest")?;
            Ok(digest.map_or(Kind::File, |segment_sha256| Kind::Stream { segment_sha256 }))
        }
    }
}
