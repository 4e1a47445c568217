//! The socket that receivers and relays dial, and that their channels leave through.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::send_socket::{Marking, REPORT_BUFFER, may_be_due_to_offload};
use crate::proto::sender::{Burst, Peer};
use crate::sys::net::udp;

/// Packets for a host that does not answer ARP wait in this buffer, and must leave room for the others'.
const SEND_BUFFER: usize = 4 << 20;
/// A burst that finds the buffer full waits for this long, and is then lost.
const PATIENCE: Duration = Duration::from_millis(100);

pub(crate) struct ListenSocket {
    socket: UdpSocket,
    /// Whether a burst can be left to the kernel to cut into packets.
    segmentation: bool,
}

impl ListenSocket {
    /// On the unspecified IPv6 address, it takes IPv4 too.
    pub(crate) fn open(address: SocketAddr, marking: Marking) -> io::Result<Self> {
        let socket = udp::open(address)?;
        // The TTL that the user gives is for the group.
        let marking = Marking { ttl: None, ..marking };
        marking.apply(&socket, Ipv4Addr::UNSPECIFIED.into())?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
            marking.apply(&socket, address.ip())?;
        }
        udp::allow_fragments(&socket)?;
        udp::note_destinations(&socket, address.ip())?;
        udp::request_buffer(&socket, REPORT_BUFFER)?;
        udp::request_send_buffer(&socket, SEND_BUFFER)?;
        socket.bind(&address.into())?;
        Ok(Self {
            segmentation: udp::has_segmentation(&socket),
            socket: UdpSocket::from_std(socket.into())?,
        })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Returns the length of the next datagram, and who has sent it.
    pub(crate) async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Peer)> {
        let read = || udp::receive_with_destination(&self.socket, buffer);
        let (length, remote, local) = self.socket.async_io(Interest::READABLE, read).await?;
        Ok((length, Peer { remote, local }))
    }

    /// Sends a datagram if there is room at once. It can be called from any thread.
    pub(crate) fn try_send(&self, datagram: &[u8], peer: Peer) -> io::Result<()> {
        udp::send(&self.socket, datagram, None, Some(peer.local), peer.remote)
    }

    pub(crate) async fn send(&self, burst: Burst<'_>, peer: Peer) -> io::Result<()> {
        if self.segmentation && burst.packets().len() > 1 {
            match self.transmit(burst.bytes, Some(burst.datagram_length as u16), peer).await {
                // Each peer has its own path, and packets that need fragments cannot be offloaded.
                Err(error) if may_be_due_to_offload(&error) => {}
                result => return result,
            }
        }
        for packet in burst.packets() {
            self.transmit(packet, None, peer).await?;
        }
        Ok(())
    }

    async fn transmit(
        &self,
        bytes: &[u8],
        datagram_length: Option<u16>,
        peer: Peer,
    ) -> io::Result<()> {
        let attempt =
            || udp::send(&self.socket, bytes, datagram_length, Some(peer.local), peer.remote);
        tokio::time::timeout(PATIENCE, self.socket.async_io(Interest::WRITABLE, attempt)).await?
    }
}
