//! A set of numbers that costs about two bits for each where they are dense, and nothing elsewhere.

const WORDS: usize = 8;
const CHUNK: u32 = 64 * WORDS as u32;

type Chunk = (u32, [u64; WORDS]);

/// In order. Numbers mostly come in order too, so a chunk is seldom put before others.
#[derive(Default)]
pub(super) struct SparseSet(Vec<Chunk>);

impl SparseSet {
    pub(super) fn contains(&self, number: u32) -> bool {
        let (word, bit) = place(number);
        self.find(number).is_ok_and(|index| self.0[index].1[word] & bit != 0)
    }

    pub(super) fn insert(&mut self, number: u32) {
        let index = self.find(number).unwrap_or_else(|index| {
            if self.0.len() == self.0.capacity() {
                self.0.reserve_exact(1 + self.0.len() / 4);
            }
            self.0.insert(index, (number / CHUNK, [0; WORDS]));
            index
        });
        let (word, bit) = place(number);
        self.0[index].1[word] |= bit;
    }

    /// Whether inserting this would move so many chunks that only a crafted stream could ask it.
    pub(super) fn is_costly(&self, number: u32) -> bool {
        self.find(number).is_err_and(|index| self.0.len() - index > 1024)
    }

    /// The memory for so many numbers in a row.
    pub(super) fn bytes_for(numbers: u32) -> usize {
        (numbers / CHUNK * 5 / 4 + 1) as usize * size_of::<Chunk>()
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.capacity() * size_of::<Chunk>()
    }

    fn find(&self, number: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(number / CHUNK), |chunk| chunk.0)
    }
}

fn place(number: u32) -> (usize, u64) {
    ((number % CHUNK / 64) as usize, 1 << (number % 64))
}
