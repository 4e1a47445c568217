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
    /// From the value in EXT_CENC.
    pub(super) fn from_code(code: u8) -> Option<Self> {
        [Self::Identity, Self::Zlib, Self::Deflate, Self::Gzip].get(usize::from(code)).copied()
    }

    /// From a `Content-Encoding`.
    pub(super) fn from_name(name: &str) -> Option<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "" | "null" | "identity" => Some(Self::Identity),
            "zlib" => Some(Self::Zlib),
            "deflate" => Some(Self::Deflate),
            "gzip" | "x-gzip" => Some(Self::Gzip),
            _ => None,
        }
    }

    /// The decoded bytes. They can be a thousand times as many, so take only so many.
    pub(crate) fn decode<'a>(self, mut input: impl BufRead + 'a) -> Box<dyn Read + 'a> {
        // To HTTP "deflate" means the zlib format, and to FLUTE's registry the raw stream.
        let has_zlib_header = matches!(input.fill_buf(), Ok(&[method, flags, ..])
            if method & 0x8f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31));
        match self {
            Self::Identity => Box::new(input),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            Self::Deflate if !has_zlib_header => Box::new(DeflateDecoder::new(input)),
            Self::Zlib | Self::Deflate => Box::new(ZlibDecoder::new(input)),
        }
    }
}
