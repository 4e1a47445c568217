//! Checking signatures against `--trust` files, which have the format of `authorized_keys`.

use std::path::PathBuf;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::signature::{ED25519, UnparsedPublicKey};
use ssh_key::authorized_keys;

use super::key_file::{self, FormatError, KeyError};
use super::{PublicKey, signature};
use crate::base::text::Printable;
use crate::wire::Tsi;

/// The public keys whose signatures a receiver accepts.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Trust(pub(crate) Vec<PublicKey>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Distrust {
    #[error("it is not signed; the sender needs --sign-key")]
    Unsigned,
    #[error("it is signed by the key {0}, which is not in the --trust file")]
    Stranger(PublicKey),
    #[error("its signature is not valid: it was forged or damaged")]
    Invalid,
}

impl Trust {
    /// Reads the keys of all the `--trust` files. Returns nothing if there is no file. Files that
    /// hold no key at all are an error, unless it is right to trust nobody.
    pub(crate) fn load(
        paths: &[PathBuf],
        may_trust_nobody: bool,
    ) -> Result<Option<Self>, KeyError> {
        let Some(first) = paths.first() else { return Ok(None) };
        let mut keys = Vec::new();
        for path in paths {
            let Self(more) = key_file::read("--trust", path)?;
            keys.extend(more);
        }
        if keys.is_empty() {
            if !may_trust_nobody {
                return Err(KeyError::new("--trust", first, FormatError::NoPublicKey));
            }
            let path = Printable::path(first);
            tracing::warn!(
                "`trust` {path} holds no Ed25519 key, so nobody is trusted and no file is accepted"
            );
        }
        Ok(Some(Self(keys)))
    }

    /// Whether what this key has signed still counts. It does if the key is no longer known.
    pub(crate) fn includes(&self, key: PublicKey) -> bool {
        key == PublicKey::UNKNOWN || self.0.contains(&key)
    }

    /// Returns the key that has signed the instance.
    pub(crate) fn verify(&self, tsi: Tsi, instance: &[u8]) -> Result<PublicKey, Distrust> {
        let signed = signature::split(instance).ok_or(Distrust::Unsigned)?;
        let content = BASE64_STANDARD.decode(signed.encoded).map_err(|_| Distrust::Invalid)?;
        let (key, signature) = content.split_first_chunk().ok_or(Distrust::Invalid)?;
        let signer = PublicKey(*key);
        if !self.0.contains(&signer) {
            return Err(Distrust::Stranger(signer));
        }
        let message = signature::message(tsi, signed.body);
        let key = UnparsedPublicKey::new(&ED25519, key);
        key.verify(&message, signature).map(|()| signer).map_err(|_| Distrust::Invalid)
    }
}

impl FromStr for Trust {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        let mut keys = Vec::new();
        for key_file::Line { number, text } in key_file::lines(text) {
            // The parser takes only single spaces between the fields.
            let words: Vec<&str> = text.split_whitespace().collect();
            let Ok(authorized) = words.join(" ").parse::<authorized_keys::Entry>() else {
                return Err(FormatError::NotAPublicKey { line: number });
            };
            // Options only ever narrow what a key may do, so ignoring them would trust too much.
            if !authorized.config_opts().is_empty() {
                return Err(FormatError::Options { line: number });
            }
            match authorized.public_key().key_data().ed25519() {
                Some(key) => keys.push(PublicKey(key.0)),
                None => tracing::warn!("the key on line {number} is not Ed25519, and is ignored"),
            }
        }
        Ok(Self(keys))
    }
}
