//! Cookies, with which a sender validates an address and keeps no state for it (RFC 9000 §8.1.2).

use std::net::SocketAddr;
use std::time::Duration;

use ring::hmac;

use crate::wire::dial::Cookie;

/// A cookie is valid in the period in which it was made, and in the next.
const PERIOD: Duration = Duration::from_secs(15);

pub(crate) struct CookieKey(hmac::Key);

impl CookieKey {
    pub(crate) fn new(random: &[u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, random))
    }

    pub(crate) fn make(&self, now: Duration, address: SocketAddr) -> Cookie {
        let period = now.as_secs() / PERIOD.as_secs();
        let tag = hmac::sign(&self.0, format!("{period} {address}").as_bytes());
        Cookie(*tag.as_ref().first_chunk().expect("a tag is longer than a cookie"))
    }

    pub(crate) fn is_valid(&self, now: Duration, address: SocketAddr, cookie: Cookie) -> bool {
        // Whole numbers are compared in a time that does not depend on where they differ.
        let number = |cookie: Cookie| u128::from_ne_bytes(cookie.0);
        let is_made_at = |time| number(self.make(time, address)) == number(cookie);
        is_made_at(now) || is_made_at(now.saturating_sub(PERIOD))
    }
}
