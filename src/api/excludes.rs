//! The patterns of `--exclude` and `--exclude-from`, in the order in which they were given.

use std::path::PathBuf;

use crate::base::error::Error;
use crate::base::text::{self, Printable};
use crate::wire::Patterns;

#[derive(Debug, Clone)]
pub(super) enum Exclude {
    Pattern(String),
    File(PathBuf),
}

pub(super) fn load(excludes: &[Exclude]) -> Result<Patterns, Error> {
    let mut lines = Vec::new();
    let mut setting = "exclude";
    for exclude in excludes {
        match exclude {
            Exclude::Pattern(pattern) => lines.push(pattern.clone()),
            Exclude::File(path) => {
                setting = "exclude-from";
                let text = text::read_file(path).map_err(|error| {
                    Error::in_setting(
                        setting,
                        format!("--exclude-from {} cannot be read: {error}", Printable::path(path)),
                    )
                    .caused_by(&error)
                })?;
                lines.extend(text.lines().map(String::from));
            }
        }
    }
    Patterns::new(lines).map_err(|error| {
        Error::in_setting(setting, format!("--{setting}: {error}; write patterns as in .gitignore"))
    })
}
