//! Sets of small numbers as slices of words, lowest bit first.

/// The members that one word holds.
pub(super) const WORD_BITS: usize = 64;

#[inline]
pub(super) fn has(set: &[u64], member: usize) -> bool {
    set[member / WORD_BITS] >> (member % WORD_BITS) & 1 == 1
}

#[inline]
pub(super) fn flip(set: &mut [u64], member: usize) {
    set[member / WORD_BITS] ^= 1 << (member % WORD_BITS);
}

#[inline]
pub(super) fn xor<const N: usize>(set: &mut [u64; N], other: &[u64; N]) {
    for (word, other) in set.iter_mut().zip(other) {
        *word ^= other;
    }
}

/// Adds `other & mask` to `set`. Both have an even number of words, which go two at a time.
#[inline(always)]
pub(super) fn xor_masked(mask: u64, set: &mut [u64], other: &[u64]) {
    for (words, others) in set.as_chunks_mut::<2>().0.iter_mut().zip(other.as_chunks::<2>().0) {
        xor(words, &others.map(|other| other & mask));
    }
}

/// Yields the members of a set in order.
#[inline(always)]
pub(super) fn members(set: &[u64]) -> impl Iterator<Item = usize> {
    set.iter().enumerate().flat_map(|(index, &word)| {
        // Each step clears the lowest bit that is set.
        std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)))
            .take_while(|&rest| rest != 0)
            .map(move |rest| index * WORD_BITS + rest.trailing_zeros() as usize)
    })
}
