//! Content encodings of files and FDT instances (RFC 6726 §3.4.3).

use std::io::{BufRead, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Zlib,
    Deflate,
    Gzip,
}

impl Encoding {
    /// Reads the value in EXT_CENC.
    pub(super) fn from_code(code: u8) -> Option<Self> {
        match code {
            0 => Some(Self::Identity),
            1 => Some(Self::Zlib),
            2 => Some(Self::Deflate),
            3 => Some(Self::Gzip),
            _ => None,
        }
    }

    /// Reads a `Content-Encoding`.
    pub(super) fn from_name(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "" | "null" | "identity" => Some(Self::Identity),
            "zlib" => Some(Self::Zlib),
            "deflate" => Some(Self::Deflate),
            "gzip" | "x-gzip" => Some(Self::Gzip),
            _ => None,
        }
    }

    /// Returns a reader of the decoded bytes. They can be a thousand times as many, so the caller
    /// must set a limit.
    pub(crate) fn decode<'a>(self, mut input: impl BufRead + 'a) -> Box<dyn Read + 'a> {
        // To HTTP "deflate" means the zlib format, and to FLUTE's registry the raw stream.
        let has_zlib_header = input.fill_buf().is_ok_and(starts_with_zlib_header);
        match self {
            Self::Identity => Box::new(input),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            Self::Deflate if !has_zlib_header => Box::new(DeflateDecoder::new(input)),
            Self::Zlib | Self::Deflate => Box::new(ZlibDecoder::new(input)),
        }
    }
}

/// Applies the checks of RFC 1950 §2.2 to the first two bytes.
fn starts_with_zlib_header(bytes: &[u8]) -> bool {
    const DEFLATE: u8 = 8;
    const MAX_WINDOW_CODE: u8 = 7;
    const CHECK_DIVISOR: u16 = 31;

    let &[cmf, flg, ..] = bytes else { return false };
    let method = cmf & 0x0f;
    let window_code = cmf >> 4;
    let is_checked = u16::from_be_bytes([cmf, flg]).is_multiple_of(CHECK_DIVISOR);
    method == DEFLATE && window_code <= MAX_WINDOW_CODE && is_checked
}
