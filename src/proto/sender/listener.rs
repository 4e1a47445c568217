//! The listening port: who has dialled it, and which of them have channels.
//!
//! A hello costs no state and gets one answer of its own length, unless it echoes a valid cookie. One
//! that does opens a channel, which lasts for as long as such hellos keep coming.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::channel::{Background, Channels};
use super::destination::{ChannelId, ChannelKind, Peer};
use super::outbox::Outbox;
use super::settings::Settings;
use crate::auth::CookieKey;
use crate::base::time::Throttle;
use crate::wire::dial::{Answer, ChannelState, Hello};

/// A channel takes up to a megabyte for its log and its counts, and the driver looks at every one
/// for each burst. Larger fleets are served through relays.
pub(crate) const MAX_DIALLED_CHANNELS: u16 = 1000;
/// A channel is closed after this long without a hello. One comes every second, and more often after a loss.
const SILENCE: Duration = Duration::from_secs(5);
/// The connections are looked at this often.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// The user is told this seldom that hosts are refused.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Listener {
    cookies: CookieKey,
    connections: BTreeMap<SocketAddr, Connection>,
    /// At the last review, no receiver reported through these. They make way when there is no room.
    unused: Vec<SocketAddr>,
    next_review: Duration,
    refusal_warnings: Throttle,
}

#[derive(Clone, Copy)]
pub(super) struct Connection {
    pub(super) channel: ChannelId,
    pub(super) is_relay: bool,
    opened: Duration,
    last_hello: Duration,
}

impl Listener {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            cookies: CookieKey::new(&settings.cookie_key),
            connections: BTreeMap::new(),
            unused: Vec::new(),
            next_review: Duration::ZERO,
            refusal_warnings: Throttle::new(1, WARNING_INTERVAL),
        }
    }

    pub(super) fn connection(&self, address: SocketAddr) -> Option<Connection> {
        self.connections.get(&address).copied()
    }

    pub(super) fn handle_hello(
        &mut self,
        now: Duration,
        peer: Peer,
        hello: Hello,
        channels: &mut Channels,
        settings: &Settings,
        outbox: &mut Outbox,
    ) -> Answer {
        let is_validated = self.cookies.is_valid(now, peer.remote, hello.cookie);
        let is_at_limit = self.connections.len() >= MAX_DIALLED_CHANNELS.into();
        let state = if let Some(connection) = self.connections.get_mut(&peer.remote) {
            if is_validated {
                connection.last_hello = now;
            }
            ChannelState::Open
        } else if is_at_limit && self.unused.is_empty() {
            if is_validated && self.refusal_warnings.allows(now) {
                outbox.warn(format!(
                    "{} is refused, since {MAX_DIALLED_CHANNELS} hosts are connected; serve some of them by multicast, or through `rqcast relay`",
                    peer.remote.ip().to_canonical()
                ));
            }
            ChannelState::Full { limit: MAX_DIALLED_CHANNELS }
        } else if is_validated {
            if is_at_limit
                && let Some(unused) =
                    self.unused.pop().and_then(|address| self.connections.remove(&address))
            {
                channels.remove(unused.channel);
            }
            let channel = channels.open(settings, ChannelKind::Dialled(peer));
            let connection =
                Connection { channel, is_relay: hello.is_relay, opened: now, last_hello: now };
            self.connections.insert(peer.remote, connection);
            ChannelState::Open
        } else {
            ChannelState::Closed
        };
        Answer {
            state,
            nonce: hello.nonce,
            cookie: self.cookies.make(now, peer.remote),
            tsi: settings.tsi,
        }
    }

    /// Closes the channels whose hellos have stopped, if it is time to look.
    pub(super) fn review(&mut self, now: Duration, channels: &mut Channels) {
        if now < self.next_review {
            return;
        }
        self.next_review = now + REVIEW_INTERVAL;
        for (_, silent) in
            self.connections.extract_if(.., |_, connection| now >= connection.last_hello + SILENCE)
        {
            channels.remove(silent.channel);
        }
        self.unused.clear();
        for (&address, connection) in &self.connections {
            let has_no_receiver = channels
                .get(connection.channel)
                .is_some_and(|channel| channel.background() == Background::OfferOnly);
            if has_no_receiver && now >= connection.opened + SILENCE {
                self.unused.push(address);
            }
        }
    }
}
