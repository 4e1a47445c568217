//! Reading FDT instances from any sender.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{Namespace, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::{Coding, Fdt, FileEntry, FileInfo, Marks, OURS, Offer, Part, Refused};
use crate::base::digest::{Digest, Tag};
use crate::base::text::excerpt;
use crate::base::time::Wall;
use crate::wire::{Attributes, Encoding, Mtime, Name, PartIndex, Toi};

const MAX_DEPTH: usize = 16;
const MAX_ATTRIBUTES: usize = 64;
const MAX_FILES: usize = 20_000;

/// The attributes that a `File` takes from its instance (RFC 6726 §3.4.2).
const INHERITED: [&str; 2] = ["FEC-OTI-", "Content-Encoding"];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ParseError {
    #[error("it is not well-formed XML: {0}")]
    Xml(String),
    #[error("it is not a whole FDT-Instance")]
    NotAnFdt,
    #[error(
        "it is over the limit of {MAX_DEPTH} levels, {MAX_ATTRIBUTES} attributes or {MAX_FILES} files"
    )]
    Limit,
    #[error("its {0} is not valid")]
    Attribute(&'static str),
}

fn xml_error(error: impl std::fmt::Display) -> ParseError {
    ParseError::Xml(excerpt(&error.to_string()))
}

/// Standard elements may be in any namespace or none. Entities are never expanded.
pub(crate) fn parse(bytes: &[u8]) -> Result<Fdt, ParseError> {
    let text = decode(bytes);
    let mut reader = NsReader::from_str(&text);
    let (mut fdt, mut root, mut depth) = (Fdt::default(), Element::default(), 0);
    loop {
        match reader.read_event().map_err(xml_error)? {
            ref event @ (Event::Start(ref start) | Event::Empty(ref start)) => {
                match (depth, start.local_name().into_inner()) {
                    (0, "FDT-Instance") => {
                        root = Element::read(&reader, start)?;
                        fdt.expires = root.parsed("Expires").unwrap_or_default();
                        fdt.complete = root.flag("Complete");
                        fdt.offer = offer(&root)?;
                        // Every file gets a copy, so only what is short can be inherited.
                        root.0.retain(|(name, value)| {
                            name.len() + value.len() < 160
                                && INHERITED.iter().any(|start| name.starts_with(start))
                        });
                    }
                    (0, _) => return Err(ParseError::NotAnFdt),
                    (1, "File") if fdt.entries.len() < MAX_FILES => {
                        let mut file = Element::read(&reader, start)?;
                        file.0.extend(root.0.iter().cloned());
                        fdt.entries.push(entry(&file).map_err(|reason| refused(&file, &reason)));
                    }
                    (1, "File") | (MAX_DEPTH, _) => return Err(ParseError::Limit),
                    _ => {
                        Element::read(&reader, start)?;
                    }
                }
                depth += usize::from(matches!(event, Event::Start(_)));
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Eof => return Err(ParseError::NotAnFdt),
            _ => continue,
        }
        if depth == 0 {
            return Ok(fdt);
        }
    }
}

/// By the byte-order mark, the first character, or the declaration (XML 1.0, appendix F).
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let declared = || {
        let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
        let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
        let label = rest.split(['"', '\'']).nth(1)?;
        encoding_rs::Encoding::for_label(label.as_bytes())
            .filter(|found| found.is_ascii_compatible())
    };
    let encoding = match bytes {
        [b'<', 0, ..] => UTF_16LE,
        [0, b'<', ..] => UTF_16BE,
        _ => declared().unwrap_or(UTF_8),
    };
    encoding.decode(bytes).0
}

/// An element's attributes in no namespace, and those in ours with `rq:` before them.
#[derive(Default)]
struct Element(Vec<(String, String)>);

impl Element {
    fn read(reader: &NsReader<&[u8]>, start: &BytesStart<'_>) -> Result<Self, ParseError> {
        let mut found = Vec::new();
        for (index, attribute) in start.attributes().enumerate() {
            if index == MAX_ATTRIBUTES {
                return Err(ParseError::Limit);
            }
            let attribute = attribute.map_err(xml_error)?;
            let name = match reader.resolver().resolve_attribute(attribute.key) {
                (ResolveResult::Unbound, name) => name.into_inner().to_owned(),
                (ResolveResult::Bound(Namespace(OURS)), name) => {
                    format!("rq:{}", name.into_inner())
                }
                _ => continue,
            };
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(xml_error)?;
            found.push((name, value.into_owned()));
        }
        Ok(Self(found))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|attribute| attribute.0 == name).map(|attribute| attribute.1.trim())
    }

    /// An attribute may be absent, but one that is there must be valid.
    fn with<T>(
        &self,
        name: &'static str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ParseError> {
        self.get(name).map(|value| read(value).ok_or(ParseError::Attribute(name))).transpose()
    }

    fn parsed<T: FromStr>(&self, name: &'static str) -> Result<Option<T>, ParseError> {
        self.with(name, |value| value.parse().ok())
    }

    fn required<T: FromStr>(&self, name: &'static str) -> Result<T, ParseError> {
        self.parsed(name)?.ok_or(ParseError::Attribute(name))
    }

    fn flag(&self, name: &str) -> bool {
        matches!(self.get(name), Some("true" | "1"))
    }

    /// The SHA-256 in a list of digests (RFC 9530 §2).
    fn sha256(&self, name: &'static str) -> Result<Option<Digest>, ParseError> {
        let mut members =
            self.get(name).unwrap_or_default().split(',').filter_map(|one| one.split_once('='));
        let found = members.find(|(algorithm, _)| algorithm.trim().eq_ignore_ascii_case("sha-256"));
        let digest = |value: &str| base64(value.trim().trim_matches(':')).map(Digest);
        found.map(|(_, value)| digest(value).ok_or(ParseError::Attribute(name))).transpose()
    }
}

fn base64<const N: usize>(text: &str) -> Option<[u8; N]> {
    BASE64_STANDARD.decode(text).ok()?.try_into().ok()
}

fn offer(root: &Element) -> Result<Option<Offer>, ParseError> {
    let Some(revision) = root.parsed("rq:Revision")? else { return Ok(None) };
    Ok(Some(Offer {
        revision,
        tois: root.with("rq:Offer", ranges)?.unwrap_or_default(),
        next: root.required("rq:Next-TOI")?,
        whole: root.flag("rq:Whole"),
        omitted: root.parsed("rq:Omitted")?.unwrap_or(0),
        reports: root.parsed("rq:Report-Spread")?.map(Duration::from_millis),
    }))
}

fn ranges(text: &str) -> Option<Vec<RangeInclusive<u32>>> {
    let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
    for word in text.split_whitespace() {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let range = first.parse().ok()?..=last.parse().ok()?;
        if range.is_empty() || ranges.last().is_some_and(|before| before.end() >= range.start()) {
            return None;
        }
        ranges.push(range);
    }
    Some(ranges)
}

fn refused(file: &Element, reason: &str) -> Refused {
    let location = excerpt(file.get("Content-Location").unwrap_or("a file with no location"));
    Refused { toi: file.required("TOI").ok().map(Toi), name: location, reason: reason.into() }
}

fn entry(file: &Element) -> Result<FileEntry, String> {
    let encoding = file.get("Content-Encoding").unwrap_or_default();
    let encoding = Encoding::from_name(encoding)
        .ok_or_else(|| format!("its content encoding, {}, is not supported", excerpt(encoding)))?;
    let mut location = file.get("Content-Location").unwrap_or_default();
    if file.get("rq:Part").is_some() {
        location = location.rsplit_once(".part").map_or(location, |(whole, _)| whole);
    }
    let name = Name::from_location(location).map_err(|error| error.to_string())?;
    describe(file, FileInfo { encoding, ..FileInfo::new(name) }).map_err(|error| error.to_string())
}

fn describe(file: &Element, mut info: FileInfo) -> Result<FileEntry, ParseError> {
    let toi = file
        .required("TOI")
        .map(Toi)
        .ok()
        .filter(|&toi| toi != Toi::FDT)
        .ok_or(ParseError::Attribute("TOI"))?;
    let content_length = file.parsed("Content-Length")?;
    let is_encoded = info.encoding != Encoding::Identity;
    let coding = Coding {
        encoding_id: file.parsed("FEC-OTI-FEC-Encoding-ID")?,
        length: file.parsed("Transfer-Length")?.or(content_length.filter(|_| !is_encoded)),
        // Senders write these also where their scheme gives them no meaning.
        symbol_size: file.parsed("FEC-OTI-Encoding-Symbol-Length").unwrap_or_default(),
        block_length: file.parsed("FEC-OTI-Maximum-Source-Block-Length").unwrap_or_default(),
        specific: file.with("FEC-OTI-Scheme-Specific-Info", base64).unwrap_or_default(),
    };
    info.decoded_size = content_length.filter(|_| is_encoded);
    info.attributes = Attributes::new(
        file.with("rq:Mode", |mode| u32::from_str_radix(mode, 8).ok())?,
        file.with("rq:Mtime", Mtime::parse)?,
    );
    if let Some(tag) = file.with("rq:Tag", Tag::from_hex)? {
        let is_bundle =
            file.with("rq:Bundle", |format| (format == "tar+gzip").then_some(()))?.is_some();
        info.marks = Some(Marks { tag, offered: Wall(file.required("rq:Offered")?), is_bundle });
        info.tree = file.with("rq:Tree", |location| Name::from_location(location).ok())?;
    } else if file.flag("rq:Digest-Follows") || file.get("rq:Part").is_some() {
        return Err(ParseError::Attribute("rq:Tag"));
    }
    let part = match file.parsed("rq:Part")? {
        Some(index) => {
            (info.size, info.sha256) =
                (file.parsed("rq:File-Length")?, file.sha256("rq:File-Digest")?);
            Some(Part { index: PartIndex(index), offset: file.required("rq:Offset")? })
        }
        None => {
            (info.size, info.sha256) = (coding.length, file.sha256("Content-Digest")?);
            info.md5 = file.with("Content-MD5", base64)?;
            None
        }
    };
    Ok(FileEntry { toi, file: info, part, coding })
}
