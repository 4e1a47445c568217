//! The shared secret that packets are sealed under, and its file of one line.

use std::path::PathBuf;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::key_file::{FormatError, KeyError, lines, load_private};

/// The format's name and version come before the secret's base64.
const PREFIX: &str = "rqcast-secret-v1:";

/// A secret is as long as the AES-256 keys that are derived from it.
const LENGTH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Secret(pub(crate) [u8; LENGTH]);

impl Secret {
    /// Makes the file of a new secret.
    pub(crate) fn generate() -> String {
        let bytes: [u8; LENGTH] = crate::base::random();
        format!("{PREFIX}{}\n", BASE64_STANDARD.encode(bytes))
    }
}

impl FromStr for Secret {
    type Err = FormatError;

    fn from_str(text: &str) -> Result<Self, FormatError> {
        let lines: Vec<_> = lines(text).collect();
        let [line] = &lines[..] else { return Err(FormatError::NotASecret) };
        let encoded = line.text.strip_prefix(PREFIX).ok_or(FormatError::NotASecret)?;
        let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| FormatError::NotASecret)?;
        let bytes = bytes.try_into().map_err(|_| FormatError::NotASecret)?;
        Ok(Self(bytes))
    }
}

/// Reads the secrets in these files.
pub(crate) fn load_secrets<'a>(
    paths: impl IntoIterator<Item = &'a PathBuf>,
) -> Result<Vec<Secret>, KeyError> {
    paths.into_iter().map(|path| load_private("--secret", path)).collect()
}
