//! What a delivered bundle held.
//!
//! A manifest is a bundle whose files hold just their size and digest. It is kept so that the same
//! bundle is recognised when another run offers it.

use std::fs;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::tree::{Directory, open_own};
use super::unpack::member_version;
use super::{Store, Verdict, Version};
use crate::base::digest::{Digest, Tag};
use crate::base::time::Wall;
use crate::base::{Fields, lock};
use crate::wire::bundle::{self, Kind, Member};
use crate::wire::fdt::FileInfo;

pub(super) const MANIFESTS: &str = "manifests-v1";

impl Store {
    pub(super) fn manifest(&self, key: Tag) -> PathBuf {
        self.state.join(MANIFESTS).join(key.to_string())
    }

    /// Each member comes with its size and digest.
    pub(super) fn write_manifest<'a>(
        &self,
        key: Tag,
        staging: &Path,
        members: impl Iterator<Item = (&'a Member, u64, Digest)>,
    ) -> io::Result<()> {
        let path = staging.join("manifest");
        let mut writer = bundle::Writer::new(open_own(&path)?, true);
        for (member, size, sha256) in members {
            let summary = [&size.to_be_bytes()[..], &sha256.0].concat();
            writer.add(member, if member.kind == Kind::File { &summary } else { &[] })?;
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
