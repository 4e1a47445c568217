//! The tasks that drain the sockets, and keep one open for each group and interface.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};

use super::engine::Input;
use super::{Error, Event, Options};
use crate::net::Group;
use crate::net::inlet::Inlet;
use crate::net::interface::{self, Interface};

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
    let tell = |event| drop(inputs.send(Input::Event(event)));
    loop {
        let mut warnings = HashSet::new();
        let wanted = places(options, &mut warnings);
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
            match Inlet::open(group, interface.as_ref(), options.source) {
                Ok(inlet) => {
                    tracing::debug!(
                        "the socket for {group} has a buffer of {} bytes",
                        inlet.buffer()
                    );
                    open.insert(place, tasks.spawn(drain(inlet, room.clone(), inputs.clone())));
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
            let name = |(group, interface): &Place| {
                interface
                    .as_ref()
                    .map_or(group.to_string(), |(_, name)| format!("{group} on {name}"))
            };
            let _ = inputs.send(Input::Listening(open.keys().map(name).collect()));
        }
        (warned, is_first) = (warnings, false);
        tokio::time::sleep(RESCAN).await;
    }
}

fn is_taken(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied)
}

/// Where to listen now.
fn places(options: &Options, warnings: &mut HashSet<String>) -> Vec<(Place, Option<Interface>)> {
    let interfaces = interface::for_receiving(&options.interface).unwrap_or_else(|error| {
        warnings.insert(format!("cannot list the interfaces: {error}"));
        Vec::new()
    });
    let absent =
        options.interface.iter().filter(|name| !interfaces.iter().any(|one| one.is_named(name)));
    warnings.extend(
        absent.map(|name| format!("the interface {name} is missing or down; waiting for it")),
    );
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

/// Ends if the socket fails, and is then started anew.
async fn drain(mut inlet: Inlet, room: Arc<Semaphore>, inputs: mpsc::Sender<Input>) {
    while let Ok((arrivals, drops)) = inlet.receive().await {
        let bytes: usize = arrivals.iter().map(|arrival| arrival.bytes.len() + 128).sum();
        let Ok(permit) = room.clone().acquire_many_owned(bytes as u32).await else { return };
        if inputs.send(Input::Arrivals { arrivals, drops, _permit: permit }).is_err() {
            return;
        }
    }
}
