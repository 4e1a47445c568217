//! The directory that `--move-sent` names, in which nothing is ever replaced.
//!
//! Where `NAME` is taken, a file or a directory becomes `NAME.1`, then `NAME.2`, and so on.

use std::path::{self, Component, Path, PathBuf};
use std::{fs, io};

use crate::base::error::Error;
use crate::base::text::Printable;
use crate::sys;

/// A name may have 255 bytes, so one is cut to this many before it gets its number.
const MAX_STEM: usize = 234;
/// Other programs may take the name that was chosen, but hardly this often in a row.
const MAX_TRIES: u64 = 100;

/// Catches an archive that can never work, before anything is sent.
pub(crate) fn check_archive(
    archive: &Path,
    hot_folder: &Path,
    takes_hidden: bool,
) -> Result<(), Error> {
    let refuse = |reason| {
        Error::in_setting("move-sent", format!("--move-sent {} {reason}", Printable::path(archive)))
    };
    if archive.metadata().is_ok_and(|metadata| !metadata.is_dir()) {
        return Err(refuse("is not a directory; give one, or a new name"));
    }
    let is_scanned = |below: &Path| {
        takes_hidden || !below.iter().any(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    if resolve(archive).strip_prefix(resolve(hot_folder)).is_ok_and(is_scanned) {
        return Err(refuse(
            "is in the hot folder, so its files would be sent again; give a directory outside it, or without --hidden one whose name starts with a dot",
        ));
    }
    Ok(())
}

/// Whether the path is the folder, or lies below it.
pub(crate) fn is_within(path: &Path, folder: &Path) -> bool {
    resolve(path).starts_with(resolve(folder))
}

/// Returns the path without links and `..`, even if its end does not exist yet.
fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in path::absolute(path).unwrap_or_default().components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// Makes the directories for a file of this name, and returns the path that it would best have.
pub(super) fn make_way(archive: &Path, name: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(archive)?;
    let mut path = archive.to_owned();
    for directory in name.parent().into_iter().flatten() {
        path = make_directory(&path.join(directory))?;
    }
    Ok(path.join(name.file_name().unwrap_or_default()))
}

/// A link is not taken for a directory, since it may have come from the hot folder and lead anywhere.
fn make_directory(wanted: &Path) -> io::Result<PathBuf> {
    let mut number = 0;
    loop {
        let path = numbered(wanted, number);
        match path.symlink_metadata() {
            Ok(metadata) if metadata.is_dir() => return Ok(path),
            Ok(_) => number += 1,
            Err(_) => return fs::create_dir(&path).map(|()| path),
        }
    }
}

/// Renames a file to `wanted`, or to that with a number if it is taken. Returns its new path.
pub(super) fn rename_to_free_name(from: &Path, wanted: &Path) -> io::Result<PathBuf> {
    let mut path = wanted.to_owned();
    for _ in 0..MAX_TRIES {
        match sys::files::rename_new(from, &path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            result => return result.map(|()| path),
        }
        path = numbered(wanted, free_number(wanted));
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

/// Finds a number that is free and follows one that is taken. It bisects, because a name may come
/// again every minute for years.
fn free_number(wanted: &Path) -> u64 {
    let is_taken = |number| numbered(wanted, number).symlink_metadata().is_ok();
    let mut taken = 0;
    let mut free = 1;
    while is_taken(free) && free < u64::MAX / 2 {
        taken = free;
        free *= 2;
    }
    while free - taken > 1 {
        let middle = taken.midpoint(free);
        if is_taken(middle) {
            taken = middle;
        } else {
            free = middle;
        }
    }
    free
}

/// The number 0 stands for the path itself.
fn numbered(path: &Path, number: u64) -> PathBuf {
    if number == 0 {
        return path.into();
    }
    let name = path.file_name().unwrap_or_default();
    let end =
        name.to_str().map_or(name.len().min(MAX_STEM), |text| text.floor_char_boundary(MAX_STEM));
    let mut name = sys::os_str(&name.as_encoded_bytes()[..end]).to_owned();
    name.push(format!(".{number}"));
    path.with_file_name(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_taken_gets_the_next_number_however_long_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let source = directory.path().join("source");
        for name in ["a".to_owned(), "é".repeat(127)] {
            let wanted = directory.path().join(name);
            for number in 0..12 {
                fs::write(&source, number.to_string()).unwrap();
                let path = rename_to_free_name(&source, &wanted).unwrap();
                assert_eq!(path, numbered(&wanted, number));
            }
            assert_eq!(fs::read_to_string(wanted).unwrap(), "0");
        }
    }

    #[test]
    fn a_link_in_the_archive_is_not_followed() {
        let directory = tempfile::tempdir().unwrap();
        sys::symlink(".", directory.path().join("sub")).unwrap();
        let path = make_way(directory.path(), Path::new("sub/a")).unwrap();
        assert_eq!(path, directory.path().join("sub.1/a"));
    }
}
