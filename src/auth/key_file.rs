//! Reading key files, and what can be wrong with one. No error ever quotes the file.

use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::base::error::{Error, ErrorKind};
use crate::base::text::{self, Printable};
use crate::sys;

/// A key file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {flag} {path}: {reason}", path = Printable::path(.path))]
pub(crate) struct KeyError {
    flag: &'static str,
    path: PathBuf,
    reason: Reason,
}

impl KeyError {
    pub(super) fn new(flag: &'static str, path: &Path, error: FormatError) -> Self {
        Self { flag, path: path.into(), reason: Reason::Format(error) }
    }
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::new(ErrorKind::Key, &error).blaming(error.flag.trim_start_matches('-'))
    }
}

#[derive(Debug, thiserror::Error)]
enum Reason {
    #[error(transparent)]
    Read(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// Why a file's text is not the key that was asked for.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FormatError {
    #[error("it is not an OpenSSH private key; give the NAME.key that `rqcast keygen NAME` makes")]
    NotAPrivateKey,
    #[error("it is not an Ed25519 key; make one with `rqcast keygen NAME`")]
    NotEd25519,
    #[error("it is damaged; restore it from a copy")]
    Damaged,
    #[error("line {line} is not a public key; each line should be like one in a NAME.pub")]
    NotAPublicKey { line: usize },
    #[error("line {line} has options, which rqcast cannot enforce; remove them")]
    Options { line: usize },
    #[error("it holds no Ed25519 key; add the sender's NAME.pub to it")]
    NoPublicKey,
    #[error("it is not a secret; give the NAME.secret that `rqcast keygen --secret NAME` makes")]
    NotASecret,
}

/// Reads the private key or the secret that `flag` names.
pub(crate) fn load_private<K: FromStr<Err = FormatError>>(
    flag: &'static str,
    path: &Path,
) -> Result<K, KeyError> {
    let key = read(flag, path)?;
    // A group may be meant to read it, as that of the service is.
    let is_public = path.extension().is_some_and(|extension| extension == "pub");
    if !is_public
        && path.metadata().is_ok_and(|file| file.is_file() && sys::files::others_may_read(&file))
    {
        let path = Printable::path(path);
        tracing::warn!("{flag} {path} can be read by other users; run `chmod o-r {path}`");
    }
    Ok(key)
}

pub(super) fn read<K: FromStr<Err = FormatError>>(
    flag: &'static str,
    path: &Path,
) -> Result<K, KeyError> {
    let failed = |reason| KeyError { flag, path: path.into(), reason };
    let text = text::read_file(path).map_err(|error| failed(Reason::Read(error)))?;
    text.parse().map_err(|error| failed(Reason::Format(error)))
}

/// A line that is neither blank nor a comment.
pub(super) struct Line<'a> {
    /// The first line of a file is number 1.
    pub(super) number: usize,
    pub(super) text: &'a str,
}

pub(super) fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    text.lines()
        .enumerate()
        .map(|(index, text)| Line { number: index + 1, text: text.trim() })
        .filter(|line| !line.text.is_empty() && !line.text.starts_with('#'))
}
