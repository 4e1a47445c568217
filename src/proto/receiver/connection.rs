//! Which way a receiver with `--connect` takes its sender's session: by the group, or by a channel of its own.
//!
//! Symbols count whichever way they come. But each way numbers its packets by itself, so only the one
//! in use is measured, and reports go back through that.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::ids::SessionId;
use super::messages::Action;
use super::outbox::Outbox;
use crate::event::ReceiveEvent;
use crate::proto::dialer::{DialAction, Dialer, Wish};
use crate::wire::Tsi;
use crate::wire::dial::Answer;

/// A sender that listens sends to its group twice a second. After the first of these silences it is
/// asked whether it is still there, and after the second the group is taken to be out of reach.
const DOUBTFUL_SILENCE: Duration = Duration::from_millis(800);
const GROUP_SILENCE: Duration = Duration::from_millis(1600);
/// A receiver goes back to a group that has been heard for this long, with no doubtful silence.
const STEADY_TIME: Duration = Duration::from_secs(4);
/// A receiver that was too slow for the group joins it again when it has needed nothing for this long.
const REJOIN_TIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Group,
    /// There is no group, or it does not arrive.
    Fallback,
    /// The sender has told the receiver to leave the group, which it stays out of until this time.
    Dismissed {
        until: Duration,
    },
}

pub(crate) struct Connection {
    dialer: Dialer,
    /// The sender as the user has named it.
    name: String,
    has_group: bool,
    /// The address that the driver's socket is connected to.
    address: Option<SocketAddr>,
    way: Way,
    /// The sender's session. It has one source here, whichever address its packets come from.
    tsi: Option<Tsi>,
    source: Option<IpAddr>,
    /// When that session was last heard in the group, and since when that has been steady.
    last_in_group: Duration,
    steady_since: Duration,
}

/// How a packet of the dialled sender's session has come.
#[derive(Clone, Copy)]
pub(super) struct Passage {
    pub(super) session: SessionId,
    pub(super) is_dialled: bool,
    /// Whether that is the way in use.
    pub(super) is_in_use: bool,
}

impl Connection {
    pub(super) fn new(name: String, has_group: bool, nonce: u64) -> Self {
        Self {
            dialer: Dialer::new(false, Wish::Session, nonce),
            name,
            has_group,
            address: None,
            way: if has_group { Way::Group } else { Way::Fallback },
            tsi: None,
            source: None,
            last_in_group: Duration::ZERO,
            steady_since: Duration::ZERO,
        }
    }

    pub(super) fn deadline(&self) -> Duration {
        let next_doubt = match self.way {
            Way::Group if self.tsi.is_some() && self.dialer.deadline() == Duration::MAX => {
                self.last_in_group + DOUBTFUL_SILENCE
            }
            Way::Group if self.tsi.is_some() => self.last_in_group + GROUP_SILENCE,
            _ => Duration::MAX,
        };
        self.dialer.deadline().min(next_doubt)
    }

    /// Whether the receiver could do without the group for this session.
    pub(super) fn can_dial(&self, tsi: Tsi) -> bool {
        self.tsi == Some(tsi) && self.dialer.can_connect()
    }

    pub(super) fn handle_new_socket(&mut self, now: Duration, address: SocketAddr) {
        self.address = Some(address);
        self.dialer.handle_new_socket(now);
    }

    pub(super) fn handle_answer(&mut self, now: Duration, answer: Answer, out: &mut Outbox) {
        self.dialer.handle_answer(now, answer);
        self.advance(now, out);
    }

    /// Notes a datagram that was turned away for its seal. It shows that the path carries packets.
    pub(super) fn handle_unauthentic(&mut self, now: Duration, from: SocketAddr) {
        if self.address == Some(from) {
            self.dialer.handle_packet(now);
        }
    }

    /// Returns nothing for a packet of another sender. `first_source` says where the TSI was first heard from.
    pub(super) fn handle_packet(
        &mut self,
        now: Duration,
        from: SocketAddr,
        tsi: Tsi,
        first_source: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<Passage> {
        let is_dialled = self.address == Some(from);
        if is_dialled {
            self.dialer.handle_packet(now);
        }
        if self.tsi != Some(tsi) {
            return None;
        }
        if !is_dialled {
            if now >= self.last_in_group + DOUBTFUL_SILENCE {
                self.steady_since = now;
            }
            self.last_in_group = now;
        }
        // The group may have been heard before the sender has answered.
        let source = *self.source.get_or_insert_with(|| first_source().unwrap_or(from.ip()));
        Some(Passage {
            session: SessionId { source, tsi },
            is_dialled,
            is_in_use: is_dialled == (self.way != Way::Group),
        })
    }

    /// The sender has told this receiver to leave the group.
    pub(super) fn handle_dismissal(&mut self, now: Duration, out: &mut Outbox) {
        if self.way == Way::Group && self.dialer.can_connect() {
            self.set_way(Way::Dismissed { until: now + REJOIN_TIME }, out);
            self.advance(now, out);
        }
    }

    /// Notes that the receiver still needs data of the dialled session.
    pub(super) fn note_needs(&mut self, now: Duration) {
        if let Way::Dismissed { until } = &mut self.way {
            *until = now + REJOIN_TIME;
        }
    }

    /// Chooses the way anew, and has the dialer do what is due.
    pub(super) fn advance(&mut self, now: Duration, out: &mut Outbox) {
        loop {
            let wish = self.choose_way(now, out);
            self.dialer.set_wish(now, wish);
            let Some(action) = self.dialer.poll_action(now) else { return };
            match action {
                DialAction::Send(hello) => out.push(Action::SendHello(hello)),
                DialAction::Redial => out.push(Action::Redial),
                DialAction::Trouble(trouble) => out.warn(now, format!("{} {trouble}", self.name)),
                DialAction::Connected => {
                    let has_left_group = matches!(self.way, Way::Dismissed { .. });
                    let event = self
                        .address
                        .map(|sender| ReceiveEvent::Connected { sender, has_left_group });
                    event.into_iter().for_each(|event| out.tell(now, event));
                }
            }
        }
    }

    fn choose_way(&mut self, now: Duration, out: &mut Outbox) -> Wish {
        let is_new_session = self.tsi != self.dialer.tsi();
        if is_new_session {
            self.tsi = self.dialer.tsi();
            self.source = None;
        }
        if !self.has_group {
            return Wish::Channel;
        }
        let silence = now.saturating_sub(self.last_in_group);
        let rejoins = match self.way {
            _ if is_new_session => true,
            Way::Group => false,
            Way::Fallback => {
                silence < DOUBTFUL_SILENCE && self.last_in_group >= self.steady_since + STEADY_TIME
            }
            Way::Dismissed { until } => now >= until || !self.dialer.can_connect(),
        };
        if rejoins {
            self.set_way(Way::Group, out);
            self.last_in_group = now;
            self.steady_since = now;
        } else if self.way == Way::Group && self.tsi.is_some() && silence >= GROUP_SILENCE {
            self.set_way(Way::Fallback, out);
            self.steady_since = now;
        }
        match self.way {
            Way::Group
                if self.dialer.can_connect() && now < self.last_in_group + DOUBTFUL_SILENCE =>
            {
                Wish::Nothing
            }
            Way::Group => Wish::Session,
            Way::Fallback | Way::Dismissed { .. } => Wish::Channel,
        }
    }

    fn set_way(&mut self, way: Way, out: &mut Outbox) {
        let is_joined = |way| !matches!(way, Way::Dismissed { .. });
        if is_joined(std::mem::replace(&mut self.way, way)) != is_joined(way) {
            out.push(Action::JoinGroups(is_joined(way)));
        }
    }
}
