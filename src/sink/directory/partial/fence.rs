//! Keeping the workers of a closed download from writing to its data.

use std::io;
use std::sync::Arc;

use crate::sink::directory::download_file::DownloadFile;
use crate::sink::download::{Storage, WriteGate};

/// A decode can outlast its attempt, and the next attempt may park symbols, or expand a part, where
/// it is about to write. So dropping this waits for the writes that are under way, and turns all
/// later ones away.
#[derive(Default)]
pub(crate) struct Fence {
    gate: Arc<WriteGate>,
}

struct FencedFile {
    file: Arc<DownloadFile>,
    gate: Arc<WriteGate>,
}

impl Fence {
    /// Returns a handle that can write to the file for as long as the fence lasts.
    pub(crate) fn around(&self, file: Arc<DownloadFile>) -> Arc<dyn Storage> {
        Arc::new(FencedFile { file, gate: self.gate.clone() })
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        self.gate.close();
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
        self.gate.pass(|| self.file.write_all(bytes, offset))
    }

    fn write_zeros(&self, zeros: &[u8], offset: u64) -> io::Result<()> {
        self.gate.pass(|| self.file.write_zeros(zeros, offset))
    }
}
