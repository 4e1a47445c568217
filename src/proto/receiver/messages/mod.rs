//! What the state machine asks of its driver, and what it is told in return.

mod failure;
mod matching;
mod plan;
mod resumption;
mod size_limits;
mod version;

use std::net::SocketAddr;

pub(crate) use failure::{Failure, FailureKind};
pub(crate) use matching::{
    BasisKind, MatchRequest, MatchResult, MatchStart, MatchedBlock, SymbolMatch,
};
pub(crate) use plan::{Plan, Verdict, WantedMember};
pub(crate) use resumption::Resumption;
pub(crate) use size_limits::SizeLimits;
pub(crate) use version::{CommitResult, FileVersion, SignedTimes, Version, VersionCheck};

use super::RecordNews;
use super::ids::AttemptId;
use super::layout::{BlockInFile, DecodeRequest, Decoded, IncomingSymbol, Layout, Record};
use crate::auth::PublicKey;
use crate::base::digest::Tag;
use crate::event::ReceiveEvent;
use crate::wire::fdt::{FileInfo, Part};
use crate::wire::{Name, PartIndex, Report};

#[derive(Debug)]
pub(crate) enum Action {
    /// The driver is to do something for one attempt at a transfer.
    Request(AttemptId, Request),
    SendReport {
        to: SocketAddr,
        report: Report,
    },
    /// The driver is to send this to the address that it has dialled.
    SendHello(Vec<u8>),
    /// The driver is to dial the sender again, from a new socket.
    Redial,
    /// The driver is to join the multicast groups, or with false to leave them.
    JoinGroups(bool),
    /// The driver is to run the command of `--on-complete`, and to say how that ends.
    RunCommand {
        signer: Option<PublicKey>,
    },
    /// The driver is to compare this with what has arrived.
    Audit(Vec<RecordNews>),
    Event(ReceiveEvent),
}

/// Any request may be answered with [`Response::Failed`].
#[derive(Debug)]
pub(crate) enum Request {
    /// Consult the ledger, and answer with [`Response::VersionChecked`].
    CheckVersion(Box<FileVersion>),
    /// See whether the content is in place already, and answer with [`Response::Compared`].
    Compare(Box<FileVersion>),
    /// Make room for the download, give the resumption the records of any earlier one, and hand
    /// it back in [`Response::Opened`].
    Open {
        file: Box<FileInfo>,
        resumption: Box<Resumption>,
    },
    Write(IncomingSymbol),
    /// Add the record to the download's journal.
    Record(Record),
    /// Decode a block, and answer with [`Response::Decoded`].
    Decode(DecodeRequest),
    /// Replace a compressed part with its plain bytes, and answer with [`Response::Expanded`] or [`Response::Unexpandable`].
    Expand(Layout),
    /// Look for a block among what the sink holds, and answer with [`Response::Matched`].
    Match(MatchRequest),
    /// No more blocks will be looked for.
    EndMatching,
    /// The file's bytes before `end` are final, and can be hashed.
    Hash {
        end: u64,
    },
    /// All `size` bytes are final. Verify them and put the file in place, and answer with
    /// [`Response::Delivered`], [`Response::Planned`] or [`Response::Mismatch`].
    Deliver {
        size: u64,
        file: Box<FileVersion>,
    },
    /// Do the last pass of the delivery, and answer with [`Response::Delivered`].
    LastPass(Box<FileVersion>),
    /// Stop work on the download, and keep what it has for another attempt.
    PutAside,
    /// Stop work on the download, and remove what it has.
    Discard,
    /// Stop work on the download, which has failed its digest, and keep only its bytes.
    StartOver,
    /// Its sender has withdrawn it, so nothing need be kept by which it would be recognised.
    Forget,
}

#[derive(Debug)]
pub(crate) enum Response {
    VersionChecked {
        result: VersionCheck,
        /// Whether the file has an index, and the sink an older version to compare with that.
        has_basis: bool,
        /// Whether the file is of a manifest, and the sink has a use for that.
        wants_manifest: bool,
    },
    /// There is a result if the file need not be fetched.
    Compared(Option<CommitResult>),
    Opened {
        resumption: Box<Resumption>,
        held: BasisKind,
    },
    Matched(MatchResult),
    Decoded {
        block: BlockInFile,
        result: Decoded,
    },
    Expanded(Part),
    /// The part's bytes are not what its entry says, for this reason.
    Unexpandable(PartIndex, String),
    Delivered(CommitResult),
    /// The delivery needs a last pass.
    Planned(Plan),
    /// The content does not match its digest.
    Mismatch,
    Failed(Failure),
}

/// The stream that the receiver has chosen.
pub(crate) struct StreamOnOffer {
    pub(crate) tag: Tag,
    pub(crate) name: Name,
    /// No segment before this offset can come any more.
    pub(crate) oldest: u64,
}

/// How far the stream has been written.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct StreamProgress {
    pub(crate) position: u64,
    /// Whether some bytes before that position were never written.
    pub(crate) has_gaps: bool,
    /// Whether all is written, and the whole stream's digest matches.
    pub(crate) is_complete: bool,
    /// The last stream that has stopped short of its end, after which another is taken.
    pub(crate) broken_off: Option<Tag>,
}
