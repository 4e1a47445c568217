//! What a receiver can keep of a tree beside its files' bytes, modes and times.

/// What [`ReceiverBuilder::preserve`](crate::ReceiverBuilder::preserve) keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preserve {
    /// All of the following.
    All,
    /// The user and the group, as numbers.
    Owner,
    /// The setuid, setgid and sticky bits.
    Special,
    /// Which names are of one file.
    HardLinks,
    /// The extended attributes `user.*`, POSIX ACLs and `security.capability`.
    Xattrs,
}
