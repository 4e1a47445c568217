//! The tasks that drain the sockets, and keep one open for each group and interface.

mod rejoin;

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};

use super::engine::Input;
use super::{Error, Event, Options};
use crate::net::Group;
use crate::net::carrier::Carrier;
use crate::net::interface::{self, Interface};
use crate::net::membership::Membership;
use crate::net::receive_socket::ReceiveSocket;
use rejoin::{Rejoin, TICK};

/// What may wait for the engine while the disk stalls: about 0.4 s at 1 Gbit/s.
const QUEUE_BYTES: usize = 48 << 20;
const RESCAN: Duration = Duration::from_secs(1);

/// A group, and the index and name of the interface if it has one.
type Place = (Group, Option<(u32, String)>);

/// Runs until it is dropped, unless a port is taken at the start.
pub(super) async fn run(options: &Options, inputs: mpsc::Sender<Input>) -> Error {
    let room = Arc::new(Semaphore::new(QUEUE_BYTES));
    let (mut tasks, mut open) = (JoinSet::new(), HashMap::<Place, AbortHandle>::new());
    let (mut warned, mut is_first) = (HashSet::new(), true);
    let mut had_carrier = HashSet::new();
    let tell = |event| drop(inputs.send(Input::Event(event)));
    loop {
        let mut warnings = HashSet::new();
        let wanted = places(options, &mut had_carrier, &mut warnings);
        let before = open.len();
        while tasks.try_join_next().is_some() {}
        open.retain(|place, task| {
            let keep = wanted.iter().any(|(other, _)| other == place) && !task.is_finished();
            keep || {
                task.abort();
                false
            }
        });
        let mut has_changed = open.len() < before;
        for (place, interface) in wanted {
            if open.contains_key(&place) {
                continue;
            }
            let (group, name) =
                (place.0, interface.as_ref().map(|interface| interface.name.clone()));
            match ReceiveSocket::open(group, interface.as_ref(), options.source) {
                Ok(inlet) => {
                    tracing::debug!(
                        "the socket for {group} has a buffer of {} bytes",
                        inlet.buffer()
                    );
                    let task = drain(inlet, describe(&place), room.clone(), inputs.clone());
                    open.insert(place, tasks.spawn(task));
                    tell(Event::Listening { group: group.to_string(), interface: name });
                    has_changed = true;
                }
                Err(error) if is_first && is_taken(&error) => return Error::Listen(group, error),
                Err(error) => {
                    let on = name.map(|name| format!(" on {name}")).unwrap_or_default();
                    warnings.insert(format!("cannot listen to {group}{on} yet: {error}"));
                }
            }
        }
        warnings
            .difference(&warned)
            .for_each(|message| tell(Event::Warning { message: String::clone(message) }));
        if has_changed {
            let _ = inputs.send(Input::Listening(open.keys().map(describe).collect()));
        }
        (warned, is_first) = (warnings, false);
        tokio::time::sleep(RESCAN).await;
    }
}

fn describe((group, interface): &Place) -> String {
    match interface {
        Some((_, name)) => format!("{group} on {name}"),
        None => group.to_string(),
    }
}

fn is_taken(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied)
}

/// Where to listen now.
fn places(
    options: &Options,
    had_carrier: &mut HashSet<u32>,
    warnings: &mut HashSet<String>,
) -> Vec<(Place, Option<Interface>)> {
    let interfaces = interface::for_receiving(&options.interface).unwrap_or_else(|error| {
        warnings.insert(format!("cannot list the interfaces: {error}"));
        Vec::new()
    });
    let absent =
        options.interface.iter().filter(|name| !interfaces.iter().any(|one| one.is_named(name)));
    warnings.extend(
        absent.map(|name| format!("the interface {name} is missing or down; waiting for it")),
    );
    warnings.extend(carrier_warnings(options, &interfaces, had_carrier));
    let mut places = Vec::new();
    for group in Group::or_default(&options.group) {
        if !group.is_multicast() && options.interface.is_empty() {
            places.push(((group, None), None));
            continue;
        }
        if options.interface.is_empty() && !interfaces.iter().any(Interface::can_multicast) {
            warnings.insert("no interface that can carry multicast is up; waiting for one".into());
        }
        places.extend(
            interfaces
                .iter()
                .map(|one| ((group, Some((one.index, one.name.clone()))), Some(one.clone()))),
        );
    }
    places
}

/// Names the interfaces that lack a carrier and matter. Hosts have spare ports and idle bridges, so
/// one matters only if it was asked for, if it has had a carrier, or if no other has one.
fn carrier_warnings(
    options: &Options,
    interfaces: &[Interface],
    had_carrier: &mut HashSet<u32>,
) -> Vec<String> {
    had_carrier.retain(|&index| interfaces.iter().any(|one| one.index == index));
    let working = || interfaces.iter().filter(|one| one.has_carrier());
    had_carrier.extend(working().map(|one| one.index));
    let all_matter = !options.interface.is_empty() || working().all(Interface::is_loopback);
    interfaces
        .iter()
        .filter(|one| !one.has_carrier() && (all_matter || had_carrier.contains(&one.index)))
        .map(|one| format!("{} has no carrier; check its cable and the switch port", one.name))
        .collect()
}

/// Ends if the socket fails, and is then started anew.
async fn drain(
    mut inlet: ReceiveSocket,
    place: String,
    room: Arc<Semaphore>,
    inputs: mpsc::Sender<Input>,
) {
    let membership = inlet.take_membership();
    let mut rejoin = Rejoin::new();
    let mut has_named_snooping = false;
    loop {
        let received = rejoining(inlet.receive(), membership.as_ref(), &mut rejoin).await;
        let Ok((arrivals, drops)) = received else { return };
        let has_resumed = arrivals.last().is_some_and(|last| rejoin.handle_packet(last.from));
        if has_resumed && !has_named_snooping {
            has_named_snooping = true;
            let message = format!(
                "traffic to {place} stopped, and came back when the group was joined again; a switch \
                 probably does IGMP snooping (MLD for IPv6) without a querier; turn on its querier"
            );
            let _ = inputs.send(Input::Event(Event::Warning { message }));
        }
        let bytes: usize = arrivals.iter().map(|arrival| arrival.bytes.len() + 128).sum();
        let Ok(permit) = room.clone().acquire_many_owned(bytes as u32).await else { return };
        if inputs.send(Input::Arrivals { arrivals, drops, _permit: permit }).is_err() {
            return;
        }
    }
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
        let has_carrier =
            Carrier::of(membership.interface()).map_or(true, |found| found.is_present);
        if rejoin.handle_silence(has_carrier) {
            membership.renew()?;
        }
    }
}
