//! A stretch of a file as its index lists it, and how long such stretches are.

use crate::base::digest::Digest;
use crate::base::{Fields, zeros};

/// Among the chunks of two files, 96 bits never collide by chance. A collision that was contrived
/// fails the file's own digest.
const HASH_LENGTH: usize = 12;
const HASH_OF_ZEROS: ChunkHash = [0; HASH_LENGTH];

/// An edit costs about two chunks, and each chunk costs an entry. At this average the index is a
/// thousandth of its file.
const MIN_AVERAGE: u32 = 16 << 10;
/// Chunks are at most four times this long, which bounds the memory for finding and checking them.
const MAX_AVERAGE: u32 = 2 << 20;
/// A file that would have more chunks than this gets longer ones.
const TARGET_CHUNKS: u64 = 1 << 19;
/// FastCDC's authors keep chunks within this factor of their average.
const SPREAD: usize = 4;

pub(super) type ChunkHash = [u8; HASH_LENGTH];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Chunk {
    length: u32,
    hash: ChunkHash,
}

impl Chunk {
    pub(super) const ENTRY_LENGTH: usize = size_of::<u32>() + HASH_LENGTH;

    /// The bytes must be fewer than 2³².
    pub(super) fn of(bytes: &[u8]) -> Self {
        if zeros::are_all(bytes) {
            return Self::zeros(bytes.len());
        }
        let Digest(sha256) = Digest::of(bytes);
        let hash = *sha256.first_chunk().expect("SHA-256 has 32 bytes");
        Self { length: bytes.len() as u32, hash }
    }

    pub(super) fn zeros(length: usize) -> Self {
        Self { length: length as u32, hash: HASH_OF_ZEROS }
    }

    pub(crate) fn length(self) -> u64 {
        self.length.into()
    }

    pub(super) fn hash(self) -> ChunkHash {
        self.hash
    }

    pub(crate) fn is_zeros(self) -> bool {
        self.hash == HASH_OF_ZEROS
    }

    /// Whether these are the chunk's bytes.
    pub(crate) fn matches(self, bytes: &[u8]) -> bool {
        self == Self::of(bytes)
    }

    /// Returns one chunk for both, if both are zeros and one can be that long.
    pub(super) fn joined_with(self, next: Self) -> Option<Self> {
        let length = self.length.checked_add(next.length)?;
        (self.is_zeros() && next.is_zeros()).then_some(Self { length, hash: HASH_OF_ZEROS })
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend(self.length.to_be_bytes());
        out.extend(self.hash);
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self { length: fields.u32()?, hash: fields.array()? })
    }
}

/// The length that a file's chunks have on average, which is a power of two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ChunkSize(u32);

impl ChunkSize {
    pub(super) fn new(average: u32) -> Option<Self> {
        let is_valid = average.is_power_of_two() && (MIN_AVERAGE..=MAX_AVERAGE).contains(&average);
        is_valid.then_some(Self(average))
    }

    pub(crate) fn for_file(file_size: u64) -> Self {
        let average = file_size.div_ceil(TARGET_CHUNKS).next_power_of_two();
        Self(average.clamp(MIN_AVERAGE.into(), MAX_AVERAGE.into()) as u32)
    }

    pub(super) fn average(self) -> u32 {
        self.0
    }

    pub(super) fn shortest(self) -> usize {
        self.0 as usize / SPREAD
    }

    pub(super) fn longest(self) -> usize {
        self.0 as usize * SPREAD
    }
}
