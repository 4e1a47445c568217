//! Writing FDT instances. Every value is a number, base64 or a percent-encoded URI, so nothing
//! needs XML's escapes.

use std::fmt::{Display, Write};
use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Listing;
use super::file_entry::{
    BUNDLE_FORMAT, COMPRESSED_ENCODING, FileEntry, Kind, PART_SUFFIX, Recording,
};
use super::index_offer::{IndexInfo, IndexOffer, ON_REQUEST};
use super::instance::{OUR_NAMESPACE, OfferInfo};
use crate::base::digest::{Digest, Tag};
use crate::wire::Name;
use crate::wire::report::{ACK_VERSION, DETAIL_VERSION};

const XML_DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

pub(crate) const CLOSING_TAG: &str = "</FDT-Instance>";

/// Which namespace the standard elements are in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Rfc6726,
    /// RFC 3926's namespace is the only one that some receivers take.
    Of2005,
}

impl Dialect {
    fn namespace(self) -> &'static str {
        match self {
            Self::Rfc6726 => "urn:ietf:params:xml:ns:fdt",
            Self::Of2005 => "urn:IETF:metadata:2005:FLUTE:FDT",
        }
    }
}

/// Writes a document with these `File` elements, valid until `expires` in NTP seconds.
pub(crate) fn instance(
    dialect: Dialect,
    expires: u32,
    offer: Option<&OfferInfo>,
    files: &str,
) -> String {
    let mut tag = StartTag::new("FDT-Instance");
    tag.set("xmlns", dialect.namespace());
    tag.set("xmlns:rq", OUR_NAMESPACE);
    tag.set("Expires", expires);
    if let Some(offer) = offer {
        let ranges: Vec<String> = offer.tois.iter().map(range_text).collect();
        tag.set("rq:Revision", offer.revision);
        tag.set("rq:Offer", ranges.join(" "));
        tag.set_if_some("rq:Manifest", offer.manifest.as_ref().map(range_text));
        tag.set("rq:Next-TOI", offer.next);
        tag.set("rq:Whole", offer.whole);
        if offer.omitted > 0 {
            tag.set("rq:Omitted", offer.omitted);
        }
        tag.set_if_some("rq:Record", offer.record);
        tag.set_if_some("rq:One-File", offer.is_one_file.then_some(true));
        tag.set_if_some("rq:Paused", offer.is_paused.then_some(true));
        tag.set_if_some("rq:Report-Spread", offer.reports.map(|spread| spread.as_millis()));
        if let Some(rate) = offer.report_rate {
            tag.set("rq:Report-Version", if offer.has_acks { ACK_VERSION } else { DETAIL_VERSION });
            tag.set("rq:Report-Rate", rate);
            tag.set_if_some("rq:Report-Placed", offer.wants_placed.then_some(true));
        }
    }
    format!("{XML_DECLARATION}{}{files}{CLOSING_TAG}", tag.finish())
}

fn range_text(range: &RangeInclusive<u32>) -> String {
    let first = range.start();
    let last = range.end();
    if first == last { first.to_string() } else { format!("{first}-{last}") }
}

/// Writes the `File` element for one of our own entries.
pub(crate) fn element(entry: &FileEntry) -> String {
    let FileEntry { toi, file, part, coding } = entry;
    let mut location = file.name.location();
    if let Some(part) = part {
        location += &format!("{PART_SUFFIX}{:06}", part.index.0);
    }
    // Other receivers skip an element of ours, and so never take a manifest for a file.
    let mut tag = StartTag::new(if file.is_manifest() { "rq:Manifest" } else { "File" });
    tag.set("TOI", toi.0);
    tag.set("Content-Location", location);
    tag.set_if_some(
        "Content-Length",
        coding.length.map(|length| part.unwrap_or_default().length(length)),
    );
    if let Some(compression) = file.compression {
        tag.set("Content-Encoding", COMPRESSED_ENCODING);
        tag.set("rq:Compression", compression);
    }
    tag.set_if_some("Transfer-Length", coding.length);
    tag.set_if_some("Content-MD5", file.md5.map(to_base64));
    if let Some(sha256) = file.sha256 {
        // Other receivers would check a part alone against a `Content-Digest`.
        let name = if part.is_some() { "rq:File-Digest" } else { "Content-Digest" };
        tag.set(name, digest_text(sha256));
    }

    tag.set_if_some("FEC-OTI-FEC-Encoding-ID", coding.encoding_id);
    tag.set_if_some("FEC-OTI-Encoding-Symbol-Length", coding.symbol_size);
    tag.set_if_some("FEC-OTI-Maximum-Source-Block-Length", coding.block_length);
    tag.set_if_some("FEC-OTI-Scheme-Specific-Info", coding.specific.map(to_base64));

    if file.awaits_digest() {
        tag.set("rq:Digest-Follows", true);
    }
    if let Some(origin) = file.origin {
        tag.set("rq:Tag", origin.tag);
        tag.set("rq:Offered", origin.offered.0);
    }
    tag.set_if_some("rq:Bundle", file.is_bundle().then_some(BUNDLE_FORMAT));
    match file.recording {
        Recording::None => {}
        Recording::Standing => tag.set("rq:Recorded", "standing"),
        Recording::SentOnce => tag.set("rq:Recorded", "once"),
    }
    tag.set_if_some("rq:Listed", (file.listing == Listing::Carrier).then_some(true));
    if let Kind::Bundle { tree } | Kind::Manifest { tree } = &file.kind {
        tag.set_if_some("rq:Tree", tree.as_ref().map(Name::location));
    }
    tag.set_if_some("rq:Mode", file.attributes.mode().map(|mode| format!("{mode:o}")));
    tag.set_if_some("rq:Mtime", file.attributes.mtime);
    if let Some(part) = part {
        tag.set("rq:Part", part.index.0);
        tag.set("rq:Offset", part.offset);
        tag.set_if_some("rq:File-Length", file.size);
        if let Kind::Stream { segment_sha256: sha256 } = file.kind {
            tag.set("rq:Segment-Digest", digest_text(sha256));
        }
    }
    match file.index {
        IndexOffer::None => {}
        IndexOffer::OnRequest => tag.set("rq:Index", ON_REQUEST),
        IndexOffer::Ready(IndexInfo { oti, sha256 }) => {
            tag.set("rq:Index", to_base64(oti.to_bytes()));
            tag.set("rq:Index-Digest", digest_text(sha256));
        }
    }
    tag.set_if_some("rq:Assumed", file.assumed_bytes);
    tag.set_if_some("rq:Difference-Only", file.is_delta_only.then_some(true));
    tag.set_if_some("rq:Expected-Length", file.expected_size.filter(|_| file.size.is_none()));
    tag.set_if_some("rq:Zeros", Some(file.zero_bytes).filter(|&bytes| bytes > 0));
    tag.set_if_some("rq:Clock-Step", Some(file.clock_step).filter(|step| step.micros > 0));
    tag.finish_empty()
}

/// Writes the element for some entries of the record with this identifier.
pub(crate) fn record_element(id: Tag, entries: &[u8]) -> String {
    let mut tag = StartTag::new("rq:Record");
    tag.set("Id", id);
    tag.set("Entries", to_base64(entries));
    tag.finish_empty()
}

/// Writes a digest as RFC 9530 §2 does.
fn digest_text(sha256: Digest) -> String {
    format!("sha-256=:{}:", to_base64(sha256.0))
}

fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// A start tag that still takes attributes.
struct StartTag {
    text: String,
}

impl StartTag {
    fn new(name: &str) -> Self {
        Self { text: format!("<{name}") }
    }

    fn set(&mut self, name: &str, value: impl Display) {
        write!(self.text, r#" {name}="{value}""#).expect("a string takes any text");
    }

    fn set_if_some(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.set(name, value);
        }
    }

    fn finish(self) -> String {
        self.text + ">"
    }

    /// Ends the tag of an element that has no content.
    fn finish_empty(self) -> String {
        self.text + "/>"
    }
}
