//! Whether an interface has a carrier, cheaply enough to ask many times a second.

use std::io;

use super::interface;
use crate::sys::net::device;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Carrier {
    pub(crate) is_present: bool,
    /// How often it has come or gone, which shows an outage that fell between two readings.
    pub(super) changes: Option<u32>,
}

impl Carrier {
    /// Reads that of the interface with this index. An interface that is gone has none.
    pub(crate) fn of(index: u32) -> io::Result<Self> {
        match device::state(index) {
            Some(state) => {
                Ok(Self { is_present: state.has_carrier, changes: state.carrier_changes })
            }
            None => Self::from_list(index),
        }
    }

    /// The slower way, which cannot count changes.
    fn from_list(index: u32) -> io::Result<Self> {
        let all = interface::list()?;
        let is_present = all.iter().any(|one| one.index == index && one.has_carrier());
        Ok(Self { is_present, changes: None })
    }
}
