//! The options and control messages of UDP sockets.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc::{self, c_int};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, SockAddr, Socket, Type};

use super::ffi::set_option;

/// Opens a socket of this address's family that never blocks.
pub(crate) fn open(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)
}

/// Makes a packet that is too large an error, where the kernel would fragment it.
pub(crate) fn forbid_fragments(socket: &Socket, to: IpAddr) -> io::Result<()> {
    if to.is_ipv4() {
        return set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DO);
    }
    // IPv6 routers report a narrow path even for multicast. Heeding one such branch of the tree
    // would make every send fail, for all the others too.
    let mode =
        if to.is_multicast() { libc::IPV6_PMTUDISC_INTERFACE } else { libc::IPV6_PMTUDISC_DO };
    set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, &mode)
}

/// Has a packet that is too large for its path cut into fragments, where it would otherwise be lost.
/// An IPv6 socket may carry both families.
pub(crate) fn allow_fragments(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)
}

/// Makes a full device queue an error, where the kernel would drop the packet. This is only for
/// multicast, since it also reports every ICMP error that unicast draws.
pub(crate) fn report_full_queue(socket: &Socket, to: IpAddr) -> io::Result<()> {
    let on: c_int = 1;
    match to {
        IpAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_RECVERR, &on),
        IpAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, &on),
    }
}

/// Ties the socket to an interface where that is allowed. Before Linux 5.7 it needs `CAP_NET_RAW`.
pub(crate) fn try_bind_to_interface(socket: &Socket, name: &str) {
    let _ = socket.bind_device(Some(name.as_bytes()));
}

/// Keeps an IPv4 socket from hearing the groups that only other sockets have joined.
///
/// Every Linux has the option, but qemu, which runs ARM programs on other hosts, does not pass it on.
/// There a socket also hears its own group on interfaces where only others have joined.
pub(crate) fn hear_only_own_groups(socket: &Socket) -> io::Result<()> {
    match socket.set_multicast_all_v4(false) {
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => Ok(()),
        result => result,
    }
}

/// Does the same for an IPv6 socket, from Linux 4.20 on.
pub(crate) fn try_hear_only_own_ipv6_groups(socket: &Socket) {
    let _ = socket.set_multicast_all_v6(false);
}

/// Chooses the interface for IPv4 multicast by its index, since addresses need not be unique.
pub(crate) fn set_multicast_interface(
    socket: &Socket,
    index: u32,
    source: Ipv4Addr,
) -> io::Result<()> {
    let request = libc::ip_mreqn {
        imr_multiaddr: libc::in_addr { s_addr: 0 },
        imr_address: libc::in_addr { s_addr: u32::from_ne_bytes(source.octets()) },
        imr_ifindex: index as c_int,
    };
    set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
}

/// Chooses the interface for unicast. Unlike `SO_BINDTODEVICE`, this has never needed a privilege.
pub(crate) fn set_unicast_interface(socket: &Socket, index: u32, to: IpAddr) -> io::Result<()> {
    let index = index.to_be();
    match to {
        IpAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_UNICAST_IF, &index),
        IpAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_UNICAST_IF, &index),
    }
}

/// Joins a group for one source alone (RFC 3678 §5.1.2).
pub(crate) fn join_source(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    source_request(socket, libc::MCAST_JOIN_SOURCE_GROUP, index, group, source)
}

/// Undoes [`join_source`].
pub(crate) fn leave_source(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    source_request(socket, libc::MCAST_LEAVE_SOURCE_GROUP, index, group, source)
}

fn source_request(
    socket: &Socket,
    option: c_int,
    index: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    /// C's `group_source_req`.
    #[repr(C)]
    struct Request {
        interface: u32,
        group: socket2::SockAddrStorage,
        source: socket2::SockAddrStorage,
    }
    let storage = |ip| SockAddr::from(SocketAddr::new(ip, 0)).as_storage();
    let request = Request { interface: index, group: storage(group), source: storage(source) };
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    set_option(socket, level, option, &request)
}

/// Whether the kernel can cut a burst into packets. One that cannot would ignore the request in
/// [`send`], and send one huge datagram.
pub(crate) fn has_segmentation(socket: &Socket) -> bool {
    let no_default_size: c_int = 0;
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, &no_default_size).is_ok()
}

/// Turns checksums off, so that a test gets a kernel that offers segmentation and refuses each such send.
#[cfg(test)]
pub(crate) fn disable_checksums(socket: &Socket) -> io::Result<()> {
    let on: c_int = 1;
    set_option(socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, &on)
}

/// Sends the bytes as one packet, or as packets of `datagram_length` bytes each. Without `from`, the
/// kernel chooses the source address.
pub(crate) fn send(
    socket: &impl AsRawFd,
    bytes: &[u8],
    datagram_length: Option<u16>,
    from: Option<IpAddr>,
    to: SocketAddr,
) -> io::Result<()> {
    let (ipv4_source, ipv6_source);
    let source = match from {
        None => None,
        Some(IpAddr::V4(address)) => {
            let ipi_spec_dst = libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) };
            ipv4_source = libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst,
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            Some(ControlMessage::Ipv4PacketInfo(&ipv4_source))
        }
        Some(IpAddr::V6(address)) => {
            ipv6_source = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: address.octets() },
                ipi6_ifindex: 0,
            };
            Some(ControlMessage::Ipv6PacketInfo(&ipv6_source))
        }
    };
    let control: Vec<_> = datagram_length
        .as_ref()
        .map(ControlMessage::UdpGsoSegments)
        .into_iter()
        .chain(source)
        .collect();
    let to = SockaddrStorage::from(to);
    sendmsg(socket.as_raw_fd(), &[IoSlice::new(bytes)], &control, MsgFlags::empty(), Some(&to))?;
    Ok(())
}

/// Has the kernel say which of this host's addresses each datagram was sent to.
pub(crate) fn note_destinations(socket: &Socket, local: IpAddr) -> io::Result<()> {
    match local {
        IpAddr::V4(_) => Ok(setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?),
        IpAddr::V6(_) => Ok(setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?),
    }
}

/// Reads a datagram from a socket that [notes destinations](note_destinations). Returns its length, its source and its destination.
pub(crate) fn receive_with_destination(
    socket: &impl AsRawFd,
    buffer: &mut [u8],
) -> io::Result<(usize, SocketAddr, IpAddr)> {
    let mut control = nix::cmsg_space!(libc::in6_pktinfo);
    let mut buffers = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let destination = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => {
            Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into())
        }
        _ => None,
    });
    let source = message.address.and_then(|address| {
        let ipv4 = address.as_sockaddr_in().map(|&address| SocketAddr::from(address));
        ipv4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
    });
    let (source, destination) = source
        .zip(destination)
        .ok_or_else(|| io::Error::other("a datagram came without its addresses"))?;
    Ok((message.bytes, source, destination))
}

/// Why a send has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendFailure {
    QueueFull,
    /// A firewall has dropped the packet, perhaps only for its rate.
    Filtered,
    Forbidden,
    TooLong,
    /// The device or the kernel cannot send it this way.
    Unsupported,
    Other,
}

impl SendFailure {
    pub(crate) fn of(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::ENOBUFS) => Self::QueueFull,
            Some(libc::EPERM) => Self::Filtered,
            Some(libc::EACCES) => Self::Forbidden,
            Some(libc::EMSGSIZE) => Self::TooLong,
            Some(libc::EIO | libc::EINVAL) => Self::Unsupported,
            _ => Self::Other,
        }
    }
}

/// Asks for a receive buffer. A privileged process gets it even beyond `net.core.rmem_max`.
pub(crate) fn request_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    if setsockopt(socket, sockopt::RcvBufForce, &bytes).is_ok() {
        return Ok(());
    }
    socket.set_recv_buffer_size(bytes)
}

/// Asks for a send buffer. A privileged process gets it even beyond `net.core.wmem_max`.
pub(crate) fn request_send_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    if setsockopt(socket, sockopt::SndBufForce, &bytes).is_ok() {
        return Ok(());
    }
    socket.set_send_buffer_size(bytes)
}

/// The receive buffer that was granted. The kernel reports twice that, for its own bookkeeping.
pub(crate) fn granted_buffer(socket: &Socket) -> io::Result<usize> {
    Ok(socket.recv_buffer_size()? / 2)
}

/// Has the kernel join datagrams, note when they come, and count those that it drops. Old kernels
/// cannot do all of that, and a read works without.
pub(crate) fn try_receive_options(socket: &Socket) {
    let _ = setsockopt(socket, sockopt::ReceiveTimestampns, &true);
    let _ = setsockopt(socket, sockopt::UdpGroSegment, &true);
    let _ = setsockopt(socket, sockopt::RxqOvfl, &1);
}
