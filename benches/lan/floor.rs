//! The floor: the least work that a verified delivery takes.
//!
//! Its sender reads, hashes and sends, and its receiver receives, hashes and writes. There are no
//! headers and no code. The receiver takes any file's worth of bytes, as a perfect code that cost
//! nothing would allow, so what it writes is not the file.

use std::fs::File;
use std::hint::black_box;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::unix::fs::FileExt;
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};
use ring::digest::{Context, SHA256};

use crate::PATIENCE;
use crate::support::lan;

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 4001);
/// The bytes of the IPv4 and UDP headers.
const HEADERS: usize = 28;
/// The most bytes that one call can send or receive, when the kernel cuts and joins the packets.
const MAX_BURST: usize = (1 << 16) - 1 - HEADERS;
/// The receiver hashes and writes when it has this much, which is still in cache.
const WRITE_BYTES: usize = 256 << 10;
const SOCKET_BUFFER: usize = 32 << 20;

/// Returns the command line of a sender.
pub(crate) fn sender(file: &str, mtu: usize) -> String {
    format!("bench floor-send {file} {mtu}")
}

/// Returns the command line of a receiver, which ends when it has written `length` bytes.
pub(crate) fn receiver(file: &str, length: u64) -> String {
    format!("bench floor-recv {file} {length}")
}

/// Says whether this process was started by one of those lines. If so, it first does that work.
pub(crate) fn run_as_child(words: &[String]) -> bool {
    assert!(lan::is_inside(), "the floor sends only on the benchmark's own LAN");
    match words {
        [role, file, mtu] if role == "floor-send" => send(file, mtu.parse().unwrap()),
        [role, file, length] if role == "floor-recv" => receive(file, length.parse().unwrap()),
        _ => return false,
    }
    true
}

/// Sends the file round and round, and hashes it the first time.
fn send(path: &str, mtu: usize) {
    let file = File::open(path).unwrap();
    let length = file.metadata().unwrap().len();
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).unwrap();
    socket.connect(GROUP).unwrap();
    let payload = mtu - HEADERS;
    setsockopt(&socket, sockopt::UdpGsoSegment, &(payload as i32)).unwrap();

    let mut buffer = vec![0; MAX_BURST / payload * payload];
    let mut hash = Context::new(&SHA256);
    let mut sent = 0;
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        let count = file.read_at(&mut buffer, sent % length).unwrap();
        if sent < length {
            hash.update(&buffer[..count]);
        }
        socket.send(&buffer[..count]).unwrap();
        sent += count as u64;
    }
    black_box(hash.finish());
}

fn receive(path: &str, length: u64) {
    let mut file = File::create(path).unwrap();
    let socket = UdpSocket::bind(GROUP).unwrap();
    socket.join_multicast_v4(GROUP.ip(), &Ipv4Addr::UNSPECIFIED).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    setsockopt(&socket, sockopt::UdpGroSegment, &true).unwrap();
    // As for rqcast, the buffer goes beyond `net.core.rmem_max` only with privileges.
    if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER).is_err() {
        setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER).unwrap();
    }

    let mut buffer = vec![0; WRITE_BYTES + MAX_BURST];
    let mut hash = Context::new(&SHA256);
    let mut missing = length as usize;
    while missing > 0 {
        let mut held = 0;
        while held < WRITE_BYTES.min(missing) {
            held += socket.recv(&mut buffer[held..]).unwrap();
        }
        let bytes = &buffer[..held.min(missing)];
        hash.update(bytes);
        file.write_all(bytes).unwrap();
        missing -= bytes.len();
    }
    black_box(hash.finish());
}
