//! Paths that start with `~`, where no shell has expanded it.

use std::path::{Path, PathBuf};

use rqcast::internals::text::Printable;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0} starts with `~`, and this user has no home directory; give the full path")]
    NoHome(String),
    #[error(
        "{0} names another user's home, which is not looked up; give the full path, or ./{0} if that is the name"
    )]
    OtherUser(String),
}

/// Replaces a leading `~` with the home directory of the user that runs the program.
pub(crate) fn expand(path: &Path) -> Result<PathBuf, Error> {
    let shown = || Printable::path(path).to_string();
    if let Ok(rest) = path.strip_prefix("~") {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home = home.ok_or_else(|| Error::NoHome(shown()))?;
        return Ok(home.join(rest));
    }
    if path.as_os_str().as_encoded_bytes().starts_with(b"~") {
        return Err(Error::OtherUser(shown()));
    }
    Ok(path.into())
}
