//! The directory of `--out`, and the receiver's own `.rqcast` in it, as places on the disk.
//!
//! What is kept in them is the business of [`directory`](super::directory) and [`audit`](super::audit).

pub(super) mod directory;
pub(super) mod open_error;
pub(super) mod output;
pub(super) mod state;
