//! Dialling a sender's listening port, as a receiver or a relay does.
//!
//! A hello without a cookie finds out whether a sender is there, and which session it has. One that
//! echoes the answer's cookie opens a channel, and further ones keep that and any NAT's mapping open.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use crate::wire::Tsi;
use crate::wire::dial::{Answer, ChannelState, Cookie, Hello, Message};

/// A hello is repeated after the first of these while there is no answer or no channel. Once all is
/// as it should be, the next follows after the second.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// After this much silence the name is looked up again, and its next address is tried from a new socket.
const REDIAL_TIME: Duration = Duration::from_secs(2);
/// After this much, the sender is taken to be gone. It has closed the channel by then.
const GONE_TIME: Duration = Duration::from_secs(5);

/// What the dialer is to ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wish {
    Nothing,
    /// It only finds out which session the sender has.
    Session,
    Channel,
}

pub(crate) enum DialAction {
    Send(Vec<u8>),
    /// The driver is to open another socket, and to say when it has.
    Redial,
    /// The sender has opened a channel.
    Connected,
    Trouble(DialTrouble),
}

/// It displays as what follows the sender's name in a warning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DialTrouble {
    NoAnswer,
    Full {
        limit: u16,
    },
    /// The answers, which are short, get through, and the channel's packets do not.
    NoPackets,
}

pub(crate) struct Dialer {
    is_relay: bool,
    nonce: u64,
    wish: Wish,
    answer: Option<Answer>,
    /// When the last hello was sent, and whether that had a cookie.
    last_hello: (Duration, bool),
    next_hello: Duration,
    /// The first hello since the sender was last heard was sent at this time.
    unanswered_since: Option<Duration>,
    next_redial: Duration,
    /// While there is a channel, this is when it was opened or last carried a packet.
    last_packet: Option<Duration>,
    /// What the user was last told of, for as long as it lasts.
    trouble: Option<DialTrouble>,
    actions: VecDeque<DialAction>,
}

impl Dialer {
    pub(crate) fn new(is_relay: bool, wish: Wish, nonce: u64) -> Self {
        Self {
            is_relay,
            nonce,
            wish,
            answer: None,
            last_hello: (Duration::ZERO, false),
            next_hello: Duration::ZERO,
            unanswered_since: None,
            next_redial: Duration::ZERO,
            last_packet: None,
            trouble: None,
            actions: VecDeque::new(),
        }
    }

    /// The sender's session, as long as the sender is taken to be there.
    pub(crate) fn tsi(&self) -> Option<Tsi> {
        self.answer.map(|answer| answer.tsi)
    }

    /// Whether the sender has answered, and has not said that it has no room.
    pub(crate) fn can_connect(&self) -> bool {
        self.answer.is_some_and(|answer| !matches!(answer.state, ChannelState::Full { .. }))
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.last_packet.is_some()
    }

    pub(crate) fn set_wish(&mut self, now: Duration, wish: Wish) {
        if std::mem::replace(&mut self.wish, wish) == wish {
            return;
        }
        self.last_packet = None;
        self.next_hello = if wish == Wish::Nothing { Duration::MAX } else { now };
        self.unanswered_since.take_if(|_| wish == Wish::Nothing);
    }

    /// The driver has opened a socket, which has no channel yet.
    pub(crate) fn handle_new_socket(&mut self, now: Duration) {
        if self.wish != Wish::Nothing {
            self.next_hello = now;
        }
    }

    pub(crate) fn handle_answer(&mut self, now: Duration, answer: Answer) {
        if answer.nonce != self.nonce {
            return;
        }
        self.unanswered_since = None;
        if self.answer.replace(answer).is_none_or(|earlier| earlier.tsi != answer.tsi)
            || answer.state != ChannelState::Open
        {
            self.last_packet = None;
        }
        self.trouble.take_if(|trouble| *trouble == DialTrouble::NoAnswer);
        let (hello_time, had_cookie) = self.last_hello;
        match (answer.state, self.wish) {
            (_, Wish::Nothing) => {}
            (ChannelState::Full { limit }, wish) => {
                self.next_hello = hello_time + KEEP_ALIVE_INTERVAL;
                if wish == Wish::Channel {
                    self.tell(DialTrouble::Full { limit });
                }
            }
            (_, Wish::Session) => {}
            // A cookie that is always refused must not have hellos go as fast as they are answered.
            (_, Wish::Channel) if !had_cookie => self.next_hello = now,
            (ChannelState::Closed, Wish::Channel) => {}
            (ChannelState::Open, Wish::Channel) => {
                self.next_hello = hello_time + KEEP_ALIVE_INTERVAL;
                match self.last_packet {
                    None => {
                        self.last_packet = Some(now);
                        self.trouble = None;
                        self.actions.push_back(DialAction::Connected);
                    }
                    Some(last) if now >= last + GONE_TIME => self.tell(DialTrouble::NoPackets),
                    Some(_) => {}
                }
            }
        }
    }

    /// Notes any other datagram from the sender.
    pub(crate) fn handle_packet(&mut self, now: Duration) {
        self.unanswered_since = None;
        self.last_packet = self.last_packet.map(|_| now);
        self.trouble.take_if(|trouble| *trouble == DialTrouble::NoPackets);
    }

    /// When [`Self::poll_action`] next has something to do, unless something is handled before.
    pub(crate) fn deadline(&self) -> Duration {
        self.next_hello
    }

    pub(crate) fn poll_action(&mut self, now: Duration) -> Option<DialAction> {
        if now >= self.next_hello {
            self.judge_silence(now);
            let cookie =
                self.answer.filter(|_| self.wish == Wish::Channel).map(|answer| answer.cookie);
            self.last_hello = (now, cookie.is_some());
            self.next_hello = now + RETRY_INTERVAL;
            let hello = Hello {
                is_relay: self.is_relay,
                nonce: self.nonce,
                cookie: cookie.unwrap_or(Cookie::NONE),
            };
            self.actions.push_back(DialAction::Send(Message::Hello(hello).to_bytes()));
        }
        self.actions.pop_front()
    }

    fn judge_silence(&mut self, now: Duration) {
        let silence = now.saturating_sub(*self.unanswered_since.get_or_insert(now));
        if silence >= REDIAL_TIME && now >= self.next_redial {
            self.next_redial = now + REDIAL_TIME;
            self.actions.push_back(DialAction::Redial);
        }
        if silence >= GONE_TIME {
            self.answer = None;
            self.last_packet = None;
            self.tell(DialTrouble::NoAnswer);
        }
    }

    fn tell(&mut self, trouble: DialTrouble) {
        if self.trouble.replace(trouble) != Some(trouble) {
            self.actions.push_back(DialAction::Trouble(trouble));
        }
    }
}

impl fmt::Display for DialTrouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoAnswer => f.write_str(
                "does not answer; waiting for it. If a sender runs there, check that it has --listen, and that its firewall lets that UDP port in",
            ),
            Self::Full { limit } => write!(
                f,
                "refuses, since it has its limit of {limit} hosts connected; waiting for one to leave. `rqcast relay` serves a whole site as one"
            ),
            Self::NoPackets => f.write_str(
                "answers, but none of its larger packets gets here; the path's MTU is probably too small, so give the sender a lower --mtu",
            ),
        }
    }
}
