//! The program's own calls to the system. No other module of it names one.

pub(crate) mod process;
pub(crate) mod socket;
pub(crate) mod streams;
pub(crate) mod systemd;
