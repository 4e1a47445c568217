//! Giving what is in place its mode and its time, and with `--preserve` more.
//!
//! A local user may have planted a file that is in place, and a kept release may share it. So
//! nothing but a mode or a time is ever set on such a file, and with powers that only if it has no
//! other name. Any other change is made to a verified copy in a directory of our own, which then
//! takes the file's place.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::path::Path;

use crate::base::mode::{MODE_BITS, SPECIAL_BITS};
use crate::base::text;
use crate::proto::receiver::Failure;
use crate::sink::directory::commit::Destination;
use crate::sink::out::directory::{Directory, keeping_special_bits};
use crate::sink::out::output::{Parents, are_synced_singly, has_digest};
use crate::sys::files::Mount;
use crate::sys::{self, MetadataExt, PermissionsExt, directory};
use crate::wire::manifest::{Entry, EntryKind, Owner, Xattrs};
use crate::wire::{Attributes, Mtime};

/// So many copies are synced together, and only then replace their originals.
const BATCH_COPIES: usize = 1024;
/// A copy or a link has this name on its way in where it cannot come from our own directory.
const HIDDEN_NAME: &str = ".rqcast-new";

pub(super) struct Preserver<'a> {
    destination: Destination<'a>,
    scratch: Directory,
    /// The entry that each copy in the scratch directory is for. It is named by its place here.
    copies: Vec<&'a Entry>,
    /// The first entry of each group of hard links, and the others.
    leaders: HashMap<u32, &'a Entry>,
    followers: Vec<&'a Entry>,
    /// The inodes with several names that have been given to some entry.
    taken_inodes: HashMap<(u64, u64), &'a Entry>,
    has_changed: bool,
}

impl<'a> Preserver<'a> {
    pub(super) fn new(destination: Destination<'a>, scratch: &Path) -> io::Result<Self> {
        Ok(Self {
            destination,
            scratch: Directory::root(scratch)?,
            copies: Vec::new(),
            leaders: HashMap::new(),
            followers: Vec::new(),
            taken_inodes: HashMap::new(),
            has_changed: false,
        })
    }

    /// Takes a file or a link that has been `found` in place in the directory.
    pub(super) fn add(
        &mut self,
        entry: &'a Entry,
        directory: &Directory,
        found: &Metadata,
    ) -> Result<(), Failure> {
        let powers = self.destination.powers;
        if powers.hard_links
            && entry.link_group != 0
            && self.leaders.entry(entry.link_group).or_insert(entry).name != entry.name
        {
            self.followers.push(entry);
            return Ok(());
        }
        let is_linked_wrongly = powers.hard_links
            && found.nlink() > 1
            && self.taken_inodes.insert((found.dev(), found.ino()), entry).is_some();
        let needs_copy = is_linked_wrongly || powers.owner && owner_of(found) != entry.owner;
        let result = match entry.kind {
            EntryKind::File { .. } => self.add_file(entry, directory, found, needs_copy),
            _ if needs_copy => self.replace(entry, directory, found),
            _ => Ok(()),
        };
        result.map_err(|error| self.error(entry, error))
    }

    fn add_file(
        &mut self,
        entry: &'a Entry,
        directory: &Directory,
        found: &Metadata,
        needs_copy: bool,
    ) -> io::Result<()> {
        let Destination { output, powers, .. } = self.destination;
        let open = || directory::open_file(directory.file(), entry.name.leaf());
        let plain_mode = output.file_mode(entry.attributes()).unwrap_or_default();
        let mode = if powers.special_bits {
            self.file_mode(entry)
        } else {
            keeping_special_bits(plain_mode, found.mode(), false)
        };
        let differs = mode != found.mode() & MODE_BITS || entry.mtime != Mtime::of(found);
        let is_delicate = powers.are_any() && found.nlink() > 1
            || powers.special_bits && (mode | found.mode()) & SPECIAL_BITS != 0;
        if needs_copy
            || differs && is_delicate
            || powers.xattrs && xattrs_of(&open()?) != entry.xattrs
        {
            self.replace(entry, directory, found)?;
        } else if differs {
            let file = open()?;
            // Someone may have put another file in its place meanwhile.
            if file.metadata()?.ino() == found.ino() {
                self.destination.apply_to_file(
                    directory,
                    &entry.name,
                    &file,
                    entry.attributes(),
                )?;
            }
        }
        Ok(())
    }

    fn file_mode(&self, entry: &Entry) -> u32 {
        let special_bits =
            if self.destination.powers.special_bits { entry.mode & SPECIAL_BITS } else { 0 };
        self.destination.output.file_mode(entry.attributes()).unwrap_or_default() | special_bits
    }

    fn replace(
        &mut self,
        entry: &'a Entry,
        directory: &Directory,
        found: &Metadata,
    ) -> io::Result<()> {
        self.has_changed = true;
        if Mount::of(directory.file())? != Mount::of(self.scratch.file())? {
            let name = OsStr::new(HIDDEN_NAME);
            return directory.change(|| {
                let replaced = self
                    .copy(entry, directory, found, (directory, name), true)
                    .and_then(|()| directory.rename(name, entry.name.leaf()));
                directory.remove(name);
                replaced
            });
        }
        let name = OsString::from(self.copies.len().to_string());
        self.copy(
            entry,
            directory,
            found,
            (&self.scratch, &name),
            are_synced_singly(self.copies.len() + 1),
        )?;
        self.copies.push(entry);
        if self.copies.len() == BATCH_COPIES { self.put_copies_in_place() } else { Ok(()) }
    }

    fn copy(
        &self,
        entry: &Entry,
        source: &Directory,
        found: &Metadata,
        (target, name): (&Directory, &OsStr),
        syncs: bool,
    ) -> io::Result<()> {
        let powers = self.destination.powers;
        target.remove(name);
        let content = match &entry.kind {
            EntryKind::File { content, .. } => content,
            EntryKind::Link(link_target) => {
                target.create_link(name, link_target, Some(entry.mtime))?;
                return if powers.owner {
                    directory::set_link_owner(
                        target.file(),
                        name,
                        entry.owner.user,
                        entry.owner.group,
                    )
                } else {
                    Ok(())
                };
            }
            EntryKind::Directory { .. } => return Ok(()),
        };
        let mut copy = directory::create_private_file(target.file(), name)?;
        sys::files::copy_with_holes(
            &directory::open_file(source.file(), entry.name.leaf())?,
            &mut copy,
            content.size,
        )?;
        if !has_digest(&copy, content.size, content.sha256) {
            return Err(io::Error::other("it has changed while it was copied"));
        }
        if !powers.owner {
            // The original has the group that its directory gives, if we may.
            let _ = sys::fchown(&copy, None, Some(found.gid()));
        }
        self.set_all(&copy, entry, self.file_mode(entry))?;
        if syncs { copy.sync_all() } else { sys::files::flush(&copy) }
    }

    /// A new owner clears the special bits and the capabilities, and an ACL sets the mode. Hence
    /// this order.
    fn set_all(&self, file: &File, entry: &Entry, mode: u32) -> io::Result<()> {
        let powers = self.destination.powers;
        if powers.owner && owner_of(&file.metadata()?) != entry.owner {
            sys::fchown(file, Some(entry.owner.user), Some(entry.owner.group))?;
        }
        if powers.xattrs {
            set_xattrs(file, &entry.xattrs)?;
        }
        let found = file.metadata()?;
        if found.mode() & MODE_BITS != mode {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        if Mtime::of(&found) != entry.mtime {
            directory::set_mtime(file, entry.mtime.seconds, entry.mtime.nanos)?;
        }
        Ok(())
    }

    fn put_copies_in_place(&mut self) -> io::Result<()> {
        if !are_synced_singly(self.copies.len()) {
            sys::files::sync_file_system(self.scratch.file())?;
        }
        let mut parents = Parents::new(self.destination.output);
        for (number, entry) in self.copies.drain(..).enumerate() {
            let directory = parents.of(entry.name.as_path())?;
            let name = OsString::from(number.to_string());
            directory.change(|| {
                directory::rename(self.scratch.place(&name), directory.place(entry.name.leaf()))
            })?;
            if let Some(content) = entry.content() {
                self.destination.remember(directory, &entry.name, content.sha256);
            }
        }
        Ok(())
    }

    /// Puts the last copies in place, and makes the hard links. Returns whether any name has got
    /// another inode.
    pub(super) fn finish_files(&mut self) -> Result<bool, Failure> {
        self.put_copies_in_place()
            .map_err(|error| text::io_error("write to", self.destination.output.path(), error))?;
        for entry in std::mem::take(&mut self.followers) {
            self.link(self.leaders[&entry.link_group], entry)
                .map_err(|error| self.error(entry, error))?;
        }
        Ok(self.has_changed)
    }

    fn link(&mut self, leader: &Entry, entry: &Entry) -> io::Result<()> {
        let source = self.destination.output.open_directory(leader.name.parents())?;
        let target = self.destination.output.open_directory(entry.name.parents())?;
        if source.metadata(leader.name.leaf())?.ino() == target.metadata(entry.name.leaf())?.ino() {
            return Ok(());
        }
        // Two names of one file may travel in different carriers.
        let is_same = match leader.content() {
            Some(content) => entry.content() == Some(content),
            None => leader.kind == entry.kind,
        };
        if !is_same {
            return Err(io::Error::other(
                "the names of its group of hard links differ in their content",
            ));
        }
        self.has_changed = true;
        let name = OsStr::new(HIDDEN_NAME);
        let link = || {
            target.remove(name);
            directory::create_hard_link(source.place(leader.name.leaf()), target.place(name))?;
            target.rename(name, entry.name.leaf())
        };
        self.destination.digests.keep_through(&source, &leader.name, None, || target.change(link))
    }

    pub(super) fn apply_to_directory(
        &self,
        entry: &Entry,
        directory: &Directory,
    ) -> Result<(), Failure> {
        let Destination { output, powers, .. } = self.destination;
        let apply = || {
            if !powers.owner && !powers.special_bits && !powers.xattrs {
                return output.apply_to_directory(directory, entry.attributes());
            }
            // A receiver that preserves owners has shown at its start that no mode keeps it out.
            let mode_for = |attributes| {
                if powers.owner {
                    output.exact_directory_mode(attributes)
                } else {
                    output.directory_mode(attributes)
                }
            };
            let mode = if powers.special_bits {
                mode_for(Attributes::new(Some(entry.mode), None)).unwrap_or_default()
                    | entry.mode & SPECIAL_BITS
            } else {
                keeping_special_bits(
                    mode_for(entry.attributes()).unwrap_or_default(),
                    directory.file().metadata()?.mode(),
                    true,
                )
            };
            self.set_all(directory.file(), entry, mode)
        };
        apply().map_err(|error| self.error(entry, error))
    }

    fn error(&self, entry: &Entry, error: io::Error) -> Failure {
        text::io_error(
            "set the attributes of",
            &self.destination.output.path().join(entry.name.as_path()),
            error,
        )
        .into()
    }
}

pub(super) fn owner_of(found: &Metadata) -> Owner {
    Owner { user: found.uid(), group: found.gid() }
}

pub(super) fn xattrs_of(file: &File) -> Xattrs {
    Xattrs::collect(&sys::files::extended_attribute_names(file), |name| {
        sys::files::extended_attribute(file, name)
    })
}

pub(super) fn set_xattrs(file: &File, wanted: &Xattrs) -> io::Result<()> {
    let present = xattrs_of(file);
    if present == *wanted {
        return Ok(());
    }
    for (name, _) in
        present.iter().filter(|(name, _)| wanted.iter().all(|(other, _)| other != *name))
    {
        sys::files::remove_extended_attribute(file, name)?;
    }
    // An ACL may take away the permission to write that the `user.` ones need, so it comes after them.
    let wanted: Vec<(&[u8], &[u8])> = wanted.iter().collect();
    wanted
        .into_iter()
        .rev()
        .try_for_each(|(name, value)| sys::files::set_extended_attribute(file, name, value))
}
