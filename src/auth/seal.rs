//! Sealing entire packets with AES-256-GCM.
//!
//! ```text
//! magic (2), salt (12), counter (4), encrypted packet, tag (16)
//! ```
//!
//! Each sealer derives its own key from the secret and a random salt, and counts its nonces from
//! zero. So no nonce repeats under a key, whoever else holds the secret, with nothing stored.

use std::ops::Range;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt as HkdfSalt};

use super::secret::Secret;
use crate::base::random;

/// This is an LCT version that does not exist, then the layout's version.
const MAGIC: [u8; 2] = [0xf0, 1];
/// The length of the magic and the salt, which all of a run's packets start with until its key is retired.
pub(crate) const SEALED_PREFIX: usize = MAGIC.len() + size_of::<Salt>();
const HEADER: usize = SEALED_PREFIX + size_of::<Counter>();
const TAG: usize = 16;
/// A key is retired well before GCM's bounds come into view.
const PACKETS_PER_KEY: u32 = 1 << 28;
/// Each sender or reporter has a key of its own. One that has dropped out is only derived again.
const CACHED_KEYS: usize = 64;

/// How many bytes sealing adds to a packet.
pub(crate) const SEAL_OVERHEAD: usize = HEADER + TAG;

type Salt = [u8; 12];
type Counter = [u8; 4];

fn derive_key(secret: &Secret, salt: &Salt) -> LessSafeKey {
    let extracted = HkdfSalt::new(HKDF_SHA256, salt).extract(&secret.0);
    let key = extracted.expand(&[b"rqcast seal v1"], &AES_256_GCM);
    LessSafeKey::new(key.expect("HKDF yields 32 bytes").into())
}

/// The nonce is the counter, with zeros before it.
fn nonce(counter: Counter) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[NONCE_LEN - counter.len()..].copy_from_slice(&counter);
    Nonce::assume_unique_for_key(nonce)
}

/// Whether a datagram has the form of a sealed one.
pub(crate) fn is_sealed(datagram: &[u8]) -> bool {
    datagram.len() >= SEAL_OVERHEAD && datagram.starts_with(&MAGIC)
}

/// A number that is the same for all of one sealer's datagrams, and differs among sealers.
pub(crate) fn sealer_id(datagram: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*datagram.get(MAGIC.len()..)?.first_chunk()?))
}

/// This is not `Clone`, since a copy would repeat nonces.
pub(crate) struct Sealer {
    secret: Secret,
    salt: Salt,
    key: LessSafeKey,
    counter: u32,
}

impl Sealer {
    pub(crate) fn new(secret: Secret) -> Self {
        let salt = random();
        Self { key: derive_key(&secret, &salt), secret, salt, counter: 0 }
    }

    pub(crate) fn secret(&self) -> Secret {
        self.secret
    }

    /// Appends to `out` the sealed form of the packet that `write` appends.
    pub(crate) fn seal(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        if self.counter == PACKETS_PER_KEY {
            *self = Self::new(self.secret);
        }
        let start = out.len();
        let counter = self.counter.to_be_bytes();
        self.counter += 1;
        out.extend(MAGIC.iter().chain(&self.salt).chain(&counter));
        write(out);
        let (header, packet) = out[start..].split_at_mut(HEADER);
        let tag = self.key.seal_in_place_separate_tag(nonce(counter), Aad::from(header), packet);
        out.extend_from_slice(tag.expect("a datagram is within GCM's length").as_ref());
    }
}

#[derive(Clone)]
pub(crate) struct Opener {
    secrets: Vec<Secret>,
    /// Only keys that have opened a packet are kept, so forgeries cannot push one out.
    keys: Vec<CachedKey>,
}

#[derive(Clone)]
struct CachedKey {
    secret: Secret,
    salt: Salt,
    key: LessSafeKey,
}

/// An authentic datagram.
pub(crate) struct Opened {
    /// Where the packet lies in it.
    pub(crate) packet: Range<usize>,
    /// The secret that it was sealed under.
    pub(crate) secret: Secret,
}

impl Opener {
    /// Returns nothing if there is no secret.
    pub(crate) fn new(secrets: &[Secret]) -> Option<Self> {
        (!secrets.is_empty()).then(|| Self { secrets: secrets.to_vec(), keys: Vec::new() })
    }

    /// Decrypts in place, if the datagram is sealed under one of the secrets.
    pub(crate) fn open(&mut self, datagram: &mut [u8]) -> Option<Opened> {
        if !is_sealed(datagram) {
            return None;
        }
        let salt: Salt = *datagram[MAGIC.len()..].first_chunk()?;
        if let Some(cached) = self.keys.iter().rfind(|cached| cached.salt == salt) {
            return Some(Opened { packet: decrypt(&cached.key, datagram)?, secret: cached.secret });
        }
        // A try that fails wipes the datagram.
        let sealed = datagram.to_vec();
        for &secret in &self.secrets {
            let key = derive_key(&secret, &salt);
            if let Some(packet) = decrypt(&key, datagram) {
                if self.keys.len() == CACHED_KEYS {
                    self.keys.remove(0);
                }
                self.keys.push(CachedKey { secret, salt, key });
                return Some(Opened { packet, secret });
            }
            datagram.copy_from_slice(&sealed);
        }
        None
    }
}

/// The datagram must have the form of a sealed one.
fn decrypt(key: &LessSafeKey, datagram: &mut [u8]) -> Option<Range<usize>> {
    let (header, sealed) = datagram.split_at_mut(HEADER);
    let counter: Counter = *header.last_chunk()?;
    let packet = key.open_in_place(nonce(counter), Aad::from(&*header), sealed).ok()?;
    Some(HEADER..HEADER + packet.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(sealer: &mut Sealer) -> Vec<u8> {
        let mut datagram = Vec::new();
        sealer.seal(&mut datagram, |packet| packet.extend(b"in the clear"));
        datagram
    }

    #[test]
    fn only_the_right_secret_opens_only_the_untouched_packet() {
        let datagram = sealed(&mut Sealer::new(Secret([1; 32])));
        assert_eq!(datagram.len(), 12 + SEAL_OVERHEAD);
        assert!(Opener::new(&[Secret([2; 32])]).unwrap().open(&mut datagram.clone()).is_none());
        let mut opener = Opener::new(&[Secret([2; 32]), Secret([1; 32])]).unwrap();
        let mut copy = datagram.clone();
        let packet = opener.open(&mut copy).unwrap().packet;
        assert_eq!(&copy[packet.clone()], b"in the clear");
        assert_ne!(&datagram[packet], b"in the clear");
        for index in 0..datagram.len() {
            let mut changed = datagram.clone();
            changed[index] ^= 1;
            assert!(opener.open(&mut changed).is_none());
            assert!(opener.open(&mut datagram.clone()[..index]).is_none());
        }
    }

    #[test]
    fn no_salt_and_counter_repeat_across_sealers_or_when_the_counter_ends() {
        let mut headers = std::collections::HashSet::new();
        let mut opener = Opener::new(&[Secret([2; 32]), Secret([1; 32])]).unwrap();
        for _ in 0..100 {
            let mut sealer = Sealer::new(Secret([1; 32]));
            for step in 0..6 {
                if step == 2 {
                    sealer.counter = PACKETS_PER_KEY - 1;
                }
                let mut datagram = sealed(&mut sealer);
                assert!(headers.insert(datagram[..HEADER].to_vec()));
                assert!(opener.open(&mut datagram).is_some());
            }
        }
    }
}
