//! Signed FDTs, sealed packets and their keys. `docs/security.md` gives the byte layouts.

mod keys;
mod seal;
mod sign;

pub(crate) use keys::{KeyError, load};
pub(crate) use seal::{Opener, SEAL_OVERHEAD, SEALED_PREFIX, Sealer, Secret, is_sealed};
pub(crate) use sign::{Distrust, SIGNATURE_LENGTH, SigningKey, Trust};
