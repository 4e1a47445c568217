//! Keeping the workers of a closed download from writing to its data.

use std::io;
use std::sync::{Arc, PoisonError, RwLock};

use crate::sink::directory::download_file::DownloadFile;
use crate::sink::download::Storage;

/// A decode can outlast its attempt, and the next attempt may park symbols, or expand a part, where it is about to
/// write. So dropping this waits for the writes that are under way, and turns all later ones away.
#[derive(Default)]
pub(crate) struct Fence {
    is_closed: Arc<RwLock<bool>>,
}

struct FencedFile {
    file: Arc<DownloadFile>,
    is_closed: Arc<RwLock<bool>>,
}

impl Fence {
    /// Returns a handle that can write to the file for as long as the fence lasts.
    pub(crate) fn around(&self, file: Arc<DownloadFile>) -> Arc<dyn Storage> {
        Arc::new(FencedFile { file, is_closed: self.is_closed.clone() })
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        *self.is_closed.write().unwrap_or_else(PoisonError::into_inner) = true;
    }
}

impl Storage for FencedFile {
    fn length(&self) -> io::Result<u64> {
        self.file.length()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read(buffer, offset)
    }

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.while_open(|| self.file.write_all(bytes, offset))
    }

    fn write_zeros(&self, zeros: &[u8], offset: u64) -> io::Result<()> {
        self.while_open(|| self.file.write_zeros(zeros, offset))
    }
}

impl FencedFile {
    fn while_open(&self, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let is_closed = self.is_closed.read().unwrap_or_else(PoisonError::into_inner);
        if *is_closed {
            return Err(io::Error::other("its download has been closed"));
        }
        write()
    }
}
