//! What the core asks of its driver, and what it is told in return.

use std::net::SocketAddr;

use super::ids::AttemptId;
use super::resumption::Resumption;
use crate::recv::event::Event;
pub(super) use crate::store::download::FileVersion;
use crate::store::download::{Finding, Held};
use crate::store::{
    BlockInFile, DecodeRequest, Decoded, Failure, IncomingSymbol, Layout, Placement, Record,
    Verdict,
};
use crate::wire::fdt::FileInfo;
use crate::wire::{Report, Sbn};

#[derive(Debug)]
pub(crate) enum Action {
    /// The driver is to do something for one attempt at a transfer.
    Request(AttemptId, Request),
    SendReport {
        to: SocketAddr,
        report: Report,
    },
    Event(Event),
}

/// Any request may be answered with [`Outcome::Failed`].
#[derive(Debug)]
pub(crate) enum Request {
    /// Consult the ledger, and answer with [`Outcome::Judged`].
    Judge(Box<FileVersion>),
    /// See whether the content is in place already, and answer with [`Outcome::Compared`].
    Compare(Box<FileVersion>),
    /// Make room for the download, give the resumption the records of any earlier one, and hand
    /// it back in [`Outcome::Opened`].
    Open {
        file: Box<FileInfo>,
        resumption: Box<Resumption>,
    },
    Write(IncomingSymbol),
    /// Add the record to the download's journal.
    Record(Record),
    /// Decode a block, and answer with [`Outcome::Decoded`].
    Decode(DecodeRequest),
    /// Look for a block among what the sink holds, and answer with [`Outcome::Reused`].
    Reuse(ReuseRequest),
    /// No more blocks will be looked for.
    EndReuse,
    /// The file's bytes before `end` are final, and can be hashed.
    Hash {
        end: u64,
    },
    /// All `size` bytes are final. Verify them and put the file in place, and answer with
    /// [`Outcome::Delivered`] or [`Outcome::Mismatch`].
    Deliver {
        size: u64,
        file: Box<FileVersion>,
    },
    /// Stop work on the download, and keep what it has for another attempt.
    PutAside,
    /// Stop work on the download, and remove what it has.
    Discard,
    /// Stop work on the download, which has failed its digest, and keep only its bytes.
    StartOver,
}

#[derive(Debug)]
pub(crate) struct ReuseRequest {
    /// Only an attempt's first request has this.
    pub(crate) start: Option<Box<ReuseStart>>,
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
}

#[derive(Debug)]
pub(crate) struct ReuseStart {
    pub(crate) file: FileVersion,
    /// It has its digest, and has yet to be parsed.
    pub(crate) index: Vec<u8>,
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Judged(Verdict),
    Compared {
        is_present: bool,
    },
    Opened {
        resumption: Box<Resumption>,
        held: Held,
    },
    Reused(Finding),
    Decoded {
        block: BlockInFile,
        result: Decoded,
    },
    Delivered(Placement),
    /// The content does not match its digest.
    Mismatch,
    Failed(Failure),
}
