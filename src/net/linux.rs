//! The few system calls that no crate of ours wraps safely.

#![allow(unsafe_code)]

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc::{self, c_int};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Sets an option whose value is plain data, which the kernel only reads.
pub(super) fn set_option<T>(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the pointer is valid for `length` bytes throughout the call.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })?;
    Ok(())
}

/// Chooses the interface for IPv4 multicast by its index, since addresses need not be unique.
pub(super) fn set_multicast_interface(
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
pub(super) fn set_unicast_interface(socket: &Socket, index: u32, to: IpAddr) -> io::Result<()> {
    let index = index.to_be();
    match to {
        IpAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_UNICAST_IF, &index),
        IpAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_UNICAST_IF, &index),
    }
}

/// Joins a group for one source alone (RFC 3678 §5.1.2).
pub(super) fn join_source(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    source_request(socket, libc::MCAST_JOIN_SOURCE_GROUP, index, group, source)
}

/// Undoes [`join_source`].
pub(super) fn leave_source(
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
    struct Request(u32, [socket2::SockAddrStorage; 2]);
    let addresses = [group, source].map(|ip| SockAddr::from(SocketAddr::new(ip, 0)).as_storage());
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    set_option(socket, level, option, &Request(index, addresses))
}

/// Runs an interface `ioctl` that takes a name and one value.
fn interface_request(
    name: &[u8],
    request: libc::c_ulong,
    value: libc::__c_anonymous_ifr_ifru,
) -> io::Result<libc::__c_anonymous_ifr_ifru> {
    let mut argument = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: value };
    for (to, &from) in argument.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name) {
        *to = from as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the requests that this file makes read and write one `ifreq` and nothing else.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut argument) })?;
    Ok(argument.ifr_ifru)
}

pub(super) fn mtu(interface: &str) -> io::Result<usize> {
    let empty = libc::__c_anonymous_ifr_ifru { ifru_mtu: 0 };
    let answer = interface_request(interface.as_bytes(), libc::SIOCGIFMTU, empty)?;
    // SAFETY: this is the field that was initialised, and that the kernel has written.
    Ok(unsafe { answer.ifru_mtu } as usize)
}

/// Brings up `lo`, with multicast, in a network namespace of our own.
pub(crate) fn raise_loopback() -> io::Result<()> {
    let ifru_flags = (libc::IFF_UP | libc::IFF_MULTICAST) as libc::c_short;
    interface_request(b"lo", libc::SIOCSIFFLAGS, libc::__c_anonymous_ifr_ifru { ifru_flags })
        .map(drop)
}

/// Has the runtime watch a copy of the descriptor.
pub(super) fn watch_readable(descriptor: impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let own = descriptor.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps the same open descriptor until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(own, Interest::READABLE) }?)
}
