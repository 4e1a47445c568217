//! RaptorQ (RFC 6330) and Raptor (RFC 5053) behind one interface.
//!
//! An *object* is cut into *source blocks*, and each block into K *source symbols* of T bytes.
//! An encoder makes as many *repair symbols* as are asked of it, and a decoder recovers the block
//! from any K symbols or very few more. A symbol is named by its block's number (SBN) and its
//! encoding symbol ID (ESI); the ESIs below K are the source symbols.
//!
//! ```
//! use rqcast::fec::{ObjectDecoder, ObjectEncoder, Oti, Packet, Scheme};
//!
//! let data: Vec<u8> = (0..100_000u32).map(|n| n as u8).collect();
//! let oti = Oti::derive(Scheme::RaptorQ, data.len() as u64, 1400, 16 << 20)?;
//! let encoder = ObjectEncoder::new(oti, &data)?;
//!
//! // The receiver needs the OTI, and enough of the packets.
//! let mut decoder = ObjectDecoder::new(Oti::from_bytes(Scheme::RaptorQ, &oti.to_bytes())?);
//! for packet in encoder.packets(100).step_by(2) { // Every other packet is lost.
//!     let datagram = packet?.into_bytes();
//!     if decoder.push_packet(&Packet::from_bytes(Scheme::RaptorQ, datagram)?)? {
//!         break;
//!     }
//! }
//! assert_eq!(decoder.finish()?, data);
//! # Ok::<(), rqcast::fec::Error>(())
//! ```
//!
//! [`ObjectEncoder::symbol`] and [`ObjectDecoder::push`] do the same in your own buffers. To exchange
//! packets with the `raptorq` crate's `with_defaults`, start from [`Oti::from_raptorq_defaults`].
//!
//! For an object that is too large to hold, there are [`ObjectEncoder::for_block`] and
//! [`ObjectDecoder::take_block`].
//!
//! [`BlockEncoder`] and [`BlockDecoder`] do the same for one block. Where the number of repair
//! symbols is known beforehand, [`encode`] makes them faster.
//!
//! The codes repair loss, not damage: a wrong symbol yields a wrong block, so check a digest.

// From the top down, the files are:
//
// - `object`, `oti`, `packet`: objects, and their division into blocks.
// - `block`: the encoder and decoder of one block, which use `solver`, `direct` or `reed_solomon`.
// - `direct`: a shortcut for a few symbols, which is not in the RFCs.
// - `intermediate`: the intermediate symbols, which an encoder solves for.
// - `solver`: inactivation decoding on indices, which yields a `program`.
// - `kernel`: all arithmetic on symbol data, including the replay of a program.
// - `code`: the RFCs' equations.
//
// The others are the small types that these share.
mod algebra;
mod block;
mod cache;
mod code;
mod direct;
mod error;
mod intermediate;
mod kernel;
mod memory;
mod object;
mod oti;
mod packet;
mod payload_id;
mod program;
mod reed_solomon;
mod scheme;
#[cfg(feature = "serde")]
mod serialization;
mod shape;
mod solver;

pub use block::decoder::BlockDecoder;
pub use block::encoder::{BlockEncoder, clear_caches, encode, encode_with_kernel};
pub use error::Error;
pub use kernel::Kernel;
pub use object::{DecodedBlock, ObjectDecoder, ObjectEncoder};
pub use oti::{Block, Oti};
pub use packet::Packet;
pub use payload_id::PayloadId;
pub use scheme::Scheme;

#[cfg(test)]
mod tests;
