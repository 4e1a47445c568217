//! The second phase (RFC 6330 §5.4.2.3): the system in the inactive columns.
//!
//! Binary rows are eliminated first, as bit sets. The code's dense rows then only have to
//! determine the few *free* columns that are left without a pivot.

use super::peel::Triangle;
use crate::fec::bits::{self, BitMatrix};
use crate::fec::code::{Code, MAX_DENSE, SparseRows};
use crate::fec::gf256;

/// One byte for each dense row.
pub(crate) type Coefficients = [u8; MAX_DENSE];

pub(crate) struct DenseSystem {
    /// The words in a set of inactive columns.
    words: usize,
    /// The binary rows in reduced echelon form. Each is a set of columns, then the set of
    /// `sources` that it is the sum of.
    basis: Vec<u64>,
    /// The pivot column of each row of the basis.
    pub(crate) pivots: Vec<usize>,
    /// The same as a set, and for each of those columns its row.
    is_pivot: Vec<u64>,
    row_of: Vec<u32>,
    /// The solver's rows that the basis was made from.
    pub(crate) sources: Vec<u32>,
    /// The dense rows' coefficients in each inactive column.
    pub(crate) coefficients: Vec<Coefficients>,
}

impl DenseSystem {
    pub(super) fn new(code: &Code, triangle: &Triangle, rows: &SparseRows, rest: &[u32]) -> Self {
        let inactive = triangle.inactive();
        let mut system = Self::empty(inactive);
        // Short rows cost least to evaluate, and LDPC rows, which are long, come first.
        let rest: Vec<(u32, &[u16])> =
            rest.iter().rev().map(|&row| (row, rows.row(row as usize))).collect();
        let (first, later) = rest.split_at(rest.len().min(6 * 64));
        match first.len().div_ceil(64) {
            0..=2 => system.absorb::<4>(triangle, first, Some(code)),
            3..=4 => system.absorb::<6>(triangle, first, Some(code)),
            _ => system.absorb::<8>(triangle, first, Some(code)),
        }
        for batch in later.chunks(4 * 64) {
            if system.pivots.len() < inactive {
                system.absorb::<4>(triangle, batch, None);
            }
        }
        system
    }

    /// A system with no binary rows yet, and dense rows of zeros.
    pub(crate) fn empty(columns: usize) -> Self {
        let words = columns.div_ceil(64);
        Self {
            words,
            basis: Vec::with_capacity(columns * 2 * words),
            pivots: Vec::with_capacity(columns),
            is_pivot: vec![0; words],
            row_of: vec![0; columns],
            sources: Vec::with_capacity(columns),
            coefficients: vec![[0; MAX_DENSE]; columns],
        }
    }

    /// Takes rows until every column has its pivot. Column n is bit `places[n]` of each.
    pub(crate) fn add_rows(&mut self, rows: &BitMatrix, places: &[usize]) {
        let mut row = vec![0; 2 * self.words];
        for (all, source) in rows.rows().zip(0..) {
            if self.pivots.len() == places.len() {
                break;
            }
            row.fill(0);
            for (word, places) in row.iter_mut().zip(places.chunks(64)) {
                let bits = places.iter().map(|&place| u64::from(bits::bit(all, place)));
                *word = bits.rfold(0, |word, bit| 2 * word + bit);
            }
            self.insert(&mut row, source);
        }
    }

    /// Takes one more row, and says whether it was independent of the binary rows so far.
    pub(super) fn add(&mut self, triangle: &Triangle, row: u32, columns: &[u16]) -> bool {
        let rank = self.pivots.len();
        self.absorb::<1>(triangle, &[(row, columns)], None);
        self.pivots.len() > rank
    }

    /// Eliminates the triangle's columns from a batch of rows, and inserts what is left of them.
    ///
    /// It works on the transpose: each slot has `N` words with a bit for each row, and hands them
    /// to the slots that it was solved from. Given the code, the last two words are the dense
    /// rows' coefficients, which add in the same way.
    fn absorb<const N: usize>(
        &mut self,
        triangle: &Triangle,
        batch: &[(u32, &[u16])],
        code: Option<&Code>,
    ) {
        let mut slots = vec![[0u64; N]; triangle.slot_of.len()];
        if let Some(code) = code {
            for (&slot, &bytes) in triangle.slot_of.iter().zip(&code.dense.coefficients) {
                let value = u128::from_le_bytes(bytes);
                slots[slot as usize][N - 2..]
                    .copy_from_slice(&[value as u64, (value >> 64) as u64]);
            }
        }
        for (index, (_, columns)) in batch.iter().enumerate() {
            for &column in *columns {
                flip(&mut slots[triangle.slot_of[usize::from(column)] as usize], index);
            }
        }
        for (own, pivot) in triangle.pivots.iter().enumerate().rev() {
            let weight = slots[own];
            for &term in pivot.sum(own, false, true).terms(&triangle.terms) {
                xor(&mut slots[term as usize], &weight);
            }
        }

        let width = 2 * self.words;
        let mut rows = vec![0; batch.len() * width];
        for (column, words) in slots[triangle.pivots.len()..].iter().enumerate() {
            for index in ones(&words[..batch.len().div_ceil(64)]) {
                flip(&mut rows[index * width..], column);
            }
            if code.is_some() {
                let value = u128::from(words[N - 2]) | u128::from(words[N - 1]) << 64;
                self.coefficients[column] = value.to_le_bytes();
            }
        }
        for (row, (source, _)) in rows.chunks_exact_mut(width).zip(batch) {
            self.insert(row, *source);
        }
    }

    fn insert(&mut self, row: &mut [u64], source: u32) {
        // With the width a constant, a short row stays in registers.
        match self.words {
            1 => self.insert_at(1, row, source),
            2 => self.insert_at(2, row, source),
            3 => self.insert_at(3, row, source),
            4 => self.insert_at(4, row, source),
            words => self.insert_at(words, row, source),
        }
    }

    #[inline(always)]
    fn insert_at(&mut self, words: usize, row: &mut [u64], source: u32) {
        let row = &mut row[..2 * words];
        // The basis is reduced, so no row of it changes another's pivot bit.
        for word in 0..words {
            for bit in ones(&[row[word] & self.is_pivot[word]]) {
                let index = self.row_of[64 * word + bit] as usize;
                xor_masked(u64::MAX, row, &self.basis[index * 2 * words..][..2 * words]);
            }
        }
        let Some(pivot) = ones(&row[..words]).next() else { return };
        flip(&mut row[words..], self.sources.len());
        for known in self.basis.chunks_exact_mut(2 * words) {
            // It is as likely as not, so a mask costs less than the branch that the compiler would make.
            let mask = std::hint::black_box(u64::from(has(known, pivot)).wrapping_neg());
            xor_masked(mask, known, row);
        }
        self.basis.extend_from_slice(row);
        flip(&mut self.is_pivot, pivot);
        self.row_of[pivot] = self.pivots.len() as u32;
        self.pivots.push(pivot);
        self.sources.push(source);
    }

    /// Row `index` of the basis: its columns, and the sources that it sums.
    pub(crate) fn row(&self, index: usize) -> (&[u64], &[u64]) {
        self.basis[index * 2 * self.words..][..2 * self.words].split_at(self.words)
    }

    /// Whether row `index` of the basis has this column.
    pub(crate) fn has(&self, index: usize, column: usize) -> bool {
        has(self.row(index).0, column)
    }

    /// Each free column as a combination of the dense rows, once the pivot columns are eliminated
    /// from those. Nothing if the system lacks full rank.
    pub(crate) fn free_solution(&self) -> Option<Vec<(usize, Coefficients)>> {
        if self.coefficients.len() - self.pivots.len() > MAX_DENSE {
            return None;
        }
        let columns = 0..self.coefficients.len();
        let free: Vec<usize> = columns.filter(|&column| !has(&self.is_pivot, column)).collect();

        // Gauss-Jordan elimination of [dense rows in the free columns | identity].
        let mut matrix = [[0u8; 2 * MAX_DENSE]; MAX_DENSE];
        for (place, &column) in free.iter().enumerate() {
            let mut reduced = u128::from_le_bytes(self.coefficients[column]);
            for (index, &pivot) in self.pivots.iter().enumerate() {
                let present = u128::from(self.has(index, column));
                reduced ^= u128::from_le_bytes(self.coefficients[pivot]) & present.wrapping_neg();
            }
            for (row, value) in matrix.iter_mut().zip(reduced.to_le_bytes()) {
                row[place] = value;
            }
        }
        for (index, row) in matrix.iter_mut().enumerate() {
            row[MAX_DENSE + index] = 1;
        }
        for place in 0..free.len() {
            let found = (place..MAX_DENSE).find(|&row| matrix[row][place] != 0)?;
            matrix.swap(place, found);
            let scale = gf256::inverse(matrix[place][place]);
            let unit = matrix[place].map(|value| gf256::mul(value, scale));
            let mut multiples = [unit; 8];
            for bit in 1..8 {
                multiples[bit] = multiples[bit - 1].map(gf256::double);
            }
            for row in &mut matrix {
                let factor = row[place];
                for (bit, multiple) in multiples.iter().enumerate() {
                    let mask = (factor >> bit & 1).wrapping_neg();
                    row.iter_mut().zip(multiple).for_each(|(value, term)| *value ^= term & mask);
                }
            }
            matrix[place] = unit;
        }
        let right_half = |row: &[u8; 2 * MAX_DENSE]| std::array::from_fn(|n| row[MAX_DENSE + n]);
        Some(free.into_iter().zip(matrix.iter().map(right_half)).collect())
    }
}

#[inline]
fn has(set: &[u64], member: usize) -> bool {
    set[member / 64] >> (member % 64) & 1 == 1
}

#[inline]
fn flip(set: &mut [u64], member: usize) {
    set[member / 64] ^= 1 << (member % 64);
}

#[inline]
fn xor<const N: usize>(set: &mut [u64; N], other: &[u64; N]) {
    set.iter_mut().zip(other).for_each(|(word, other)| *word ^= other);
}

#[inline(always)]
fn xor_masked(mask: u64, set: &mut [u64], other: &[u64]) {
    for (words, others) in set.as_chunks_mut::<2>().0.iter_mut().zip(other.as_chunks::<2>().0) {
        xor(words, &others.map(|other| other & mask));
    }
}

/// The members of a set, in order.
#[inline(always)]
fn ones(set: &[u64]) -> impl Iterator<Item = usize> {
    set.iter().enumerate().flat_map(|(index, &word)| {
        let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
        rests
            .take_while(|&rest| rest != 0)
            .map(move |rest| index * 64 + rest.trailing_zeros() as usize)
    })
}
