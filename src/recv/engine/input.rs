//! What other threads send to the engine.

use tokio::sync::OwnedSemaphorePermit;

use super::downloads::FinishedTask;
use crate::event::ReceiveEvent;
use crate::net::dial::Uplink;
use crate::recv::Config;
use crate::recv::datagram_filter::Datagram;
use crate::wire::report::Reason;

pub(crate) enum Input {
    Arrivals {
        datagrams: Vec<Datagram>,
        /// How many datagrams the socket has dropped since its last arrivals.
        drops: u32,
        /// This holds the arrivals' place in the bounded queue.
        _permit: OwnedSemaphorePermit,
    },
    Finished(FinishedTask),
    /// These are all the groups that are joined now, each with its interface.
    Listening(Vec<String>),
    /// The sender is dialled through this socket from now on.
    Dialled(Uplink),
    Event(ReceiveEvent),
    CommandEnded(Result<(), Reason>),
    Reconfigure(Box<Config>),
    Stop,
}
