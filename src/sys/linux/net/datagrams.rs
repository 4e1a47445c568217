//! Reading datagrams, and what the kernel says of them, into memory that need not be cleared first.
//!
//! The safe wrappers of `recvmsg` want initialised memory, and clearing it costs as much as the read.

#![allow(unsafe_code)]

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use bytes::BytesMut;
use nix::errno::Errno;
use nix::libc::{self, c_int};
use socket2::SockAddr;

use crate::base::time::Wall;

/// Room for the three control messages that are read, which take up to 32 bytes each. Words keep
/// them aligned.
const CONTROL_WORDS: usize = 96 / size_of::<u64>();

/// What the kernel says of one read.
pub(crate) struct Received {
    pub(crate) from: SocketAddr,
    /// The length of each datagram but the last.
    pub(crate) datagram_length: usize,
    /// How many reads the socket has ever dropped for want of buffer, if any.
    pub(crate) total_drops: Option<u32>,
    /// When the datagrams reached the host.
    pub(crate) time: Option<Wall>,
}

/// Appends the next datagram to `buffer`, or several that the kernel has joined. What does not fit
/// the buffer's capacity is cut off.
pub(crate) fn receive(socket: &impl AsRawFd, buffer: &mut BytesMut) -> io::Result<Received> {
    let room = buffer.spare_capacity_mut();
    let mut piece = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
    let mut control = [0_u64; CONTROL_WORDS];
    // SAFETY: zeros are a valid `msghdr`.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    header.msg_iov = &raw mut piece;
    header.msg_iovlen = 1;
    header.msg_control = control.as_mut_ptr().cast();
    header.msg_controllen = size_of_val(&control) as _;

    // SAFETY: each pointer in the header is valid for the length that goes with it, and the kernel
    // writes an address of the length that it reports.
    let (length, from) = unsafe {
        SockAddr::try_init(|address, address_length| {
            header.msg_name = address.cast();
            header.msg_namelen = *address_length;
            let length = Errno::result(libc::recvmsg(socket.as_raw_fd(), &raw mut header, 0))?;
            *address_length = header.msg_namelen;
            Ok(length as usize)
        })
    }?;
    let from =
        from.as_socket().ok_or_else(|| io::Error::other("a datagram came without its source"))?;
    // SAFETY: the kernel has written so many bytes of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + length) };

    let mut received = Received { from, datagram_length: length, total_drops: None, time: None };
    // SAFETY: the kernel has filled in the header, and `control` is still alive.
    unsafe { read_control_messages(&header, &mut received) };
    Ok(received)
}

/// # Safety
///
/// `recvmsg` must have filled in the header, and its control buffer must still be alive.
unsafe fn read_control_messages(header: &libc::msghdr, received: &mut Received) {
    // SAFETY: the macros stay within the control buffer, and each kind of message holds the type
    // that udp(7) and socket(7) give for it.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while !next.is_null() {
            let data = libc::CMSG_DATA(next);
            match ((*next).cmsg_level, (*next).cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    received.datagram_length = data.cast::<c_int>().read_unaligned() as usize;
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    received.total_drops = Some(data.cast::<u32>().read_unaligned());
                }
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    let since_1970 = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                    received.time = Some(Wall::default().plus(since_1970));
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;
    use crate::base::time::Clock;
    use crate::sys::net::udp;

    #[test]
    fn a_joined_burst_comes_with_its_source_its_packets_length_and_its_time() {
        let local: SocketAddr = "127.0.0.1:0".parse().unwrap();
        let listener = udp::open(local).unwrap();
        udp::try_receive_options(&listener);
        listener.bind(&local.into()).unwrap();
        listener.set_nonblocking(false).unwrap();
        let to = listener.local_addr().unwrap().as_socket().unwrap();
        let sender = UdpSocket::bind(local).unwrap();
        let before = Clock::start().now().wall;
        udp::send(&sender, b"0123456789", Some(4), None, to).unwrap();

        let mut buffer = BytesMut::with_capacity(100);
        let received = receive(&listener, &mut buffer).unwrap();
        assert_eq!(&buffer[..], b"0123456789");
        assert_eq!(received.from, sender.local_addr().unwrap());
        assert_eq!(received.datagram_length, 4);
        assert!((before.0..=Clock::start().now().wall.0 + 1).contains(&received.time.unwrap().0));
    }
}
