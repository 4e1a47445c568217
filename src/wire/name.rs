//! File names that are safe to use below a directory, and the URIs that carry them.

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::base::digest::Tag;
use crate::base::text::Printable;
use crate::sys;

/// Where a receiver keeps its own files. No name has it as a component.
pub(crate) const STATE_DIRECTORY: &str = ".rqcast";

/// Linux takes no longer path.
const MAX_LENGTH: usize = 4095;
/// Common file systems take no longer name.
const MAX_COMPONENT: usize = 255;
/// Each level costs a system call whenever the name is looked up, so a sender gets only so many.
const MAX_DEPTH: usize = 256;

/// A location escapes all but RFC 3986's unreserved characters and the slash.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// A relative path that cannot climb. It displays with control characters escaped.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Name(Arc<[u8]>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NameError {
    #[error("the name, or a part of it, is empty")]
    Empty,
    #[error("the name has `.` or `..` in it")]
    Dots,
    #[error("the name has a NUL or an encoded slash in it")]
    Character,
    #[error("the name is longer than {MAX_LENGTH} bytes, or a part of it than {MAX_COMPONENT}")]
    Long,
    #[error("the name is more than {MAX_DEPTH} directories deep")]
    Deep,
    #[error("the name {STATE_DIRECTORY} is reserved for the receiver's own state")]
    Reserved,
}

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Result<Self, NameError> {
        if bytes.len() > MAX_LENGTH {
            return Err(NameError::Long);
        }
        for (depth, component) in bytes.split(|&byte| byte == b'/').enumerate() {
            match component {
                b"" => return Err(NameError::Empty),
                b"." | b".." => return Err(NameError::Dots),
                _ if component.contains(&0) => return Err(NameError::Character),
                _ if component.len() > MAX_COMPONENT => return Err(NameError::Long),
                _ if depth > MAX_DEPTH => return Err(NameError::Deep),
                _ if is_reserved(component) => return Err(NameError::Reserved),
                _ => {}
            }
        }
        Ok(Self(bytes.into()))
    }

    /// Reads the name in a `Content-Location`: the URI's path and query, without its scheme and host.
    pub(crate) fn from_location(location: &str) -> Result<Self, NameError> {
        let path = strip_host(strip_scheme(location));
        let mut components = Vec::new();
        for segment in path.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
            let component: Vec<u8> = percent_decode_str(segment).collect();
            if component.contains(&b'/') {
                return Err(NameError::Character);
            }
            components.push(component);
        }
        Self::new(&components.join(&b'/'))
    }

    pub(crate) fn location(&self) -> String {
        format!("file:///{}", percent_encode(&self.0, ESCAPED))
    }

    pub(crate) fn join(&self, component: &OsStr) -> Result<Self, NameError> {
        Self::new(&[&self.0, &b"/"[..], component.as_encoded_bytes()].concat())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// A hash of the name, which stands for it in memory and in the stored formats.
    pub(crate) fn key(&self) -> Tag {
        Tag::of(&[&self.0])
    }

    /// Bytes that are not UTF-8 become U+FFFD.
    pub(crate) fn to_lossy_string(&self) -> String {
        String::from_utf8_lossy(&self.0).into()
    }

    pub(crate) fn as_path(&self) -> &Path {
        Path::new(sys::os_str(&self.0))
    }

    /// The first component, which is the name itself unless it is in a directory.
    pub(crate) fn top(&self) -> Self {
        match self.0.iter().position(|&byte| byte == b'/') {
            Some(slash) => Self(self.0[..slash].into()),
            None => self.clone(),
        }
    }

    /// Whether it is that name, or lies below it.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        self.0
            .strip_prefix(&*other.0)
            .is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
    }

    /// The directories above the file, as a path that may be empty.
    pub(crate) fn parents(&self) -> &Path {
        self.as_path().parent().unwrap_or(Path::new(""))
    }

    /// The last component.
    pub(crate) fn leaf(&self) -> &OsStr {
        self.as_path().file_name().unwrap_or_default()
    }
}

/// A name such as `log:12` is left as it is, although it has the form of a URI.
fn strip_scheme(location: &str) -> &str {
    match location.split_once(':') {
        Some(("file", rest)) => rest,
        Some((scheme, rest)) if is_scheme(scheme) && rest.starts_with('/') => rest,
        _ => location,
    }
}

/// The grammar is that of RFC 3986 §3.1.
fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
}

fn strip_host(location: &str) -> &str {
    let Some(rest) = location.strip_prefix("//") else { return location };
    match rest.split_once('/') {
        Some((_host, path)) => path,
        // With nothing after the host, as in `file://name`, the host was meant as the name.
        None => rest,
    }
}

/// Some file systems ignore case, or trailing dots and spaces.
fn is_reserved(component: &[u8]) -> bool {
    component.split_at_checked(STATE_DIRECTORY.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(STATE_DIRECTORY.as_bytes())
            && rest.iter().all(|c| b". ".contains(c))
    })
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.0).fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_round_trips_through_a_location() {
        for byte in (1..=255).filter(|&byte| byte != b'/') {
            let name = Name::new(&[b'a', byte, b'/', byte, b'2', b'0']).unwrap();
            assert!(
                name.location().bytes().all(|c| c.is_ascii_graphic() && !b"<>&\"'?#".contains(&c))
            );
            assert_eq!(Name::from_location(&name.location()), Ok(name));
        }
    }

    #[test]
    fn other_senders_locations_become_relative_paths() {
        for (location, path) in [
            ("file:///a/b.txt", "a/b.txt"),
            ("file://host.example/a/b.txt", "a/b.txt"),
            ("file://b.txt", "b.txt"),
            ("file:b.txt", "b.txt"),
            ("http://user@host:80//a/./b%20c?v=2", "a/b c?v=2"),
            ("/etc/passwd", "etc/passwd"),
            ("a/100%.doc", "a/100%.doc"),
            ("log:12", "log:12"),
        ] {
            assert_eq!(Name::from_location(location).unwrap().as_bytes(), path.as_bytes());
        }
    }

    #[test]
    fn no_spelling_climbs_or_reaches_the_state() {
        for (location, error) in [
            ("../x", NameError::Dots),
            ("file:///a/%2e%2E/x", NameError::Dots),
            ("file://..", NameError::Dots),
            ("a%2f..%2fx", NameError::Character),
            ("a%00", NameError::Character),
            ("http://host/", NameError::Empty),
            ("%2erqcast/ledger", NameError::Reserved),
            ("a/.RQCAST./x", NameError::Reserved),
            (&"x".repeat(256), NameError::Long),
            (&"x/".repeat(300), NameError::Deep),
        ] {
            assert_eq!(Name::from_location(location), Err(error), "{location}");
        }
    }
}
