//! A socket that sends to one group through one interface.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::interface::Interface;
use super::{Burst, Group, linux};

/// How long a full queue may hold up a burst, and with it the other outlets.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Marking {
    /// The default is 1 for multicast and the system's for unicast.
    pub(crate) ttl: Option<u8>,
    pub(crate) dscp: u8,
}

#[derive(Debug)]
pub(crate) enum SendError {
    /// The interface or the route is gone for now.
    Down(io::Error),
    /// The kernel will not send such packets.
    Refused(io::Error),
}

pub(crate) struct SendSocket {
    /// Not connected, so that nobody's absence is an error, and anybody's report comes in.
    pub(crate) socket: Arc<UdpSocket>,
    pub(crate) interface: Interface,
    pub(super) group: Group,
    destination: SockaddrStorage,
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
        let socket = Socket::new(Domain::for_address(group.0), Type::DGRAM.nonblocking(), None)?;
        let (multicast, class) = (group.is_multicast(), u32::from(marking.dscp) << 2);
        let hops = marking.ttl.map(u32::from);
        let source = wanted.and_then(|text| text.parse::<IpAddr>().ok());
        let source = source.filter(|source| source.is_ipv4() == group.0.is_ipv4());
        // Never fragment; and for multicast, which draws no ICMP, report a full device queue.
        let (level, fragments, errors) = match group.0 {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_RECVERR),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_RECVERR),
        };
        // IPv6 routers report a narrow path even for multicast. Heeding one such branch of the tree
        // would make every send fail, for all the others too.
        let discovery = match group.0 {
            SocketAddr::V6(_) if multicast => libc::IPV6_PMTUDISC_INTERFACE,
            _ => libc::IP_PMTUDISC_DO,
        };
        linux::set_option(&socket, level, fragments, &discovery)?;
        linux::set_option(&socket, level, errors, &libc::c_int::from(multicast))?;
        let any: IpAddr = if group.0.is_ipv4() {
            socket.set_tos_v4(class)?;
            socket.set_broadcast(true)?;
            socket.set_multicast_ttl_v4(hops.unwrap_or(1))?;
            hops.map_or(Ok(()), |hops| socket.set_ttl_v4(hops.max(1)))?;
            let own = source.iter().chain(&interface.addresses).find_map(|address| match address {
                IpAddr::V4(address) => Some(*address),
                IpAddr::V6(_) => None,
            });
            linux::set_multicast_interface(
                &socket,
                interface.index,
                own.unwrap_or(Ipv4Addr::UNSPECIFIED),
            )?;
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            socket.set_tclass_v6(class)?;
            socket.set_multicast_hops_v6(hops.unwrap_or(1))?;
            hops.map_or(Ok(()), |hops| socket.set_unicast_hops_v6(hops.max(1)))?;
            socket.set_multicast_if_v6(interface.index)?;
            Ipv6Addr::UNSPECIFIED.into()
        };
        if wanted.is_some() && !multicast {
            linux::set_unicast_interface(&socket, interface.index, group.0.ip())?;
            if source.is_some_and(|source| source.is_ipv6()) {
                // With a source address, IPv6 takes that as a mere preference. Binding makes it
                // strict, where it is allowed: before Linux 5.7 it needs CAP_NET_RAW.
                let _ = socket.bind_device(Some(interface.name.as_bytes()));
            }
        }
        let mut local = SocketAddr::new(source.unwrap_or(any), 0);
        if let SocketAddr::V6(local) = &mut local {
            local.set_scope_id(interface.index);
        }
        socket.bind(&local.into())?;
        // A kernel without the option would ignore the request and send one huge datagram.
        let segmentation = linux::set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, &0).is_ok();
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        Ok(Self { socket, interface, group, destination: group.0.into(), segmentation })
    }

    /// Has the kernel look for the next hop, which it does only for a packet. The packet is an
    /// empty datagram, and receivers ignore it.
    pub(super) fn solicit(&self) {
        // If it is refused, so will the real packets be, and that is reported.
        let _ = SockRef::from(&*self.socket).send_to(&[], &self.group.0.into());
    }

    pub(crate) async fn send(&mut self, burst: Burst<'_>) -> Result<(), SendError> {
        let together = self.segmentation && burst.packets().len() > 1;
        if together {
            match self.transmit(burst.bytes, Some(burst.segment as u16)).await {
                Err(error)
                    if matches!(errno(&error), Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE) => {}
                result => return result.map_err(classify),
            }
        }
        for packet in burst.packets() {
            self.transmit(packet, None).await.map_err(classify)?;
        }
        if together {
            tracing::debug!(
                "{} refuses segmentation offload; sending packets singly",
                self.interface.name
            );
            self.segmentation = false;
        }
        Ok(())
    }

    async fn transmit(&self, bytes: &[u8], segment: Option<u16>) -> io::Result<()> {
        let attempt = || {
            let control = segment.as_ref().map(ControlMessage::UdpGsoSegments);
            let (socket, to) = (self.socket.as_raw_fd(), Some(&self.destination));
            Ok(sendmsg(socket, &[IoSlice::new(bytes)], control.as_slice(), MsgFlags::empty(), to)?)
        };
        let persist = async {
            loop {
                match self.socket.async_io(Interest::WRITABLE, attempt).await {
                    Err(error) if errno(&error) == Errno::ENOBUFS => {
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                    result => return result.map(drop),
                }
            }
        };
        let stuck = || io::Error::other("its queue does not drain");
        tokio::time::timeout(PATIENCE, persist).await.unwrap_or_else(|_| Err(stuck()))
    }
}

fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(0))
}

fn classify(error: io::Error) -> SendError {
    match errno(&error) {
        Errno::EMSGSIZE | Errno::EPERM | Errno::EACCES => SendError::Refused(error),
        _ => SendError::Down(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::{Batch, interface};

    #[tokio::test]
    async fn a_burst_that_cannot_be_offloaded_goes_packet_by_packet() {
        let listener = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let group = Group(listener.local_addr().unwrap());
        let loopback = interface::for_sending(group, None, None).unwrap().interface;
        let mut outlet =
            SendSocket::open(group, loopback, None, Marking { ttl: None, dscp: 0 }).unwrap();
        // Without checksums the kernel takes the option, and then refuses each offloaded send.
        linux::set_option(&SockRef::from(&*outlet.socket), libc::SOL_SOCKET, libc::SO_NO_CHECK, &1)
            .unwrap();
        let mut batch = Batch::new(0, 1000);
        (0..3).for_each(|n| batch.push(|bytes| bytes.extend([n; 10])));
        outlet.send(batch.bursts().next().unwrap()).await.unwrap();
        assert!(!outlet.segmentation);
        for n in 0..3 {
            let mut buffer = [0; 100];
            let length = listener.recv(&mut buffer).await.unwrap();
            assert_eq!(buffer[..length], [n; 10]);
        }
    }
}
