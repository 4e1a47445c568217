//! The public half of a signing key, which says who has signed something.

use std::fmt;

use ssh_key::HashAlg;
use ssh_key::public::Ed25519PublicKey;

/// An Ed25519 public key. It displays as its fingerprint, as `ssh-keygen -l` prints that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct PublicKey(pub(crate) [u8; 32]);

impl PublicKey {
    /// Stands for a trusted key that is no longer known, as in a ledger of version 1.
    pub(crate) const UNKNOWN: Self = Self([0; 32]);
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ssh_key::PublicKey::from(Ed25519PublicKey(self.0)).fingerprint(HashAlg::Sha256).fmt(f)
    }
}
