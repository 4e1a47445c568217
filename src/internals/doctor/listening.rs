//! Listening for a while, as a receiver would, to find out who is sending.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::diagnosis::Diagnosis;
use super::senders::{HeardSenders, Keys};
use super::verdict;
use crate::base::text;
use crate::net::Group;
use crate::net::interface::Interface;
use crate::net::receive_socket::{AMPLE_BUFFER, REQUESTED_BUFFER, ReceiveSocket};
use crate::sys::sysctl;

/// What was heard of one group on one interface.
struct Heard {
    place: String,
    /// The interface's MTU, or for unicast the largest of any that the packets could come through.
    mtu: Option<usize>,
    survey: HeardSenders,
}

pub(super) async fn check(
    diagnosis: &mut Diagnosis,
    groups: &[Group],
    interfaces: &[Interface],
    keys: &Keys,
    time: Duration,
    stop: CancellationToken,
) {
    let mut tasks = JoinSet::new();
    let mut granted_buffer = None;
    for &group in groups {
        let joined_on =
            if group.is_multicast() { interfaces.iter().map(Some).collect() } else { vec![None] };
        for interface in joined_on {
            let place = match interface {
                Some(interface) => format!("{group} on {}", interface.name),
                None => group.to_string(),
            };
            let mtu = match interface {
                Some(interface) => interface.mtu().ok(),
                None => largest_mtu(interfaces),
            };
            match ReceiveSocket::open(group, interface, None, group.shares_port_with(groups)) {
                Ok(socket) => {
                    granted_buffer = Some(socket.buffer() as u64);
                    let heard = Heard { place, mtu, survey: HeardSenders::new(keys.clone()) };
                    tasks.spawn(listen(socket, heard, time, stop.clone()));
                }
                Err(error) => diagnosis.note(
                    format!("cannot listen to {place}: {error}"),
                    "stop what has that port, or check the address",
                ),
            }
        }
    }
    // Root is granted any buffer, but the service does not run as root, so the limit counts.
    if let Some(limit) = sysctl("net/core/rmem_max").or(granted_buffer) {
        check_buffer_limit(diagnosis, limit);
    }

    let all_heard = tasks.join_all().await;
    for heard in &all_heard {
        report_senders(diagnosis, heard, time);
    }
    if all_heard.iter().all(|heard| heard.survey.senders().is_empty()) {
        let port = groups[0].0.port();
        let cure = format!(
            "if one is running, check its --group and --ttl, and let UDP port {port} and IGMP \
             through the firewall; if traffic stops about 260 s after each join, the switch \
             snoops IGMP and needs a querier. The network may carry no multicast; then use \
             `rqcast send --listen 0.0.0.0:4002` and `rqcast recv --connect SENDER`"
        );
        diagnosis.note(format!("heard no sender in {}", text::duration(time)), &cure);
    }
}

fn largest_mtu(interfaces: &[Interface]) -> Option<usize> {
    let external = interfaces.iter().filter(|interface| !interface.is_loopback());
    external.filter_map(|interface| interface.mtu().ok()).max()
}

async fn listen(
    mut socket: ReceiveSocket,
    mut heard: Heard,
    time: Duration,
    stop: CancellationToken,
) -> Heard {
    let gather = async {
        while let Ok((arrivals, _)) = socket.receive().await {
            for arrival in arrivals {
                let sender = arrival.from.ip();
                for mut datagram in arrival.datagrams() {
                    heard.survey.hear(sender, &mut datagram);
                }
            }
        }
    };
    stop.run_until_cancelled(tokio::time::timeout(time, gather)).await;
    heard
}

fn check_buffer_limit(diagnosis: &Diagnosis, limit: u64) {
    let size = text::size(limit);
    if limit >= AMPLE_BUFFER as u64 {
        diagnosis.fine(format!("socket buffers can be {size}"));
        return;
    }
    diagnosis.note(
        format!(
            "socket buffers are capped at {size}, so a fast transfer may lose packets on this host"
        ),
        &format!("sysctl -w net.core.rmem_max={REQUESTED_BUFFER}"),
    );
}

fn report_senders(diagnosis: &mut Diagnosis, heard: &Heard, time: Duration) {
    for (&source, sender) in heard.survey.senders() {
        let rate = text::rate((8.0 * sender.bytes as f64 / time.as_secs_f64()) as u64);
        let packets = text::count(sender.packets, "packet");
        let kind = verdict::describe(source.traffic);
        diagnosis.fine(format!(
            "heard {} at {}: {packets}, {rate}, {kind}",
            source.address, heard.place
        ));
        verdict::check_acceptance(diagnosis, source, sender);
        if let Some(size) = heard.survey.missing_packet_size(source) {
            verdict::check_packet_size(diagnosis, source, size, heard.mtu);
        }
    }
}
