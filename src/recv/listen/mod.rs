//! The tasks that drain the sockets, and keep one open for each group and interface, and one to the sender that is dialled.

mod dialling;
mod drain;
mod places;
mod rejoin;

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use drain::drain;
use places::{Place, PlaceFinder};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::config::Config;
use super::datagram_filter::DatagramFilter;
use super::engine::Input;
use super::socket_control::SocketControl;
use crate::base::error::{Error, ErrorKind};
use crate::event::ReceiveEvent;
use crate::net::Group;
use crate::net::receive_socket::ReceiveSocket;

/// This much may wait for the engine while the disk stalls, which is about 0.4 s at 1 Gbit/s.
const QUEUE_BYTES: usize = 48 << 20;
/// An interface that comes up is listened on within this time.
const RESCAN_INTERVAL: Duration = Duration::from_secs(1);

/// Runs until it is dropped, unless a port is taken at the start.
pub(super) async fn run(
    config: &Config,
    groups: &[Group],
    filter: DatagramFilter,
    control: &SocketControl,
    inputs: mpsc::Sender<Input>,
) -> Error {
    let room = Arc::new(Semaphore::new(QUEUE_BYTES));
    let dialling = dialling::run(
        config.connect.clone(),
        filter.for_dialled_socket(),
        room.clone(),
        control,
        inputs.clone(),
    );
    let mut listener = Listener::new(config, groups, filter, room, inputs);
    let listening = async {
        while !groups.is_empty() {
            if let Err(error) = listener.scan(control.has_left_groups()) {
                return error;
            }
            let _ = tokio::time::timeout(RESCAN_INTERVAL, control.rescan.notified()).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        error = listening => error,
        never = dialling => match never {},
    }
}

/// A socket, as seen from outside the task that drains it. Dropping this closes it.
struct OpenSocket {
    place: Place,
    task: JoinHandle<()>,
}

impl Drop for OpenSocket {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Listener<'a> {
    config: &'a Config,
    groups: &'a [Group],
    /// Each socket gets a copy of this.
    filter: DatagramFilter,
    inputs: mpsc::Sender<Input>,
    /// The sockets share these permits, one for each byte of [`QUEUE_BYTES`].
    room: Arc<Semaphore>,
    finder: PlaceFinder<'a>,
    sockets: Vec<OpenSocket>,
    /// The warnings of the last scan, which are not given again while they last.
    warnings: HashSet<String>,
    is_first_scan: bool,
}

impl<'a> Listener<'a> {
    fn new(
        config: &'a Config,
        groups: &'a [Group],
        filter: DatagramFilter,
        room: Arc<Semaphore>,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        Self {
            config,
            groups,
            filter,
            inputs,
            room,
            finder: PlaceFinder::new(config, groups),
            sockets: Vec::new(),
            warnings: HashSet::new(),
            is_first_scan: true,
        }
    }

    /// Closes and opens sockets to suit the interfaces as they are now.
    fn scan(&mut self, has_left_groups: bool) -> Result<(), Error> {
        let mut warnings = HashSet::new();
        let mut wanted = self.finder.find(&mut warnings);
        wanted.retain(|place| !(has_left_groups && place.group.is_multicast()));

        let count_before = self.sockets.len();
        self.sockets.retain(|socket| {
            let is_wanted = wanted.iter().any(|place| place.is_same(&socket.place));
            is_wanted && !socket.task.is_finished()
        });
        let mut has_changed = self.sockets.len() < count_before;

        for place in wanted {
            if self.sockets.iter().any(|socket| socket.place.is_same(&place)) {
                continue;
            }
            match ReceiveSocket::open(
                place.group,
                place.interface.as_ref(),
                self.config.source,
                place.group.shares_port_with(self.groups),
            ) {
                Ok(socket) => {
                    self.start_draining(place, socket);
                    has_changed = true;
                }
                Err(error) if self.is_first_scan && is_taken(&error) => {
                    return Err(Error::new(ErrorKind::Network, format!("cannot listen at {}: {error}; choose a free port from 1024 up with --group", place.group)).caused_by(&error));
                }
                Err(error) => {
                    warnings.insert(format!("cannot listen to {place} yet: {error}"));
                }
            }
        }

        for message in warnings.difference(&self.warnings) {
            self.send(Input::Event(ReceiveEvent::warning(message.clone())));
        }
        if has_changed {
            let places = self.sockets.iter().map(|socket| socket.place.to_string());
            self.send(Input::Listening(places.collect()));
        }
        self.warnings = warnings;
        self.is_first_scan = false;
        Ok(())
    }

    fn start_draining(&mut self, place: Place, socket: ReceiveSocket) {
        let group = place.group.0;
        let interface = place.interface_name().map(String::from);
        tracing::debug!("the socket for {group} has a buffer of {} bytes", socket.buffer());
        let task = drain(
            socket,
            place.to_string(),
            self.filter.clone(),
            self.room.clone(),
            self.inputs.clone(),
        );
        self.sockets.push(OpenSocket { place, task: tokio::spawn(task) });
        self.send(Input::Event(ReceiveEvent::Listening { group, interface }));
    }

    fn send(&self, input: Input) {
        // This fails only once the engine has ended, and then the listener is about to be dropped.
        let _ = self.inputs.send(input);
    }
}

fn is_taken(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied)
}
