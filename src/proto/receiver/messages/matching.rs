//! Matching a download's blocks against a basis file.

use bytes::Bytes;

use super::CommitResult;
use super::version::FileVersion;
use crate::fec::Block;
use crate::proto::receiver::layout::Layout;
use crate::wire::Sbn;

/// What a sink holds that may have some of a download's content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BasisKind {
    Nothing,
    /// The basis is another file than the download.
    File,
    /// The basis is the device that the download overwrites.
    InPlace,
    /// It is in place, and must match before anything is written.
    OnlyCopy,
}

/// Where some bytes of a block are. A symbol is as far down this list as any of its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SymbolMatch {
    /// The download's data has them already.
    InPlace,
    /// They have been found, and have yet to be written.
    Found,
    Missing,
}

#[derive(Debug)]
pub(crate) struct MatchedBlock {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    pub(crate) block: Block,
    /// The bytes of the block, which mean nothing where a symbol is missing.
    pub(crate) bytes: Bytes,
    pub(crate) symbols: Vec<SymbolMatch>,
    /// So many of its bytes, other than zeros, have been found.
    pub(crate) found_bytes: u64,
}

#[derive(Debug)]
pub(crate) enum MatchResult {
    /// More of the basis file has been searched. The block must be asked for again.
    Searching {
        has_many_hits: bool,
    },
    Block {
        block: Box<MatchedBlock>,
        has_many_hits: bool,
    },
    /// The download is a bundle, and its members have been looked for instead. There is a result if none is needed.
    Members(Option<CommitResult>),
    UnusableIndex,
    /// What must match does not.
    OtherVersion,
}

#[derive(Debug)]
pub(crate) struct MatchRequest {
    /// Only an attempt's first request has this.
    pub(crate) start: Option<Box<MatchStart>>,
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
}

#[derive(Debug)]
pub(crate) struct MatchStart {
    pub(crate) file: FileVersion,
    /// It has its digest, and has yet to be parsed.
    pub(crate) index: Vec<u8>,
}
