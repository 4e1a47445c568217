//! Delivering a bundle's members.
//!
//! They are written beside the download, synced together, and only then renamed. A *manifest*, a
//! bundle whose files hold just their size and digest, is kept so that the same bundle is
//! recognised when another run offers it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::deliver::{Check, Delivery, Placed, Placement};
use super::ledger::Latest;
use super::tree::{Directory, open_own, set_link_time, set_mode_and_time};
use super::{Failure, Store, Verdict, Version, create_private};
use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::time::Wall;
use crate::base::{Fields, lock, text};
use crate::wire::Attributes;
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::FileInfo;

pub(super) const MANIFESTS: &str = "manifests-v1";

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
    pub(super) fn manifest(&self, key: Tag) -> PathBuf {
        self.state.join(MANIFESTS).join(key.to_string())
    }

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
        data.rewind()?;
        bundle::read(BufReader::with_capacity(64 << 10, data), |member, content| {
            match member {
                Ok(member) => {
                    let (path, name) =
                        (staging.join(staged.len().to_string()), member.name.to_string());
                    match self.stage(
                        member,
                        version,
                        content,
                        path,
                        staged.len() < SYNCED_SINGLY,
                    )? {
                        Ok(member) => staged.push(member),
                        Err(failure) => failures.push((name, failure)),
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
            let _ = self.write_manifest(key, &staging, &staged);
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
        sync: bool,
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
                let latest = lock(&self.ledger).latest(&member.name);
                present = self.find(&member.name, size, false, same).map(|_| latest);
                self.apply(&file, member.attributes)?;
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
            let judge = |exists| ledger.judge(&one.member.name, one.version, exists, now);
            let is_new = judge(true) == Verdict::Wanted && judge(false) == Verdict::Wanted;
            match Placement::instead(if is_new {
                Verdict::Wanted
            } else {
                judge(self.has(&one.member.name))
            }) {
                Some(placement) => report(one, placement),
                None => wanted.push((one, one.present == Some(ledger.latest(&one.member.name)))),
            }
        }
        let versions: Vec<_> =
            wanted.iter().map(|(one, _)| (&one.member.name, one.version)).collect();
        ledger.record(&versions, false)?;
        for (one, is_present) in wanted {
            match self.land_one(one, is_present) {
                Ok(placement) => {
                    report(one, placement);
                    landed.push((&one.member.name, one.version));
                }
                Err(error) => failures.push((one.member.name.to_string(), error.into())),
            }
        }
        let _ = ledger.record(&landed, true);
        Ok(placed)
    }

    fn land_one(&self, one: &Staged, is_present: bool) -> io::Result<Placement> {
        let Member { name, attributes, .. } = &one.member;
        if one.member.kind == Kind::Directory {
            self.apply_to_directory(
                &Directory::walk(&self.out, name.as_path(), true)?,
                *attributes,
            )?;
            return Ok(Placement::Present);
        }
        let (parents, leaf) = name.split();
        let directory = Directory::walk(&self.out, parents, true)?;
        if let Some(file) = is_present.then(|| directory.open_file(leaf, one.size)).flatten() {
            self.apply(&file, *attributes)?;
            return Ok(Placement::Present);
        }
        directory.receive(&one.path, leaf)?;
        Ok(Placement::Delivered { size: one.size, sha256: one.sha256, check: Check::Sha256 })
    }

    fn apply_to_directory(&self, directory: &Directory, attributes: Attributes) -> io::Result<()> {
        // We must be able to enter it, to deliver what belongs there.
        let always = if self.rules.world_readable { 0o555 } else { 0o500 };
        set_mode_and_time(
            &directory.file,
            attributes.mode().map(|mode| mode | always),
            attributes.mtime,
        )
    }

    fn write_manifest(&self, key: Tag, staging: &Path, staged: &[Staged]) -> io::Result<()> {
        let path = staging.join("manifest");
        let mut writer = bundle::Writer::new(open_own(&path)?);
        for one in staged {
            let summary = [&one.size.to_be_bytes()[..], &one.sha256.0].concat();
            writer.add(&one.member, if one.member.kind == Kind::File { &summary } else { &[] })?;
        }
        writer.finish()?.sync_data()?;
        self.directory(MANIFESTS)?;
        fs::rename(path, self.manifest(key))
    }

    /// Whether every member of a bundle that was delivered before is still in place, or has been
    /// taken by its consumer during this run.
    pub(super) fn adopt_bundle(
        &self,
        key: Tag,
        bundle: &FileInfo,
        version: Version,
    ) -> io::Result<bool> {
        if !self.manifest(key).is_file() {
            return Ok(false);
        }
        let manifest = open_own(&self.manifest(key))?;
        let mut members = Vec::new();
        bundle::read(BufReader::new(&manifest), |member, content| {
            let member = member.map_err(io::Error::other)?;
            let version = member_version(&member, version);
            let verdict = lock(&self.ledger).judge(
                &member.name,
                version,
                self.has(&member.name),
                Wall::now(),
            );
            if verdict == Verdict::Wanted {
                let latest = lock(&self.ledger).latest(&member.name);
                self.holds(&member, content).ok_or(io::ErrorKind::NotFound)?;
                members.push((member.name, version, latest));
            }
            Ok(())
        })?;
        manifest.set_modified(SystemTime::now())?;
        let mut ledger = lock(&self.ledger);
        if members.iter().any(|(name, _, latest)| ledger.latest(name) != *latest) {
            return Ok(false);
        }
        let versions = members
            .iter()
            .map(|(name, version, _)| (name, *version))
            .chain([(&bundle.name, version)]);
        let still_wanted = |&(name, version): &_| {
            ledger.judge(name, version, true, Wall::now()) == Verdict::Wanted
        };
        let versions: Vec<_> = versions.filter(still_wanted).collect();
        ledger.record(&versions, true)?;
        Ok(true)
    }

    fn holds(&self, member: &Member, summary: &mut dyn Read) -> Option<()> {
        match &member.kind {
            Kind::Directory => {
                let directory = Directory::walk(&self.out, member.name.as_path(), false).ok()?;
                self.apply_to_directory(&directory, member.attributes).ok()
            }
            Kind::Link(target) => {
                let (directory, leaf) = Directory::holding(&self.out, &member.name)?;
                directory.is_link_to(leaf, target).then_some(())
            }
            Kind::File => {
                let mut bytes = [0; 40];
                summary.read_exact(&mut bytes).ok()?;
                let mut fields = Fields(&bytes);
                let (size, sha256) = (fields.u64()?, Digest(fields.array()?));
                let file =
                    self.find(&member.name, size, false, |found| found.sha256() == sha256)?;
                self.apply(&file, member.attributes).ok()
            }
        }
    }
}

/// A member that was packed anew keeps the time of its first offer.
fn member_version(member: &Member, bundle: Version) -> Version {
    let offered = member.offered.map_or(bundle.offered, |offered| offered.min(bundle.offered));
    Version {
        offered,
        local: Wall(bundle.local.0.saturating_sub(bundle.offered.0 - offered.0)),
        ..bundle
    }
}
