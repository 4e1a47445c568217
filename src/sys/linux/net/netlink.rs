//! Questions to the kernel's routing subsystem, as the `ip` command asks them.

use std::io;
use std::time::Duration;

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NetlinkHeader, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use socket2::SockRef;

/// The kernel answers before `send` returns. This only keeps a lost answer from becoming a hang.
const TIMEOUT: Duration = Duration::from_secs(1);

/// The boundary on which each message of a datagram starts.
const ALIGNMENT: usize = 4;

/// Asks for one record. The answer is nothing if the kernel replies with an error, which is how it
/// says that there is no such record.
pub(super) fn get(question: RouteNetlinkMessage) -> io::Result<Option<RouteNetlinkMessage>> {
    let socket = ask(question, NLM_F_REQUEST)?;
    let (datagram, _) = socket.recv_from_full()?;
    let message = NetlinkMessage::deserialize(&datagram[..]).map_err(io::Error::other)?;
    match message.payload {
        NetlinkPayload::InnerMessage(answer) => Ok(Some(answer)),
        _ => Ok(None),
    }
}

/// Asks for a whole table. Entries that cannot be parsed are left out.
pub(super) fn dump(question: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
    let socket = ask(question, NLM_F_REQUEST | NLM_F_DUMP)?;
    let mut answers = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Some(bytes) = next_message(&mut rest) {
            let Ok(message) = NetlinkMessage::deserialize(bytes) else { continue };
            match message.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                NetlinkPayload::Done(_) => return Ok(answers),
                _ => {}
            }
        }
    }
}

fn ask(question: RouteNetlinkMessage, flags: u16) -> io::Result<Socket> {
    let mut header = NetlinkHeader::default();
    header.flags = flags;
    let mut message = NetlinkMessage::new(header, NetlinkPayload::from(question));
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);

    let socket = Socket::new(NETLINK_ROUTE)?;
    SockRef::from(&socket).set_read_timeout(Some(TIMEOUT))?;
    socket.send(&bytes, 0)?;
    Ok(socket)
}

/// Takes the first message off a datagram. Each begins with its own length.
fn next_message<'a>(datagram: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_ne_bytes(*datagram.first_chunk()?) as usize;
    let message = datagram.get(..length).filter(|message| !message.is_empty())?;
    *datagram = datagram.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
    Some(message)
}
