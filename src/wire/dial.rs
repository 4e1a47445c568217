//! The datagrams between a sender's listening port and a receiver or a relay that dials it.
//!
//! ```text
//! hello:   "RQC", version (1), kind 1, role (1), nonce (8), cookie (16), zeros (6)
//! answer:  "RQC", version (1), kind 2, state (1), nonce (8), cookie (16), TSI (4), limit (2)
//! relayed: "RQC", version (1), kind 3, address (16), a report's datagram
//! ```
//!
//! They are never sealed, since a relay has no key. Bytes after a hello or an answer are ignored,
//! so that later versions can add fields.

use std::net::{IpAddr, Ipv6Addr};

use super::Tsi;
use crate::base::Fields;

const MAGIC_AND_VERSION: [u8; 4] = *b"RQC\x01";

const HELLO: u8 = 1;
const ANSWER: u8 = 2;
const RELAYED: u8 = 3;

const CLOSED: u8 = 0;
const OPEN: u8 = 1;
const FULL: u8 = 2;

/// This makes a hello as long as its answer, so that a forged source address gains nothing (RFC 9000 §8.1).
const PADDING: [u8; 6] = [0; 6];

/// Whoever echoes this has shown that datagrams to its address reach it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cookie(pub(crate) [u8; 16]);

impl Cookie {
    /// A hello with this only asks whether a sender is there.
    pub(crate) const NONE: Self = Self([0; 16]);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Hello(Hello),
    Answer(Answer),
    /// A relay has got this datagram from a host on its own network.
    Relayed {
        from: IpAddr,
        datagram: &'a [u8],
    },
}

/// With a valid cookie, it opens a channel or keeps that open.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Hello {
    pub(crate) is_relay: bool,
    /// The answer repeats this, so that only those who see the hello can answer it.
    pub(crate) nonce: u64,
    pub(crate) cookie: Cookie,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Answer {
    pub(crate) state: ChannelState,
    pub(crate) nonce: u64,
    pub(crate) cookie: Cookie,
    /// The sender's session, by which a receiver knows it when it hears the group.
    pub(crate) tsi: Tsi,
}

/// Whether the address that a hello came from has a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChannelState {
    Closed,
    Open,
    /// It cannot have one, since the sender has this many already.
    Full {
        limit: u16,
    },
}

impl<'a> Message<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&MAGIC_AND_VERSION)?);
        match fields.u8()? {
            HELLO => Hello::read(&mut fields).map(Self::Hello),
            ANSWER => Answer::read(&mut fields).map(Self::Answer),
            RELAYED => {
                let from = Ipv6Addr::from(fields.array::<16>()?).to_canonical();
                Some(Self::Relayed { from, datagram: fields.0 })
            }
            _ => None,
        }
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = MAGIC_AND_VERSION.to_vec();
        match self {
            Self::Hello(hello) => hello.write(&mut bytes),
            Self::Answer(answer) => answer.write(&mut bytes),
            Self::Relayed { from, datagram } => {
                let from = match from {
                    IpAddr::V4(address) => address.to_ipv6_mapped(),
                    IpAddr::V6(address) => address,
                };
                bytes.push(RELAYED);
                bytes.extend(from.octets());
                bytes.extend(datagram);
            }
        }
        bytes
    }
}

impl Hello {
    fn write(self, out: &mut Vec<u8>) {
        out.extend([HELLO, self.is_relay.into()]);
        out.extend(self.nonce.to_be_bytes());
        out.extend(self.cookie.0);
        out.extend(PADDING);
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let is_relay = fields.u8()? == 1;
        let nonce = fields.u64()?;
        let cookie = Cookie(fields.array()?);
        let _padding = fields.bytes(PADDING.len())?;
        Some(Self { is_relay, nonce, cookie })
    }
}

impl Answer {
    fn write(self, out: &mut Vec<u8>) {
        let (state, limit) = match self.state {
            ChannelState::Closed => (CLOSED, 0),
            ChannelState::Open => (OPEN, 0),
            ChannelState::Full { limit } => (FULL, limit),
        };
        out.extend([ANSWER, state]);
        out.extend(self.nonce.to_be_bytes());
        out.extend(self.cookie.0);
        out.extend((self.tsi.0 as u32).to_be_bytes());
        out.extend(limit.to_be_bytes());
    }

    fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let state = fields.u8()?;
        let nonce = fields.u64()?;
        let cookie = Cookie(fields.array()?);
        let tsi = Tsi(fields.u32()?.into());
        let limit = u16::from_be_bytes(fields.array()?);
        let state = match state {
            OPEN => ChannelState::Open,
            FULL => ChannelState::Full { limit },
            _ => ChannelState::Closed,
        };
        Some(Self { state, nonce, cookie, tsi })
    }
}
