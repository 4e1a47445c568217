//! Why a receiver turns away a session's FDT.

use std::fmt;

use crate::auth::Distrust;
use crate::wire::fdt;

const MAX_MIB: usize = fdt::MAX_LENGTH >> 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum FdtRefusal {
    #[error("{0}")]
    Scheme(UnsupportedScheme),
    #[error("its file table is over the limit of {MAX_MIB} MiB")]
    TooLarge,
    #[error("its file table is refused: {0}")]
    Distrusted(#[from] Distrust),
    #[error("its file table is refused: its content encoding is not supported")]
    UnknownEncoding,
    #[error("its file table is refused: it expands to over {MAX_MIB} MiB")]
    ExpandsTooFar,
    #[error("its file table is refused: its compression is damaged")]
    DamagedCompression,
    #[error("its file table is refused: {0}")]
    Malformed(#[from] fdt::ParseError),
    #[error("its file table is refused: by the sender's own clock it has expired")]
    Expired,
    #[error("it offers more files than can be collected at once; the rest wait their turn")]
    TooManyFiles,
}

/// A FEC Encoding ID that we have no code for.
#[derive(Debug, Clone, Copy)]
pub(super) struct UnsupportedScheme(pub(super) u8);

impl fmt::Display for UnsupportedScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The names are those of IANA's registry of FEC Encoding IDs.
        let name = match self.0 {
            2 => "Reed-Solomon over GF(2^m)",
            3 => "LDPC-Staircase",
            4 => "LDPC-Triangle",
            128 => "Small Block, Large Block and Expandable",
            129 => "Small Block Systematic",
            130 => "Compact",
            _ => "an unassigned scheme",
        };
        let id = self.0;
        write!(
            f,
            "FEC Encoding ID {id} ({name}) is not supported; have the sender use ID 0, 1, 5 or 6"
        )
    }
}
