//! What delivered bundles held.
//!
//! A bundle list is a bundle whose files hold just their size and digest. It is kept so that the same
//! bundle is recognised when another run offers it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::base::digest::Tag;
use crate::sink::log::open_own;
use crate::sink::out::output::Presence;
use crate::sink::out::state::StateDirectory;
use crate::wire::bundle::{self, Member, Summary};

pub(crate) const BUNDLE_LISTS: &str = "manifests-v1";

/// The directory of bundle lists, each under the key of its bundle's download.
pub(crate) struct BundleLists {
    state: StateDirectory,
}

impl BundleLists {
    pub(crate) fn new(state: StateDirectory) -> Self {
        Self { state }
    }

    /// A bundle has no name in the output directory, so its bundle list stands for it.
    pub(crate) fn presence(&self, key: Tag) -> Presence {
        if self.path(key).exists() { Presence::Present } else { Presence::Absent }
    }

    /// Writes the bundle list in the directory `scratch`, and then moves it into place.
    pub(crate) fn write<'a>(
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
        self.state.subdirectory(BUNDLE_LISTS)?;
        fs::rename(path, self.path(key))
    }

    pub(crate) fn open(&self, key: Tag) -> io::Result<BufReader<File>> {
        let path = self.path(key);
        if !path.is_file() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let file = open_own(&path)?;
        // Bundle lists that have long been unused are removed, and this keeps it from being one of them.
        file.set_modified(SystemTime::now())?;
        Ok(BufReader::new(file))
    }

    pub(crate) fn remove(&self, key: Tag) {
        // One that stays is removed when it has long been unused.
        let _ = fs::remove_file(self.path(key));
    }

    fn path(&self, key: Tag) -> PathBuf {
        self.state.path().join(BUNDLE_LISTS).join(key.to_string())
    }
}

/// Hands each member of a bundle list to `visit`, with its summary if it has one.
pub(crate) fn read(
    bundle_list: impl BufRead,
    mut visit: impl FnMut(Member, Option<Summary>) -> io::Result<()>,
) -> io::Result<()> {
    let mut listed_bytes: u64 = 0;
    bundle::read(bundle_list, |member, content| {
        let member = member.map_err(io::Error::other)?;
        let summary = Summary::read(content).ok();
        // Each file that is listed will be hashed, and a bundle list may come from the network.
        listed_bytes = listed_bytes.saturating_add(summary.map_or(0, |summary| summary.size));
        if listed_bytes > bundle::MAX_UNPACKED {
            return Err(io::Error::other("it lists more than a bundle can hold"));
        }
        visit(member, summary)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::digest::Digest;
    use crate::wire::{Attributes, Name};

    #[test]
    fn a_manifest_cannot_have_more_hashed_than_a_bundle_holds() {
        let mut writer = bundle::Writer::new(Vec::new(), bundle::Packing::Fast);
        let name = Name::new(b"image").unwrap();
        let attributes = Attributes::default();
        let member = Member { name, kind: bundle::Kind::File, attributes, offered: None };
        let summary = Summary { size: bundle::MAX_UNPACKED / 2, sha256: Digest([0; 32]) };
        for _ in 0..5 {
            writer.add(&member, &summary.to_bytes()).unwrap();
        }
        let mut visits = 0;
        let result = read(&writer.finish().unwrap()[..], |_, _| {
            visits += 1;
            Ok(())
        });
        assert!(result.is_err());
        assert_eq!(visits, 2);
    }
}
