//! Unfinished downloads: where their symbols are kept, and how they are decoded and hashed there.
//!
//! The receiver reaches all of this through a [`Sink`]. Decoding and hashing need only the
//! [`Storage`] that a sink lends them, so they are the same for every sink.

mod allowance;
mod block;
mod esi_list;
mod hole_maker;
mod in_place_check;
mod journal;
mod old_version;
mod parked_block;
mod parking;
mod pending_write;
mod reuser;
mod sink;
mod storage;
mod verifier;

pub(crate) use block::{BlockStorage, DecodeOutput, DecodeRequest, Decoded, FreshBlock};
pub(crate) use journal::{BlockInFile, Layout, Record, SPARE_SYMBOLS, SymbolSpan};
pub(super) use journal::{JOURNAL, PARKED_JOURNAL};
pub(crate) use parked_block::ParkingMemory;
pub(crate) use parking::Parking;
pub(crate) use pending_write::{IncomingSymbol, PendingWrite};
pub(crate) use reuser::{Basis, Finding, Held, ReusedBlock, Reuser, Whereabouts};
pub(crate) use sink::{CompareFn, DeliverFn, FailedDownload, FileVersion, Sink};
pub(crate) use storage::Storage;
pub(crate) use verifier::Verifier;
pub(super) use verifier::{algorithms_for, is_final};
