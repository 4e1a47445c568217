//! A block device, or a file that stands for one, opened for our use alone.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::gpt::Gpt;
use crate::base::text::{self, Printable};
use crate::base::zeros;
use crate::sink::read_back;
use crate::sys;
use crate::sys::{FileExt, FileTypeExt, block_device};

/// Whether a device is blank is judged by this many samples of this size. The first covers the
/// partition table and the superblock of the common file systems.
const SAMPLES: u64 = 16;
const SAMPLE_BYTES: u64 = 128 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DiskError {
    #[error("--to {path} is not a block device, a file or a pipe; give --out and a directory to receive a file", path = Printable::path(.0))]
    NotADevice(PathBuf),
    #[error("--to {path} does not exist, and is not created; check its name, or give --out and a directory", path = Printable::path(.0))]
    Missing(PathBuf),
    #[error("{path} is mounted or in use, or one of its partitions is; unmount it first", path = Printable::path(.0))]
    Busy(PathBuf),
    #[error("{path} is locked by another program, such as a virtual machine; stop that first", path = Printable::path(.0))]
    Locked(PathBuf),
    #[error("{path} is write-protected; check its switch, or make it writable with `blockdev --setrw`", path = Printable::path(.0))]
    WriteProtected(PathBuf),
    #[error("cannot open {path} for writing: {1}; check its name, and that this user may write to it", path = Printable::path(.0))]
    Open(PathBuf, io::Error),
}

pub(crate) struct Disk {
    pub(crate) path: PathBuf,
    pub(crate) file: File,
    /// Its size when it was opened. A regular file is never made longer.
    pub(crate) capacity: u64,
    is_block_device: bool,
}

impl Disk {
    /// Nothing can mount the device for as long as this lasts.
    pub(crate) fn open(path: &Path) -> Result<Self, DiskError> {
        let kind = match fs::metadata(path) {
            Ok(metadata) => metadata.file_type(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(DiskError::Missing(path.into()));
            }
            Err(error) => return Err(DiskError::Open(path.into(), error)),
        };
        let is_block_device = kind.is_block_device();
        if !is_block_device && !kind.is_file() {
            return Err(DiskError::NotADevice(path.into()));
        }

        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::ResourceBusy => DiskError::Busy(path.into()),
            io::ErrorKind::ReadOnlyFilesystem if is_block_device => {
                DiskError::WriteProtected(path.into())
            }
            _ => DiskError::Open(path.into(), error),
        };
        let mut options = File::options();
        sys::files::exclusively(options.read(true).write(true));
        let mut file = options.open(path).map_err(failed)?;
        if is_block_device && block_device::is_write_protected(&file) {
            return Err(DiskError::WriteProtected(path.into()));
        }
        if !is_block_device && sys::files::is_locked_by_another(&file) {
            return Err(DiskError::Locked(path.into()));
        }
        let capacity = file.seek(SeekFrom::End(0)).map_err(failed)?;
        Ok(Self { path: path.into(), file, capacity, is_block_device })
    }

    /// Whether its first `size` bytes seem to be all zeros, and so not worth searching.
    pub(crate) fn seems_blank(&self, size: u64) -> bool {
        let mut sample = vec![0; SAMPLE_BYTES.min(size / SAMPLES) as usize];
        (0..SAMPLES).all(|number| {
            let is_read = self.file.read_exact_at(&mut sample, size / SAMPLES * number).is_ok();
            is_read && zeros::are_all(&sample)
        })
    }

    /// Fails if it has become smaller than `size`, which no waiting cures.
    pub(crate) fn check_capacity(&self, size: u64) -> io::Result<()> {
        match (&self.file).seek(SeekFrom::End(0)) {
            Ok(capacity) if capacity < size => Err(io::Error::other(format!(
                "{} has shrunk from {} to {}; check that it is still attached",
                Printable::path(&self.path),
                text::size(self.capacity),
                text::size(capacity),
            ))),
            _ => Ok(()),
        }
    }

    /// Names the device in an error. One that has shrunk says only that it has no space.
    pub(crate) fn error(&self, verb: &str, error: io::Error) -> io::Error {
        let shrunk = self.check_capacity(self.capacity).err();
        shrunk.unwrap_or_else(|| text::io_error(verb, &self.path, error))
    }

    /// Syncs it, and has whatever is read next come from the device itself.
    pub(crate) fn sync(&self) -> io::Result<()> {
        let synced = self.file.sync_all();
        // After a failure too, since the cache then has pages that the device lacks.
        let released = sys::files::release_cache(&self.file, 0..self.capacity);
        synced.and(released).map_err(|error| self.error("sync", error))
    }

    /// Returns a warning if reading it back proves nothing.
    pub(crate) fn read_back_warning(&self) -> Option<String> {
        // A device's node is on a tmpfs, but its bytes are not.
        read_back::warning(&self.file, &self.path).filter(|_| !self.is_block_device)
    }

    /// Has the kernel take up the partitions of the image that has been written. Returns warnings of
    /// what the user has yet to do.
    pub(crate) fn reread_partitions(&self) -> Vec<String> {
        let path = Printable::path(&self.path);
        let mut warnings = Vec::new();
        if self.is_block_device
            && let Err(error) = block_device::reread_partitions(&self.file)
        {
            warnings.push(format!(
                "the kernel cannot read the new partitions of {path}: {error}; \
                 run `blockdev --rereadpt {path}` or reboot before you use them"
            ));
        }
        let sector_size = block_device::sector_size(&self.file).filter(|_| self.is_block_device);
        let gpt = Gpt::read(&self.file);
        warnings.extend(gpt.and_then(|gpt| gpt.hint(&self.path, self.capacity, sector_size)));
        warnings
    }
}
