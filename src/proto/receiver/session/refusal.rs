//! Why a receiver turns away a session's FDT.

use crate::auth::Distrust;
use crate::proto::receiver::transfer::description::UnsupportedScheme;
use crate::wire::fdt;

const MAX_MIB: usize = fdt::MAX_LENGTH >> 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FdtRefusal {
    #[error("{0}")]
    Scheme(UnsupportedScheme),
    #[error("its list of files is over the limit of {MAX_MIB} MiB")]
    TooLarge,
    #[error("its list of files is not accepted: {0}")]
    Distrusted(#[from] Distrust),
    #[error("its list of files is not accepted: its content encoding is not supported")]
    UnknownEncoding,
    #[error("its list of files is not accepted: it expands to over {MAX_MIB} MiB")]
    ExpandsTooFar,
    #[error("its list of files is not accepted: its compression is damaged")]
    DamagedCompression,
    #[error("its list of files is not accepted: {0}")]
    Malformed(#[from] fdt::ParseError),
    #[error("its list of files is not accepted: by the sender's own clock it has expired")]
    Expired,
    #[error("it sends more files than can be collected at once; the rest wait their turn")]
    TooManyFiles,
}
