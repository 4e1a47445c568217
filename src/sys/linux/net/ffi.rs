//! The few system calls that no crate of ours wraps safely.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc::{self, c_int};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Sets an option whose value is plain data, which the kernel only reads.
pub(super) fn set_option<T>(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let pointer = std::ptr::from_ref(value).cast();
    let length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the pointer is valid for `length` bytes throughout the call.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })?;
    Ok(())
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
    // SAFETY: the requests that this file makes read and write one `ifreq`, and for `SIOCETHTOOL`
    // the command that it points to, which the caller keeps alive.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut argument) })?;
    Ok(argument.ifr_ifru)
}

pub(crate) fn mtu(interface: &str) -> io::Result<usize> {
    let empty = libc::__c_anonymous_ifr_ifru { ifru_mtu: 0 };
    let answer = interface_request(interface.as_bytes(), libc::SIOCGIFMTU, empty)?;
    // SAFETY: this is the field that was initialised, and that the kernel has written.
    Ok(unsafe { answer.ifru_mtu } as usize)
}

/// The interface's speed in Mbit/s, as its driver gives it. Some give all ones for "unknown".
pub(super) fn megabits_per_second(interface: &str) -> io::Result<u32> {
    const ETHTOOL_GSET: u32 = 1;
    /// C's `ethtool_cmd`, of which only the speed is read.
    #[repr(C)]
    #[derive(Default)]
    struct Command {
        number: u32,
        _modes: [u32; 2],
        speed_low: u16,
        _port: [u8; 14],
        speed_high: u16,
        _rest: [u8; 14],
    }
    let mut command = Command { number: ETHTOOL_GSET, ..Command::default() };
    let pointer = libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut command).cast() };
    interface_request(interface.as_bytes(), libc::SIOCETHTOOL, pointer)?;
    Ok(u32::from(command.speed_high) << u16::BITS | u32::from(command.speed_low))
}

/// Brings up `lo`, with multicast, in a network namespace of our own.
pub(super) fn raise_loopback() -> io::Result<()> {
    let ifru_flags = (libc::IFF_UP | libc::IFF_MULTICAST) as libc::c_short;
    let flags = libc::__c_anonymous_ifr_ifru { ifru_flags };
    interface_request(b"lo", libc::SIOCSIFFLAGS, flags)?;
    Ok(())
}

/// Has the runtime watch a copy of the descriptor.
pub(crate) fn watch_readable(descriptor: impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let own = descriptor.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps the same open descriptor until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(own, Interest::READABLE) }?)
}
