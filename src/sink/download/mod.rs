//! Unfinished downloads: where their symbols are kept, and how they are decoded and hashed there.
//!
//! The receiver reaches all of this through a [`Sink`](super::Sink). Decoding and hashing need only the
//! [`Storage`] that a sink lends them, so they are the same for every sink.

mod allowance;
mod assembler;
mod block;
mod expansion;
mod hole_maker;
mod journal;
mod matcher;
mod parking;
mod pending_write;
mod storage;
mod verifier;
mod write_gate;

pub(crate) use assembler::{Assembler, Next, Start, StreamEnd, charge};
pub(crate) use block::{BlockStorage, DecodeOutput, FreshBlock};
pub(crate) use expansion::{ExpansionError, expand};
pub(crate) use journal::{JOURNAL, PARKED_JOURNAL};
pub(crate) use matcher::{Basis, Matcher};
pub(crate) use parking::{Parking, ParkingMemory};
pub(crate) use pending_write::PendingWrite;
pub(crate) use storage::Storage;
pub(crate) use verifier::{Verifier, algorithms_for, is_final, sha256_of};
pub(crate) use write_gate::WriteGate;
