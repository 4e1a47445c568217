//! The task that passes one socket's datagrams on to the engine.

use std::io;
use std::sync::{Arc, mpsc};

use tokio::sync::Semaphore;

use super::rejoin::{Rejoin, TICK};
use crate::event::ReceiveEvent;
use crate::net::carrier::Carrier;
use crate::net::membership::Membership;
use crate::net::receive_socket::{Arrival, ReceiveSocket};
use crate::recv::datagram_filter::{Datagram, DatagramFilter};
use crate::recv::engine::Input;

/// Each datagram counts for this much beside its bytes, so that a flood of tiny ones is bounded too.
const DATAGRAM_OVERHEAD: usize = 128;

/// Ends if the socket fails, and is then started anew. `room` has a permit for each byte that the
/// engine's queue can still take.
pub(super) async fn drain(
    mut socket: ReceiveSocket,
    place: String,
    mut filter: DatagramFilter,
    room: Arc<Semaphore>,
    inputs: mpsc::Sender<Input>,
) {
    let membership = socket.take_membership();
    let mut rejoin = Rejoin::new();
    let mut has_named_snooping = false;
    loop {
        let received = rejoining(socket.receive(), membership.as_ref(), &mut rejoin).await;
        let Ok((arrivals, drops)) = received else { return };
        let has_resumed = arrivals.last().is_some_and(|last| rejoin.handle_packet(last.from));
        if has_resumed && !has_named_snooping {
            has_named_snooping = true;
            let message = format!(
                "traffic to {place} stopped, and came back when the group was joined again; a switch \
                 probably does IGMP snooping (MLD for IPv6) without a querier; turn on its querier"
            );
            let _ = inputs.send(Input::Event(ReceiveEvent::warning(message)));
        }
        let datagrams = split_and_filter(arrivals, &mut filter);
        let bytes: usize =
            datagrams.iter().map(|datagram| datagram.length + DATAGRAM_OVERHEAD).sum();
        let Ok(permit) = room.clone().acquire_many_owned(bytes as u32).await else { return };
        if inputs.send(Input::Arrivals { datagrams, drops, _permit: permit }).is_err() {
            return;
        }
    }
}

fn split_and_filter(arrivals: Vec<Arrival>, filter: &mut DatagramFilter) -> Vec<Datagram> {
    filter.follow_config();
    let mut datagrams = Vec::new();
    for arrival in arrivals {
        let Arrival { from, time, .. } = arrival;
        datagrams.extend(arrival.datagrams().map(|bytes| filter.apply(from, time, bytes)));
    }
    datagrams
}

/// Waits for a read, and meanwhile joins the group again whenever the silence calls for it.
async fn rejoining<T>(
    read: impl Future<Output = io::Result<T>>,
    membership: Option<&Membership>,
    rejoin: &mut Rejoin,
) -> io::Result<T> {
    let Some(membership) = membership else { return read.await };
    // The read outlives each timeout, since it may hold packets already.
    let mut read = std::pin::pin!(read);
    loop {
        if let Ok(result) = tokio::time::timeout(TICK, &mut read).await {
            return result;
        }
        // An interface whose state cannot be read is taken to have a carrier.
        let has_carrier =
            Carrier::of(membership.interface()).map_or(true, |found| found.is_present);
        if rejoin.handle_silence(has_carrier) {
            membership.renew()?;
        }
    }
}
