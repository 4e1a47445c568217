//! A sparse file in memory.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Mutex;

use crate::base::lock;
use crate::sink::download::Storage;

/// A fuzzer scatters tiny symbols over a huge file, so pages are small.
const PAGE_BYTES: usize = 1024;

#[derive(Default)]
pub(super) struct MemoryStorage {
    content: Mutex<Content>,
}

#[derive(Default)]
struct Content {
    length: u64,
    pages: HashMap<u64, Box<Page>>,
}

struct Page {
    bytes: [u8; PAGE_BYTES],
    is_written: [bool; PAGE_BYTES],
}

/// Splits an offset into the number of its page, and its place in that.
fn locate(offset: u64) -> (u64, usize) {
    (offset / PAGE_BYTES as u64, (offset % PAGE_BYTES as u64) as usize)
}

impl MemoryStorage {
    pub(super) fn grow_to(&self, length: u64) {
        let mut content = lock(&self.content);
        content.length = content.length.max(length);
    }

    /// Returns the first `length` bytes, unless one of them was never written.
    pub(super) fn written_bytes(&self, length: u64) -> Option<Vec<u8>> {
        let content = lock(&self.content);
        let mut bytes = Vec::new();
        for start in (0..length).step_by(PAGE_BYTES) {
            let page = content.pages.get(&locate(start).0)?;
            let count = (length - start).min(PAGE_BYTES as u64) as usize;
            if page.is_written[..count].contains(&false) {
                return None;
            }
            bytes.extend_from_slice(&page.bytes[..count]);
        }
        Some(bytes)
    }
}

impl Storage for MemoryStorage {
    fn length(&self) -> io::Result<u64> {
        Ok(lock(&self.content).length)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let content = lock(&self.content);
        let (number, start) = locate(offset);
        let available = content.length.saturating_sub(offset);
        let count = available.min(buffer.len().min(PAGE_BYTES - start) as u64) as usize;
        match content.pages.get(&number) {
            Some(page) => buffer[..count].copy_from_slice(&page.bytes[start..start + count]),
            None => buffer[..count].fill(0),
        }
        Ok(count)
    }

    /// Bytes that are kept count as written.
    fn keep(&self, range: Range<u64>) {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_exact(&mut bytes, range.start).expect("only bytes that are there are kept");
        self.write_all(&bytes, range.start).expect("memory takes it");
    }

    fn write_all(&self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        let mut content = lock(&self.content);
        while !bytes.is_empty() {
            let (number, start) = locate(offset);
            let count = bytes.len().min(PAGE_BYTES - start);
            let page = content.pages.entry(number).or_insert_with(|| {
                Box::new(Page { bytes: [0; PAGE_BYTES], is_written: [false; PAGE_BYTES] })
            });
            page.bytes[start..start + count].copy_from_slice(&bytes[..count]);
            page.is_written[start..start + count].fill(true);
            bytes = &bytes[count..];
            offset += count as u64;
            content.length = content.length.max(offset);
        }
        Ok(())
    }
}
