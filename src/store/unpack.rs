//! Delivering a bundle's members.
//!
//! They are written beside the download, synced together, and only then renamed.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::deliver::{Check, Delivery, Placed, Placement};
use super::ledger::Latest;
use super::occupant::Occupants;
use super::pending::{Draft, Unsettled};
use super::tree::{Directory, overwrite_mode_and_time, set_link_time, set_mode_and_time};
use super::{DeliveredFile, Failure, Store, Verdict, Version, create_private};
use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::time::Wall;
use crate::base::{linux, lock, text};
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::FileInfo;
use crate::wire::{Attributes, Name};

/// Up to this many files are synced one by one, which spares the rest of the file system.
const SYNCED_SINGLY: usize = 8;

/// The directory, within a download's, in which members wait for their names.
pub(super) const MEMBERS: &str = "members";

struct Staged {
    member: Member,
    version: Version,
    path: PathBuf,
    size: u64,
    sha256: Digest,
    inode: u64,
    /// If the same content is in place already: what the ledger said when that was found.
    present: Option<Latest>,
}

impl Staged {
    /// Its entry in the queue of pending files. Links and directories have none.
    fn entry(&self) -> Option<DeliveredFile> {
        (self.member.kind == Kind::File).then(|| DeliveredFile {
            name: self.member.name.clone(),
            size: self.size,
            sha256: self.sha256,
            check: Check::Sha256,
            inode: self.inode,
        })
    }
}

/// A member that is to be put in place, with what the ledger said of it before any was.
struct Wanted<'a> {
    staged: &'a Staged,
    is_present: bool,
    was_delivered: bool,
    /// Whether this very version has been delivered before.
    is_repeat: bool,
}

impl Store {
    pub(super) fn unpack(
        &self,
        key: Tag,
        directory: &Path,
        mut data: &File,
        bundle: &FileInfo,
        version: Version,
    ) -> Result<Delivery, Failure> {
        let staging = directory.join(MEMBERS);
        let _ = fs::remove_dir_all(&staging);
        create_private(&staging)?;
        let (mut staged, mut failures) = (Vec::new(), Vec::new());
        let mut current: Option<(PathBuf, Option<Directory>)> = None;
        data.rewind()?;
        bundle::read(BufReader::with_capacity(64 << 10, data), |member, content| {
            match member {
                Ok(member) => {
                    // Members come a directory at a time.
                    let (parents, leaf) = member.name.split();
                    if current.as_ref().is_none_or(|(path, _)| path != parents) {
                        current =
                            Some((parents.into(), Directory::walk(&self.out, parents, false).ok()));
                    }
                    let may_exist =
                        matches!(&current, Some((_, Some(directory))) if directory.has(leaf));
                    let (path, name) =
                        (staging.join(staged.len().to_string()), member.name.clone());
                    match self.stage(
                        member,
                        version,
                        content,
                        path,
                        (staged.len() < SYNCED_SINGLY, may_exist),
                    )? {
                        Ok(member) => staged.push(member),
                        Err(failure) => failures.push((name.to_string(), failure)),
                    }
                }
                Err(refusal) => {
                    failures.push((bundle.name.to_string(), Failure::refused(refusal.to_string())))
                }
            }
            Ok(())
        })?;
        if staged.len() > SYNCED_SINGLY {
            linux::files::sync_file_system(data)?;
        }
        let draft = self.draft(directory, staged.iter().filter_map(Staged::entry))?;
        let (placed, batch) = self.land(&staged, draft, &mut failures)?;
        if let Err(error) = linux::files::sync_file_system(data) {
            failures.push((bundle.name.to_string(), Failure::unsynced(&error)));
        }
        settle(batch, &staged, &placed);
        if failures.is_empty() {
            // Without its manifest the bundle is only fetched again, and found to be in place.
            let _ = self.write_manifest(
                key,
                &staging,
                staged.iter().map(|one| (&one.member, one.size, one.sha256)),
            );
            lock(&self.ledger).record_landed(&[(&bundle.name, version)]);
        }
        Ok(Delivery::Done(placed, failures))
    }

    fn stage(
        &self,
        member: Member,
        bundle: Version,
        content: &mut dyn Read,
        path: PathBuf,
        (sync, may_exist): (bool, bool),
    ) -> io::Result<Result<Staged, Failure>> {
        let (mut hasher, mut size, mut present) = (Hasher::new(false), 0, None);
        let mut inode = 0;
        match &member.kind {
            Kind::File => {
                let file = File::create_new(&path)?;
                inode = file.metadata()?.ino();
                size = hasher.copy(content, &file)?;
                if size > self.rules.max_size {
                    fs::remove_file(&path)?;
                    return Ok(Err(Failure::refused(format!(
                        "at {} it is over --max-size",
                        text::size(size)
                    ))));
                }
                let same = |found: &Hasher| found.sha256() == hasher.sha256();
                if may_exist {
                    let latest = lock(&self.ledger).latest(&member.name);
                    present = self.find(&member.name, size, false, same).map(|_| latest);
                }
                overwrite_mode_and_time(
                    &file,
                    self.mode(member.attributes),
                    member.attributes.mtime,
                )?;
                if sync {
                    file.sync_all()?;
                }
            }
            Kind::Link(target) => {
                let made = std::os::unix::fs::symlink(OsStr::from_bytes(target), &path);
                if let Err(error) = made {
                    return Ok(Err(error.into()));
                }
                member.attributes.mtime.map_or(Ok(()), |mtime| set_link_time(&path, mtime))?;
            }
            Kind::Directory => {}
        }
        let version = member_version(&member, bundle);
        Ok(Ok(Staged { member, version, path, size, sha256: hasher.sha256(), inode, present }))
    }

    /// Gives the members their names, and says what became of the files among them.
    fn land(
        &self,
        staged: &[Staged],
        draft: Draft,
        failures: &mut Vec<(String, Failure)>,
    ) -> io::Result<(Vec<Placed>, Unsettled)> {
        let (mut placed, mut wanted, mut landed) = (Vec::new(), Vec::new(), Vec::new());
        let mut report = |one: &Staged, placement| {
            if one.member.kind == Kind::File {
                placed.push(Placed { name: one.member.name.clone(), placement });
            }
        };
        let (mut ledger, now) = (lock(&self.ledger), Wall::now());
        for one in staged {
            // The disk is looked at only where the ledger knows the name, or has forgotten some.
            let exists = ledger.may_know(&one.member.name) && self.has(&one.member.name);
            match Placement::instead(ledger.judge(&one.member.name, one.version, exists, now)) {
                Some(placement) => report(one, placement),
                None => wanted.push(Wanted {
                    staged: one,
                    is_present: one.present == Some(ledger.latest(&one.member.name)),
                    was_delivered: ledger.has_landed(&one.member.name),
                    is_repeat: ledger.judge(&one.member.name, one.version, false, now)
                        == Verdict::Taken,
                }),
            }
        }
        let versions: Vec<_> =
            wanted.iter().map(|one| (&one.staged.member.name, one.staged.version)).collect();
        ledger.record(&versions, false)?;
        let batch = self.enqueue(draft)?;
        let mut occupants = Occupants::new(&self.out);
        let is_directory = |one: &Wanted<'_>| one.staged.member.kind == Kind::Directory;
        let are_siblings = |a: &Wanted<'_>, b: &Wanted<'_>| {
            !is_directory(a)
                && !is_directory(b)
                && a.staged.member.name.split().0 == b.staged.member.name.split().0
        };
        for group in wanted.chunk_by(are_siblings) {
            let first = &group[0].staged.member;
            let path =
                if is_directory(&group[0]) { first.name.as_path() } else { first.name.split().0 };
            let results: Vec<Result<Placement, Failure>> =
                match Directory::walk(&self.out, path, true) {
                    Err(error) => vec![Err(error.into()); group.len()],
                    Ok(directory) if is_directory(&group[0]) => {
                        let applied = self.apply_to_directory(&directory, first.attributes);
                        vec![applied.map(|()| Placement::Present).map_err(Failure::from)]
                    }
                    Ok(directory) => directory.change(|| {
                        let land = |one| self.land_one(&directory, one, &mut occupants);
                        group.iter().map(land).collect()
                    }),
                };
            for (Wanted { staged: one, .. }, result) in group.iter().zip(results) {
                match result {
                    Ok(placement) => {
                        report(one, placement);
                        landed.push((&one.member.name, one.version));
                    }
                    Err(failure) => failures.push((one.member.name.to_string(), failure)),
                }
            }
        }
        ledger.record_landed(&landed);
        Ok((placed, batch))
    }

    fn land_one(
        &self,
        directory: &Directory,
        wanted: &Wanted<'_>,
        occupants: &mut Occupants<'_>,
    ) -> Result<Placement, Failure> {
        let one = wanted.staged;
        let leaf = one.member.name.split().1;
        // A tree may itself hold a link to a device, and sending it again changes nothing.
        if let Kind::Link(target) = &one.member.kind
            && directory.is_link_to(leaf, target)
            && directory.special_kind(leaf).is_some()
        {
            return Ok(Placement::Present);
        }
        occupants.check(directory, &one.member.name, wanted.was_delivered)?;
        if wanted.is_present
            && let Some(file) = directory.open_file(leaf, one.size)
        {
            self.apply(&file, one.member.attributes)?;
            return Ok(Placement::Present);
        }
        // Its consumer may have taken it just now, after the ledger was consulted.
        if wanted.is_repeat && !directory.has(leaf) {
            return Ok(Placement::Taken);
        }
        directory.receive(&one.path, leaf)?;
        Ok(Placement::Delivered { size: one.size, sha256: one.sha256, check: Check::Sha256 })
    }

    pub(super) fn apply_to_directory(
        &self,
        directory: &Directory,
        attributes: Attributes,
    ) -> io::Result<()> {
        // We must be able to enter it, to deliver what belongs there.
        let always = if self.rules.world_readable { 0o555 } else { 0o500 };
        set_mode_and_time(
            &directory.file,
            attributes.mode().map(|mode| mode | always),
            attributes.mtime,
        )
    }
}

/// Leaves in the batch just the files that were delivered.
fn settle(batch: Unsettled, staged: &[Staged], placed: &[Placed]) {
    let delivered: HashSet<(&Name, [u8; 32])> = placed
        .iter()
        .filter_map(|one| match one.placement {
            Placement::Delivered { sha256, .. } => Some((&one.name, sha256.0)),
            _ => None,
        })
        .collect();
    let files: Vec<&Staged> = staged.iter().filter(|one| one.member.kind == Kind::File).collect();
    let is_delivered = |one: &&Staged| delivered.contains(&(&one.member.name, one.sha256.0));
    batch.settle(|index| files.get(index).is_some_and(is_delivered));
}

/// A member that was packed anew keeps the time of its first offer.
pub(super) fn member_version(member: &Member, bundle: Version) -> Version {
    let offered = member.offered.map_or(bundle.offered, |offered| offered.min(bundle.offered));
    Version {
        offered,
        local: Wall(bundle.local.0.saturating_sub(bundle.offered.0 - offered.0)),
        ..bundle
    }
}
