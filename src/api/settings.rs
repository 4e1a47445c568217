//! What both builders need to check their settings.

use std::net::SocketAddr;

use super::error::{Error, ErrorKind};
use crate::net::Group;

/// Keeps the first bad value until `start`, so that a builder's methods need not return errors.
#[derive(Debug, Clone, Default)]
pub(super) struct FirstMistake(Option<String>);

impl FirstMistake {
    /// Returns the value, unless it is a bad one for this setting.
    pub(super) fn check<T>(&mut self, setting: &str, value: Result<T, impl ToString>) -> Option<T> {
        if let Err(reason) = &value {
            self.0.get_or_insert_with(|| format!("`{setting}`: {}", reason.to_string()));
        }
        value.ok()
    }

    pub(super) fn check_group(&mut self, address: SocketAddr) -> Option<Group> {
        self.check("group", address.to_string().parse())
    }

    pub(super) fn into_result(self) -> Result<(), Error> {
        self.0.map_or(Ok(()), |message| Err(Error::new(ErrorKind::Settings, message)))
    }
}
