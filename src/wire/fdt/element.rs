//! The attributes of one XML element in an FDT instance, and the limits on a document.

use std::fmt::Display;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use quick_xml::events::BytesStart;
use quick_xml::name::{Namespace, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::instance::OUR_NAMESPACE;
use crate::base::digest::Digest;
use crate::base::text::excerpt;

// These limits bound the time and memory that a hostile document can take. Real ones stay far below.
pub(super) const MAX_DEPTH: usize = 16;
const MAX_ATTRIBUTES: usize = 64;
pub(super) const MAX_FILES: usize = 20_000;

/// A `File` takes the attributes whose names start so from its instance (RFC 6726 §3.4.2).
const INHERITED_PREFIXES: [&str; 2] = ["FEC-OTI-", "Content-Encoding"];

/// Every file gets a copy of what it inherits, so a name and its value must be shorter than this.
const INHERITED_LENGTH_LIMIT: usize = 160;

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

impl ParseError {
    pub(super) fn xml(error: impl Display) -> Self {
        Self::Xml(excerpt(&error.to_string()))
    }
}

#[derive(Clone)]
struct Attribute {
    name: String,
    value: String,
}

impl Attribute {
    fn is_inherited(&self) -> bool {
        let is_short = self.name.len() + self.value.len() < INHERITED_LENGTH_LIMIT;
        is_short && INHERITED_PREFIXES.iter().any(|prefix| self.name.starts_with(prefix))
    }
}

/// An element's attributes in no namespace, and those in ours with `rq:` before their names.
#[derive(Default)]
pub(super) struct Element {
    attributes: Vec<Attribute>,
}

impl Element {
    pub(super) fn read(
        reader: &NsReader<&[u8]>,
        start: &BytesStart<'_>,
    ) -> Result<Self, ParseError> {
        let mut attributes = Vec::new();
        for (index, attribute) in start.attributes().enumerate() {
            if index == MAX_ATTRIBUTES {
                return Err(ParseError::Limit);
            }
            let attribute = attribute.map_err(ParseError::xml)?;
            let (namespace, local_name) = reader.resolver().resolve_attribute(attribute.key);
            let local_name = local_name.into_inner();
            let name = match namespace {
                ResolveResult::Unbound => local_name.to_owned(),
                ResolveResult::Bound(Namespace(OUR_NAMESPACE)) => format!("rq:{local_name}"),
                _ => continue,
            };
            let value =
                attribute.normalized_value(XmlVersion::Implicit1_0).map_err(ParseError::xml)?;
            attributes.push(Attribute { name, value: value.into_owned() });
        }
        Ok(Self { attributes })
    }

    /// Keeps only what an instance hands down to its files.
    pub(super) fn into_defaults(mut self) -> Self {
        self.attributes.retain(Attribute::is_inherited);
        self
    }

    /// The element's own attributes come first, and so win over the defaults.
    pub(super) fn inherit(&mut self, defaults: &Self) {
        self.attributes.extend_from_slice(&defaults.attributes);
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let attribute = self.attributes.iter().find(|attribute| attribute.name == name)?;
        Some(attribute.value.trim())
    }

    /// An attribute may be absent, but one that is there must be valid to `parse`.
    pub(super) fn optional_with<T>(
        &self,
        name: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ParseError> {
        let Some(text) = self.get(name) else { return Ok(None) };
        let value = parse(text).ok_or(ParseError::Attribute(name))?;
        Ok(Some(value))
    }

    pub(super) fn optional<T: FromStr>(&self, name: &'static str) -> Result<Option<T>, ParseError> {
        self.optional_with(name, |text| text.parse().ok())
    }

    pub(super) fn required<T: FromStr>(&self, name: &'static str) -> Result<T, ParseError> {
        self.optional(name)?.ok_or(ParseError::Attribute(name))
    }

    /// An attribute that is not valid counts as absent.
    pub(super) fn if_valid<T: FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }

    pub(super) fn is_true(&self, name: &str) -> bool {
        matches!(self.get(name), Some("true" | "1"))
    }

    /// Finds the SHA-256 in a list of digests (RFC 9530 §2).
    pub(super) fn sha256(&self, name: &'static str) -> Result<Option<Digest>, ParseError> {
        let list = self.get(name).unwrap_or_default();
        for member in list.split(',') {
            let Some((algorithm, value)) = member.split_once('=') else { continue };
            if algorithm.trim().eq_ignore_ascii_case("sha-256") {
                let encoded = value.trim().trim_matches(':');
                let bytes = from_base64(encoded).ok_or(ParseError::Attribute(name))?;
                return Ok(Some(Digest(bytes)));
            }
        }
        Ok(None)
    }
}

/// Returns nothing unless the text encodes exactly `N` bytes.
pub(super) fn from_base64<const N: usize>(text: &str) -> Option<[u8; N]> {
    let bytes = BASE64_STANDARD.decode(text).ok()?;
    bytes.try_into().ok()
}
