//! The equations that define a block, in the form that RaptorQ and Raptor share.
//!
//! Both codes derive L *intermediate symbols* from a block. These are the columns of a linear
//! system with three kinds of row: S sparse LDPC rows and H dense rows, which sum to zero, and one
//! sparse LT row for each encoding symbol, which sums to that symbol.

mod raptor;
pub(super) mod raptorq;
mod tables;

use std::sync::Arc;

use super::cache::{Cache, SPARSE_SYMBOLS};
use super::gf256;
use super::scheme::Scheme;

/// The most columns in an LT row.
pub(super) const MAX_DEGREE: usize = 40;
/// The most dense rows in either code.
pub(super) const MAX_DENSE: usize = 16;

pub(super) static CODES: Cache<Code> = Cache::new(SPARSE_SYMBOLS);

pub(super) struct Code {
    /// K', the block's symbols with the zero symbols that RaptorQ pads it with.
    pub(super) extended: usize,
    /// L.
    pub(super) columns: usize,
    /// The columns from here on are inactive from the start.
    pub(super) first_inactive: usize,
    pub(super) ldpc: SparseRows,
    pub(super) dense: DenseRows,
    lt: Lt,
}

enum Lt {
    RaptorQ(raptorq::Lt),
    Raptor(raptor::Lt),
}

impl Code {
    /// The code for a block of `k` symbols, if the scheme is one of the two and has one.
    pub(super) fn get(scheme: Scheme, k: usize) -> Option<Arc<Self>> {
        match scheme {
            Scheme::RaptorQ => {
                let extended = raptorq::extended_block(k)?;
                Some(CODES.get((scheme, extended), || raptorq::code(extended)))
            }
            Scheme::Raptor if k >= 4 => Some(CODES.get((scheme, k), || raptor::code(k))),
            _ => None,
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

/// Rows of a binary matrix, each a list of distinct columns.
#[derive(Clone)]
pub(super) struct SparseRows {
    /// Row `r` is `entries[starts[r]..starts[r + 1]]`.
    starts: Vec<u32>,
    entries: Vec<u16>,
}

impl SparseRows {
    pub(super) fn new() -> Self {
        Self { starts: vec![0], entries: Vec::new() }
    }

    pub(super) fn reserve(&mut self, rows: usize) {
        self.starts.reserve(rows);
        self.entries.reserve(rows * 8);
    }

    pub(super) fn push(&mut self, row: &[u16]) {
        self.entries.extend_from_slice(row);
        self.starts.push(self.entries.len() as u32);
    }

    pub(super) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub(super) fn row(&self, index: usize) -> &[u16] {
        &self.entries[self.starts[index] as usize..self.starts[index + 1] as usize]
    }

    /// Every row's columns, end to end.
    pub(super) fn entries(&self) -> &[u16] {
        &self.entries
    }
}

/// RaptorQ's HDPC rows or Raptor's Half rows.
///
/// Both follow from one running sum over the first K + S columns: `y = factor · y + column`.
/// After each column but the last, `y` is added to two rows; after the last, a multiple of it is
/// added to every row. Row `h` also has a 1 in column K + S + h.
pub(super) struct DenseRows {
    /// H.
    pub(super) count: usize,
    /// Whether the factor is α, and not 1.
    pub(super) doubles: bool,
    /// The two rows for each column but the last.
    pub(super) taps: Vec<[u8; 2]>,
    /// The multiples for the last column.
    pub(super) last: [u8; MAX_DENSE],
    /// The same matrix written out: each of the L columns' coefficients.
    pub(super) coefficients: Vec<[u8; MAX_DENSE]>,
}

impl DenseRows {
    fn new(count: usize, doubles: bool, taps: Vec<[u8; 2]>, last: [u8; MAX_DENSE]) -> Self {
        let mut coefficients = vec![[0; MAX_DENSE]; taps.len() + 1 + count];
        let mut column = last;
        coefficients[taps.len()] = last;
        for (index, rows) in taps.iter().enumerate().rev() {
            if doubles {
                column = column.map(gf256::double);
            }
            for &row in rows {
                column[usize::from(row)] ^= 1;
            }
            coefficients[index] = column;
        }
        for row in 0..count {
            coefficients[taps.len() + 1 + row][row] = 1;
        }
        Self { count, doubles, taps, last, coefficients }
    }
}

/// The S LDPC rows: each of the first `columns` columns is in three of them, `step(column)` apart,
/// and row `r` also has the columns `own(r)`.
fn ldpc_rows<const N: usize>(
    s: usize,
    columns: usize,
    step: impl Fn(usize) -> usize,
    own: impl Fn(usize) -> [usize; N],
) -> SparseRows {
    let mut lists = vec![Vec::new(); s];
    for column in 0..columns {
        for hop in 0..3 {
            lists[(column + hop * step(column)) % s].push(column as u16);
        }
    }
    let mut rows = SparseRows::new();
    for (index, mut list) in lists.into_iter().enumerate() {
        list.extend(own(index).map(|column| column as u16));
        rows.push(&list);
    }
    rows
}

/// The smallest prime that is at least `n`.
fn prime_from(n: usize) -> usize {
    let is_prime = |n: usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    (n.max(2)..).find(|&n| is_prime(n)).expect("there is no largest prime")
}

/// `(a + b) % modulus` for `a` and `b` below the modulus.
#[inline]
fn add_mod(a: u32, b: u32, modulus: u32) -> u32 {
    (a + b).min((a + b).wrapping_sub(modulus))
}
