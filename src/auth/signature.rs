//! Where the Ed25519 signature stands in an FDT instance, and what it covers.
//!
//! The signature is the document's last element and covers every byte before it, so checking it
//! needs no XML parser, and none sees what a stranger wrote.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::PublicKey;
use crate::wire::Tsi;
use crate::wire::fdt::CLOSING_TAG;

/// This starts every signed message, so that no signature made for another purpose passes here.
const CONTEXT: &[u8] = b"rqcast fdt signature v1\0";
const START_TAG: &str = "<rq:Signature>";
const END_TAG: &str = "</rq:Signature>";

/// An Ed25519 signature.
pub(crate) type Signature = [u8; 64];

/// The element holds the public key and the signature in base64, which makes four bytes of three.
const ENCODED_LENGTH: usize = (size_of::<PublicKey>() + size_of::<Signature>()) / 3 * 4;

/// How many bytes signing adds to an instance.
pub(crate) const SIGNATURE_LENGTH: usize = START_TAG.len() + ENCODED_LENGTH + END_TAG.len();

/// A signed instance, taken apart.
pub(super) struct Signed<'a> {
    /// All that comes before the signature's element.
    pub(super) body: &'a [u8],
    /// The content of that element.
    pub(super) encoded: &'a [u8],
}

/// Returns nothing if the instance does not end with a signature.
pub(super) fn split(instance: &[u8]) -> Option<Signed<'_>> {
    let rest = instance.strip_suffix(CLOSING_TAG.as_bytes())?;
    let rest = rest.strip_suffix(END_TAG.as_bytes())?;
    let (rest, encoded) = rest.split_last_chunk::<ENCODED_LENGTH>()?;
    let body = rest.strip_suffix(START_TAG.as_bytes())?;
    Some(Signed { body, encoded })
}

/// An instance that waits for its signature.
pub(crate) struct Unsigned {
    body: String,
    key: PublicKey,
}

impl Unsigned {
    pub(crate) fn new(instance: &str, key: PublicKey) -> Self {
        let body =
            instance.strip_suffix(CLOSING_TAG).expect("our instances end with their closing tag");
        Self { body: body.into(), key }
    }

    /// The bytes that the key is to sign.
    pub(crate) fn message(&self, tsi: Tsi) -> Vec<u8> {
        message(tsi, self.body.as_bytes())
    }

    /// Returns the instance with the signature as its last element.
    pub(crate) fn with(self, signature: Signature) -> String {
        let encoded = BASE64_STANDARD.encode([&self.key.0[..], &signature].concat());
        [&self.body, START_TAG, &encoded, END_TAG, CLOSING_TAG].concat()
    }
}

/// Returns the bytes that are signed. The TSI in them keeps an instance out of other sessions.
pub(super) fn message(tsi: Tsi, body: &[u8]) -> Vec<u8> {
    [CONTEXT, &tsi.0.to_be_bytes(), body].concat()
}
