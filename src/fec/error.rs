//! What the codecs refuse.

use std::fmt;

use super::scheme::{PAYLOAD_ID_BYTES, Scheme};

/// A parameter or symbol that the codecs cannot take, or a block that they cannot recover yet.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A parameter is outside the range that the scheme allows.
    #[error(fmt = describe_range)]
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
        /// If the parameter was worked out from others, what is wrong with those.
        explanation: Option<Box<str>>,
    },
    /// The symbol size is not a multiple of the alignment.
    #[error("the symbol size must be a multiple of the alignment")]
    Misaligned,
    /// A symbol, buffer or encoded field has the wrong length.
    #[error(fmt = describe_length)]
    #[non_exhaustive]
    Length {
        /// The length that is needed.
        expected: u64,
        /// The length that was given.
        actual: u64,
        /// The symbol size, if any whole number of symbols would do in place of `expected`.
        symbol_size: Option<u16>,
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
    /// A packet is too short to hold a FEC Payload ID and a symbol.
    #[error("the packet has {0} bytes, and must have a 4-byte FEC Payload ID and then a symbol")]
    ShortPacket(usize),
    /// A packet is of another scheme than the decoder's object.
    #[error("the packet is for {actual} and the object is in {expected}; use the OTI's scheme")]
    #[non_exhaustive]
    WrongScheme {
        /// The object's scheme.
        expected: Scheme,
        /// The packet's scheme.
        actual: Scheme,
    },
}

impl Error {
    /// Words an error about the parameter `derived`, which the caller did not give, in terms of what
    /// the caller did give. `explain` gets the parameter's value and its maximum.
    pub(super) fn explained(
        mut self,
        derived: &str,
        explain: impl FnOnce(u64, u64) -> String,
    ) -> Self {
        if let Self::OutOfRange { name, value, max, explanation, .. } = &mut self
            && *name == derived
        {
            *explanation = Some(explain(*value, *max).into());
        }
        self
    }
}

fn describe_range(
    name: &str,
    value: &u64,
    min: &u64,
    max: &u64,
    explanation: &Option<Box<str>>,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    match explanation {
        Some(explanation) => f.write_str(explanation),
        None => write!(f, "the {name} is {value}, and must be from {min} to {max}"),
    }
}

fn describe_length(
    expected: &u64,
    actual: &u64,
    symbol_size: &Option<u16>,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let Some(size) = symbol_size.map(u64::from) else {
        return write!(f, "{actual} bytes were given where {expected} are needed");
    };
    write!(f, "{actual} bytes were given where one or more whole symbols of {size} are needed; ")?;
    if *actual > size && actual % size == PAYLOAD_ID_BYTES as u64 {
        f.write_str("if this is a whole packet, leave out its 4-byte FEC Payload ID")
    } else {
        f.write_str("check the symbol size")
    }
}

/// Checks that `min <= value <= max`.
pub(super) fn in_range(name: &'static str, value: u64, min: u64, max: u64) -> Result<(), Error> {
    if (min..=max).contains(&value) {
        Ok(())
    } else {
        Err(Error::OutOfRange { name, value, min, max, explanation: None })
    }
}

/// Checks that a slice's length is `expected`.
pub(super) fn has_length(bytes: &[u8], expected: usize) -> Result<(), Error> {
    if bytes.len() == expected {
        Ok(())
    } else {
        Err(Error::Length {
            expected: expected as u64,
            actual: bytes.len() as u64,
            symbol_size: None,
        })
    }
}

/// Makes the error for a length that is not that of one or more whole symbols.
pub(super) fn not_whole_symbols(length: usize, symbol_size: usize) -> Error {
    let expected = length.max(1).next_multiple_of(symbol_size);
    let symbol_size = symbol_size.try_into().ok();
    Error::Length { expected: expected as u64, actual: length as u64, symbol_size }
}
