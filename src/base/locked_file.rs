//! A lock on a file, which ends as soon as its owner is dropped.

use std::fs::{File, TryLockError};
use std::io;

/// A file that no other [`LockedFile`] has, in this process or in another.
pub(crate) struct LockedFile(File);

impl LockedFile {
    /// Waits until the file is free.
    pub(crate) fn lock(file: File) -> io::Result<Self> {
        file.lock()?;
        Ok(Self(file))
    }

    /// Returns nothing if someone else has the lock.
    pub(crate) fn try_lock(file: File) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub(crate) fn file(&self) -> &File {
        &self.0
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing the file is not enough while a command that is just being started has a copy of
        // it. If this fails, the lock goes a moment later with that copy.
        let _ = self.0.unlock();
    }
}
