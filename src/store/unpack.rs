//! Delivering a bundle's members.
//!
//! They are written beside the download, synced together, and only then renamed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::deliver::{Check, Delivery, Placed, Placement};
use super::ledger::Latest;
use super::tree::{Directory, overwrite_mode_and_time, set_link_time, set_mode_and_time};
use super::{Failure, Store, Version, create_private};
use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::time::Wall;
use crate::base::{lock, text};
use crate::wire::Attributes;
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::FileInfo;

/// Up to this many files are synced one by one, which spares the rest of the file system.
const SYNCED_SINGLY: usize = 8;

struct Staged {
    member: Member,
    version: Version,
    path: PathBuf,
    size: u64,
    sha256: Digest,
    /// If the same content is in place already: what the ledger said when that was found.
    present: Option<Latest>,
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
        let staging = directory.join("members");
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
            nix::unistd::syncfs(data).map_err(io::Error::from)?;
        }
        let placed = self.land(&staged, &mut failures)?;
        if failures.is_empty() {
            // The members have their names. These only make that last, and spare later work.
            let _ = nix::unistd::syncfs(data);
            let _ = self.write_manifest(
                key,
                &staging,
                staged.iter().map(|one| (&one.member, one.size, one.sha256)),
            );
            let _ = lock(&self.ledger).record(&[(&bundle.name, version)], true);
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
        match &member.kind {
            Kind::File => {
                let file = File::create_new(&path)?;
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
        Ok(Ok(Staged { member, version, path, size, sha256: hasher.sha256(), present }))
    }

    /// Gives the members their names, and says what became of the files among them.
    fn land(
        &self,
        staged: &[Staged],
        failures: &mut Vec<(String, Failure)>,
    ) -> io::Result<Vec<Placed>> {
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
                None => wanted.push((
                    one,
                    one.present.is_some_and(|then| then == ledger.latest(&one.member.name)),
                )),
            }
        }
        let versions: Vec<_> =
            wanted.iter().map(|(one, _)| (&one.member.name, one.version)).collect();
        ledger.record(&versions, false)?;
        let is_directory = |one: &Staged| one.member.kind == Kind::Directory;
        let are_siblings = |(a, _): &(&Staged, bool), (b, _): &(&Staged, bool)| {
            !is_directory(a)
                && !is_directory(b)
                && a.member.name.split().0 == b.member.name.split().0
        };
        for group in wanted.chunk_by(are_siblings) {
            let first = &group[0].0.member;
            let path =
                if is_directory(group[0].0) { first.name.as_path() } else { first.name.split().0 };
            let results: Vec<Result<Placement, Failure>> =
                match Directory::walk(&self.out, path, true) {
                    Err(error) => vec![Err(error.into()); group.len()],
                    Ok(directory) if is_directory(group[0].0) => {
                        let applied = self.apply_to_directory(&directory, first.attributes);
                        vec![applied.map(|()| Placement::Present).map_err(Failure::from)]
                    }
                    Ok(directory) => directory.change(|| {
                        group
                            .iter()
                            .map(|&(one, is_present)| {
                                Ok(self.land_one(&directory, one, is_present)?)
                            })
                            .collect()
                    }),
                };
            for ((one, _), result) in group.iter().zip(results) {
                match result {
                    Ok(placement) => {
                        report(one, placement);
                        landed.push((&one.member.name, one.version));
                    }
                    Err(failure) => failures.push((one.member.name.to_string(), failure)),
                }
            }
        }
        let _ = ledger.record(&landed, true);
        Ok(placed)
    }

    fn land_one(
        &self,
        directory: &Directory,
        one: &Staged,
        is_present: bool,
    ) -> io::Result<Placement> {
        let (leaf, attributes) = (one.member.name.split().1, &one.member.attributes);
        if let Some(file) = is_present.then(|| directory.open_file(leaf, one.size)).flatten() {
            self.apply(&file, *attributes)?;
            return Ok(Placement::Present);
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

/// A member that was packed anew keeps the time of its first offer.
pub(super) fn member_version(member: &Member, bundle: Version) -> Version {
    let offered = member.offered.map_or(bundle.offered, |offered| offered.min(bundle.offered));
    Version {
        offered,
        local: Wall(bundle.local.0.saturating_sub(bundle.offered.0 - offered.0)),
        ..bundle
    }
}
