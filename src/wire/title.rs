//! How an object is named to people.

use std::fmt;

use serde::Serialize;

use super::name::Name;

/// A file goes by its name. A bundle's name is made up, so it goes by the tree that it is from.
///
/// In JSON it adds the field `name`, and for a bundle from one tree also `tree`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Title {
    name: Name,
    #[serde(skip_serializing_if = "Option::is_none")]
    tree: Option<Name>,
    #[serde(skip)]
    is_bundle: bool,
}

impl Title {
    pub(crate) fn file(name: Name) -> Self {
        Self { name, tree: None, is_bundle: false }
    }

    pub(crate) fn bundle(name: Name, tree: Option<Name>) -> Self {
        Self { name, tree, is_bundle: true }
    }

    pub(crate) fn is_bundle(&self) -> bool {
        self.is_bundle
    }

    /// Names the file or the tree, directly below the output directory, that this belongs to.
    pub(crate) fn top(&self) -> String {
        match &self.tree {
            Some(tree) => format!("{tree}/"),
            None if self.is_bundle => "small files".into(),
            None if self.name.top() == self.name => self.name.to_string(),
            None => format!("{}/", self.name.top()),
        }
    }
}

impl fmt::Display for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.tree {
            Some(tree) => write!(f, "a bundle of {tree}/"),
            None if self.is_bundle => f.write_str("a bundle of small files"),
            None => self.name.fmt(f),
        }
    }
}
