//! What the core asks of its driver, and what it is told in return.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::base::digest::Tag;
use crate::fec::{Block, Oti, PayloadId};
use crate::recv::event::Event;
use crate::store::{
    DecodeRequest, Decoded, Failure, Layout, Placement, PrepareRequest, Record, Verdict, Version,
};
use crate::wire::Report;
use crate::wire::fdt::FileInfo;

/// Names one attempt at a transfer, so that the outcomes of an abandoned one are ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) serial: u64,
    /// The same across restarts.
    pub(crate) key: Tag,
}

#[derive(Debug)]
pub(crate) enum Action {
    /// Consult the ledger. Answer with [`Outcome::Judged`].
    Judge(Ticket, Box<FileInfo>, Version),
    /// See whether the content is in place already. Answer with [`Outcome::Compared`].
    Compare(Ticket, Box<FileInfo>, Version),
    /// Make room for the download, pass any earlier records to
    /// [`Receiver::restore`](super::Receiver::restore), and answer with [`Outcome::Opened`].
    Open(Ticket, Box<FileInfo>),
    /// Keep a symbol: in the spool at this index, or else at its place in the file.
    Store {
        ticket: Ticket,
        object: (Layout, Block),
        id: PayloadId,
        spool_index: Option<u32>,
        symbol: Bytes,
    },
    /// Add to the journal.
    Note(Ticket, Record),
    /// Only a hint.
    Expect(Ticket, Forecast),
    /// Answer with [`Outcome::Decoded`].
    Decode(Ticket, DecodeRequest),
    /// The file's bytes up to here are final, and can be hashed.
    Hash(Ticket, u64),
    /// All of the file's bytes, so many, are final. Answer with [`Outcome::Finished`] or
    /// [`Outcome::Mismatch`].
    Deliver(Ticket, u64, Box<FileInfo>, Version),
    /// Stop work on the download, and keep what it has for another time.
    PutAside(Ticket),
    /// Stop work on the download, and remove what it has.
    Discard(Ticket),
    Report(SocketAddr, Report),
    Event(Event),
}

/// What an object will need. Its blocks ripen together, and until then the cores are half idle, so
/// whatever is done ahead shortens the wait after the last packet.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Forecast {
    /// It has lost its first symbols, so blocks will have to be decoded.
    Decodes(Oti),
    /// One of its blocks will soon need repair symbols.
    Repair(Box<PrepareRequest>),
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Judged(Verdict),
    /// Whether the content is in place.
    Compared(bool),
    Opened,
    Decoded {
        part: u32,
        sbn: u32,
        result: Decoded,
    },
    Finished(Placement),
    Mismatch,
    /// The answer to any action that fails.
    Failed(Failure),
}
