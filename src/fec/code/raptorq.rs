//! The equations of RFC 6330 §5.3. Single letters are the RFC's.

use super::arithmetic::{add_mod, prime_from};
use super::dense::{DenseRows, Gamma, Mt};
use super::sparse::{MAX_DEGREE, SparseRows, ldpc_rows};
use super::tables::random::V;
use super::tables::raptorq::PARAMETERS;
use crate::fec::algebra::gf256;

/// f\[0\] to f\[29\] of §5.3.5.2.
const DEGREE_BOUNDS: [u32; 30] = [
    0, 5243, 529531, 704294, 791675, 844104, 879057, 904023, 922747, 937311, 948962, 958494,
    966438, 973160, 978921, 983914, 988283, 992138, 995565, 998631, 1001391, 1003887, 1006157,
    1008229, 1010129, 1011876, 1013490, 1014983, 1016370, 1017662,
];

/// Returns the largest K' that is at most `limit`, or 0.
pub(crate) fn largest_extended_block(limit: u64) -> u64 {
    PARAMETERS.iter().map(|row| u64::from(row[0])).rfind(|&k| k <= limit).unwrap_or(0)
}

/// One row of Table 2 (§5.6).
pub(super) struct Parameters {
    /// K', the number of source and padding symbols.
    pub(super) k_prime: usize,
    /// J, the systematic index.
    j: usize,
    /// S, the number of LDPC symbols.
    s: usize,
    /// H, the number of HDPC symbols.
    h: usize,
    /// W, the number of LT symbols.
    pub(super) w: usize,
}

impl Parameters {
    /// Finds the row with the smallest K' that holds `k` symbols.
    pub(super) fn for_block(k: usize) -> Option<Self> {
        let index = PARAMETERS.partition_point(|row| usize::from(row[0]) < k);
        let [k_prime, j, s, h, w] = PARAMETERS.get(index)?.map(usize::from);
        Some(Self { k_prime, j, s, h, w })
    }

    /// L, the number of intermediate symbols.
    pub(super) fn l(&self) -> usize {
        self.k_prime + self.s + self.h
    }

    /// P, the number of permanently inactive (PI) symbols.
    fn p(&self) -> usize {
        self.l() - self.w
    }

    /// Makes `[G_LDPC,1 | I_S | G_LDPC,2]` of §5.3.3.3.
    pub(super) fn ldpc_rows(&self) -> SparseRows {
        let Self { s, w, .. } = *self;
        let p = self.p();
        let b = w - s;
        ldpc_rows(s, b, |i| 1 + i / s, |i| [b + i, w + i % p, w + (i + 1) % p])
    }

    /// Makes `[MT · GAMMA | I_H]` of §5.3.3.3.
    pub(super) fn hdpc_rows(&self) -> DenseRows {
        let h = self.h as u32;
        let ones_in_column = |j: u32| {
            let first = rand(j + 1, 6, h);
            let second = (first + rand(j + 1, 7, h - 1) + 1) % h;
            [first as u8, second as u8]
        };
        let last = (self.k_prime + self.s - 1) as u32;
        let mt = Mt {
            ones: (0..last).map(ones_in_column).collect(),
            last_column: std::array::from_fn(|i| if i < self.h { gf256::alpha_to(i) } else { 0 }),
        };
        DenseRows::new(self.h, mt, Gamma::PowersOfAlpha)
    }

    /// Works out the constants of §5.3.5.4, where A is made odd.
    pub(super) fn lt(&self) -> Lt {
        let j = self.j as u32;
        Lt {
            a: (53591 + j * 997) | 1,
            b: 10267 * (j + 1),
            w: self.w as u32,
            p: self.p() as u32,
            p1: prime_from(self.p()) as u32,
        }
    }
}

/// The constants of the tuple generator: A, B, W, P and P1.
pub(super) struct Lt {
    a: u32,
    b: u32,
    w: u32,
    p: u32,
    p1: u32,
}

impl Lt {
    /// Writes the columns that sum to the symbol with the ISI `x`, and returns their number.
    #[inline]
    pub(super) fn row(&self, x: u32, row: &mut [u16; MAX_DEGREE]) -> usize {
        let Self { w, p, p1, .. } = *self;

        // This is Tuple[K', X] of §5.3.5.4, with Deg[v] of §5.3.5.2.
        let y = self.b.wrapping_add(x.wrapping_mul(self.a));
        let v = rand(y, 0, 1 << 20);
        let d = DEGREE_BOUNDS.iter().map(|&bound| u32::from(bound <= v)).sum::<u32>();
        let d = d.min(w - 2) as usize;
        let a = 1 + rand(y, 1, w - 1);
        let mut b = rand(y, 2, w);
        let d1 = 2 + usize::from(d < 4) * rand(x, 3, 2) as usize;
        let a1 = 1 + rand(x, 4, p1 - 1);
        let mut b1 = rand(x, 5, p1);

        // This is Enc[] of §5.3.5.3, which sums d LT symbols and d1 PI symbols.
        for column in &mut row[..d] {
            *column = b as u16;
            b = add_mod(b, a, w);
        }
        // d1 is 2 or 3. Always making three costs less than a branch on which it is.
        for column in &mut row[d..d + 3] {
            while b1 >= p {
                b1 = add_mod(b1, a1, p1);
            }
            *column = (w + b1) as u16;
            b1 = add_mod(b1, a1, p1);
        }
        d + d1
    }
}

/// `Rand[y, i, m]` of §5.3.5.1.
#[inline]
fn rand(y: u32, i: u8, m: u32) -> u32 {
    let entry = |n: usize| V[n][usize::from(y.to_le_bytes()[n].wrapping_add(i))];
    (entry(0) ^ entry(1) ^ entry(2) ^ entry(3)) % m
}
