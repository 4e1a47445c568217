//! A set of numbers that costs about two bits for each where they are dense, and nothing elsewhere.

const WORDS_PER_CHUNK: usize = 8;
const CHUNK_BITS: u32 = u64::BITS * WORDS_PER_CHUNK as u32;
/// Numbers mostly come in order. Only a crafted stream would put a chunk before this many others.
const MAX_SHIFTED_CHUNKS: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct SparseSet {
    /// They are sorted by index.
    chunks: Vec<Chunk>,
}

/// A bit for each of the numbers from `index * CHUNK_BITS` on.
#[derive(Debug)]
struct Chunk {
    index: u32,
    words: [u64; WORDS_PER_CHUNK],
}

impl SparseSet {
    pub(crate) fn contains(&self, number: u32) -> bool {
        self.find(number).is_ok_and(|at| self.chunks[at].words[word(number)] & bit(number) != 0)
    }

    pub(crate) fn insert(&mut self, number: u32) {
        let at = self.find(number).unwrap_or_else(|at| {
            // The list grows by a quarter, since doubling would waste memory that is rationed.
            if self.chunks.len() == self.chunks.capacity() {
                self.chunks.reserve_exact(1 + self.chunks.len() / 4);
            }
            self.chunks
                .insert(at, Chunk { index: number / CHUNK_BITS, words: [0; WORDS_PER_CHUNK] });
            at
        });
        self.chunks[at].words[word(number)] |= bit(number);
    }

    /// Whether inserting this number would move an unreasonable number of chunks.
    pub(crate) fn is_costly(&self, number: u32) -> bool {
        self.find(number).is_err_and(|at| self.chunks.len() - at > MAX_SHIFTED_CHUNKS)
    }

    /// The memory that so many consecutive numbers take, with the quarter that growth may add.
    pub(crate) fn bytes_for(numbers: u32) -> usize {
        let chunks = numbers / CHUNK_BITS;
        (chunks + chunks / 4 + 1) as usize * size_of::<Chunk>()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.chunks.capacity() * size_of::<Chunk>()
    }

    /// Where the number's chunk is, or else where it belongs.
    fn find(&self, number: u32) -> Result<usize, usize> {
        self.chunks.binary_search_by_key(&(number / CHUNK_BITS), |chunk| chunk.index)
    }
}

fn word(number: u32) -> usize {
    (number % CHUNK_BITS / u64::BITS) as usize
}

fn bit(number: u32) -> u64 {
    1 << (number % u64::BITS)
}
