//! Which of the things below its paths a sender sends.

use crate::wire::Patterns;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Selection {
    pub(crate) excludes: Patterns,
    /// Whether a hot folder's names that start with a dot are sent.
    pub(crate) takes_hidden: bool,
    /// Whether what a symbolic link points to is sent in its place.
    pub(crate) follows_links: bool,
}
