//! Products in GF(256), for instructions that look bytes up in a table of 16.
//!
//! Multiplication distributes over exclusive or, so the product with a byte is the sum of the
//! products with its low nibble and with its high nibble.

use crate::fec::algebra::gf256;
use crate::fec::memory::line::{LINE, Line};

/// Each element's products with the 16 low nibbles, twice, and with the 16 high ones, twice.
///
/// They are repeated because AVX2 looks up in each half of a register separately.
pub(super) static NIBBLES: [Line; 256] = {
    let mut tables = [[0; LINE]; 256];
    let mut cell = 0;
    while cell < 256 * LINE {
        let value = cell / LINE;
        let place = cell % LINE;
        let nibble = (place % 16) as u8;
        let shift = if place < LINE / 2 { 0 } else { 4 };
        tables[value][place] = gf256::mul(value as u8, nibble << shift);
        cell += 1;
    }
    tables
};
