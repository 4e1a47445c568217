//! A socket that sends to one group through one interface.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::Group;
use super::interface::Interface;
use crate::proto::sender::Burst;
use crate::sys::net::udp;
use crate::sys::net::udp::SendFailure;

/// How long a full queue or a firewall may hold up a burst, and with it the other links.
const PATIENCE: Duration = Duration::from_millis(500);

/// The pause before another try. A full device queue gives no sign when it has room, and nor does a
/// firewall that refuses only some packets.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// The reports of some thousands of hosts can wait in the socket while the sender is held up.
pub(super) const REPORT_BUFFER: usize = 4 << 20;
/// Multicast stays on the local network unless the user says otherwise.
pub(super) const DEFAULT_MULTICAST_TTL: u8 = 1;

/// What the IP header of each packet says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Marking {
    /// The default is 1 for multicast and the system's for unicast.
    pub(crate) ttl: Option<u8>,
    pub(crate) dscp: u8,
}

impl Marking {
    /// The header's byte, in which the code point stands above the two bits of ECN (RFC 3168 §5).
    pub(super) fn traffic_class(self) -> u8 {
        self.dscp << 2
    }

    pub(super) fn apply(self, socket: &Socket, to: IpAddr) -> io::Result<()> {
        let multicast_ttl = self.ttl.unwrap_or(DEFAULT_MULTICAST_TTL).into();
        // A TTL of 0, which keeps multicast on this host, is not allowed for unicast.
        let unicast_ttl = self.ttl.map(|ttl| u32::from(ttl.max(1)));
        if to.is_ipv4() {
            socket.set_tos_v4(self.traffic_class().into())?;
            socket.set_multicast_ttl_v4(multicast_ttl)?;
            if let Some(ttl) = unicast_ttl {
                socket.set_ttl_v4(ttl)?;
            }
        } else {
            socket.set_tclass_v6(self.traffic_class().into())?;
            socket.set_multicast_hops_v6(multicast_ttl)?;
            if let Some(ttl) = unicast_ttl {
                socket.set_unicast_hops_v6(ttl)?;
            }
        }
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) enum SendError {
    /// The interface or the route is gone for now.
    Down(io::Error),
    /// The kernel will not send such packets.
    Refused(io::Error),
}

pub(crate) struct SendSocket {
    /// It is not connected, so that nobody's absence is an error, and anybody's report comes in.
    pub(crate) socket: Arc<UdpSocket>,
    pub(crate) interface: Interface,
    pub(super) group: Group,
    /// Whether a burst can be left to the kernel to cut into packets.
    segmentation: bool,
}

impl SendSocket {
    /// `wanted` is how the user named the interface, if at all.
    pub(crate) fn open(
        group: Group,
        interface: Interface,
        wanted: Option<&str>,
        marking: Marking,
    ) -> io::Result<Self> {
        let to = group.0.ip();
        // An interface that was named by an address sends from that address.
        let source = wanted.and_then(|text| text.parse::<IpAddr>().ok());
        let source = source.filter(|source| source.is_ipv4() == to.is_ipv4());

        let socket = udp::open(group.0)?;
        udp::forbid_fragments(&socket, to)?;
        if group.is_multicast() {
            udp::report_full_queue(&socket, to)?;
        }
        marking.apply(&socket, to)?;
        if to.is_ipv4() {
            socket.set_broadcast(true)?;
            udp::set_multicast_interface(
                &socket,
                interface.index,
                ipv4_source(source, &interface),
            )?;
        } else {
            socket.set_multicast_if_v6(interface.index)?;
        }
        if wanted.is_some() && !group.is_multicast() {
            udp::set_unicast_interface(&socket, interface.index, to)?;
            if source.is_some_and(|source| source.is_ipv6()) {
                // With a source address, IPv6 takes that as a mere preference. This makes it strict.
                udp::try_bind_to_interface(&socket, &interface.name);
            }
        }
        udp::request_buffer(&socket, REPORT_BUFFER)?;
        socket.bind(&local_address(source, to, &interface).into())?;

        let segmentation = udp::has_segmentation(&socket);
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        Ok(Self { socket, interface, group, segmentation })
    }

    /// Has the kernel look for the next hop, which it does only for a packet. The packet is an
    /// empty datagram, and receivers ignore it.
    pub(super) fn solicit(&self) {
        // If it is refused, so will the real packets be, and that is reported.
        let _ = SockRef::from(&*self.socket).send_to(&[], &self.group.0.into());
    }

    pub(crate) async fn send(&mut self, burst: Burst<'_>) -> Result<(), SendError> {
        let tries_offload = self.segmentation && burst.packets().len() > 1;
        if tries_offload {
            match self.transmit(burst.bytes, Some(burst.datagram_length as u16)).await {
                Ok(()) => return Ok(()),
                Err(error) if may_be_due_to_offload(&error) => {}
                Err(error) => return Err(classify(error)),
            }
        }
        for packet in burst.packets() {
            self.transmit(packet, None).await.map_err(classify)?;
        }
        if tries_offload {
            // The same packets went singly, so it was the offload that was refused.
            tracing::debug!(
                "{} refuses segmentation offload; sending packets singly",
                self.interface.name
            );
            self.segmentation = false;
        }
        Ok(())
    }

    async fn transmit(&self, bytes: &[u8], datagram_length: Option<u16>) -> io::Result<()> {
        let attempt = || udp::send(&*self.socket, bytes, datagram_length, None, self.group.0);
        let mut refusal = None;
        let persist = async {
            loop {
                match self.socket.async_io(Interest::WRITABLE, attempt).await {
                    Err(error) if SendFailure::of(&error) == SendFailure::QueueFull => {
                        refusal = None
                    }
                    Err(error) if SendFailure::of(&error) == SendFailure::Filtered => {
                        refusal = Some(error)
                    }
                    result => return result,
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        };
        let result = tokio::time::timeout(PATIENCE, persist).await;
        let stuck = || io::Error::other("its queue does not drain");
        result.unwrap_or_else(|_| Err(refusal.unwrap_or_else(stuck)))
    }
}

fn ipv4_source(chosen: Option<IpAddr>, interface: &Interface) -> Ipv4Addr {
    for address in chosen.iter().chain(&interface.addresses) {
        if let IpAddr::V4(address) = address {
            return *address;
        }
    }
    Ipv4Addr::UNSPECIFIED
}

/// The address to bind to, with any port.
fn local_address(source: Option<IpAddr>, to: IpAddr, interface: &Interface) -> SocketAddr {
    let any = match to {
        IpAddr::V4(_) => IpAddr::V4(Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(_) => IpAddr::V6(Ipv6Addr::UNSPECIFIED),
    };
    let mut local = SocketAddr::new(source.unwrap_or(any), 0);
    if let SocketAddr::V6(local) = &mut local {
        local.set_scope_id(interface.index);
    }
    local
}

pub(super) fn may_be_due_to_offload(error: &io::Error) -> bool {
    matches!(SendFailure::of(error), SendFailure::Unsupported | SendFailure::TooLong)
}

fn classify(error: io::Error) -> SendError {
    match SendFailure::of(&error) {
        SendFailure::TooLong | SendFailure::Filtered | SendFailure::Forbidden => {
            SendError::Refused(error)
        }
        _ => SendError::Down(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::interface;
    use crate::proto::sender::Batch;

    #[tokio::test]
    async fn a_burst_that_cannot_be_offloaded_goes_packet_by_packet() {
        let listener = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let group = Group(listener.local_addr().unwrap());
        let loopback = interface::for_sending(group, None, None).unwrap().interface;
        let mut sender =
            SendSocket::open(group, loopback, None, Marking { ttl: None, dscp: 0 }).unwrap();
        udp::disable_checksums(&SockRef::from(&*sender.socket)).unwrap();
        let mut batch = Batch::with_capacity(1000);
        for n in 0..3 {
            batch.push(|bytes| bytes.extend([n; 10]));
        }
        sender.send(batch.burst(0..3, 1000)).await.unwrap();
        assert!(!sender.segmentation);
        for n in 0..3 {
            let mut buffer = [0; 100];
            let length = listener.recv(&mut buffer).await.unwrap();
            assert_eq!(buffer[..length], [n; 10]);
        }
    }
}
