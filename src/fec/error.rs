//! What the codecs refuse.

/// A parameter or symbol that the codecs cannot take, or a block that they cannot recover yet.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A parameter is outside the range that the scheme allows.
    #[error("the {name} is {value}, and must be from {min} to {max}")]
    #[non_exhaustive]
    OutOfRange {
        /// The parameter, in words.
        name: &'static str,
        /// What was given.
        value: u64,
        /// The least that is allowed.
        min: u64,
        /// The most that is allowed.
        max: u64,
    },
    /// The symbol size is not a multiple of the alignment.
    #[error("the symbol size must be a multiple of the alignment")]
    Misaligned,
    /// A symbol, buffer or encoded field has the wrong length.
    #[error("{actual} bytes were given where {expected} are needed")]
    #[non_exhaustive]
    Length {
        /// The length that is needed.
        expected: u64,
        /// The length that was given.
        actual: u64,
    },
    /// The object has no block with this number.
    #[error("the object has no source block {0}")]
    UnknownBlock(u32),
    /// The block has no symbol with this ID.
    #[error("the block has no encoding symbol {0}")]
    UnknownSymbol(u32),
    /// The symbols so far do not determine the data. None of them is lost: add more.
    #[error("more symbols are needed")]
    NeedMoreSymbols,
    /// Solving would exceed [`BlockDecoder::set_work_limit`](super::BlockDecoder::set_work_limit).
    #[error("these symbols cost too much to decode; add others, or raise the work limit")]
    TooCostly,
    /// The memory for a block could not be had.
    #[error("out of memory; use smaller blocks")]
    OutOfMemory,
    /// The whole object was asked of a decoder that has handed over this block.
    #[error("block {0} was taken from the decoder; take the others too, or take none")]
    BlockTaken(u32),
}

/// Checks that `min <= value <= max`.
pub(super) fn in_range(name: &'static str, value: u64, min: u64, max: u64) -> Result<(), Error> {
    if (min..=max).contains(&value) {
        Ok(())
    } else {
        Err(Error::OutOfRange { name, value, min, max })
    }
}

/// Checks that a slice's length is `expected`.
pub(super) fn has_length(bytes: &[u8], expected: usize) -> Result<(), Error> {
    if bytes.len() == expected {
        Ok(())
    } else {
        Err(Error::Length { expected: expected as u64, actual: bytes.len() as u64 })
    }
}

/// Makes the error for a length that is not that of one or more whole symbols.
pub(super) fn not_whole_symbols(length: usize, symbol_size: usize) -> Error {
    let expected = length.max(1).next_multiple_of(symbol_size);
    Error::Length { expected: expected as u64, actual: length as u64 }
}
