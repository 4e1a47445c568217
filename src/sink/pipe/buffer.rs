//! Storage in memory, of a bounded size.

use std::io;
use std::sync::Mutex;

use crate::base::lock;
use crate::sink::download::Storage;

pub(crate) struct Buffer {
    bytes: Mutex<Vec<u8>>,
    max_length: usize,
}

impl Buffer {
    /// It starts as `length` zeros.
    pub(crate) fn new(length: usize, max_length: usize) -> Self {
        Self { bytes: Mutex::new(vec![0; length]), max_length }
    }

    pub(crate) fn take(&self) -> Vec<u8> {
        std::mem::take(&mut lock(&self.bytes))
    }
}

impl Storage for Buffer {
    fn length(&self) -> io::Result<u64> {
        Ok(lock(&self.bytes).len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let bytes = lock(&self.bytes);
        let rest =
            usize::try_from(offset).ok().and_then(|start| bytes.get(start..)).unwrap_or_default();
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Ok(length)
    }

    fn write_all(&self, new: &[u8], offset: u64) -> io::Result<()> {
        let end = offset.saturating_add(new.len() as u64);
        if end > self.max_length as u64 {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "a segment's coding would take too much memory",
            ));
        }
        let mut bytes = lock(&self.bytes);
        if bytes.len() < end as usize {
            bytes.resize(end as usize, 0);
        }
        bytes[offset as usize..end as usize].copy_from_slice(new);
        Ok(())
    }
}
