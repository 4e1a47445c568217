//! Opening a block device for our use alone.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::base::text::Printable;
use crate::base::zeros;

/// Whether a device is blank is judged by this many samples of this size. The first covers the
/// partition table and the superblock of the common file systems.
const SAMPLES: u64 = 16;
const SAMPLE_BYTES: u64 = 128 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DiskError {
    #[error("--to {path} is not a block device or a pipe; give --out and a directory to receive a file", path = Printable::path(.0))]
    NotADevice(PathBuf),
    #[error("{path} is mounted or in use, or one of its partitions is; unmount it first", path = Printable::path(.0))]
    Busy(PathBuf),
    #[error("cannot open {path} for writing: {1}; check its name, and that this user may write to it", path = Printable::path(.0))]
    Open(PathBuf, io::Error),
}

pub(crate) struct Disk {
    pub(super) path: PathBuf,
    pub(super) file: File,
    pub(super) capacity: u64,
}

impl Disk {
    /// Nothing can mount the device for as long as this lasts.
    pub(crate) fn open(path: &Path) -> Result<Self, DiskError> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::ResourceBusy => DiskError::Busy(path.into()),
            _ => DiskError::Open(path.into(), error),
        };

        if !fs::metadata(path).map_err(failed)?.file_type().is_block_device() {
            return Err(DiskError::NotADevice(path.into()));
        }
        let mut options = File::options();
        options.read(true).write(true).custom_flags(nix::libc::O_EXCL);
        let mut file = options.open(path).map_err(failed)?;
        let capacity = file.seek(SeekFrom::End(0)).map_err(failed)?;
        Ok(Self { path: path.into(), file, capacity })
    }

    /// Whether its first `size` bytes seem to be all zeros, and so not worth searching.
    pub(super) fn seems_blank(&self, size: u64) -> bool {
        let mut sample = vec![0; SAMPLE_BYTES.min(size / SAMPLES) as usize];
        (0..SAMPLES).all(|number| {
            let is_read = self.file.read_exact_at(&mut sample, size / SAMPLES * number).is_ok();
            is_read && zeros::are_all(&sample)
        })
    }
}
