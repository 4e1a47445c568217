//! Finding what is in a tree here and not in its manifest, and which of that must stay. No link is
//! followed, and no mount is crossed.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use crate::base::text;
use crate::sink::out::directory::{Directory, is_absent};
use crate::sink::out::output::{OutputDirectory, Parents};
use crate::sys::files::Mount;
use crate::sys::{MetadataExt, directory};
use crate::wire::manifest::Entry;

/// What lies deeper than this stays, since each level takes a descriptor.
const MAX_DEPTH: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Goes,
    /// It stays, with all that is below it.
    Stays,
    /// Something is mounted on it.
    Mounted,
    /// It stays, since the sender may well still have it.
    InDoubt,
}

pub(crate) struct Leftover {
    /// This leads from the output directory to it.
    pub(crate) path: PathBuf,
    pub(crate) is_directory: bool,
    pub(crate) fate: Fate,
}

/// It decides the fate of one path, and is told whether that is a directory.
pub(crate) type Judge<'a> = &'a dyn Fn(&Path, bool) -> Fate;

pub(crate) struct Sweep<'a> {
    output: &'a OutputDirectory,
    /// Without a judge, everything goes that can be deleted, even a socket, a FIFO or a device.
    judge: Option<Judge<'a>>,
    /// A directory comes after what is in it, and is not here if any of that stays.
    leftovers: Vec<Leftover>,
}

impl<'a> Sweep<'a> {
    /// Lists what the directories of a tree have beside these entries of it.
    pub(crate) fn of_tree(
        output: &'a OutputDirectory,
        entries: &[&Entry],
        judge: Option<Judge<'a>>,
    ) -> io::Result<Vec<Leftover>> {
        let mut sweep = Self { output, judge, leftovers: Vec::new() };
        let mut children: HashMap<&Path, HashMap<&OsStr, bool>> = HashMap::new();
        for entry in entries.iter().skip(1) {
            children
                .entry(entry.name.parents())
                .or_default()
                .insert(entry.name.leaf(), entry.is_directory());
        }
        let mut tree_mount = None;
        for entry in entries.iter().filter(|entry| entry.is_directory()) {
            let path = entry.name.as_path();
            let directory = match output.open_directory(path) {
                Err(error) if is_absent(&error) => continue,
                opened => opened.map_err(|error| sweep.error(path, error))?,
            };
            let mount = Mount::of(directory.file())?;
            if *tree_mount.get_or_insert(mount) == mount {
                sweep.visit_listed(&directory, path, &children.remove(path).unwrap_or_default())?;
            } else {
                sweep.leftovers.push(Leftover {
                    path: path.into(),
                    is_directory: true,
                    fate: Fate::Mounted,
                });
            }
        }
        Ok(sweep.leftovers)
    }

    /// Lists one name, with all that is below it.
    pub(crate) fn of_name(
        output: &'a OutputDirectory,
        path: &Path,
        judge: Option<Judge<'a>>,
    ) -> io::Result<Vec<Leftover>> {
        let mut sweep = Self { output, judge, leftovers: Vec::new() };
        sweep.visit(Parents::new(output).of(path)?, path.into())?;
        Ok(sweep.leftovers)
    }

    /// `listed` says of each of the manifest's names here whether it is a directory's.
    fn visit_listed(
        &mut self,
        directory: &Directory,
        path: &Path,
        listed: &HashMap<&OsStr, bool>,
    ) -> io::Result<()> {
        let names: HashSet<OsString> =
            directory.list().map_err(|error| self.error(path, error))?.into_iter().collect();
        let respelled: Vec<&OsStr> = listed
            .keys()
            .copied()
            .filter(|&name| !names.contains(name) && directory.has(name))
            .collect();
        for name in names {
            let is_listed = listed.get(&*name).is_some_and(|&is_directory| {
                directory.metadata(&name).is_ok_and(|found| found.is_dir() == is_directory)
            });
            if !is_listed && !respelled.iter().any(|listed| may_be_same(directory, listed, &name)) {
                self.visit(directory, path.join(name))?;
            }
        }
        Ok(())
    }

    /// Returns whether all of it goes.
    fn visit(&mut self, parent: &Directory, path: PathBuf) -> io::Result<bool> {
        let leaf = path.file_name().unwrap_or_default();
        let handle = match directory::open_metadata(parent.file(), leaf) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(true),
            opened => opened.map_err(|error| self.error(&path, error))?,
        };
        let kind = handle.metadata()?.file_type();
        let is_special = !kind.is_dir() && !kind.is_file() && !kind.is_symlink();
        let fate = match self.judge {
            // On an overlay, a file has the device of its layer.
            _ if kind.is_dir() && Mount::of(&handle)? != Mount::of(parent.file())? => Fate::Mounted,
            _ if path.iter().count() > MAX_DEPTH => Fate::Stays,
            Some(_) if is_special => Fate::Stays,
            Some(judge) => judge(&path, kind.is_dir()),
            None => Fate::Goes,
        };
        if kind.is_dir() && fate == Fate::Goes {
            let directory = parent.enter(leaf).map_err(|error| self.error(&path, error))?;
            let mut all_go = true;
            for name in directory.list().map_err(|error| self.error(&path, error))? {
                all_go &= self.visit(&directory, path.join(name))?;
            }
            if !all_go {
                return Ok(false);
            }
        }
        self.leftovers.push(Leftover { path, is_directory: kind.is_dir(), fate });
        Ok(fate == Fate::Goes)
    }

    fn error(&self, path: &Path, error: io::Error) -> io::Error {
        text::io_error("list", &self.output.path().join(path), error)
    }
}

/// Whether `other` may be what the file system finds under the name `listed`, which it does not list.
fn may_be_same(directory: &Directory, listed: &OsStr, other: &OsStr) -> bool {
    let fold = |name: &OsStr| name.to_string_lossy().trim_end_matches(['.', ' ']).to_lowercase();
    let inode = |name| directory.metadata(name).ok().map(|found| found.ino());
    // Some file systems give each spelling an inode of its own, and Unicode has more spellings than
    // cases.
    inode(listed) == inode(other)
        || fold(listed) == fold(other)
        || !listed.is_ascii() && !other.is_ascii()
}

/// Deletes the leftovers that go, and tells `on_deleted` of each.
pub(crate) fn delete(
    output: &OutputDirectory,
    leftovers: &[Leftover],
    mut on_deleted: impl FnMut(&Path),
) -> io::Result<()> {
    let mut parents = Parents::new(output);
    for Leftover { path, is_directory, .. } in
        leftovers.iter().filter(|leftover| leftover.fate == Fate::Goes)
    {
        let remove =
            if *is_directory { directory::remove_directory } else { directory::remove_file };
        let removed = parents.of(path).and_then(|parent| {
            parent.change(|| remove(parent.file(), path.file_name().unwrap_or_default()))
        });
        match removed {
            Ok(()) => on_deleted(path),
            // It is gone already, has been mounted on, or has something new in it.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound
                        | io::ErrorKind::ResourceBusy
                        | io::ErrorKind::DirectoryNotEmpty
                ) => {}
            Err(error) => return Err(text::io_error("delete", &output.path().join(path), error)),
        }
    }
    Ok(())
}

/// Removes something of our own, with all that is below it but for mounts.
pub(crate) fn remove_all(output: &OutputDirectory, path: &Path) -> io::Result<()> {
    delete(output, &Sweep::of_name(output, path, None)?, |_| {})
}
