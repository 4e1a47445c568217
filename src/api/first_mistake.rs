//! What the builders need to check their settings.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::error::Error;
use crate::net::dial::DEFAULT_LISTEN_PORT;
use crate::net::send_socket::Marking;
use crate::net::{Endpoint, Group};

/// Longer times are cut to this, so that adding one to a clock cannot overflow.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The code point has six bits (RFC 2474 §3).
const MAX_DSCP: u8 = 63;

/// Keeps the first bad value until the end, so that a builder's methods need not return errors.
#[derive(Debug, Clone, Default)]
pub(super) struct FirstMistake(Option<(&'static str, String)>);

impl FirstMistake {
    /// Returns the value, unless it is a bad one for this setting.
    pub(super) fn check<T>(
        &mut self,
        setting: &'static str,
        value: Result<T, impl ToString>,
    ) -> Option<T> {
        if let Err(reason) = &value {
            self.0.get_or_insert_with(|| (setting, reason.to_string()));
        }
        value.ok()
    }

    pub(super) fn check_group(&mut self, address: SocketAddr) -> Option<Endpoint> {
        let has_port = address.port() != 0;
        self.check(
            "group",
            has_port
                .then_some(Endpoint::Address(address))
                .ok_or("the port must be from 1 to 65535"),
        )
    }

    pub(super) fn check_group_name(&mut self, name: &str) -> Option<Endpoint> {
        self.check("group", Group::parse_endpoint(name))
    }

    pub(super) fn check_sender(&mut self, sender: &str) -> Option<Endpoint> {
        let is_no_host =
            |address: SocketAddr| address.ip().is_multicast() || address.ip().is_unspecified();
        let cure = "give a host's name or address, with a port if need be, such as lab.example:5000 or [2001:db8::1]:5000";
        let sender = Endpoint::parse(sender, DEFAULT_LISTEN_PORT, cure).and_then(|sender| {
            if sender.address().is_some_and(is_no_host) {
                Err("give the sender's own name or address")
            } else {
                Ok(sender)
            }
        });
        self.check("connect", sender)
    }

    pub(super) fn check_time(&mut self, setting: &'static str, time: Duration) -> Option<Duration> {
        self.check(
            setting,
            (!time.is_zero()).then_some(time.min(CENTURY)).ok_or("give a time above zero"),
        )
    }

    pub(super) fn to_result(&self) -> Result<(), Error> {
        self.0.as_ref().map_or(Ok(()), |(setting, reason)| {
            Err(Error::in_setting(setting, format!("`{setting}`: {reason}")))
        })
    }
}

/// Fails with this message, which blames this setting, if the mistake has been made.
pub(super) fn refuse_if(
    is_mistake: bool,
    setting: &'static str,
    message: impl ToString,
) -> Result<(), Error> {
    if is_mistake { Err(Error::in_setting(setting, message)) } else { Ok(()) }
}

/// Checks where a sender or a relay is to send, and how it is to mark its packets.
pub(super) fn check_destination(groups: &[Endpoint], marking: Marking) -> Result<(), Error> {
    refuse_if(marking.dscp > MAX_DSCP, "dscp", format!("--dscp must be from 0 to {MAX_DSCP}"))?;
    let is_unspecified =
        groups.iter().filter_map(Endpoint::address).any(|address| address.ip().is_unspecified());
    refuse_if(is_unspecified, "group", "--group needs a multicast group or a host's address")
}

/// Each of the other flags comes with whether it is given.
pub(super) fn refuse_conflicts(
    setting: &'static str,
    others: &[(bool, &str)],
) -> Result<(), Error> {
    others.iter().try_for_each(|&(is_given, other)| {
        refuse_if(
            is_given,
            setting,
            format!("--{setting} cannot go with {other}; leave one of them out"),
        )
    })
}
