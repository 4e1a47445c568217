//! The text forms of keys: OpenSSH's for Ed25519, and one line of our own for a secret.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ssh_key::private::{Ed25519Keypair, Ed25519PrivateKey};
use ssh_key::public::Ed25519PublicKey;
use ssh_key::{HashAlg, LineEnding, PrivateKey, PublicKey};

use super::{Secret, SigningKey, Trust};
use crate::base::text::{self, Printable};

/// The format's name and version.
const SECRET_PREFIX: &str = "rqcast-secret-v1:";

/// A key file that cannot be used. It never quotes the file.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {flag} {path}: {reason}")]
pub(crate) struct KeyError {
    flag: &'static str,
    path: String,
    reason: String,
}

/// Reads the key file that `flag` names, if it names one.
pub(crate) fn load<K: FromStr<Err = String>>(
    flag: &'static str,
    path: Option<&Path>,
) -> Result<Option<K>, KeyError> {
    let Some(path) = path else { return Ok(None) };
    let key =
        text::read_file(path).map_err(|error| error.to_string()).and_then(|text| text.parse());
    key.map(Some).map_err(|reason| KeyError {
        flag,
        path: Printable::path(path).to_string(),
        reason,
    })
}

/// The lines that say something, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// As `ssh-keygen -l` prints it.
pub(super) fn fingerprint(public: [u8; 32]) -> String {
    PublicKey::from(Ed25519PublicKey(public)).fingerprint(HashAlg::Sha256).to_string()
}

impl FromStr for SigningKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pem: String = lines(text).map(|(_, line)| format!("{line}\n")).collect();
        let key = PrivateKey::from_openssh(pem).map_err(|_| {
            "it is not an OpenSSH private key; give the NAME.key that `rqcast keygen NAME` makes"
        })?;
        if key.is_encrypted() {
            return Err("it has a passphrase; remove that from a copy with `ssh-keygen -p`".into());
        }
        let pair = key
            .key_data()
            .ed25519()
            .ok_or("it is not an Ed25519 key; make one with `rqcast keygen NAME`")?;
        let key = Self::from_seed(pair.private.to_bytes());
        if key.public() == pair.public.0 {
            Ok(key)
        } else {
            Err("it is damaged; restore it from a copy".into())
        }
    }
}

impl SigningKey {
    /// The private and the public file of a new key.
    pub(crate) fn generate(comment: &str) -> Result<[String; 2], ssh_key::Error> {
        let seed = crate::base::random();
        let public = Ed25519PublicKey(Self::from_seed(seed).public());
        let pair = Ed25519Keypair { public, private: Ed25519PrivateKey::from_bytes(&seed) };
        let key = PrivateKey::new(pair.into(), comment)?;
        Ok([key.to_openssh(LineEnding::LF)?.to_string(), key.public_key().to_openssh()? + "\n"])
    }
}

impl Trust {
    /// Reads the keys of all the `--trust` files. Returns nothing if there is no file.
    pub(crate) fn load(paths: &[PathBuf]) -> Result<Option<Self>, KeyError> {
        let mut keys = Vec::new();
        for path in paths {
            if let Some(Self(more)) = load("--trust", Some(path))? {
                keys.extend(more);
            }
        }
        Ok((!paths.is_empty()).then_some(Self(keys)))
    }
}

impl FromStr for Trust {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut keys = Vec::new();
        for (number, line) in lines(text) {
            let line = line.split_whitespace().collect::<Vec<_>>().join(" ");
            let entry = line.parse::<ssh_key::authorized_keys::Entry>().map_err(|_| {
                format!(
                    "line {number} is not a public key; each line should be like one in a NAME.pub"
                )
            })?;
            // Options only ever narrow what a key may do, so ignoring them would trust too much.
            if !entry.config_opts().is_empty() {
                return Err(format!(
                    "line {number} has options, which rqcast cannot enforce; remove them"
                ));
            }
            match entry.public_key().key_data().ed25519() {
                Some(key) => keys.push(key.0),
                None => tracing::warn!("the key on line {number} is not Ed25519, and is ignored"),
            }
        }
        if keys.is_empty() {
            return Err("it holds no Ed25519 key; add the sender's NAME.pub to it".into());
        }
        Ok(Self(keys))
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let decode = || {
            let [(_, line)] = lines(text).collect::<Vec<_>>()[..] else { return None };
            BASE64_STANDARD.decode(line.strip_prefix(SECRET_PREFIX)?).ok()?.try_into().ok()
        };
        let reason =
            "it is not a secret; give the NAME.secret that `rqcast keygen --secret NAME` makes";
        decode().map(Self).ok_or_else(|| reason.into())
    }
}

impl Secret {
    /// The file of a new secret.
    pub(crate) fn generate() -> String {
        format!("{SECRET_PREFIX}{}\n", BASE64_STANDARD.encode(crate::base::random::<32>()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_of_version_1_reads() {
        let secret: Secret =
            "# lab\n rqcast-secret-v1:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE= \n"
                .parse()
                .unwrap();
        assert_eq!(secret.0, [1; 32]);
    }

    #[test]
    fn the_wrong_kind_of_file_is_named_and_never_quoted() {
        let ([private, public], secret) =
            (SigningKey::generate("a b").unwrap(), Secret::generate());
        let trust: Trust =
            format!("# ours\n\n{public}{}", public.replace(' ', "\t")).parse().unwrap();
        assert_eq!(trust.0, [private.parse::<SigningKey>().unwrap().public(); 2]);
        assert!(public.parse::<SigningKey>().err().unwrap().contains("NAME.key"));
        assert!(private.parse::<Secret>().err().unwrap().contains("NAME.secret"));
        let error = format!("{public}{secret}").parse::<Trust>().err().unwrap();
        assert!(error.contains("line 2") && !error.contains(&secret[20..30]));
        assert!(
            format!("from=\"10.0.0.1\" {public}")
                .parse::<Trust>()
                .err()
                .unwrap()
                .contains("options")
        );
        assert!("".parse::<Trust>().is_err());
    }
}
