//! Finding the private key that `--sign-key` stands for: in its file, in ssh-agent, or behind a passphrase.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::auth::{PublicKey, SigningKey, StoredKey, load_private};
use crate::base::error::{Error, ErrorKind};
use crate::base::text::Printable;
use crate::sys;

/// An agent lists its keys at once, so one that takes longer is stuck.
const AGENT_TIMEOUT: Duration = Duration::from_secs(5);

/// The passphrase is asked for this often, as ssh does.
const PASSPHRASE_TRIES: u32 = 3;

pub(super) type PassphrasePrompt = fn(&Path) -> io::Result<String>;

pub(super) fn load(path: &Path, prompt: Option<PassphrasePrompt>) -> Result<SigningKey, Error> {
    let stored = load_private("--sign-key", path)?;
    let key = match stored {
        StoredKey::Plain(pair) => return Ok(SigningKey::Local(pair)),
        StoredKey::Encrypted(key, _) | StoredKey::Public(key) => key,
    };
    if let Some(socket) = std::env::var_os("SSH_AUTH_SOCK").map(PathBuf::from)
        && sys::agent::has_key(&socket, key.0, AGENT_TIMEOUT).unwrap_or(false)
    {
        return Ok(SigningKey::InAgent { key, socket });
    }
    let private = match stored {
        StoredKey::Public(_) => find_private_beside(path, key),
        _ => Some((path.to_owned(), stored)),
    };
    match private {
        Some((_, StoredKey::Plain(pair))) => Ok(SigningKey::Local(pair)),
        Some((path, stored)) => unlock(&path, &stored, prompt),
        None => Err(refusal(
            path,
            "it is a public key, and no ssh-agent has the private one; add that with `ssh-add`, or give its file",
        )),
    }
}

/// `ssh-keygen` names the private key `NAME`, and `rqcast keygen` names it `NAME.key`.
fn find_private_beside(public: &Path, key: PublicKey) -> Option<(PathBuf, StoredKey)> {
    ["", "key"].into_iter().map(|extension| public.with_extension(extension)).find_map(|path| {
        let stored = load_private("--sign-key", &path).ok()?;
        let is_match = match &stored {
            StoredKey::Plain(pair) => pair.public() == key,
            StoredKey::Encrypted(own, _) => *own == key,
            StoredKey::Public(_) => false,
        };
        is_match.then_some((path, stored))
    })
}

fn unlock(
    path: &Path,
    stored: &StoredKey,
    prompt: Option<PassphrasePrompt>,
) -> Result<SigningKey, Error> {
    for _ in 0..PASSPHRASE_TRIES {
        let Some(Ok(passphrase)) = prompt.map(|prompt| prompt(path)) else {
            let reason = "it has a passphrase; add the key to ssh-agent with `ssh-add`, \
                          or run the command on a terminal to type the passphrase";
            return Err(refusal(path, reason));
        };
        if let Some(pair) = stored.decrypt(&passphrase) {
            return Ok(SigningKey::Local(pair));
        }
    }
    Err(refusal(path, "the passphrase is wrong"))
}

fn refusal(path: &Path, reason: &str) -> Error {
    let message = format!("cannot use --sign-key {}: {reason}", Printable::path(path));
    Error::new(ErrorKind::Key, message).blaming("sign-key")
}
