//! Finding where the chunks of an index lie in another version of the file.

use super::{Chunker, Index};

/// This stands for the offset of a chunk that has not been found. No file is that long.
const NOWHERE: u64 = u64::MAX;

/// A file that shares a fifth of its bytes is missed by this many samples once in thirty times.
const SAMPLES: u64 = 16;

/// All its methods must be given the index that it was made for.
pub(crate) struct Locator {
    old_version: Chunker,
    /// The numbers of the index's chunks, in the order of their hashes.
    by_hash: Vec<u32>,
    /// For each chunk of the index, its offset in the old version.
    offsets: Vec<u64>,
    /// So many bytes of the old version have been of use.
    useful_bytes: u64,
}

impl Locator {
    pub(crate) fn new(index: &Index, old_size: u64) -> Self {
        let chunks = index.chunks();
        let mut by_hash: Vec<u32> = (0..chunks.len() as u32).collect();
        by_hash.sort_unstable_by_key(|&number| chunks[number as usize].hash());
        Self {
            old_version: Chunker::new(index.chunk_size(), old_size),
            by_hash,
            offsets: vec![NOWHERE; chunks.len()],
            useful_bytes: 0,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.old_version.is_done()
    }

    pub(crate) fn searched_bytes(&self) -> u64 {
        self.old_version.position()
    }

    /// How many of the bytes that have been searched are also in the new version, or are zeros.
    pub(crate) fn useful_bytes(&self) -> u64 {
        self.useful_bytes
    }

    /// Where the old version has the chunk with this number, as far as it has been searched.
    pub(crate) fn offset_of(&self, number: usize) -> Option<u64> {
        Some(self.offsets[number]).filter(|&offset| offset != NOWHERE)
    }

    /// Reads a few stretches of the old version, and returns how many of their bytes the new one
    /// has too, zeros apart.
    pub(crate) fn sample<E>(
        &self,
        index: &Index,
        old_size: u64,
        mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<u64, E> {
        let mut chunker = Chunker::new(index.chunk_size(), old_size);
        let mut shared_bytes = 0;
        for sample in 0..SAMPLES {
            chunker.jump_to(chunker.position().max(old_size / SAMPLES * sample));
            for old in chunker.next_chunks(&mut read)?.into_iter().filter(|old| !old.is_zeros()) {
                let found = self.by_hash.binary_search_by_key(&old.hash(), |&number| {
                    index.chunks()[number as usize].hash()
                });
                shared_bytes += if found.is_ok() { old.length() } else { 0 };
            }
        }
        Ok(shared_bytes)
    }

    /// Looks for the last chunk right behind the one before it. The search misses it where more
    /// bytes follow the old version, as on a device, because only the end of the file had cut it
    /// there.
    pub(crate) fn find_last_chunk<E>(
        &mut self,
        index: &Index,
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) {
        let ([.., before, last], [.., offset_before, offset]) =
            (index.chunks(), &mut self.offsets[..])
        else {
            return;
        };
        if *offset_before == NOWHERE || *offset != NOWHERE || last.is_zeros() {
            return;
        }
        let behind = *offset_before + before.length();
        let mut bytes = vec![0; last.length() as usize];
        if read(behind, &mut bytes).is_ok() && last.matches(&bytes) {
            *offset = behind;
        }
    }

    /// Searches a little further. `read` must fill its buffer from the given offset of the old version.
    pub(crate) fn search<E>(
        &mut self,
        index: &Index,
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let chunk_of = |number: &u32| index.chunks()[*number as usize];
        let mut offset = self.old_version.position();
        for old in self.old_version.next_chunks(read)? {
            let first = self.by_hash.partition_point(|number| chunk_of(number).hash() < old.hash());
            let is_in_index = self.by_hash.get(first).is_some_and(|first| chunk_of(first) == old);
            if is_in_index || old.is_zeros() {
                self.useful_bytes += old.length();
            }
            // A chunk that both versions have many times is entered only once.
            if is_in_index && self.offsets[self.by_hash[first] as usize] == NOWHERE {
                let equal = self.by_hash[first..].iter().take_while(|next| chunk_of(next) == old);
                for &number in equal {
                    self.offsets[number as usize] = offset;
                }
            }
            offset += old.length();
        }
        Ok(())
    }
}
