//! The equations of RFC 5053 §5.4. Single letters are the RFC's.

use super::arithmetic::{add_mod, prime_from};
use super::dense::{DenseRows, Gamma, Mt};
use super::sparse::{MAX_DEGREE, SparseRows, ldpc_rows};
use super::tables::random::V;
use super::tables::raptor::SYSTEMATIC_INDEX;
use crate::fec::scheme::MIN_RAPTOR_SYMBOLS;

/// The largest prime below 2¹⁶ (§5.4.4.4).
const Q: u32 = 65_521;

/// f\[1\] to f\[6\] and d\[1\] to d\[7\] of §5.4.4.2.
const DEGREE_BOUNDS: [u32; 6] = [10241, 491582, 712794, 831695, 948446, 1032189];
const DEGREES: [u32; 7] = [1, 2, 3, 4, 10, 11, 40];

/// The sizes that §5.4.2.3 derives from K.
pub(super) struct Parameters {
    /// K, the number of source symbols.
    pub(super) k: usize,
    /// S, the number of LDPC symbols.
    pub(super) s: usize,
    /// H, the number of Half symbols.
    h: usize,
}

impl Parameters {
    pub(super) fn for_block(k: usize) -> Self {
        let x = (1..).find(|x| x * (x - 1) >= 2 * k).expect("x(x - 1) has no bound");
        let s = prime_from(k.div_ceil(100) + x);
        let choose_half = |h: usize| (1..=h / 2).fold(1, |ways, n| ways * (h + 1 - n) / n);
        let h = (1..).find(|&h| choose_half(h) >= k + s).expect("the binomials have no bound");
        Self { k, s, h }
    }

    /// L, the number of intermediate symbols.
    pub(super) fn l(&self) -> usize {
        self.k + self.s + self.h
    }

    /// Makes `[G_LDPC | I_S]` of §5.4.2.3.
    pub(super) fn ldpc_rows(&self) -> SparseRows {
        let Self { k, s, .. } = *self;
        ldpc_rows(s, k, |i| 1 + i / s % (s - 1), |i| [k + i])
    }

    /// Makes `[G_Half | I_H]` of §5.4.2.3.
    ///
    /// Column j of G_Half is `m[j]`, the j-th word of the Gray sequence that has ⌈H/2⌉ bits set.
    /// Neighbours in `m` differ in exactly two bits. Let those be the ones in column j of MT, and
    /// let the last word be MT's last column. Then `m[j]` is the sum of MT's columns from j on,
    /// which makes G_Half = MT · GAMMA for a GAMMA of ones.
    pub(super) fn half_rows(&self) -> DenseRows {
        let width = self.k + self.s;
        let h_prime = self.h.div_ceil(2) as u32;
        let gray = (1u32..).map(|i| i ^ (i >> 1));
        let m: Vec<u32> = gray.filter(|g| g.count_ones() == h_prime).take(width).collect();
        let changed_bits = |neighbours: &[u32]| {
            let change = neighbours[0] ^ neighbours[1];
            [change.trailing_zeros() as u8, change.ilog2() as u8]
        };
        let mt = Mt {
            ones: m.windows(2).map(changed_bits).collect(),
            last_column: std::array::from_fn(|row| (m[width - 1] >> row & 1) as u8),
        };
        DenseRows::new(self.h, mt, Gamma::Ones)
    }

    /// Works out the constants of §5.4.4.4.
    pub(super) fn lt(&self) -> Lt {
        let j = u32::from(SYSTEMATIC_INDEX[self.k - MIN_RAPTOR_SYMBOLS as usize]);
        Lt {
            a: (53591 + j * 997) % Q,
            b: 10267 * (j + 1) % Q,
            l: self.l() as u32,
            l_prime: prime_from(self.l()) as u32,
        }
    }
}

/// The constants of the triple generator: A, B, L and L'.
pub(super) struct Lt {
    a: u32,
    b: u32,
    l: u32,
    l_prime: u32,
}

impl Lt {
    /// Writes the columns that sum to the symbol with the ESI `x`, and returns their number.
    #[inline]
    pub(super) fn row(&self, x: u32, row: &mut [u16; MAX_DEGREE]) -> usize {
        let Self { l, l_prime, .. } = *self;

        // This is Trip[K, X] of §5.4.4.4, with Deg[v] of §5.4.4.2.
        let y = (self.b + x % Q * self.a) % Q;
        let v = rand(y, 0, 1 << 20);
        let j = DEGREE_BOUNDS.iter().filter(|&&bound| bound <= v).count();
        let d = DEGREES[j].min(l) as usize;
        let a = 1 + rand(y, 1, l_prime - 1);
        let mut b = rand(y, 2, l_prime);

        // This is LTEnc[] of §5.4.4.3.
        for column in &mut row[..d] {
            while b >= l {
                b = add_mod(b, a, l_prime);
            }
            *column = b as u16;
            b = add_mod(b, a, l_prime);
        }
        d
    }
}

/// `Rand[X, i, m]` of §5.4.4.1.
#[inline]
fn rand(x: u32, i: u32, m: u32) -> u32 {
    (V[0][((x + i) % 256) as usize] ^ V[1][((x / 256 + i) % 256) as usize]) % m
}
