//! The two forms in which a block's repair can be kept.

use crate::fec::{BlockEncoder, Oti};
use crate::wire::Esi;

pub(super) enum KeptRepair {
    /// An encoder makes any symbol, and takes as much memory as its block.
    Encoder(BlockEncoder),
    /// These symbols were made ahead, and take only their own memory.
    Symbols { first: Esi, symbol_size: usize, bytes: Vec<u8> },
}

/// Which form to keep.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Encoder,
    Symbols { first: Esi, count: u32 },
}

impl KeptRepair {
    pub(super) fn new(encoder: BlockEncoder, oti: &Oti, form: Form) -> Self {
        match form {
            Form::Encoder => Self::Encoder(encoder),
            Form::Symbols { first, count } => Self::symbols(&encoder, oti, first, count),
        }
    }

    /// Makes `count` symbols from `first` on, or as many as the scheme has left.
    pub(super) fn symbols(encoder: &BlockEncoder, oti: &Oti, first: Esi, count: u32) -> Self {
        let left = oti.scheme().encoding_symbols(encoder.source_symbols()).saturating_sub(first.0);
        let symbol_size = oti.symbol_size();
        let mut bytes = vec![0; count.min(left) as usize * symbol_size];
        for (esi, symbol) in (first.0..).zip(bytes.chunks_mut(symbol_size)) {
            encoder.symbol(esi, symbol).expect("the ESIs are the scheme's");
        }
        Self::Symbols { first, symbol_size, bytes }
    }

    pub(super) fn form(&self) -> Form {
        match self {
            Self::Encoder(_) => Form::Encoder,
            Self::Symbols { first, symbol_size, bytes } => {
                Form::Symbols { first: *first, count: (bytes.len() / symbol_size) as u32 }
            }
        }
    }

    /// Writes the symbol to `out`, and returns whether it has that symbol.
    pub(super) fn write(&self, esi: Esi, out: &mut [u8]) -> bool {
        match self {
            Self::Encoder(encoder) => encoder.symbol(esi.0, out).is_ok(),
            Self::Symbols { first, symbol_size, bytes } => {
                let index = esi.0.checked_sub(first.0);
                let symbol = index.and_then(|index| bytes.chunks(*symbol_size).nth(index as usize));
                symbol.map(|symbol| out.copy_from_slice(symbol)).is_some()
            }
        }
    }
}
