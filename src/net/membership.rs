//! A socket's membership of a multicast group.

use std::io;
use std::net::IpAddr;

use socket2::{InterfaceIndexOrAddress, Socket};

use crate::sys::net::udp;

pub(crate) struct Membership {
    /// A second handle on the socket, so that this can be renewed while that is being read.
    socket: Socket,
    group: IpAddr,
    interface: u32,
    source: Option<IpAddr>,
}

impl Membership {
    /// Joins on the interface with this index. `source` makes the join source-specific.
    pub(super) fn new(
        socket: &Socket,
        group: IpAddr,
        interface: u32,
        source: Option<IpAddr>,
    ) -> io::Result<Self> {
        if group.is_ipv4() {
            udp::hear_only_own_groups(socket)?;
        }
        let membership = Self { socket: socket.try_clone()?, group, interface, source };
        membership.join()?;
        Ok(membership)
    }

    /// The index of its interface.
    pub(crate) fn interface(&self) -> u32 {
        self.interface
    }

    /// Has the kernel send a new IGMP or MLD report.
    ///
    /// The kernel reports only changes, so this leaves and joins. Packets that are queued stay, but
    /// one that arrives in between is lost. There is no report while another socket on this host is
    /// a member too.
    pub(crate) fn renew(&self) -> io::Result<()> {
        self.leave()?;
        self.join()
    }

    fn join(&self) -> io::Result<()> {
        let index = InterfaceIndexOrAddress::Index(self.interface);
        match (self.group, self.source) {
            (group, Some(source)) => udp::join_source(&self.socket, self.interface, group, source),
            (IpAddr::V4(group), None) => self.socket.join_multicast_v4_n(&group, &index),
            (IpAddr::V6(group), None) => self.socket.join_multicast_v6(&group, self.interface),
        }
    }

    fn leave(&self) -> io::Result<()> {
        let index = InterfaceIndexOrAddress::Index(self.interface);
        match (self.group, self.source) {
            (group, Some(source)) => udp::leave_source(&self.socket, self.interface, group, source),
            (IpAddr::V4(group), None) => self.socket.leave_multicast_v4_n(&group, &index),
            (IpAddr::V6(group), None) => self.socket.leave_multicast_v6(&group, self.interface),
        }
    }
}
