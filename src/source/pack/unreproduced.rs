//! Warning of what files have here and may not have at the receivers.

use std::collections::{BTreeMap, HashMap};

use crate::base::mode::{SETGID, SPECIAL_BITS};
use crate::source::list::Found;
use crate::sys;
use crate::sys::MetadataExt;
use crate::wire::Name;
use crate::wire::manifest::Xattrs;

/// The search for two names of one file gives up after so many files that have other names.
const MAX_LINKED_FILES: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    SpecialBits,
    Owners,
    HardLinks,
    Attributes,
}

impl Kind {
    fn words(self) -> &'static str {
        match self {
            Self::SpecialBits => "setuid, setgid and sticky bits",
            Self::Owners => "owners",
            Self::HardLinks => "hard links",
            Self::Attributes => "extended attributes",
        }
    }
}

pub(super) struct Unreproduced {
    /// Whether owners are worth a word. In a hot folder they only say who has put a file there.
    minds_owners: bool,
    /// The first example of each kind. It is taken away when the user is told.
    examples: BTreeMap<Kind, Option<Name>>,
    /// The first name of each file that has several, by its device and its inode.
    linked: HashMap<(u64, u64), Name>,
    /// The user and the group of the first path in a tree.
    first_owner: Option<(u32, u32)>,
    /// Whether one of the examples is outside any tree, so that no manifest describes it.
    has_unlisted: bool,
    /// The first link that points out of its tree, and whether the user has been told of it.
    outward_link: Option<(Name, bool)>,
}

impl Unreproduced {
    pub(super) fn new(minds_owners: bool) -> Self {
        Self {
            minds_owners,
            examples: BTreeMap::new(),
            linked: HashMap::new(),
            first_owner: None,
            has_unlisted: false,
            outward_link: None,
        }
    }

    /// Looks at a path that is about to be offered.
    pub(super) fn examine(&mut self, found: &Found) {
        if self.outward_link.is_none() && found.points_outside() {
            self.outward_link = Some((found.name.clone(), false));
        }
        for kind in [Kind::SpecialBits, Kind::Owners, Kind::HardLinks, Kind::Attributes] {
            if !self.examples.contains_key(&kind) && self.is_example_of(kind, found) {
                self.examples.insert(kind, Some(found.name.clone()));
                self.has_unlisted |= found.tree.is_none();
            }
        }
    }

    fn is_example_of(&mut self, kind: Kind, found: &Found) -> bool {
        let Found { path, name, metadata, .. } = found;
        match kind {
            // Below a shared hot folder, every directory is setgid.
            Kind::SpecialBits if metadata.is_dir() && !self.minds_owners => {
                metadata.mode() & SPECIAL_BITS & !SETGID != 0
            }
            Kind::SpecialBits => metadata.mode() & SPECIAL_BITS != 0,
            // All that arrives belongs to one user, which loses something only if there were two.
            Kind::Owners => {
                let owner = (metadata.uid(), metadata.gid());
                let is_in_tree = metadata.is_dir() || name.top() != *name;
                self.minds_owners && is_in_tree && *self.first_owner.get_or_insert(owner) != owner
            }
            Kind::HardLinks => {
                metadata.is_file()
                    && metadata.nlink() > 1
                    && self.linked.len() < MAX_LINKED_FILES
                    && self
                        .linked
                        .entry((metadata.dev(), metadata.ino()))
                        .or_insert_with(|| name.clone())
                        != name
            }
            Kind::Attributes => {
                let names = sys::files::extended_attribute_names_at(path);
                !metadata.is_symlink() && names.split(|&byte| byte == 0).any(Xattrs::travels)
            }
        }
    }

    /// Ends a scan, and returns warnings of what it was the first to find.
    pub(super) fn finish_scan(&mut self) -> Vec<String> {
        self.linked = HashMap::new();
        let describe = |(kind, example): (&Kind, &mut Option<Name>)| {
            Some(format!("{} (as of {})", kind.words(), example.take()?))
        };
        let kinds: Vec<String> = self.examples.iter_mut().filter_map(describe).collect();
        let mut warnings = Vec::new();
        if !kinds.is_empty() {
            let kinds = kinds.join(", or ");
            warnings.push(if self.has_unlisted {
                format!("receivers do not get {kinds}; to keep those, send a tar archive")
            } else {
                format!("receivers without --preserve do not get {kinds}")
            });
        }
        if let Some((link, is_told @ false)) = &mut self.outward_link {
            *is_told = true;
            warnings.push(format!("links such as {link} point out of what is sent, and may lead nowhere on receivers; --copy-links sends what they point to"));
        }
        warnings
    }
}
