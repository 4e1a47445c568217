//! The arithmetic on integers that both codes use.

/// Returns the smallest prime that is at least `n`.
pub(super) fn prime_from(n: usize) -> usize {
    let is_prime = |n: usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    (n.max(2)..).find(|&n| is_prime(n)).expect("there is no largest prime")
}

/// Returns `(a + b) % modulus` for `a` and `b` below the modulus, without a division or a branch.
#[inline]
pub(super) fn add_mod(a: u32, b: u32, modulus: u32) -> u32 {
    let sum = a + b;
    // If the sum is below the modulus, the difference wraps round and is the larger.
    sum.min(sum.wrapping_sub(modulus))
}
