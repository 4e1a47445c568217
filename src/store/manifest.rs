//! What delivered bundles held.
//!
//! A manifest is a bundle whose files hold just their size and digest. It is kept so that the same
//! bundle is recognised when another run offers it.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::state::StateDirectory;
use super::tree::open_own;
use super::version::Presence;
use crate::base::digest::{Digest, Tag};
use crate::wire::bundle::{self, Member};

pub(super) const MANIFESTS: &str = "manifests-v1";

/// What a manifest holds in place of a file's content.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) size: u64,
    pub(super) sha256: Digest,
}

impl Summary {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.size.to_be_bytes().to_vec();
        bytes.extend(self.sha256.0);
        bytes
    }

    fn read(input: &mut dyn Read) -> io::Result<Self> {
        let mut size = [0; size_of::<u64>()];
        let mut sha256 = [0; size_of::<Digest>()];
        input.read_exact(&mut size)?;
        input.read_exact(&mut sha256)?;
        Ok(Self { size: u64::from_be_bytes(size), sha256: Digest(sha256) })
    }
}

/// The directory of manifests, each under the key of its bundle's download.
pub(super) struct Manifests {
    state: StateDirectory,
}

impl Manifests {
    pub(super) fn new(state: StateDirectory) -> Self {
        Self { state }
    }

    /// A bundle has no name in the output directory, so its manifest stands for it.
    pub(super) fn presence(&self, key: Tag) -> Presence {
        if self.path(key).exists() { Presence::Present } else { Presence::Absent }
    }

    /// Writes the manifest in the directory `scratch`, and then moves it into place.
    pub(super) fn write<'a>(
        &self,
        key: Tag,
        scratch: &Path,
        members: impl Iterator<Item = (&'a Member, Option<Summary>)>,
    ) -> io::Result<()> {
        let path = scratch.join("manifest");
        let mut writer = bundle::Writer::new(open_own(&path)?, bundle::Packing::Fast);
        for (member, summary) in members {
            let content = summary.map(Summary::to_bytes).unwrap_or_default();
            writer.add(member, &content)?;
        }
        writer.finish()?.sync_data()?;
        self.state.subdirectory(MANIFESTS)?;
        fs::rename(path, self.path(key))
    }

    pub(super) fn open(&self, key: Tag) -> io::Result<Manifest> {
        let path = self.path(key);
        if !path.is_file() {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(Manifest { file: open_own(&path)? })
    }

    fn path(&self, key: Tag) -> PathBuf {
        self.state.path().join(MANIFESTS).join(key.to_string())
    }
}

pub(super) struct Manifest {
    file: File,
}

impl Manifest {
    /// Hands each member to `visit`, with its summary if it has one.
    pub(super) fn read(
        &self,
        mut visit: impl FnMut(Member, Option<Summary>) -> io::Result<()>,
    ) -> io::Result<()> {
        bundle::read(BufReader::new(&self.file), |member, content| {
            let member = member.map_err(io::Error::other)?;
            visit(member, Summary::read(content).ok())
        })
    }

    /// Manifests that have long been unused are removed, and this keeps it from being one of them.
    pub(super) fn mark_used(&self) -> io::Result<()> {
        self.file.set_modified(SystemTime::now())
    }
}
