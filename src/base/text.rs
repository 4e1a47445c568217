//! Text for people, and text from files that people saved.

use std::fmt::{self, Write};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

/// An excerpt has at most this many bytes of the text, which is about one line of a log.
const EXCERPT_BYTES: usize = 120;

/// No config or key file is this large, so a larger file was named by mistake.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Displays any bytes on one line, with nothing that a terminal or a log would act on.
#[derive(Debug, Clone, Copy)]
pub struct Printable<'a>(pub(crate) &'a [u8]);

impl<'a> Printable<'a> {
    /// The bytes need not be UTF-8.
    pub fn bytes(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The path need not be UTF-8.
    pub fn path(path: &'a Path) -> Self {
        Self(path.as_os_str().as_encoded_bytes())
    }
}

/// Whether a terminal or a log would act on the character: a control, a line separator, or a mark that
/// reorders text.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c == '\\' || is_unsafe(c) {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// The start of a stranger's text, made printable.
pub(crate) fn excerpt(text: &str) -> String {
    let end = text.floor_char_boundary(EXCERPT_BYTES);
    let ellipsis = if end < text.len() { "…" } else { "" };
    format!("{}{ellipsis}", Printable(&text.as_bytes()[..end]))
}

/// Words a number of bytes, as `1.5 MB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// Words a number of bits a second, as `200 Mbit/s`.
pub fn rate(bits: u64) -> String {
    let (unit, prefix) = match bits {
        1_000_000_000.. => (1e9, "G"),
        1_000_000.. => (1e6, "M"),
        1_000.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    let tenths = (bits as f64 / unit * 10.0).round();
    format!("{} {prefix}bit/s", tenths / 10.0)
}

/// Words a time, as `2.5 s` or `3m 20s`.
pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        0..60 => format!("{:.1} s", time.as_secs_f64().max(0.1)),
        seconds => humantime::format_duration(Duration::from_secs(seconds)).to_string(),
    }
}

/// Words a count, as `1 file` or `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Adds to an error what was tried, and with which file. The kind stays the same.
pub(crate) fn io_error(verb: &str, path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {verb} {}: {error}", Printable::path(path)))
}

/// Reads a small text file, whatever byte-order mark and line ends its editor gave it.
///
/// # Errors
///
/// If it cannot be read, is over 4 MiB, or is not UTF-8.
pub fn read_file(path: &Path) -> io::Result<String> {
    let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(invalid("it is over 4 MiB; is this the right file?".into()));
    }
    let (text, _, damaged) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_bad =
        |line: &str| line.contains('\0') || (damaged && line.contains(char::REPLACEMENT_CHARACTER));
    match text.lines().position(is_bad) {
        Some(index) => {
            Err(invalid(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)))
        }
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printable_text_has_no_controls() {
        let shown = Printable(b"a\n\x1b[2J\xff\\ \xc2\x9b \xe2\x80\xae \xc3\xa9").to_string();
        assert_eq!(shown, r"a\n\u{1b}[2J\xff\\ \u{9b} \u{202e} é");
    }

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            read_file(file.path()).map_err(|error| error.to_string())
        };
        for bytes in
            [&b"a\n\xc3\xa9"[..], b"\xef\xbb\xbfa\r\n\xc3\xa9", b"\xff\xfea\0\r\0\n\0\xe9\0"]
        {
            assert_eq!(read(bytes).unwrap(), "a\né");
        }
        assert!(read(b"a\n\xe9").unwrap_err().contains("line 2 is not UTF-8"));
    }
}
