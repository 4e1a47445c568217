//! The RFCs' tables of constants.

pub(super) mod random;
pub(super) mod raptor;
pub(super) mod raptorq;
