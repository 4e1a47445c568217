//! The patterns of `--exclude`, which are those of gitignore.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::manifest::MAX_PATTERNS;
use crate::base::text::excerpt;

#[derive(Debug, Clone, Default)]
pub(crate) struct Patterns {
    lines: Vec<String>,
    /// There is none without patterns.
    matcher: Option<Box<Gitignore>>,
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.lines == other.lines
    }
}

impl Patterns {
    #[cfg(any(test, fuzzing))]
    pub(crate) const NONE: Self = Self { lines: Vec::new(), matcher: None };

    /// An error is printable.
    pub(crate) fn new(mut lines: Vec<String>) -> Result<Self, String> {
        lines.retain(|line| !line.trim().is_empty() && !line.starts_with('#'));
        if lines.len() > MAX_PATTERNS {
            return Err(format!("there are over {MAX_PATTERNS} patterns"));
        }
        let describe = |error: ignore::Error| excerpt(&error.to_string());
        let mut builder = GitignoreBuilder::new("");
        for line in &lines {
            builder.add_line(None, line).map_err(describe)?;
        }
        let matcher = (!lines.is_empty())
            .then(|| builder.build().map(Box::new))
            .transpose()
            .map_err(describe)?;
        Ok(Self { lines, matcher })
    }

    pub(crate) fn lines(&self) -> &[String] {
        &self.lines
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Whether this very name is excluded. It is tried as it lies in the directory `top`, and then
    /// as a whole.
    pub(crate) fn matches(&self, name: &Path, top: &Path, is_directory: bool) -> bool {
        let Some(matcher) = &self.matcher else { return false };
        let below_top = name.strip_prefix(top).ok().filter(|below| !below.as_os_str().is_empty());
        let mut answers =
            below_top.into_iter().chain([name]).map(|path| matcher.matched(path, is_directory));
        answers.find(|answer| !answer.is_none()).is_some_and(|answer| answer.is_ignore())
    }

    /// Whether a name, or a directory above it, is excluded. Its first component is taken for the
    /// top of its tree.
    pub(crate) fn covers(&self, name: &Path, is_directory: bool) -> bool {
        let top = Path::new(name.iter().next().unwrap_or_default());
        let mut paths = name.ancestors().filter(|path| !path.as_os_str().is_empty());
        !self.is_empty() && paths.any(|path| self.matches(path, top, is_directory || path != name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_read_from_the_top_of_the_tree_or_with_its_name() {
        let lines = ["*.log", "!keep.log", "/build/", "app/docs/old", "# a comment"];
        let patterns = Patterns::new(lines.map(String::from).into()).unwrap();
        let covers = |name: &str| patterns.covers(Path::new(name), false);
        assert_eq!(
            ["app/x/a.log", "app/build/a/keep.log", "app/docs/old/f", "a.log"].map(covers),
            [true; 4]
        );
        assert_eq!(
            ["app/x/keep.log", "app/x/build/f", "app/build", "other/docs/old"].map(covers),
            [false; 4]
        );
        assert!(Patterns::new(vec!["[z-a]".into()]).is_err());
    }
}
