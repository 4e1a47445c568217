//! Asks the kernel which interface leads to an address, as `ip route get` does.

use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use nix::libc;
use socket2::{Domain, Protocol, Socket, Type};

/// `nlmsghdr` and `rtmsg`, after which the attributes come.
const HEADERS: usize = 16 + 12;

/// The interface's index, or nothing if there is no route.
pub(super) fn interface_to(address: IpAddr) -> io::Result<Option<u32>> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut request = ((HEADERS + 4 + octets.len()) as u32).to_ne_bytes().to_vec();
    request.extend(
        [libc::RTM_GETROUTE, libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes).as_flattened(),
    );
    request.resize(16, 0);
    request.extend([family as u8, 8 * octets.len() as u8]);
    request.resize(HEADERS, 0);
    request.extend([4 + octets.len() as u16, libc::RTA_DST].map(u16::to_ne_bytes).as_flattened());
    request.extend(octets);

    let protocol = Protocol::from(libc::NETLINK_ROUTE);
    let mut socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    socket.send(&request)?;
    let mut reply = [0; 4096];
    let length = socket.read(&mut reply)?;
    Ok(output_interface(&reply[..length]))
}

fn output_interface(reply: &[u8]) -> Option<u32> {
    let half_word = |at: usize| Some(u16::from_ne_bytes(*reply.get(at..)?.first_chunk()?));
    if half_word(4)? != libc::RTM_NEWROUTE {
        return None;
    }
    let mut at = HEADERS;
    while half_word(at + 2)? != libc::RTA_OIF {
        at += usize::from(half_word(at)?).max(4).next_multiple_of(4);
    }
    Some(u32::from_ne_bytes(*reply.get(at + 4..)?.first_chunk()?))
}
