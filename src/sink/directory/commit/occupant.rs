//! Whether a delivery may replace what has its name now.
//!
//! It may replace an earlier version of itself. It may not replace a device, a FIFO or a socket,
//! nor another file that the file system takes for the same because it ignores case or normalises.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::base::text::Printable;
use crate::proto::receiver::{Failure, FailureKind};
use crate::sink::out::directory::Directory;
use crate::sink::out::output::OutputDirectory;
use crate::wire::Name;
use crate::wire::report::Reason;

/// This checks the names of one delivery, and remembers the directories that it had to list for that.
pub(crate) struct Occupants<'a> {
    output: &'a OutputDirectory,
    listings: HashMap<PathBuf, HashSet<OsString>>,
    /// The last directory whose whole path was found to be spelled as it was asked for.
    checked_parents: PathBuf,
}

impl<'a> Occupants<'a> {
    pub(crate) fn new(output: &'a OutputDirectory) -> Self {
        Self { output, listings: HashMap::new(), checked_parents: PathBuf::new() }
    }

    /// `directory` is the one that holds `name`. `was_delivered` says whether the ledger knows that
    /// a file has had exactly this name.
    pub(crate) fn check(
        &mut self,
        directory: &Directory,
        name: &Name,
        was_delivered: bool,
    ) -> Result<(), Failure> {
        let parents = name.parents();
        let leaf = name.leaf();
        let exists = directory.has(leaf);
        let would_replace = exists && !was_delivered;
        self.check_parents(parents, would_replace)?;
        if !exists {
            return Ok(());
        }
        if let Some(special) = directory.special_kind(leaf) {
            let reason = format!(
                "{special}, or a link to one, has its name and is not replaced; \
                 move that away, or choose another --out"
            );
            return Err(Failure { kind: FailureKind::Io, reason, cause: Reason::InTheWay });
        }
        // On a case-sensitive file system, a name that we have delivered needs no listing to be
        // known as ours.
        let may_be_ours_respelled = was_delivered && may_be_respelled(leaf);
        let other_case = swap_case(leaf);
        if may_be_ours_respelled && (other_case == leaf || !directory.has(&other_case)) {
            return Ok(());
        }
        if self.is_spelled_so(directory, parents, leaf)? {
            return Ok(());
        }
        if may_be_ours_respelled && !self.lists_in_another_case(parents, leaf) {
            return Ok(());
        }
        Err(collision(leaf))
    }

    /// Looks at the listing that [`Self::is_spelled_so`] has just made.
    fn lists_in_another_case(&self, path: &Path, leaf: &OsStr) -> bool {
        let lower_case = |name: &OsStr| name.to_string_lossy().to_lowercase();
        let wanted = lower_case(leaf);
        self.listings.get(path).into_iter().flatten().any(|name| lower_case(name) == wanted)
    }

    /// A directory that the file system may have respelled cannot be told from another's. It counts
    /// as another's only if the delivery `would_replace` a file there that is not known to be ours.
    fn check_parents(&mut self, parents: &Path, would_replace: bool) -> Result<(), Failure> {
        if parents == self.checked_parents {
            return Ok(());
        }
        let mut path = PathBuf::new();
        let mut directory = self.output.open_directory(&path)?;
        let mut has_checked_all = true;
        for component in parents {
            if may_be_respelled(component) && !would_replace {
                has_checked_all = false;
            } else if !self.is_spelled_so(&directory, &path, component)? {
                return Err(collision(component));
            }
            directory = directory.enter(component)?;
            path.push(component);
        }
        if has_checked_all {
            self.checked_parents = path;
        }
        Ok(())
    }

    /// Whether the entry that `leaf` finds in `directory`, at `path`, has these very bytes as its name.
    fn is_spelled_so(
        &mut self,
        directory: &Directory,
        path: &Path,
        leaf: &OsStr,
    ) -> io::Result<bool> {
        // On a case-sensitive file system, one look-up settles it for a plain name, and spares the
        // listing.
        if !may_be_respelled(leaf) {
            let other_case = swap_case(leaf);
            if other_case == leaf || !directory.has(&other_case) {
                return Ok(true);
            }
        }
        if self.listings.get(path).is_some_and(|listing| listing.contains(leaf)) {
            return Ok(true);
        }
        let mut listing = HashSet::new();
        for entry in fs::read_dir(self.output.path().join(path))? {
            listing.insert(entry?.file_name());
        }
        let is_listed = listing.contains(leaf);
        self.listings.insert(path.into(), listing);
        Ok(is_listed)
    }
}

/// Whether a file system may list this name otherwise than it was given: HFS+ normalises Unicode,
/// and FAT drops dots at the end.
fn may_be_respelled(leaf: &OsStr) -> bool {
    !leaf.is_ascii() || leaf.as_encoded_bytes().ends_with(b".")
}

fn swap_case(leaf: &OsStr) -> OsString {
    let Some(text) = leaf.to_str() else { return leaf.into() };
    let swap = |letter: char| {
        let upper = letter.to_uppercase();
        // File systems map letter to letter, and do not take ß for SS.
        match (upper.len(), upper.last()) {
            (1, Some(upper)) if upper != letter => upper,
            _ => letter.to_lowercase().next().unwrap_or(letter),
        }
    };
    text.chars().map(swap).collect::<String>().into()
}

fn collision(component: &OsStr) -> Failure {
    let refusal = Failure::refused(format!(
        "this file system takes {} for another name that is there already, as it ignores case or \
         spelling; rename one of them, or choose an --out on another file system",
        Printable::path(component.as_ref())
    ));
    Failure { cause: Reason::InTheWay, ..refusal }
}
