//! Arithmetic on single elements of GF(256), modulo x⁸ + x⁴ + x³ + x² + 1 (RFC 6330 §5.7).

/// x⁸ modulo the field's polynomial, which is what a bit carried out of a byte is worth.
pub(in crate::fec) const REDUCTION: u8 = 0x1d;
/// The number of non-zero elements, after which the powers of α repeat.
const ORDER: usize = 255;

/// Multiplies by α, the element 2.
pub(in crate::fec) const fn double(x: u8) -> u8 {
    let carry_mask = ((x as i8) >> 7) as u8;
    (x << 1) ^ (carry_mask & REDUCTION)
}

/// OCT_EXP of §5.7.3. It goes round twice, so that a sum of two logarithms needs no reduction.
static EXP: [u8; 2 * ORDER] = {
    let mut table = [1; 2 * ORDER];
    let mut n = 1;
    while n < 2 * ORDER {
        table[n] = double(table[n - 1]);
        n += 1;
    }
    table
};

/// OCT_LOG of §5.7.4.
static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut n = 0;
    while n < ORDER {
        table[EXP[n] as usize] = n as u8;
        n += 1;
    }
    table
};

/// Returns αⁿ.
pub(in crate::fec) fn alpha_to(n: usize) -> u8 {
    EXP[n % ORDER]
}

pub(in crate::fec) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { EXP[LOG[a as usize] as usize + LOG[b as usize] as usize] }
}

/// The inverse of a non-zero element.
pub(in crate::fec) fn inverse(a: u8) -> u8 {
    debug_assert_ne!(a, 0);
    EXP[ORDER - usize::from(LOG[usize::from(a)])]
}
