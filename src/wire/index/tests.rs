use std::convert::Infallible;

use super::*;
use crate::base::digest::Digest;

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn reader(file: &[u8]) -> impl FnOnce(u64, &mut [u8]) -> Result<(), Infallible> {
    |offset, buffer| {
        buffer.copy_from_slice(&file[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

fn index_of(file: &[u8]) -> Index {
    let size = ChunkSize::for_file(file.len() as u64);
    let mut chunker = Chunker::new(size, file.len() as u64);
    let mut index = Index::new(size);
    while !chunker.is_done() {
        for chunk in chunker.next_chunks(reader(file)).unwrap() {
            index.push(chunk).unwrap();
        }
    }
    index
}

/// Returns how many bytes of the new version, other than zeros, are not found in the old.
fn lacking(old: &[u8], new: &[u8]) -> u64 {
    let index = index_of(new);
    let mut locator = Locator::new(&index, old.len() as u64);
    while !locator.is_done() {
        locator.search(&index, reader(old)).unwrap();
    }
    let mut lacking = 0;
    for (number, chunk) in index.chunks().iter().enumerate() {
        match locator.offset_of(number) {
            _ if chunk.is_zeros() => {}
            Some(at) => assert!(chunk.matches(&old[at as usize..][..chunk.length() as usize])),
            None => lacking += chunk.length(),
        }
    }
    lacking
}

#[test]
fn an_edit_costs_only_the_chunks_around_it() {
    let old = noise(1, 5 << 20);
    let mut new = old.clone();
    new.splice(4_000_000..4_000_000, noise(2, 777));
    new.drain(2_000_000..2_100_001);
    new[500_000] ^= 1;
    assert_eq!(lacking(&old, &old), 0);
    assert!((777..300_000).contains(&lacking(&old, &new)));
    assert_eq!(lacking(&noise(3, 1 << 20), &new), new.len() as u64);
}

#[test]
fn a_run_of_zeros_is_one_chunk_that_ends_where_they_do() {
    let file = [vec![1; 1000], vec![0; 3_000_001], vec![2; 500]].concat();
    let index = index_of(&file);
    let chunks: Vec<_> =
        index.chunks().iter().map(|chunk| (chunk.length(), chunk.is_zeros())).collect();
    assert_eq!(chunks, [(1000, false), (3_000_001, true), (500, false)]);
}

/// Sender and receiver must cut alike, whichever release each is.
#[test]
fn the_cuts_and_the_bytes_of_version_1_stay_as_they_are() {
    let file: Vec<u8> = (0..10_000u32).flat_map(|n| Digest::of(&n.to_be_bytes()).0).collect();
    let bytes = index_of(&file).to_bytes();
    assert_eq!(bytes[..8], *b"RQX\x01\0\0\x40\0");
    assert_eq!(
        Digest::of(&bytes).to_string(),
        "cc2a8eb9ea2331224d4bf2ee5ab90e3c091fb9ff3825fec0145934ed5a5bacfb"
    );
}

#[test]
fn an_index_is_read_back_and_a_wrong_one_is_refused() {
    let file = [noise(4, 200_000), vec![0; 100_000]].concat();
    let size = file.len() as u64;
    let index = index_of(&file);
    let bytes = index.to_bytes();
    assert_eq!(Index::parse(&bytes, size), Ok(index));
    assert_eq!(Index::parse(&bytes, size + 1), Err(IndexError::Lengths));
    assert_eq!(Index::parse(&bytes[..bytes.len() - 1], size), Err(IndexError::Format));
    assert_eq!(Index::parse(&vec![0; MAX_LENGTH + 1], size), Err(IndexError::TooManyChunks));

    let one_huge_chunk = [&bytes[..8], &(1u32 << 30).to_be_bytes(), &[7; 12]].concat();
    assert_eq!(Index::parse(&one_huge_chunk, 1 << 30), Err(IndexError::Lengths));
}

#[test]
fn chunks_grow_so_that_a_tebibyte_fits_the_limit() {
    assert_eq!(ChunkSize::for_file(0).average(), 16 << 10);
    assert_eq!(ChunkSize::for_file(8 << 30).average(), 16 << 10);
    assert_eq!(ChunkSize::for_file(1 << 40).average(), 2 << 20);
    assert_eq!(ChunkSize::for_file(u64::MAX).average(), 2 << 20);
}
