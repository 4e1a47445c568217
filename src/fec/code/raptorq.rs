//! The equations of RFC 6330 §5.3. Single letters are the RFC's.

use super::tables::random::V;
use super::tables::raptorq::PARAMETERS;
use super::{Code, DenseRows, MAX_DEGREE, add_mod, ldpc_rows, prime_from};
use crate::fec::gf256;

/// f\[0\] to f\[29\] of §5.3.5.2.
const DEGREE_BOUNDS: [u32; 30] = [
    0, 5243, 529531, 704294, 791675, 844104, 879057, 904023, 922747, 937311, 948962, 958494,
    966438, 973160, 978921, 983914, 988283, 992138, 995565, 998631, 1001391, 1003887, 1006157,
    1008229, 1010129, 1011876, 1013490, 1014983, 1016370, 1017662,
];

fn parameters(k: usize) -> Option<[usize; 5]> {
    let index = PARAMETERS.partition_point(|row| usize::from(row[0]) < k);
    PARAMETERS.get(index).map(|row| row.map(usize::from))
}

/// K', the smallest size in Table 2 that holds `k` symbols.
pub(crate) fn extended_block(k: usize) -> Option<usize> {
    parameters(k).map(|row| row[0])
}

/// The largest K' that is at most `limit`, or 0.
pub(crate) fn largest_extended_block(limit: u64) -> u64 {
    PARAMETERS.iter().map(|row| u64::from(row[0])).rfind(|&k| k <= limit).unwrap_or(0)
}

/// §5.3.3.3.
pub(super) fn code(extended: usize) -> Code {
    let [k, j, s, h, w] = parameters(extended).expect("K' comes from the table");
    let l = k + s + h;
    let (p, b) = (l - w, w - s);
    let taps = (1..(k + s) as u32).map(|next| {
        let first = rand(next, 6, h as u32);
        [first as u8, ((first + rand(next, 7, h as u32 - 1) + 1) % h as u32) as u8]
    });
    let last = std::array::from_fn(|row| if row < h { gf256::alpha_to(row) } else { 0 });
    Code {
        extended: k,
        columns: l,
        first_inactive: w,
        ldpc: ldpc_rows(s, b, |i| 1 + i / s, |i| [b + i, w + i % p, w + (i + 1) % p]),
        dense: DenseRows::new(h, true, taps.collect(), last),
        lt: super::Lt::RaptorQ(Lt {
            a: (53591 + j as u32 * 997) | 1,
            b: 10267 * (j as u32 + 1),
            w: w as u32,
            p: p as u32,
            p1: prime_from(p) as u32,
        }),
    }
}

/// The constants of the tuple generator.
pub(super) struct Lt {
    a: u32,
    b: u32,
    w: u32,
    p: u32,
    p1: u32,
}

impl Lt {
    /// `Tuple[K', X]` (§5.3.5.4) and the columns that `Enc[]` (§5.3.5.3) sums for it.
    #[inline]
    pub(super) fn row(&self, x: u32, row: &mut [u16; MAX_DEGREE]) -> usize {
        let Self { w, p, p1, .. } = *self;
        let y = self.b.wrapping_add(x.wrapping_mul(self.a));
        let v = rand(y, 0, 1 << 20);
        let d = DEGREE_BOUNDS.iter().map(|&bound| u32::from(bound <= v)).sum::<u32>();
        let d = d.min(w - 2) as usize;
        let (a, mut b) = (1 + rand(y, 1, w - 1), rand(y, 2, w));
        let d1 = 2 + usize::from(d < 4) * rand(x, 3, 2) as usize;
        let (a1, mut b1) = (1 + rand(x, 4, p1 - 1), rand(x, 5, p1));

        for column in &mut row[..d] {
            *column = b as u16;
            b = add_mod(b, a, w);
        }
        // Three are cheaper than a branch on whether there are two.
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

/// §5.3.5.1.
#[inline]
fn rand(y: u32, i: u8, m: u32) -> u32 {
    let entry = |n: usize| V[n][usize::from(y.to_le_bytes()[n].wrapping_add(i))];
    (entry(0) ^ entry(1) ^ entry(2) ^ entry(3)) % m
}
