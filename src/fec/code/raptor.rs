//! The equations of RFC 5053 §5.4. Single letters are the RFC's.

use super::tables::random::V;
use super::tables::raptor::SYSTEMATIC_INDEX;
use super::{Code, DenseRows, MAX_DEGREE, add_mod, ldpc_rows, prime_from};

const Q: u32 = 65_521;

/// f\[1\] to f\[6\] and d\[1\] to d\[7\] of §5.4.4.2.
const DEGREE_BOUNDS: [u32; 6] = [10241, 491582, 712794, 831695, 948446, 1032189];
const DEGREES: [u32; 7] = [1, 2, 3, 4, 10, 11, 40];

/// §5.4.2.3.
pub(super) fn code(k: usize) -> Code {
    let x = (1..).find(|x| x * (x - 1) >= 2 * k).expect("x(x - 1) has no bound");
    let s = prime_from(k.div_ceil(100) + x);
    let choose_half = |h: usize| (1..=h / 2).fold(1, |ways, n| ways * (h + 1 - n) / n);
    let h = (1..).find(|&h| choose_half(h) >= k + s).expect("the binomials have no bound");
    let l = k + s + h;

    // Neighbours in this sequence differ in two bits, and those are the two rows to add to.
    let gray = (1u32..).map(|i| i ^ (i >> 1));
    let m: Vec<u32> =
        gray.filter(|g| g.count_ones() as usize == h.div_ceil(2)).take(k + s).collect();
    let taps = m.windows(2).map(|pair| pair[0] ^ pair[1]);
    let taps = taps.map(|change| [change.trailing_zeros() as u8, change.ilog2() as u8]);
    let last = std::array::from_fn(|row| (m[k + s - 1] >> row & 1) as u8);

    let j = u32::from(SYSTEMATIC_INDEX[k - 4]);
    Code {
        extended: k,
        columns: l,
        first_inactive: k + s,
        ldpc: ldpc_rows(s, k, |i| 1 + i / s % (s - 1), |i| [k + i]),
        dense: DenseRows::new(h, false, taps.collect(), last),
        lt: super::Lt::Raptor(Lt {
            a: (53591 + j * 997) % Q,
            b: 10267 * (j + 1) % Q,
            l: l as u32,
            l_prime: prime_from(l) as u32,
        }),
    }
}

/// The constants of the triple generator.
pub(super) struct Lt {
    a: u32,
    b: u32,
    l: u32,
    l_prime: u32,
}

impl Lt {
    /// `Trip[K, X]` (§5.4.4.4) and the columns that `LTEnc[]` (§5.4.4.3) sums for it.
    #[inline]
    pub(super) fn row(&self, x: u32, row: &mut [u16; MAX_DEGREE]) -> usize {
        let Self { l, l_prime, .. } = *self;
        let y = (self.b + x % Q * self.a) % Q;
        let v = rand(y, 0, 1 << 20);
        let d = DEGREES[DEGREE_BOUNDS.iter().filter(|&&bound| bound <= v).count()].min(l) as usize;
        let (a, mut b) = (1 + rand(y, 1, l_prime - 1), rand(y, 2, l_prime));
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

/// §5.4.4.1.
#[inline]
fn rand(x: u32, i: u32, m: u32) -> u32 {
    (V[0][((x + i) % 256) as usize] ^ V[1][((x / 256 + i) % 256) as usize]) % m
}
