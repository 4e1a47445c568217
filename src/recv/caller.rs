//! How a receiver reaches the program that runs it.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::event::{Caller, ReceiveEvent, ReceiveStatus};

pub(crate) type ReceiveCaller = Caller<ReceiveEvent, ReceiveStatus>;

/// It hears each [`ReceiveEvent::Delivered`] of a directory on a thread of its own, and may block. It
/// breaks if nobody is there to take the event, which is then left for the next start.
pub(crate) type DeliveryObserver = Arc<dyn Fn(&ReceiveEvent) -> ControlFlow<()> + Send + Sync>;
