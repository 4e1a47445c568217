//! Ed25519 signatures on FDT instances.
//!
//! The signature is the document's last element and covers every byte before it, so checking it
//! needs no XML parser, and none sees what a stranger wrote.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use super::keys::fingerprint;
use crate::wire::Tsi;
use crate::wire::fdt::CLOSING_TAG;

const CONTEXT: &[u8] = b"rqcast fdt signature v1\0";
const START: &str = "<rq:Signature>";
const END: &str = "</rq:Signature>";
/// The public key and the signature, in base64.
const ENCODED: usize = (32 + 64) / 3 * 4;

/// What signing adds to an instance.
pub(crate) const SIGNATURE_LENGTH: usize = START.len() + ENCODED + END.len();

pub(crate) struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    pub(crate) fn from_seed(seed: [u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed"))
    }

    pub(crate) fn public(&self) -> [u8; 32] {
        self.0.public_key().as_ref().try_into().expect("an Ed25519 key has 32 bytes")
    }

    pub(crate) fn sign(&self, tsi: Tsi, instance: &str) -> String {
        let body =
            instance.strip_suffix(CLOSING_TAG).expect("our instances end with their closing tag");
        let signature = self.0.sign(&message(tsi, body.as_bytes()));
        let encoded = BASE64_STANDARD.encode([&self.public(), signature.as_ref()].concat());
        [body, START, &encoded, END, CLOSING_TAG].concat()
    }
}

fn message(tsi: Tsi, body: &[u8]) -> Vec<u8> {
    [CONTEXT, &tsi.0.to_be_bytes(), body].concat()
}

/// The public keys whose signatures a receiver accepts.
#[derive(Clone, PartialEq)]
pub(crate) struct Trust(pub(crate) Vec<[u8; 32]>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Distrust {
    #[error("it is not signed; the sender needs --sign-key")]
    Unsigned,
    #[error("it is signed by the key {0}, which is not in the --trust file")]
    Stranger(String),
    #[error("its signature is not valid: it was forged or damaged")]
    Invalid,
}

impl Trust {
    pub(crate) fn verify(&self, tsi: Tsi, instance: &[u8]) -> Result<(), Distrust> {
        let split = || {
            let rest =
                instance.strip_suffix(CLOSING_TAG.as_bytes())?.strip_suffix(END.as_bytes())?;
            let (rest, encoded) = rest.split_last_chunk::<ENCODED>()?;
            Some((rest.strip_suffix(START.as_bytes())?, encoded))
        };
        let (body, encoded) = split().ok_or(Distrust::Unsigned)?;
        let decoded = BASE64_STANDARD.decode(encoded).map_err(|_| Distrust::Invalid)?;
        let (key, signature) = decoded.split_first_chunk::<32>().ok_or(Distrust::Invalid)?;
        if !self.0.contains(key) {
            return Err(Distrust::Stranger(fingerprint(*key)));
        }
        let checked = UnparsedPublicKey::new(&ED25519, key).verify(&message(tsi, body), signature);
        checked.map_err(|_| Distrust::Invalid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_signed_bytes_in_the_signed_session_pass() {
        let (key, stranger) = (SigningKey::from_seed([1; 32]), SigningKey::from_seed([2; 32]));
        let (trust, plain) = (Trust(vec![key.public()]), "<FDT-Instance><File/></FDT-Instance>");
        let signed = key.sign(Tsi(1), plain).into_bytes();
        assert_eq!(signed.len(), plain.len() + SIGNATURE_LENGTH);
        assert_eq!(trust.verify(Tsi(1), &signed), Ok(()));
        assert_eq!(trust.verify(Tsi(2), &signed), Err(Distrust::Invalid));
        assert_eq!(trust.verify(Tsi(1), plain.as_bytes()), Err(Distrust::Unsigned));
        let foreign = stranger.sign(Tsi(1), plain);
        assert!(matches!(trust.verify(Tsi(1), foreign.as_bytes()), Err(Distrust::Stranger(_))));
        for index in 0..signed.len() {
            let mut changed = signed.clone();
            changed[index] ^= 1;
            assert!(trust.verify(Tsi(1), &changed).is_err(), "byte {index}");
        }
    }
}
