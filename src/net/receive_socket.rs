//! A socket that hears one group on one interface, or a sender that it has dialled.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use socket2::Socket;

use super::Group;
use super::interface::Interface;
use super::membership::Membership;
use crate::base::time::Wall;
use crate::sys;
use crate::sys::net::{datagrams, udp};

/// A socket buffer of this size is enough for most links: about 60 ms at 1 Gbit/s.
pub(crate) const AMPLE_BUFFER: usize = 8 << 20;

/// We ask for this much, which is 25 ms at 10 Gbit/s. It takes memory only while packets wait.
pub(crate) const REQUESTED_BUFFER: usize = 32 << 20;

/// The most that one read can give.
const MAX_DATAGRAM: usize = 1 << 16;

/// The memory that is taken at a time for reads. Larger pieces would stay pinned by single packets.
const SLAB_BYTES: usize = 512 << 10;

/// How much is read before the task lets others run.
const TURN_BYTES: usize = 512 << 10;
const TURN_READS: usize = 1024;

/// While packets flow, the socket is read on a timer, which costs far less than being woken for
/// each burst. The pause is at most this long.
const MAX_PAUSE: Duration = Duration::from_millis(12);

/// The runtime's timers cannot make a shorter pause than this.
const MIN_PAUSE: Duration = Duration::from_millis(1);

/// A pause is at most so much longer than the last, because a fast sender that has stalled for a
/// moment would overflow the buffer in a long one.
const MAX_PAUSE_GROWTH: Duration = Duration::from_micros(250);

/// The time that a byte takes at 2 Gbit/s. No pause is longer than the buffer lasts at that rate.
const NANOS_PER_BYTE: u64 = 4;

/// What one read gave: datagrams from one sender that the kernel has joined.
pub(crate) struct Arrival {
    pub(crate) from: SocketAddr,
    pub(crate) bytes: BytesMut,
    /// The length of each datagram but the last.
    pub(crate) datagram_length: usize,
    /// When they reached the host, if the kernel says.
    pub(crate) time: Option<Wall>,
}

impl Arrival {
    pub(crate) fn datagrams(mut self) -> impl Iterator<Item = BytesMut> {
        std::iter::from_fn(move || {
            let length = self.datagram_length.min(self.bytes.len());
            (length > 0).then(|| self.bytes.split_to(length))
        })
    }
}

pub(crate) struct ReceiveSocket {
    socket: UdpSocket,
    membership: Option<Membership>,
    /// A connected socket also reads the ICMP errors that its own datagrams draw.
    is_connected: bool,
    /// Whether it is read on a timer while packets flow.
    pauses: bool,
    /// Datagrams are read into the front of this and split off, without a copy.
    slab: BytesMut,
    /// The kernel's count of what it dropped for want of buffer, as last seen.
    drops: u32,
    /// The bytes of buffer that the kernel granted.
    buffer: usize,
    /// The time to leave before the next read.
    pause: Duration,
    last_pause: Duration,
    /// When the socket was last found empty, and what has been read since.
    emptied_at: Instant,
    bytes_since_empty: usize,
}

impl ReceiveSocket {
    /// Multicast needs an interface; `source` then makes the join source-specific. With
    /// `shares_port`, a unicast socket leaves its port to those for multicast groups too.
    pub(crate) fn open(
        group: Group,
        interface: Option<&Interface>,
        source: Option<IpAddr>,
        shares_port: bool,
    ) -> io::Result<Self> {
        let socket = open_for_receiving(group.0)?;
        // Unicast goes to one socket only, so there a second receiver is better refused.
        socket.set_reuse_address(group.is_multicast() || shares_port)?;
        if shares_port && group.0.is_ipv4() {
            udp::hear_only_own_groups(&socket)?;
        } else if shares_port {
            udp::try_hear_only_own_ipv6_groups(&socket);
        }
        let mut local = group.0;
        if let SocketAddr::V6(local) = &mut local {
            socket.set_only_v6(true)?;
            local.set_scope_id(interface.map_or(local.scope_id(), |interface| interface.index));
        }
        let is_ipv4_multicast = group.is_multicast() && group.0.is_ipv4();
        if let Some(interface) = interface
            && !is_ipv4_multicast
        {
            // IPv6 matches a join by its group alone. Where binding is not allowed, a group that
            // comes in on two interfaces only yields duplicates.
            udp::try_bind_to_interface(&socket, &interface.name);
        }
        // Bound to the group's address, it does not hear other groups on the same port.
        socket.bind(&local.into())?;
        let membership = match interface {
            Some(interface) if group.is_multicast() => {
                Some(Membership::new(&socket, group.0.ip(), interface.index, source)?)
            }
            _ => None,
        };
        Self::new(socket, membership)
    }

    /// Returns a socket that hears only this address, and a second handle on it for sending.
    pub(super) fn connect(address: SocketAddr) -> io::Result<(Self, UdpSocket)> {
        let socket = open_for_receiving(address)?;
        socket.connect(&address.into())?;
        let sending = socket.try_clone()?.into();
        Ok((Self { is_connected: true, ..Self::new(socket, None)? }, sending))
    }

    /// Has each burst read as soon as it comes, so that it can be passed on at the pace that it came at.
    pub(crate) fn without_pauses(self) -> Self {
        Self { pauses: false, ..self }
    }

    fn new(socket: Socket, membership: Option<Membership>) -> io::Result<Self> {
        Ok(Self {
            is_connected: false,
            pauses: true,
            buffer: udp::granted_buffer(&socket)?,
            socket: socket.into(),
            membership,
            slab: BytesMut::new(),
            drops: 0,
            pause: Duration::ZERO,
            last_pause: Duration::ZERO,
            emptied_at: Instant::now(),
            bytes_since_empty: 0,
        })
    }

    /// Hands over the means to join again. There is none for unicast.
    pub(crate) fn take_membership(&mut self) -> Option<Membership> {
        self.membership.take()
    }

    /// The bytes of buffer that the kernel granted.
    pub(crate) fn buffer(&self) -> usize {
        self.buffer
    }

    /// Waits for datagrams, and returns those that are there with the number of local drops since
    /// the last call.
    pub(crate) async fn receive(&mut self) -> io::Result<(Vec<Arrival>, u32)> {
        if self.pauses && self.pause >= MIN_PAUSE {
            tokio::time::sleep(self.pause).await;
        }
        self.pause = Duration::ZERO;
        let drops_before = self.drops;
        let mut arrivals = Vec::new();
        let mut bytes = 0;
        while bytes < TURN_BYTES && arrivals.len() < TURN_READS {
            match self.read() {
                Ok(arrival) => {
                    bytes += arrival.bytes.len();
                    arrivals.push(arrival);
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock && !self.is_connected => {
                    return Err(error);
                }
                // A sender that is not up draws an ICMP error for each hello, which a read fetches once.
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => break,
                Err(_) if arrivals.is_empty() => self.wait_until_readable().await?,
                Err(_) => {
                    self.plan_pause();
                    break;
                }
            }
        }
        tokio::task::yield_now().await;
        Ok((arrivals, self.drops.wrapping_sub(drops_before)))
    }

    fn read(&mut self) -> io::Result<Arrival> {
        if self.slab.capacity() < MAX_DATAGRAM {
            // This takes the old memory back if all that was split off has been dropped.
            self.slab.reserve(SLAB_BYTES);
        }
        let received = datagrams::receive(&self.socket, &mut self.slab)?;
        if let Some(drops) = received.total_drops {
            self.drops = drops;
        }
        let bytes = self.slab.split();
        self.bytes_since_empty += bytes.len();
        Ok(Arrival {
            from: received.from,
            bytes,
            datagram_length: received.datagram_length,
            time: received.time,
        })
    }

    /// The socket is watched only for this wait, since a watched one wakes the thread for every
    /// burst.
    async fn wait_until_readable(&self) -> io::Result<()> {
        let watched = sys::net::watch_readable(&self.socket)?;
        let _ready = watched.readable().await?;
        Ok(())
    }

    /// Chooses the pause in which a turn's worth of bytes would come, at the rate since the socket
    /// was last empty.
    fn plan_pause(&mut self) {
        let time = self.emptied_at.elapsed().min(MAX_PAUSE);
        let time_for_turn = time.mul_f64(TURN_BYTES as f64 / self.bytes_since_empty.max(1) as f64);
        let time_to_fill = Duration::from_nanos(self.buffer as u64 * NANOS_PER_BYTE);
        let longest = MAX_PAUSE.min(self.last_pause + MAX_PAUSE_GROWTH);
        // A large buffer outlasts the shortest pause at any rate.
        let shortest = if self.buffer >= AMPLE_BUFFER { MIN_PAUSE } else { Duration::ZERO };
        self.pause = time_for_turn.min(time_to_fill).min(longest).max(shortest);
        self.last_pause = self.pause;
        self.emptied_at = Instant::now();
        self.bytes_since_empty = 0;
    }
}

fn open_for_receiving(address: SocketAddr) -> io::Result<Socket> {
    let socket = udp::open(address)?;
    udp::request_buffer(&socket, REQUESTED_BUFFER)?;
    udp::try_receive_options(&socket);
    Ok(socket)
}
