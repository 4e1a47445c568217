//! Arithmetic on single elements of GF(256), modulo x⁸ + x⁴ + x³ + x² + 1 (RFC 6330 §5.7).

/// Multiplies by α, the element 2.
pub(super) const fn double(x: u8) -> u8 {
    (x << 1) ^ (((x as i8) >> 7) as u8 & 0x1d)
}

static EXP: [u8; 510] = {
    let mut table = [1; 510];
    let mut n = 1;
    while n < 510 {
        table[n] = double(table[n - 1]);
        n += 1;
    }
    table
};

static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut n = 0;
    while n < 255 {
        table[EXP[n] as usize] = n as u8;
        n += 1;
    }
    table
};

/// αⁿ.
pub(super) fn alpha_to(n: usize) -> u8 {
    EXP[n % 255]
}

pub(super) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 { 0 } else { EXP[LOG[a as usize] as usize + LOG[b as usize] as usize] }
}

/// The inverse of a non-zero element.
pub(super) fn inverse(a: u8) -> u8 {
    debug_assert_ne!(a, 0);
    EXP[255 - usize::from(LOG[usize::from(a)])]
}
