//! The second phase (RFC 6330 §5.4.2.3): Gaussian elimination in U_lower, the system that the rows
//! outside the triangle form in the u inactive columns.
//!
//! The RFC eliminates over GF(256) throughout. Here the binary rows go first, as bit sets. The code's
//! dense rows then only have to determine the few *free* columns that are left without a pivot, and
//! are not needed at all when spare symbols leave none.

use super::bit_set;
use super::bit_set::WORD_BITS;
use super::triangle::{Terms, Triangle};
use crate::fec::algebra::bits::BitMatrix;
use crate::fec::algebra::{bits, gf256};
use crate::fec::code::{Code, Coefficients, MAX_DENSE, SparseRows};

/// The words that one column of the dense rows takes.
const DENSE_WORDS: usize = MAX_DENSE / 8;
/// The words for binary rows in the first batch. With the dense rows they fill a cache line.
const FIRST_BATCH_WORDS: usize = 8 - DENSE_WORDS;
/// The words in each later batch. Only the largest blocks have one.
const LATER_BATCH_WORDS: usize = 4;

/// A system of binary rows and dense rows in a few columns.
#[derive(Clone)]
pub(in crate::fec) struct DenseSystem {
    /// The words in a set of columns.
    words: usize,
    /// The binary rows in reduced echelon form. Each is a set of columns, then the set of the
    /// `origins` that it is the sum of.
    basis: Vec<u64>,
    /// The pivot column of each row of the basis.
    pivots: Vec<usize>,
    /// The same columns as a set.
    is_pivot: Vec<u64>,
    /// For each pivot column, its row of the basis.
    row_of: Vec<u32>,
    /// The caller's numbers for the rows that the basis was made from.
    origins: Vec<u32>,
    /// The dense rows' coefficients in each column.
    coefficients: Vec<Coefficients>,
}

/// A column without a binary pivot, and how to get it from the dense rows.
pub(in crate::fec) struct FreeColumn {
    pub(in crate::fec) column: usize,
    /// The column is `Σ factors[h] · e[h]`, where `e[h]` is the right side of the dense row h once
    /// the pivot columns are eliminated from it.
    pub(in crate::fec) factors: Coefficients,
}

/// A row of A that is not in the triangle.
struct LowerRow<'a> {
    number: u32,
    columns: &'a [u16],
}

impl DenseSystem {
    /// Forms U_lower from the dense rows and as many of the triangle's lower rows as it needs.
    pub(super) fn new(code: &Code, triangle: &Triangle, rows: &SparseRows) -> Self {
        let mut system = Self::empty(triangle.inactive());
        // Short rows cost least to evaluate, so the LDPC rows, which are long, are taken last.
        let numbers = triangle.lower_rows.iter().rev();
        let lower_rows: Vec<LowerRow> = numbers
            .map(|&number| LowerRow { number, columns: rows.row(number as usize) })
            .collect();

        let first_length = lower_rows.len().min(FIRST_BATCH_WORDS * WORD_BITS);
        let (first, later) = lower_rows.split_at(first_length);
        match first.len().div_ceil(WORD_BITS) {
            0..=2 => system.add_batch::<{ 2 + DENSE_WORDS }>(triangle, first, Some(code)),
            3..=4 => system.add_batch::<{ 4 + DENSE_WORDS }>(triangle, first, Some(code)),
            _ => {
                system.add_batch::<{ FIRST_BATCH_WORDS + DENSE_WORDS }>(triangle, first, Some(code))
            }
        }
        for batch in later.chunks(LATER_BATCH_WORDS * WORD_BITS) {
            if system.rank() < triangle.inactive() {
                system.add_batch::<LATER_BATCH_WORDS>(triangle, batch, None);
            }
        }
        system
    }

    /// Makes a system with no binary rows yet, and dense rows of zeros.
    pub(in crate::fec) fn empty(columns: usize) -> Self {
        let words = columns.div_ceil(WORD_BITS);
        Self {
            words,
            basis: Vec::with_capacity(columns * 2 * words),
            pivots: Vec::with_capacity(columns),
            is_pivot: vec![0; words],
            row_of: vec![0; columns],
            origins: Vec::with_capacity(columns),
            coefficients: vec![[0; MAX_DENSE]; columns],
        }
    }

    /// Takes binary rows until every column has its pivot. Column n is bit `places[n]` of each.
    pub(in crate::fec) fn add_binary_rows(&mut self, rows: &BitMatrix, places: &[usize]) {
        let mut row = vec![0; 2 * self.words];
        for (all, origin) in rows.rows().zip(0..) {
            if self.rank() == places.len() {
                break;
            }
            row.fill(0);
            for (word, places) in row.iter_mut().zip(places.chunks(WORD_BITS)) {
                let bits = places.iter().map(|&place| u64::from(bits::bit(all, place)));
                *word = bits.rfold(0, |word, bit| 2 * word + bit);
            }
            self.insert(&mut row, origin);
        }
    }

    /// Takes the dense rows. Bit b of row h in column n is bit `places[n]` of the plane 8h + b.
    pub(in crate::fec) fn add_dense_rows(&mut self, planes: &BitMatrix, places: &[usize]) {
        for (index, plane) in planes.rows().enumerate() {
            for (coefficients, &place) in self.coefficients.iter_mut().zip(places) {
                coefficients[index / 8] |= bits::bit(plane, place) << (index % 8);
            }
        }
    }

    /// Takes one more row of A, and says whether it was independent of the binary rows so far.
    pub(super) fn add(&mut self, triangle: &Triangle, number: u32, columns: &[u16]) -> bool {
        let rank_before = self.rank();
        self.add_batch::<1>(triangle, &[LowerRow { number, columns }], None);
        self.rank() > rank_before
    }

    /// The number of rows in the basis.
    #[inline]
    pub(in crate::fec) fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// The pivot column of each row of the basis.
    #[inline]
    pub(in crate::fec) fn pivots(&self) -> &[usize] {
        &self.pivots
    }

    /// The caller's numbers for the rows that the basis was made from.
    #[inline]
    pub(in crate::fec) fn origins(&self) -> &[u32] {
        &self.origins
    }

    /// The set of the [`origins`](Self::origins), by their places, that sum to row `index` of the basis.
    #[inline]
    pub(in crate::fec) fn origins_of(&self, index: usize) -> &[u64] {
        &self.basis[(2 * index + 1) * self.words..][..self.words]
    }

    /// Says whether row `index` of the basis has this column.
    #[inline]
    pub(in crate::fec) fn has(&self, index: usize, column: usize) -> bool {
        bit_set::has(&self.basis[2 * index * self.words..], column)
    }

    #[inline]
    pub(in crate::fec) fn dense_coefficient(&self, row: usize, column: usize) -> u8 {
        self.coefficients[column][row]
    }

    /// Solves the free columns from the dense rows. Returns `None` if the system lacks full rank.
    pub(in crate::fec) fn solve_free_columns(&self) -> Option<Vec<FreeColumn>> {
        let width = self.coefficients.len();
        if width - self.rank() > MAX_DENSE {
            return None;
        }
        let is_free = |column: &usize| !bit_set::has(&self.is_pivot, *column);
        let free: Vec<usize> = (0..width).filter(is_free).collect();

        // Gauss-Jordan elimination turns [dense rows in the free columns | I] into [I | factors].
        let mut matrix = [[0u8; 2 * MAX_DENSE]; MAX_DENSE];
        for (place, &column) in free.iter().enumerate() {
            for (row, value) in matrix.iter_mut().zip(self.reduced_coefficients(column)) {
                row[place] = value;
            }
        }
        for (index, row) in matrix.iter_mut().enumerate() {
            row[MAX_DENSE + index] = 1;
        }
        for place in 0..free.len() {
            let pivot = (place..MAX_DENSE).find(|&row| matrix[row][place] != 0)?;
            matrix.swap(place, pivot);
            eliminate(&mut matrix, place);
        }
        let solved = free.into_iter().zip(&matrix).map(|(column, row)| FreeColumn {
            column,
            factors: std::array::from_fn(|h| row[MAX_DENSE + h]),
        });
        Some(solved.collect())
    }

    /// The dense rows' coefficients in a free column, once the pivot columns are eliminated from them.
    #[inline]
    fn reduced_coefficients(&self, column: usize) -> Coefficients {
        let mut reduced = u128::from_le_bytes(self.coefficients[column]);
        for (index, &pivot) in self.pivots.iter().enumerate() {
            let mask = u128::from(self.has(index, column)).wrapping_neg();
            reduced ^= u128::from_le_bytes(self.coefficients[pivot]) & mask;
        }
        reduced.to_le_bytes()
    }

    /// Eliminates the triangle's columns from a batch of rows, and inserts what is left of them.
    /// These are the row additions that the RFC makes during the first phase.
    ///
    /// It works on the transpose: each slot has `N` words with a bit for each row, and hands them
    /// to the slots that it was solved from. If `dense_rows_of` gives a code, the last words are its
    /// dense rows' coefficients, which add in the same way.
    fn add_batch<const N: usize>(
        &mut self,
        triangle: &Triangle,
        batch: &[LowerRow],
        dense_rows_of: Option<&Code>,
    ) {
        let mut slots = vec![[0u64; N]; triangle.slot_of.len()];
        if let Some(code) = dense_rows_of {
            for (&slot, &bytes) in triangle.slot_of.iter().zip(&code.dense.coefficients) {
                let value = u128::from_le_bytes(bytes);
                let words = [value as u64, (value >> WORD_BITS) as u64];
                slots[usize::from(slot)][N - DENSE_WORDS..].copy_from_slice(&words);
            }
        }
        for (index, row) in batch.iter().enumerate() {
            for slot in triangle.slots(row.columns) {
                bit_set::flip(&mut slots[usize::from(slot)], index);
            }
        }

        for (own, pivot) in triangle.pivots.iter().enumerate().rev() {
            let rows_with_slot = slots[own];
            for &slot in pivot.other_slots(Terms::All, &triangle.terms) {
                bit_set::xor(&mut slots[usize::from(slot)], &rows_with_slot);
            }
        }

        // What the inactive slots now hold is U_lower, which is transposed back into rows.
        let row_words = 2 * self.words;
        let mut rows = vec![0; batch.len() * row_words];
        for (column, words) in slots[triangle.pivots.len()..].iter().enumerate() {
            for index in bit_set::members(&words[..batch.len().div_ceil(WORD_BITS)]) {
                bit_set::flip(&mut rows[index * row_words..], column);
            }
            if dense_rows_of.is_some() {
                let low = u128::from(words[N - DENSE_WORDS]);
                let high = u128::from(words[N - 1]);
                self.coefficients[column] = (high << WORD_BITS | low).to_le_bytes();
            }
        }
        for (row, original) in rows.chunks_exact_mut(row_words).zip(batch) {
            self.insert(row, original.number);
        }
    }

    /// Adds a row to the basis, unless it depends on those that are there.
    fn insert(&mut self, row: &mut [u64], origin: u32) {
        // With the width a constant, a short row stays in registers.
        match self.words {
            1 => self.insert_with_width(1, row, origin),
            2 => self.insert_with_width(2, row, origin),
            3 => self.insert_with_width(3, row, origin),
            4 => self.insert_with_width(4, row, origin),
            words => self.insert_with_width(words, row, origin),
        }
    }

    #[inline(always)]
    fn insert_with_width(&mut self, words: usize, row: &mut [u64], origin: u32) {
        let row = &mut row[..2 * words];
        // The basis is reduced, so no row of it changes another's pivot bit.
        for word in 0..words {
            for bit in bit_set::members(&[row[word] & self.is_pivot[word]]) {
                let index = self.row_of[WORD_BITS * word + bit] as usize;
                bit_set::xor_masked(u64::MAX, row, &self.basis[index * 2 * words..][..2 * words]);
            }
        }
        let Some(pivot) = bit_set::members(&row[..words]).next() else { return };
        bit_set::flip(&mut row[words..], self.origins.len());
        for known in self.basis.chunks_exact_mut(2 * words) {
            // A row is as likely to have the pivot as not, so a mask costs less than a branch.
            // `black_box` keeps the compiler from turning it back into one.
            let mask = std::hint::black_box(u64::from(bit_set::has(known, pivot)).wrapping_neg());
            bit_set::xor_masked(mask, known, row);
        }
        self.basis.extend_from_slice(row);
        bit_set::flip(&mut self.is_pivot, pivot);
        self.row_of[pivot] = self.pivots.len() as u32;
        self.pivots.push(pivot);
        self.origins.push(origin);
    }
}

/// Scales row `place` to have a 1 in column `place`, and clears that column in the other rows.
#[inline]
fn eliminate(matrix: &mut [[u8; 2 * MAX_DENSE]; MAX_DENSE], place: usize) {
    let scale = gf256::inverse(matrix[place][place]);
    let unit = matrix[place].map(|value| gf256::mul(value, scale));
    // Any multiple of the row is a sum of these eight, and sums can be vectorised.
    let mut multiples = [unit; 8];
    for bit in 1..8 {
        multiples[bit] = multiples[bit - 1].map(gf256::double);
    }
    for row in matrix.iter_mut() {
        let factor = row[place];
        for (bit, multiple) in multiples.iter().enumerate() {
            let mask = (factor >> bit & 1).wrapping_neg();
            for (value, term) in row.iter_mut().zip(multiple) {
                *value ^= term & mask;
            }
        }
    }
    matrix[place] = unit;
}
