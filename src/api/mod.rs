//! Sending and receiving from a program. Everything that is public here is a promise, and the
//! `rqcast` program uses nothing else for its deliveries.
//!
//! ```text
//! SenderBuilder ──build──▶ SendConfig ──start──▶ Sender ──wait──▶ Outcome or Error
//! ```
//!
//! Nothing here or below may change the process: its signals, its logger, its allocator, its
//! standard streams, or the priority of a thread that we did not start.

mod excludes;
mod first_mistake;
mod hosts;
mod preserve;
mod queue;
mod receiver;
mod receiver_builder;
mod relay;
mod run;
mod sender;
mod sender_builder;
mod sender_settings;
mod sign_key;

pub use preserve::Preserve;
pub use receiver::{ReceiveConfig, Receiver, ReceiverHandle};
pub use receiver_builder::ReceiverBuilder;
pub use relay::{Relay, RelayBuilder, RelayConfig, RelayHandle};
pub use run::StopHandle;
pub use sender::{SendConfig, Sender, SenderHandle};
pub use sender_builder::SenderBuilder;
