//! The private key that a sender signs FDT instances with, and its file in OpenSSH's format.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::signature::{Ed25519KeyPair, KeyPair};
use ssh_key::private::{Ed25519Keypair, Ed25519PrivateKey};
use ssh_key::public::Ed25519PublicKey;
use ssh_key::{LineEnding, PrivateKey};

use super::key_file::{FormatError, lines};
use super::signature::{self, PublicKeyBytes};
use crate::wire::Tsi;
use crate::wire::fdt::CLOSING_TAG;

/// The text of the two files of a key.
pub(crate) struct KeyFiles {
    pub(crate) private: String,
    pub(crate) public: String,
}

pub(crate) struct SigningKey(Ed25519KeyPair);

impl PartialEq for SigningKey {
    fn eq(&self, other: &Self) -> bool {
        self.public() == other.public()
    }
}

impl SigningKey {
    pub(crate) fn from_seed(seed: [u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed"))
    }

    pub(crate) fn public(&self) -> PublicKeyBytes {
        self.0.public_key().as_ref().try_into().expect("an Ed25519 key has 32 bytes")
    }

    /// Makes the files of a new key.
    pub(crate) fn generate(comment: &str) -> Result<KeyFiles, ssh_key::Error> {
        let seed = crate::base::random();
        let public = Ed25519PublicKey(Self::from_seed(seed).public());
        let private = Ed25519PrivateKey::from_bytes(&seed);
        let key = PrivateKey::new(Ed25519Keypair { public, private }.into(), comment)?;
        let private_file = key.to_openssh(LineEnding::LF)?.to_string();
        let public_file = key.public_key().to_openssh()? + "\n";
        Ok(KeyFiles { private: private_file, public: public_file })
    }

    /// Returns the instance with a signature as its last element.
    pub(crate) fn sign(&self, tsi: Tsi, instance: &str) -> String {
        let body =
            instance.strip_suffix(CLOSING_TAG).expect("our instances end with their closing tag");
        let message = signature::message(tsi, body.as_bytes());
        let mut content = self.public().to_vec();
        content.extend_from_slice(self.0.sign(&message).as_ref());
        signature::join(body, &BASE64_STANDARD.encode(content))
    }
}

impl FromStr for SigningKey {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        let pem: String = lines(text).map(|line| format!("{}\n", line.text)).collect();
        let stored = PrivateKey::from_openssh(pem).map_err(|_| FormatError::NotAPrivateKey)?;
        if stored.is_encrypted() {
            return Err(FormatError::Passphrase);
        }
        let pair = stored.key_data().ed25519().ok_or(FormatError::NotEd25519)?;
        let key = Self::from_seed(pair.private.to_bytes());
        if key.public() != pair.public.0 {
            return Err(FormatError::Damaged);
        }
        Ok(key)
    }
}
