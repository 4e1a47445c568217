//! Removing one file, but only if it is still the one that was sent.
//!
//! No system call removes a file on a condition. So the file is checked, then *taken* by renaming
//! it, and then checked again. Once it has another name nobody can replace or open it, so what the
//! second check finds stays true. A file that fails it is put back.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::archive;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::base::mode::PERMISSION_BITS;
use crate::base::random;
use crate::base::text::Printable;
use crate::source::content;
use crate::source::content::FileIdentity;
use crate::source::input::Disposal;
use crate::source::watch::Mounts;
use crate::sys;
use crate::sys::{MetadataExt, PermissionsExt};
use crate::wire::Name;

/// A file is read in pieces of this size, between which a stop is noticed.
const READ_BYTES: usize = 256 << 10;

/// A file or a link, as it was sent.
pub(super) struct SentFile {
    pub(super) name: Name,
    pub(super) path: PathBuf,
    pub(super) identity: FileIdentity,
    pub(super) digest: Digest,
}

impl SentFile {
    /// The ctime does not count, since it moves with a rename and with the removal of another link.
    fn matches(&self, metadata: &Metadata) -> bool {
        let found = FileIdentity::of(metadata);
        found.is_same_file(&self.identity) && found.has_same_attributes(&self.identity)
    }
}

#[derive(Debug)]
pub(super) enum NotRemoved {
    /// Someone else has removed it.
    Vanished,
    /// It has changed, or a writer has it open.
    Changed,
    Stopped,
    Failed(io::Error),
}

impl From<io::Error> for NotRemoved {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Remover {
    disposal: Disposal,
    mounts: Mounts,
    stop: CancellationToken,
}

impl Remover {
    pub(super) fn new(disposal: Disposal, stop: CancellationToken) -> Self {
        Self { disposal, mounts: Mounts::default(), stop }
    }

    /// Returns where the file is now, unless it is deleted.
    pub(super) fn remove(&mut self, file: &SentFile) -> Result<Option<PathBuf>, NotRemoved> {
        self.check_stop()?;
        self.check_metadata(file, &file.path)?;
        let Disposal::Move(directory) = &self.disposal else {
            self.check_content(file, &mut io::sink())?;
            self.delete(file)?;
            return Ok(None);
        };
        let wanted = archive::make_way(directory, file.name.as_path())?;
        self.check_content(file, &mut io::sink())?;
        match self.take(file, &wanted) {
            Err(NotRemoved::Failed(error)) if error.kind() == io::ErrorKind::CrossesDevices => {
                self.copy_and_delete(file, &wanted).map(Some)
            }
            result => result.map(Some),
        }
    }

    /// Words a failure for the user, to follow "it is sent, but".
    pub(super) fn explain(&self, error: &io::Error) -> String {
        let cure = match error.kind() {
            io::ErrorKind::PermissionDenied => "; let the sender's user write to the directories",
            io::ErrorKind::ReadOnlyFilesystem => "; a service needs them in ReadWritePaths=",
            _ => "",
        };
        match &self.disposal {
            Disposal::Delete => format!("cannot be deleted: {error}{cure}"),
            Disposal::Move(directory) => {
                format!("cannot be moved to {}: {error}{cure}", Printable::path(directory))
            }
        }
    }

    fn delete(&mut self, file: &SentFile) -> Result<(), NotRemoved> {
        let taken = self.take(file, &hidden_beside(&file.path))?;
        fs::remove_file(&taken).or_else(|error| {
            archive::rename_to_free_name(&taken, &file.path)?;
            Err(error.into())
        })
    }

    /// Renames the file to `wanted` or a name like it, which is returned.
    fn take(&mut self, file: &SentFile, wanted: &Path) -> Result<PathBuf, NotRemoved> {
        self.check_stop()?;
        let taken = archive::rename_to_free_name(&file.path, wanted)?;
        if let Err(why) = self.check_metadata(file, &taken) {
            // If a newer file has its name by now, both are sent.
            archive::rename_to_free_name(&taken, &file.path)?;
            return Err(why);
        }
        Ok(taken)
    }

    /// Moves the file to another file system. The copy is on disk before the original goes.
    fn copy_and_delete(&mut self, file: &SentFile, wanted: &Path) -> Result<PathBuf, NotRemoved> {
        let draft = hidden_beside(wanted);
        let copied = self
            .copy(file, &draft)
            .and_then(|()| Ok(archive::rename_to_free_name(&draft, wanted)?));
        let copy = copied.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        let deleted = sync_parent(&copy).map_err(NotRemoved::from).and_then(|()| self.delete(file));
        match deleted {
            Ok(()) | Err(NotRemoved::Vanished) => Ok(copy),
            Err(why) => {
                let _ = fs::remove_file(&copy);
                Err(why)
            }
        }
    }

    fn copy(&self, file: &SentFile, to: &Path) -> Result<(), NotRemoved> {
        let metadata = file.path.symlink_metadata()?;
        if metadata.is_symlink() {
            return Ok(sys::symlink(fs::read_link(&file.path)?, to)?);
        }
        let mut copy = File::create_new(to)?;
        // The copy belongs to the sender's user, so it never gets setuid, setgid or the sticky bit.
        // Some file systems have no modes, which is no reason to keep the file in the folder.
        let _ = copy.set_permissions(Permissions::from_mode(metadata.mode() & PERMISSION_BITS));
        self.check_content(file, &mut copy)?;
        let _ = copy.set_modified(metadata.modified()?);
        Ok(copy.sync_all()?)
    }

    /// Checks that the file at `path` looks as it did when it was sent, and has no writer.
    fn check_metadata(&mut self, file: &SentFile, path: &Path) -> Result<(), NotRemoved> {
        let look = || match path.symlink_metadata() {
            Ok(metadata) if file.matches(&metadata) => Ok(metadata),
            Ok(_) => Err(NotRemoved::Changed),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(NotRemoved::Vanished),
            Err(error) => Err(error.into()),
        };
        let metadata = look()?;
        if !metadata.is_file() {
            return Ok(());
        }
        let has_writer = match content::open(path) {
            Ok(opened) => self.mounts.has_writer(opened, path, &metadata) == Some(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => true,
            Err(error) => return Err(error.into()),
        };
        if has_writer {
            return Err(NotRemoved::Changed);
        }
        // A writer may have written and closed since the first look.
        look().map(drop)
    }

    /// Checks the digest, since a write need not move any time. A file's bytes also go to `copy`.
    fn check_content(&self, file: &SentFile, copy: &mut dyn Write) -> Result<(), NotRemoved> {
        let digest = match fs::read_link(&file.path) {
            Ok(target) => Digest::of(target.as_os_str().as_encoded_bytes()),
            Err(_) => self.hash(file, copy)?,
        };
        if digest == file.digest { Ok(()) } else { Err(NotRemoved::Changed) }
    }

    fn hash(&self, file: &SentFile, copy: &mut dyn Write) -> Result<Digest, NotRemoved> {
        let mut reader = content::open(&file.path)?.take(file.identity.size());
        let mut hasher = Hasher::new(Algorithms::Sha256);
        let mut buffer = vec![0; file.identity.size().min(READ_BYTES as u64) as usize];
        loop {
            self.check_stop()?;
            let length = reader.read(&mut buffer)?;
            if length == 0 {
                return Ok(hasher.sha256());
            }
            hasher.update(&buffer[..length]);
            copy.write_all(&buffer[..length])?;
        }
    }

    fn check_stop(&self) -> Result<(), NotRemoved> {
        if self.stop.is_cancelled() { Err(NotRemoved::Stopped) } else { Ok(()) }
    }
}

/// Makes up a name in the same directory, which starts with a dot so that no scan sees it.
fn hidden_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".rqcast-sent-{:016x}", u64::from_ne_bytes(random())))
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent_file(directory: &Path, content: &str) -> SentFile {
        let path = directory.join("a");
        fs::write(&path, content).unwrap();
        let identity = FileIdentity::of(&path.metadata().unwrap());
        let digest = Digest::of(content.as_bytes());
        SentFile { name: Name::new(b"a").unwrap(), path, identity, digest }
    }

    fn remover() -> Remover {
        Remover::new(Disposal::Delete, CancellationToken::new())
    }

    fn assert_kept<T>(result: Result<T, NotRemoved>, file: &SentFile, content: &str) {
        assert!(matches!(result, Err(NotRemoved::Changed)));
        assert_eq!(fs::read_to_string(&file.path).unwrap(), content);
        assert_eq!(fs::read_dir(file.path.parent().unwrap()).unwrap().count(), 1);
    }

    #[test]
    fn a_write_that_moved_no_time_keeps_the_file() {
        let directory = tempfile::tempdir().unwrap();
        let file = sent_file(directory.path(), "old");
        let mtime = file.path.metadata().unwrap().modified().unwrap();
        fs::write(&file.path, "new").unwrap();
        File::open(&file.path).unwrap().set_modified(mtime).unwrap();
        assert_kept(remover().remove(&file), &file, "new");
    }

    #[test]
    fn a_file_that_is_replaced_written_or_opened_after_the_first_check_is_put_back() {
        let directory = tempfile::tempdir().unwrap();
        let file = sent_file(directory.path(), "old");
        fs::write(directory.path().join("b"), "new").unwrap();
        fs::rename(directory.path().join("b"), &file.path).unwrap();
        assert_kept(remover().delete(&file), &file, "new");

        let file = sent_file(directory.path(), "old");
        fs::write(&file.path, "longer").unwrap();
        assert_kept(remover().delete(&file), &file, "longer");

        let file = sent_file(directory.path(), "old");
        let _writer = File::options().append(true).open(&file.path).unwrap();
        assert_kept(remover().delete(&file), &file, "old");
    }
}
