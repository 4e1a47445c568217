//! Writing FDT instances. Every value is a number, base64 or a percent-encoded URI, so nothing
//! needs XML's escapes.

use std::fmt::{Display, Write};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{FileEntry, OURS, Offer};
use crate::base::digest::Digest;
use crate::wire::Name;

pub(crate) const CLOSING_TAG: &str = "</FDT-Instance>";

/// Which namespace the standard elements are in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Rfc6726,
    /// RFC 3926's, which is the only one that some receivers take.
    Of2005,
}

/// A document with these `File` elements, valid until `expires` in NTP seconds.
pub(crate) fn instance(
    dialect: Dialect,
    expires: u32,
    offer: Option<&Offer>,
    files: &str,
) -> String {
    let mut tag = StartTag(r#"<?xml version="1.0" encoding="UTF-8"?><FDT-Instance"#.into());
    let namespace = match dialect {
        Dialect::Rfc6726 => "urn:ietf:params:xml:ns:fdt",
        Dialect::Of2005 => "urn:IETF:metadata:2005:FLUTE:FDT",
    };
    tag.put("xmlns", namespace).put("xmlns:rq", OURS).put("Expires", expires);
    if let Some(offer) = offer {
        let ranges = offer.tois.iter().map(|range| match range.clone().into_inner() {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        });
        tag.put("rq:Revision", offer.revision)
            .put("rq:Offer", ranges.collect::<Vec<_>>().join(" "))
            .put("rq:Next-TOI", offer.next)
            .put("rq:Whole", offer.whole)
            .maybe("rq:Omitted", (offer.omitted > 0).then_some(offer.omitted))
            .maybe("rq:Report-Spread", offer.reports.map(|spread| spread.as_millis()));
    }
    format!("{}>{files}{CLOSING_TAG}", tag.0)
}

/// The `File` element for one of our own entries.
pub(crate) fn element(entry: &FileEntry) -> String {
    let FileEntry { toi, file, part, coding } = entry;
    let digest =
        file.sha256.map(|Digest(bytes)| format!("sha-256=:{}:", BASE64_STANDARD.encode(bytes)));
    let location = file.name.location();
    let suffix = part.map(|part| format!(".part{:06}", part.index.0)).unwrap_or_default();
    let mut tag = StartTag("<File".into());
    tag.put("TOI", toi.0)
        .put("Content-Location", format_args!("{location}{suffix}"))
        .maybe("Content-Length", coding.length)
        .maybe("Transfer-Length", coding.length)
        .maybe("Content-MD5", file.md5.map(|md5| BASE64_STANDARD.encode(md5)))
        .maybe(if part.is_some() { "rq:File-Digest" } else { "Content-Digest" }, digest)
        .maybe("FEC-OTI-FEC-Encoding-ID", coding.encoding_id)
        .maybe("FEC-OTI-Encoding-Symbol-Length", coding.symbol_size)
        .maybe("FEC-OTI-Maximum-Source-Block-Length", coding.block_length)
        .maybe(
            "FEC-OTI-Scheme-Specific-Info",
            coding.specific.map(|info| BASE64_STANDARD.encode(info)),
        )
        .maybe("rq:Digest-Follows", file.awaits_digest().then_some(true))
        .maybe("rq:Tag", file.marks.map(|marks| marks.tag))
        .maybe("rq:Offered", file.marks.map(|marks| marks.offered.0))
        .maybe("rq:Bundle", file.is_bundle().then_some("tar+gzip"))
        .maybe("rq:Tree", file.tree.as_ref().map(Name::location))
        .maybe("rq:Mode", file.attributes.mode().map(|mode| format!("{mode:o}")))
        .maybe("rq:Mtime", file.attributes.mtime);
    if let Some(part) = part {
        tag.put("rq:Part", part.index.0)
            .put("rq:Offset", part.offset)
            .maybe("rq:File-Length", file.size);
    }
    tag.0 + "/>"
}

/// One that is still open.
struct StartTag(String);

impl StartTag {
    fn put(&mut self, name: &str, value: impl Display) -> &mut Self {
        write!(self.0, r#" {name}="{value}""#).expect("a string takes any text");
        self
    }

    fn maybe(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.put(name, value),
            None => self,
        }
    }
}
