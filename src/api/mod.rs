//! Sending and receiving from a program. Everything that is public here is a promise.
//!
//! A builder checks its settings and starts a [`run`], whose events wait in a [`queue`] for the
//! program. The command and the daemon start the same runs and get the same outcomes and errors.
//! They have options of their own for every flag, and [`Hooks`] in place of the queue.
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
pub use receiver::Receiver;
pub use receiver_builder::ReceiverBuilder;
pub(crate) use run::Hooks;
pub use run::{Outcome, StopHandle};
pub use send_event::SendEvent;
pub use sender::Sender;
pub use sender_builder::SenderBuilder;
