//! The task that keeps a socket open to the sender of `--connect`.

use std::convert::Infallible;
use std::sync::{Arc, mpsc};

use tokio::sync::Semaphore;

use super::drain::drain;
use crate::event::ReceiveEvent;
use crate::net::Endpoint;
use crate::net::dial::Dial;
use crate::recv::datagram_filter::DatagramFilter;
use crate::recv::engine::Input;
use crate::recv::socket_control::SocketControl;

/// `room` has a permit for each byte that the engine's queue can still take.
pub(super) async fn run(
    sender: Option<Endpoint>,
    filter: DatagramFilter,
    room: Arc<Semaphore>,
    control: &SocketControl,
    inputs: mpsc::Sender<Input>,
) -> Infallible {
    let Some(mut dial) = sender.map(Dial::new) else { return std::future::pending().await };
    loop {
        // These sends fail only once the engine has ended, and then this task is about to be dropped.
        let warn = |message| drop(inputs.send(Input::Event(ReceiveEvent::warning(message))));
        let (socket, uplink) = dial.open(warn).await;
        let place = uplink.address.to_string();
        let _ = inputs.send(Input::Dialled(uplink));
        // Draining a connected socket ends only when the engine has.
        tokio::select! {
            () = drain(socket, place, filter.clone(), room.clone(), inputs.clone()) => return std::future::pending().await,
            () = control.await_redial() => {}
        }
    }
}
