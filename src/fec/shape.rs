//! The dimensions of one source block.

use super::error::{Error, in_range};
use super::scheme::{MAX_SYMBOL_SIZE, Scheme};

/// A scheme, and a block size that it allows.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) scheme: Scheme,
    /// K, the number of source symbols.
    pub(super) k: usize,
    /// T, the length of a symbol in bytes.
    pub(super) symbol_size: usize,
}

impl Shape {
    /// Checks the dimensions of a block of `length` bytes.
    pub(super) fn new(scheme: Scheme, length: usize, symbol_size: usize) -> Result<Self, Error> {
        in_range("symbol size", symbol_size as u64, 1, MAX_SYMBOL_SIZE)?;
        let k = length.div_ceil(symbol_size);
        let explain = |k, max_k| match k {
            0 => "an empty block has no source symbols; give at least one byte".to_owned(),
            _ => format!(
                "a block of {length} bytes has {k} source symbols of {symbol_size} bytes, and \
                 {scheme} allows {max_k}; use larger symbols, or an object of several blocks"
            ),
        };
        let name = "number of source symbols";
        in_range(name, k as u64, 1, scheme.max_source_symbols().into())
            .map_err(|error| error.explained(name, explain))?;
        Ok(Self { scheme, k, symbol_size })
    }

    #[inline]
    pub(super) fn is_source(&self, esi: u32) -> bool {
        (esi as usize) < self.k
    }

    /// The number of ESIs that the block has.
    #[inline]
    pub(super) fn encoding_symbols(&self) -> u32 {
        self.scheme.encoding_symbols(self.k as u32)
    }

    #[inline]
    pub(super) fn check_esi(&self, esi: u32) -> Result<(), Error> {
        if esi < self.encoding_symbols() { Ok(()) } else { Err(Error::UnknownSymbol(esi)) }
    }
}
