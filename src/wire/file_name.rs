//! How a file or a bundle is named in events.

use std::fmt;
use std::path::Path;

use super::name::Name;

/// What an event is about: a file, or a bundle of small files, links and directories.
///
/// It displays as printable text. A bundle's own name is made up, so it displays as the tree that it
/// is from.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct FileName {
    name: Name,
    tree: Option<Name>,
    is_bundle: bool,
}

impl FileName {
    pub(crate) fn file(name: Name) -> Self {
        Self { name, tree: None, is_bundle: false }
    }

    pub(crate) fn bundle(name: Name, tree: Option<Name>) -> Self {
        Self { name, tree, is_bundle: true }
    }

    pub(crate) fn manifest(name: Name, tree: Option<Name>) -> Self {
        Self { name, tree, is_bundle: false }
    }

    /// Its path below a receiver's directory. This comes from the network, and may hold any bytes.
    pub fn path(&self) -> &Path {
        self.name.as_path()
    }

    /// The same as a `file:` URI, in which every byte can be told.
    pub fn location(&self) -> String {
        self.name.location()
    }

    /// Whether it is a bundle.
    pub fn is_bundle(&self) -> bool {
        self.is_bundle
    }

    /// For a bundle or a manifest whose members are all in one tree, the top directory of that.
    pub fn tree(&self) -> Option<&Path> {
        self.tree.as_ref().map(Name::as_path)
    }

    /// Names the file or the tree, directly below a receiver's directory, that this belongs to.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn top(&self) -> String {
        match &self.tree {
            Some(tree) => format!("{tree}/"),
            None if self.is_bundle => "small files".into(),
            None if self.name.top() == self.name => self.name.to_string(),
            None => format!("{}/", self.name.top()),
        }
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.tree {
            Some(tree) if self.is_bundle => write!(f, "a bundle of {tree}/"),
            Some(tree) => write!(f, "the manifest of {tree}/"),
            None if self.is_bundle => f.write_str("a bundle of small files"),
            None => self.name.fmt(f),
        }
    }
}
