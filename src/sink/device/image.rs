//! The bytes of one download on a device.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::disk::Disk;
use crate::base::lock;
use crate::sink::download::{Storage, WriteGate};

/// To write a part of a page, the kernel must first read it from the device. So each chunk of this
/// size is filled with zeros when it is first written to, which puts its pages in the cache for free.
const CHUNK_BYTES: u64 = 128 << 10;
static ZEROS: [u8; CHUNK_BYTES as usize] = [0; CHUNK_BYTES as usize];

pub(crate) struct Image {
    disk: Arc<Disk>,
    chunks: Mutex<Chunks>,
    /// Workers outlast their download, and must not write into the next.
    gate: WriteGate,
}

struct Chunks {
    /// The image is known to reach this far. What the device holds beyond it stays as it is.
    end: u64,
    touched: ChunkSet,
    /// If the device may have a basis file, only these chunks are known to be of no use.
    useless: Option<ChunkSet>,
}

/// Each word has a bit for each of 64 chunks.
#[derive(Default)]
struct ChunkSet(HashMap<u64, u64>);

impl ChunkSet {
    fn contains(&self, chunk: u64) -> bool {
        self.0.get(&(chunk / 64)).is_some_and(|word| word & 1 << (chunk % 64) != 0)
    }

    /// Returns whether the chunk is new to the set.
    fn insert(&mut self, chunk: u64) -> bool {
        let is_new = !self.contains(chunk);
        *self.0.entry(chunk / 64).or_default() |= 1 << (chunk % 64);
        is_new
    }
}

fn chunks_touching(range: Range<u64>) -> Range<u64> {
    range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES)
}

impl Image {
    pub(crate) fn new(disk: Arc<Disk>, may_have_basis: bool) -> Self {
        let useless = may_have_basis.then(ChunkSet::default);
        let chunks = Mutex::new(Chunks { end: 0, touched: ChunkSet::default(), useless });
        Self { disk, chunks, gate: WriteGate::default() }
    }

    pub(crate) fn grow_to(&self, end: u64) {
        let mut chunks = lock(&self.chunks);
        chunks.end = chunks.end.max(end);
    }

    /// Waits for the writes that are under way, and turns all later ones away.
    pub(crate) fn close(&self) {
        self.gate.close();
    }

    fn write(&self, range: Range<u64>, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.gate.pass(|| {
            // A regular file that has been cut short would grow again, and hide what it has lost.
            self.disk.check_capacity(range.end)?;
            let written = self.clear_new_chunks(range).and_then(|()| write());
            written.map_err(|error| self.disk.error("write to", error))
        })
    }

    fn clear_new_chunks(&self, range: Range<u64>) -> io::Result<()> {
        let Chunks { end, touched, useless } = &mut *lock(&self.chunks);
        for chunk in chunks_touching(range) {
            let is_useless = useless.as_ref().is_none_or(|useless| useless.contains(chunk));
            if touched.insert(chunk) && is_useless {
                let start = chunk * CHUNK_BYTES;
                let length = end.saturating_sub(start).min(CHUNK_BYTES);
                self.disk.file.write_all(&ZEROS[..length as usize], start)?;
            }
        }
        Ok(())
    }
}

impl Storage for Image {
    fn length(&self) -> io::Result<u64> {
        Ok(self.disk.capacity)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.disk.file.read(buffer, offset) {
            Ok(0) => self.disk.check_capacity(self.disk.capacity).map(|()| 0),
            result => result.map_err(|error| self.disk.error("read", error)),
        }
    }

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write(offset..offset + bytes.len() as u64, || self.disk.file.write_all(bytes, offset))
    }

    fn write_pieces(&self, pieces: &[Bytes], offset: u64) -> io::Result<()> {
        let length: usize = pieces.iter().map(Bytes::len).sum();
        self.write(offset..offset + length as u64, || self.disk.file.write_pieces(pieces, offset))
    }

    fn expect_overwrite(&self, range: Range<u64>) {
        if let Some(useless) = &mut lock(&self.chunks).useless {
            for chunk in range.start.div_ceil(CHUNK_BYTES)..range.end / CHUNK_BYTES {
                useless.insert(chunk);
            }
        }
    }

    fn keep(&self, range: Range<u64>) {
        let mut chunks = lock(&self.chunks);
        for chunk in chunks_touching(range) {
            chunks.touched.insert(chunk);
        }
    }

    fn write_back(&self, range: Range<u64>) {
        self.disk.file.write_back(range);
    }
}
