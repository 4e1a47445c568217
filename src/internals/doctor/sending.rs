//! Whether a sender on this host would get its packets out.

use std::time::Duration;

use super::diagnosis::Diagnosis;
use crate::net::Group;
use crate::net::interface::{self, Interface};
use crate::net::obstacle::{Monitor, Obstacle};
use crate::net::send_socket::{Marking, SendSocket};

/// A neighbour gets so many of these pauses to answer: enough for two requests.
const NEIGHBOUR_PAUSE: Duration = Duration::from_millis(50);
const NEIGHBOUR_PAUSES: u32 = 30;

/// What this finds are notes and not problems, since this host may be meant only to receive.
pub(super) async fn check(diagnosis: &Diagnosis, group: Group, wanted: Option<&str>) {
    let add_route = format!("ip route add {} dev INTERFACE", group.0.ip());
    let choice = match interface::for_sending(group, wanted, None) {
        Ok(choice) => choice,
        Err(error) => {
            diagnosis.note(format!("a sender would not start: {error}"), &add_route);
            return;
        }
    };
    let name = choice.interface.name.clone();
    if choice.passed_over.is_empty() {
        diagnosis.fine(format!("a sender to {group} would use {name}"));
    } else {
        let others = choice.passed_over.join(" or ");
        diagnosis.note(
            format!(
                "a sender to {group} has no route, and would guess {name} rather than {others}"
            ),
            &format!("{add_route}, or give --interface"),
        );
    }
    match find_obstacle(group, choice.interface, wanted).await {
        Ok(None) => {}
        Ok(Some(obstacle)) => {
            diagnosis.note(format!("a sender to {group} would wait: {obstacle}"), &obstacle.cure());
        }
        Err(error) => diagnosis.note(
            format!("cannot check the link to {group}: {error}"),
            &format!("see `ip address show {name}`"),
        ),
    }
}

async fn find_obstacle(
    group: Group,
    interface: Interface,
    wanted: Option<&str>,
) -> std::io::Result<Option<Obstacle>> {
    let socket = SendSocket::open(group, interface, wanted, Marking { ttl: None, dscp: 0 })?;
    let mut monitor = Monitor::default();
    for _ in 0..NEIGHBOUR_PAUSES {
        match monitor.check(&socket)? {
            Some(Obstacle::NoNeighbour { .. }) => tokio::time::sleep(NEIGHBOUR_PAUSE).await,
            other => return Ok(other),
        }
    }
    monitor.check(&socket)
}
