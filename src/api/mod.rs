//! Sending and receiving from a program. Everything that is public here is a promise.
//!
//! ```text
//! SenderBuilder ──check──▶ CheckedSender ──start──▶ Sender ──wait──▶ Outcome or Error
//! ```
//!
//! Every sender and receiver goes this way, those of the command and the daemon too. These two
//! fill a builder from all their flags at once, and follow the [`run`] with [`Hooks`] of their own.
//! A program's hooks put the events in a [`queue`].
//!
//! Nothing here or below may change the process: its signals, its logger, its allocator, its
//! standard streams, or the priority of a thread that we did not start. That is left to `cli`.

mod error;
mod queue;
mod receive_event;
mod receiver;
mod receiver_builder;
mod run;
mod send_event;
mod sender;
mod sender_builder;
mod settings;

pub use error::{Error, ErrorKind};
pub use receive_event::ReceiveEvent;
pub(crate) use receiver::CheckedReceiver;
pub use receiver::Receiver;
pub use receiver_builder::ReceiverBuilder;
pub(crate) use run::Hooks;
pub use run::{Outcome, StopHandle};
pub use send_event::SendEvent;
pub(crate) use sender::CheckedSender;
pub use sender::Sender;
pub use sender_builder::SenderBuilder;
