//! Signed FDTs, sealed packets and their keys. `docs/security.md` gives the byte layouts.

mod cookie;
mod key_file;
mod public_key;
mod seal;
mod secret;
mod signature;
mod signing_key;
mod trust;

pub(crate) use cookie::CookieKey;
pub(crate) use key_file::load_private;
pub(crate) use public_key::PublicKey;
pub(crate) use seal::{Opener, SEAL_OVERHEAD, SEALED_PREFIX, Sealer, is_sealed, sealer_id};
pub(crate) use secret::{Secret, load_secrets};
pub(crate) use signature::{SIGNATURE_LENGTH, Signature, Unsigned};
pub(crate) use signing_key::{KeyFiles, KeyPair, SigningKey, StoredKey};
pub(crate) use trust::{Distrust, Trust};

#[cfg(test)]
mod tests;
