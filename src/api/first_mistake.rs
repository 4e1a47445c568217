//! What both builders need to check their settings.

use std::net::SocketAddr;
use std::time::Duration;

use crate::base::error::Error;
use crate::net::Group;

/// Longer times are cut to this, so that adding one to a clock cannot overflow.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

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

    pub(super) fn check_group(&mut self, address: SocketAddr) -> Option<Group> {
        let has_port = address.port() != 0;
        self.check(
            "group",
            has_port.then_some(Group(address)).ok_or("the port must be from 1 to 65535"),
        )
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
