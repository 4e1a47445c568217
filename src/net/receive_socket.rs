//! A socket that hears one group on one interface.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

use super::interface::Interface;
use super::membership::Membership;
use super::{Group, linux};

/// The socket buffer that we ask for: about 60 ms at 1 Gbit/s.
pub(crate) const WANTED_BUFFER: usize = 8 << 20;

const MAX_DATAGRAM: usize = 1 << 16;
const SLAB: usize = 512 << 10;
/// How much is read before the task lets others run.
const TURN_BYTES: usize = 512 << 10;
const TURN_READS: usize = 1024;
/// While packets flow, the socket is read on a timer, which costs far less than being woken for
/// each burst. The pause is at most this, and less than the buffer lasts at 2 Gbit/s.
const MAX_PAUSE: Duration = Duration::from_millis(12);

/// What one read gave: datagrams from one sender that the kernel has joined.
pub(crate) struct Arrival {
    pub(crate) from: SocketAddr,
    pub(crate) bytes: BytesMut,
    /// The length of each datagram but the last.
    pub(crate) segment: usize,
}

impl Arrival {
    pub(crate) fn datagrams(mut self) -> impl Iterator<Item = BytesMut> {
        std::iter::from_fn(move || {
            let length = self.segment.min(self.bytes.len());
            (length > 0).then(|| self.bytes.split_to(length))
        })
    }
}

pub(crate) struct ReceiveSocket {
    socket: UdpSocket,
    membership: Option<Membership>,
    /// Datagrams are read into the front of this and split off, without a copy.
    slab: BytesMut,
    /// The kernel's count of what it dropped for want of buffer, as last seen.
    drops: u32,
    max_pause: Duration,
    /// The time to leave between reads, and when the socket was last found empty.
    pause: Duration,
    emptied: Instant,
    bytes_since: usize,
}

impl ReceiveSocket {
    /// Multicast needs an interface; `source` then makes the join source-specific.
    pub(crate) fn open(
        group: Group,
        interface: Option<&Interface>,
        source: Option<IpAddr>,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(group.0), Type::DGRAM.nonblocking(), None)?;
        if setsockopt(&socket, sockopt::RcvBufForce, &WANTED_BUFFER).is_err() {
            socket.set_recv_buffer_size(WANTED_BUFFER)?;
        }
        // Old kernels lack these two, and work without them.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        let _ = setsockopt(&socket, sockopt::RxqOvfl, &1);
        // Unicast goes to one socket only, so there a second receiver is better refused.
        socket.set_reuse_address(group.is_multicast())?;
        let mut local = group.0;
        if let SocketAddr::V6(local) = &mut local {
            socket.set_only_v6(true)?;
            local.set_scope_id(interface.map_or(local.scope_id(), |interface| interface.index));
        }
        if let Some(interface) = interface.filter(|_| !group.is_multicast() || group.0.is_ipv6()) {
            // IPv6 matches a join by its group alone. Where binding is not allowed, a group that
            // comes in on two interfaces only yields duplicates.
            let _ = socket.bind_device(Some(interface.name.as_bytes()));
        }
        // Bound to the group's address, it does not hear other groups on the same port.
        socket.bind(&local.into())?;
        let membership = match interface.filter(|_| group.is_multicast()) {
            Some(interface) => {
                Some(Membership::new(&socket, group.0.ip(), interface.index, source)?)
            }
            None => None,
        };
        let max_pause = Duration::from_nanos(socket.recv_buffer_size()? as u64 * 2).min(MAX_PAUSE);
        let (slab, emptied) = (BytesMut::new(), Instant::now());
        Ok(Self {
            socket: socket.into(),
            membership,
            slab,
            drops: 0,
            max_pause,
            pause: Duration::ZERO,
            emptied,
            bytes_since: 0,
        })
    }

    /// Hands over the means to join again. There is none for unicast.
    pub(crate) fn take_membership(&mut self) -> Option<Membership> {
        self.membership.take()
    }

    /// The bytes of buffer that the kernel granted.
    pub(crate) fn buffer(&self) -> usize {
        // It reports twice the figure, for its own bookkeeping.
        socket2::SockRef::from(&self.socket).recv_buffer_size().unwrap_or(0) / 2
    }

    /// Waits for datagrams, and returns those that are there with the number of local drops since
    /// the last call.
    pub(crate) async fn receive(&mut self) -> io::Result<(Vec<Arrival>, u32)> {
        let (mut arrivals, mut bytes, drops_before) = (Vec::new(), 0, self.drops);
        if self.pause >= Duration::from_millis(1) {
            tokio::time::sleep(self.pause).await;
        }
        self.pause = Duration::ZERO;
        while bytes < TURN_BYTES && arrivals.len() < TURN_READS {
            match read(&self.socket, &mut self.slab, &mut self.drops) {
                Ok(arrival) => {
                    bytes += arrival.bytes.len();
                    self.bytes_since += arrival.bytes.len();
                    arrivals.push(arrival);
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                // It is watched only now, since a watched socket wakes the thread for every burst.
                Err(_) if arrivals.is_empty() => {
                    drop(linux::watch_readable(&self.socket)?.readable().await?)
                }
                Err(_) => {
                    // Aim for a turn's worth of bytes in each pause.
                    let time = std::mem::replace(&mut self.emptied, Instant::now()).elapsed();
                    let share =
                        TURN_BYTES as f64 / std::mem::take(&mut self.bytes_since).max(1) as f64;
                    self.pause = time.min(MAX_PAUSE).mul_f64(share).min(self.max_pause);
                    break;
                }
            }
        }
        tokio::task::yield_now().await;
        Ok((arrivals, self.drops.wrapping_sub(drops_before)))
    }
}

fn read(socket: &UdpSocket, slab: &mut BytesMut, drops: &mut u32) -> io::Result<Arrival> {
    if slab.len() < MAX_DATAGRAM {
        // This takes the old memory back if all that was split off has been dropped.
        slab.clear();
        slab.resize(SLAB, 0);
    }
    let (mut control, mut buffers) = ([0; 64], [IoSliceMut::new(&mut slab[..MAX_DATAGRAM])]);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut buffers,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    let (length, mut segment) = (message.bytes, message.bytes);
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::UdpGroSegments(size) => segment = size as usize,
            ControlMessageOwned::RxqOvfl(count) => *drops = count,
            _ => {}
        }
    }
    let from = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
        v4.or(address.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
    });
    let from = from.ok_or_else(|| io::Error::other("a datagram came without its source"))?;
    Ok(Arrival { from, bytes: slab.split_to(length), segment })
}
