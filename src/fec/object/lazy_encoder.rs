//! The encoder of one block of an object, which does no coding until repair is asked for.

use std::fmt;
use std::sync::{Arc, RwLock};

use crate::fec::block::encoder::BlockEncoder;
use crate::fec::code::Code;
use crate::fec::error::Error;
use crate::fec::memory::buffer::Buffer;
use crate::fec::memory::line::LINE;
use crate::fec::oti::{Block, Oti};
use crate::fec::shape::Shape;

const NOT_POISONED: &str = "encoding does not panic";

/// Holds a block's source symbols until its first repair symbol is wanted, and then turns them into
/// the intermediate symbols in place.
///
/// A [`BlockEncoder`] makes a source symbol as a sum of about seven intermediate ones. Callers mostly
/// want all of a block's source symbols before its repair, and here each of those is one copy, with
/// no more memory.
pub(super) struct LazyEncoder {
    shape: Shape,
    state: RwLock<State>,
}

enum State {
    /// Source symbol n starts row n. There are L rows, each of whole lines.
    Source {
        code: Arc<Code>,
        rows: Buffer,
    },
    Encoded(BlockEncoder),
}

impl LazyEncoder {
    /// Copies the block's `bytes`, which are in the object's order.
    pub(super) fn new(oti: Oti, block: Block, bytes: &[u8]) -> Result<Self, Error> {
        let scheme = oti.scheme();
        let symbol_size = oti.symbol_size();
        let shape = Shape::new(scheme, bytes.len(), symbol_size)?;
        let state = if let Some(code) = Code::get(scheme, shape.k) {
            let mut rows = Buffer::for_rows(code.columns, stride(shape))?;
            oti.interleave(block, bytes, &mut rows, stride(shape));
            State::Source { code, rows }
        } else if oti.sub_blocks() == 1 {
            // A block with no intermediate symbols has no work to put off.
            State::Encoded(BlockEncoder::new(scheme, bytes, symbol_size)?)
        } else {
            let mut symbols = vec![0; shape.k * symbol_size];
            oti.interleave(block, bytes, &mut symbols, symbol_size);
            State::Encoded(BlockEncoder::new(scheme, &symbols, symbol_size)?)
        };
        Ok(Self { shape, state: RwLock::new(state) })
    }

    /// Counts the source symbols and so many repair symbols, as far as the block has them.
    pub(super) fn symbols_with(&self, repair: u32) -> u32 {
        (self.shape.k as u32).saturating_add(repair).min(self.shape.encoding_symbols())
    }

    /// Writes the symbol `esi` to `out`, which is one symbol long.
    pub(super) fn symbol(&self, esi: u32, out: &mut [u8]) -> Result<(), Error> {
        match &*self.state.read().expect(NOT_POISONED) {
            State::Encoded(encoder) => return encoder.symbol(esi, out),
            State::Source { rows, .. } if self.shape.is_source(esi) => {
                let row = &rows[esi as usize * stride(self.shape)..];
                out.copy_from_slice(&row[..self.shape.symbol_size]);
                return Ok(());
            }
            State::Source { .. } => {}
        }
        self.shape.check_esi(esi)?;
        self.encode()?;
        self.symbol(esi, out)
    }

    /// Encodes the block, unless another thread has just done so.
    fn encode(&self) -> Result<(), Error> {
        let mut state = self.state.write().expect(NOT_POISONED);
        if let State::Source { code, rows } = &mut *state {
            *state = State::Encoded(BlockEncoder::in_place(self.shape, code.clone(), rows)?);
        }
        Ok(())
    }
}

impl fmt::Debug for LazyEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { scheme, k, symbol_size } = self.shape;
        write!(f, "LazyEncoder({scheme}, K = {k}, T = {symbol_size})")
    }
}

/// The distance in bytes from one row to the next.
fn stride(shape: Shape) -> usize {
    shape.symbol_size.next_multiple_of(LINE)
}
