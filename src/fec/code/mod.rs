//! The equations that define a block, in the form that RaptorQ and Raptor share.
//!
//! Both codes derive L *intermediate symbols* from a block. These are the columns of a linear
//! system with three kinds of row: S sparse LDPC rows and H dense rows, which sum to zero, and one
//! sparse LT row for each encoding symbol, which sums to that symbol. Together they are the matrix
//! A of RFC 6330 §5.3.3.4.2 and RFC 5053 §5.4.2.4.2.

mod arithmetic;
mod dense;
mod raptor;
pub(super) mod raptorq;
mod sparse;
mod tables;

use std::sync::Arc;

pub(super) use dense::{Coefficients, DenseRows, Gamma, MAX_DENSE};
pub(super) use sparse::{MAX_DEGREE, SparseRows};

use super::cache::{Cache, Key, SPARSE_SYMBOLS};
use super::scheme::{MIN_RAPTOR_SYMBOLS, Scheme};

pub(super) static CODES: Cache<Code> = Cache::new(SPARSE_SYMBOLS);

/// The equations for blocks of one size.
pub(super) struct Code {
    /// K', the block's symbols with the zero symbols that RaptorQ pads it with.
    pub(super) extended: usize,
    /// L, the number of intermediate symbols.
    pub(super) columns: usize,
    /// The columns from here on are inactive from the start: RaptorQ's PI symbols, or Raptor's
    /// Half symbols.
    pub(super) first_inactive: usize,
    pub(super) ldpc: SparseRows,
    pub(super) dense: DenseRows,
    lt: Lt,
}

/// The generator of the LT rows.
enum Lt {
    RaptorQ(raptorq::Lt),
    Raptor(raptor::Lt),
}

impl Code {
    /// The code for a block of `k` symbols, if the scheme is one of the two and has one.
    pub(super) fn get(scheme: Scheme, k: usize) -> Option<Arc<Self>> {
        match scheme {
            Scheme::RaptorQ => {
                let parameters = raptorq::Parameters::for_block(k)?;
                let key = Key { scheme, symbols: parameters.k_prime };
                Some(CODES.get(key, || Self::raptorq(&parameters)))
            }
            Scheme::Raptor if k >= MIN_RAPTOR_SYMBOLS as usize => {
                let key = Key { scheme, symbols: k };
                Some(CODES.get(key, || Self::raptor(&raptor::Parameters::for_block(k))))
            }
            _ => None,
        }
    }

    fn raptorq(parameters: &raptorq::Parameters) -> Self {
        Self {
            extended: parameters.k_prime,
            columns: parameters.l(),
            first_inactive: parameters.w,
            ldpc: parameters.ldpc_rows(),
            dense: parameters.hdpc_rows(),
            lt: Lt::RaptorQ(parameters.lt()),
        }
    }

    fn raptor(parameters: &raptor::Parameters) -> Self {
        Self {
            extended: parameters.k,
            columns: parameters.l(),
            first_inactive: parameters.k + parameters.s,
            ldpc: parameters.ldpc_rows(),
            dense: parameters.half_rows(),
            lt: Lt::Raptor(parameters.lt()),
        }
    }

    /// The internal symbol ID, which counts the padding symbols (RFC 6330 §5.3.1).
    pub(super) fn isi(&self, k: usize, esi: u32) -> u32 {
        if (esi as usize) < k { esi } else { esi + (self.extended - k) as u32 }
    }

    /// The columns that sum to the symbol `isi`.
    #[inline]
    pub(super) fn lt_row<'a>(&self, isi: u32, row: &'a mut [u16; MAX_DEGREE]) -> &'a [u16] {
        let degree = match &self.lt {
            Lt::RaptorQ(lt) => lt.row(isi, row),
            Lt::Raptor(lt) => lt.row(isi, row),
        };
        &row[..degree]
    }
}
