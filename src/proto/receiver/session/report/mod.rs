//! What to tell a sender that asks how we stand, and when.

mod feedback;
mod holdings;
mod need_list;
mod reception;
mod reporter;
mod timer;

pub(crate) use feedback::{Feedback, Subject};
pub(crate) use holdings::{CommandState, Holdings};
pub(crate) use reporter::Reporter;
