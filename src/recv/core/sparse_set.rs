//! A set of numbers that costs about two bits for each where they are dense, and nothing elsewhere.

use std::collections::BTreeMap;

const WORDS: usize = 8;
const CHUNK: u32 = 64 * WORDS as u32;

#[derive(Default)]
pub(super) struct SparseSet(BTreeMap<u32, [u64; WORDS]>);

impl SparseSet {
    pub(super) fn contains(&self, number: u32) -> bool {
        let (word, bit) = place(number);
        self.0.get(&(number / CHUNK)).is_some_and(|chunk| chunk[word] & bit != 0)
    }

    pub(super) fn insert(&mut self, number: u32) {
        let (word, bit) = place(number);
        self.0.entry(number / CHUNK).or_default()[word] |= bit;
    }

    /// The memory that it takes, roughly: tree nodes are half full, and the first is taken whole.
    pub(super) fn bytes(&self) -> usize {
        if self.0.is_empty() { 0 } else { 768 + 128 * self.0.len() }
    }
}

fn place(number: u32) -> (usize, u64) {
    ((number % CHUNK / 64) as usize, 1 << (number % 64))
}
