//! Bringing staged files and links into one directory, by a rename where that will do.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::destination::Destination;
use super::inheritance::Move;
use super::staging::{Content, Staged};
use crate::base::digest::{Algorithms, Hasher, Tag};
use crate::base::text::{self, Printable};
use crate::base::zeros;
use crate::proto::receiver::Failure;
use crate::sink::download::Storage;
use crate::sink::log::open_own;
use crate::sink::out::directory::Directory;
use crate::sink::out::output::are_synced_singly;
use crate::sink::read_back;
use crate::sys;
use crate::sys::space;
use crate::wire::bundle::Kind;

/// A file is copied in pieces of this size. One that is all zeros becomes a hole.
const COPY_BYTES: u64 = 64 << 10;

/// A copy has a hidden name until it is whole and synced. Dropping this removes those that are left.
pub(crate) struct Mover<'a> {
    destination: Destination<'a>,
    directory: &'a Directory,
    /// The directory's path, for messages.
    path: PathBuf,
    /// The key of the download, which makes the hidden names the same again after a kill.
    key: Tag,
    /// The hidden name of each staged path's copy, or why there is none.
    copies: HashMap<&'a Path, Result<OsString, Failure>>,
}

impl<'a> Mover<'a> {
    /// `relative_path` leads from the output directory to `directory`.
    pub(crate) fn new(
        destination: Destination<'a>,
        directory: &'a Directory,
        relative_path: &Path,
        key: Tag,
    ) -> Self {
        let path = destination.output.path().join(relative_path);
        Self { destination, directory, path, key, copies: HashMap::new() }
    }

    /// Makes the files what they would be had they been created in the directory.
    pub(crate) fn prepare(&mut self, mut files: Vec<&'a Staged>, needed: Move) {
        match needed {
            Move::Rename => return,
            // Only a member of a group can give a file to it, though anyone can create one in it.
            Move::ChangeGroup(group) => {
                files.retain(|staged| sys::lchown(&staged.path, None, Some(group)).is_err())
            }
            Move::Copy => {}
        }
        self.copy_all(&files);
    }

    /// Gives the file its name, in one step.
    pub(crate) fn put_in_place(&mut self, staged: &'a Staged) -> Result<(), Failure> {
        let leaf = staged.member.name.leaf();
        if !self.copies.contains_key(&*staged.path) {
            match self.directory.receive(&staged.path, leaf) {
                // A bind mount or a project quota shows only here.
                Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                    self.copy_all(&[staged]);
                }
                result => return result.map_err(|error| self.error("write to", error)),
            }
        }
        let copy = self.copies[&*staged.path].clone()?;
        self.directory.rename(&copy, leaf).map_err(|error| self.error("write to", error))
    }

    fn copy_all(&mut self, files: &[&'a Staged]) {
        let syncs_singly = are_synced_singly(files.len());
        for staged in files {
            let number = self.copies.len();
            let hidden_name = OsString::from(format!(".rqcast-{}-{number}", self.key));
            self.directory.remove(&hidden_name);
            let copied = self.copy(staged, &hidden_name, syncs_singly);
            if copied.is_err() {
                self.directory.remove(&hidden_name);
            }
            self.copies.insert(&staged.path, copied.map(|()| hidden_name));
        }
        if !syncs_singly && let Err(error) = sys::files::sync_file_system(self.directory.file()) {
            let failure = self.error("sync", error);
            self.remove_copies();
            self.copies.values_mut().for_each(|copy| *copy = Err(failure.clone()));
        }
    }

    fn copy(&self, staged: &Staged, name: &OsStr, syncs: bool) -> Result<(), Failure> {
        let attributes = staged.member.attributes;
        let failed = |error| self.error("write to", error);
        let content = match (&staged.member.kind, &staged.content) {
            (Kind::Link(target), _) => {
                return self.directory.create_link(name, target, attributes.mtime).map_err(failed);
            }
            (_, Some(content)) => content,
            (_, None) => return Ok(()),
        };
        let copy = self.directory.create_file(name).map_err(failed)?;
        self.copy_content(&staged.path, content, &copy)?;
        self.destination.output.apply_to_new_file(&copy, attributes).map_err(failed)?;
        if self.destination.reads_back {
            if let Some(warning) = read_back::warning(&copy, &self.path) {
                self.destination.read_back_warning.call_once(|| tracing::warn!("{warning}"));
            }
            read_back::check(&copy, &self.path.join(name), content.sha256)?;
        }
        if syncs { copy.sync_all() } else { sys::files::flush(&copy) }.map_err(failed)
    }

    /// The original is hashed once more as it is read, since it may come from the disk by now.
    fn copy_content(&self, from: &Path, content: &Content, copy: &File) -> Result<(), Failure> {
        let unreadable = |error| text::io_error("read", from, error);
        let original = open_own(from).map_err(unreadable)?;
        self.check_room(&original, content)?;
        let mut hasher = Hasher::new(Algorithms::Sha256);
        let mut buffer = vec![0; COPY_BYTES.min(content.size) as usize];
        for offset in (0..content.size).step_by(COPY_BYTES as usize) {
            let piece = &mut buffer[..COPY_BYTES.min(content.size - offset) as usize];
            original.read_exact(piece, offset).map_err(unreadable)?;
            hasher.update(piece);
            if !zeros::are_all(piece) {
                copy.write_all(piece, offset).map_err(|error| self.error("write to", error))?;
            }
        }
        copy.set_len(content.size).map_err(|error| self.error("write to", error))?;
        if hasher.sha256() == content.sha256 { Ok(()) } else { Err(Failure::misread(from)) }
    }

    /// A copy that does not fit would fill the disk at every try.
    fn check_room(&self, original: &File, content: &Content) -> Result<(), Failure> {
        let needed = content.size - sys::files::hole_bytes(original, content.size, COPY_BYTES);
        match space(&self.path) {
            Some(space) if needed > space.free => {
                let place = format!("in {}", Printable::path(&self.path));
                Err(Failure::no_space(needed, space.free, &place))
            }
            _ => Ok(()),
        }
    }

    fn error(&self, verb: &str, error: io::Error) -> Failure {
        // Our own errors say what is in the way, and only the system's need the path.
        if error.raw_os_error().is_some() { text::io_error(verb, &self.path, error) } else { error }
            .into()
    }

    /// A copy that has got its name no longer has its hidden one.
    fn remove_copies(&self) {
        for name in self.copies.values().flatten() {
            self.directory.remove(name);
        }
    }
}

impl Drop for Mover<'_> {
    fn drop(&mut self) {
        self.remove_copies();
    }
}
