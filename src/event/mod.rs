//! What senders, receivers and relays tell their users: events as they happen, and a status to look at.
//!
//! The program's JSON, logs, screens and metrics are all views of these types.

mod caller;
mod receive;
mod receive_status;
mod relay;
mod send;
mod send_status;

use std::sync::Arc;

pub(crate) use caller::Caller;
pub use caller::Outcome;
pub use receive::{DigestCheck, ReceiveEvent, SkipReason};
pub use receive_status::{
    FailedFile, HeardSession, LastHeard, ReceiveCounters, ReceiveStatus, TransferStatus,
};
pub use relay::{RelayEvent, RelayStatus};
pub use send::SendEvent;
pub use send_status::{
    HostState, HostStatus, ReceiverProgress, ReportSummary, SendStatus, UnsentPath,
};

/// The most that each list in a status has in it, so that a status stays small.
pub(crate) const LISTED: usize = 20;

/// It hears every event, on the thread where that happens.
pub(crate) type Observer<Event> = Arc<dyn Fn(&Event) + Send + Sync>;
