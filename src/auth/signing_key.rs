//! The key that a sender signs FDT instances with, and its files in OpenSSH's format.

use std::path::PathBuf;
use std::str::FromStr;

use ring::signature::{Ed25519KeyPair, KeyPair as _};
use ssh_key::private::{Ed25519Keypair, Ed25519PrivateKey};
use ssh_key::public::Ed25519PublicKey;
use ssh_key::{LineEnding, PrivateKey};

use super::key_file::{FormatError, lines};
use super::{PublicKey, Signature};

#[derive(PartialEq)]
pub(crate) enum SigningKey {
    Local(KeyPair),
    /// The ssh-agent at this socket has the private key.
    InAgent {
        key: PublicKey,
        socket: PathBuf,
    },
}

impl SigningKey {
    pub(crate) fn public(&self) -> PublicKey {
        match self {
            Self::Local(pair) => pair.public(),
            Self::InAgent { key, .. } => *key,
        }
    }
}

/// The text of the two files of a key.
pub(crate) struct KeyFiles {
    pub(crate) private: String,
    pub(crate) public: String,
}

pub(crate) struct KeyPair(Ed25519KeyPair);

impl PartialEq for KeyPair {
    fn eq(&self, other: &Self) -> bool {
        self.public() == other.public()
    }
}

impl KeyPair {
    pub(crate) fn from_seed(seed: [u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed"))
    }

    fn of(stored: &PrivateKey) -> Result<Self, FormatError> {
        let stored = stored.key_data().ed25519().ok_or(FormatError::NotEd25519)?;
        let pair = Self::from_seed(stored.private.to_bytes());
        if pair.public().0 == stored.public.0 { Ok(pair) } else { Err(FormatError::Damaged) }
    }

    pub(crate) fn public(&self) -> PublicKey {
        PublicKey(self.0.public_key().as_ref().try_into().expect("an Ed25519 key has 32 bytes"))
    }

    /// Makes the files of a new key.
    pub(crate) fn generate(comment: &str) -> Result<KeyFiles, ssh_key::Error> {
        let seed = crate::base::random();
        let public = Ed25519PublicKey(Self::from_seed(seed).public().0);
        let private = Ed25519PrivateKey::from_bytes(&seed);
        let key = PrivateKey::new(Ed25519Keypair { public, private }.into(), comment)?;
        let private_file = key.to_openssh(LineEnding::LF)?.to_string();
        let public_file = key.public_key().to_openssh()? + "\n";
        Ok(KeyFiles { private: private_file, public: public_file })
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Signature {
        self.0.sign(message).as_ref().try_into().expect("an Ed25519 signature has 64 bytes")
    }
}

/// What the file of `--sign-key` holds.
pub(crate) enum StoredKey {
    Plain(KeyPair),
    Encrypted(PublicKey, Box<PrivateKey>),
    Public(PublicKey),
}

impl StoredKey {
    /// Returns nothing if the key is not an encrypted one, or has another passphrase.
    pub(crate) fn decrypt(&self, passphrase: &str) -> Option<KeyPair> {
        let Self::Encrypted(_, stored) = self else { return None };
        KeyPair::of(&stored.decrypt(passphrase).ok()?).ok()
    }
}

impl FromStr for StoredKey {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        let ed25519 = |key: &ssh_key::PublicKey| {
            key.key_data().ed25519().map(|key| PublicKey(key.0)).ok_or(FormatError::NotEd25519)
        };
        let text: String = lines(text).map(|line| format!("{}\n", line.text)).collect();
        match PrivateKey::from_openssh(&text) {
            Ok(stored) if stored.is_encrypted() => {
                Ok(Self::Encrypted(ed25519(stored.public_key())?, Box::new(stored)))
            }
            Ok(stored) => KeyPair::of(&stored).map(Self::Plain),
            Err(_) => {
                let public = ssh_key::PublicKey::from_openssh(text.trim_end());
                ed25519(&public.map_err(|_| FormatError::NotAPrivateKey)?).map(Self::Public)
            }
        }
    }
}
