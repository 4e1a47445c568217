//! Writing bundles to a scratch file, from which they are then sent.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::sync::{Arc, Weak};

use super::inventory::Inventory;
use super::member;
use super::settings::Settings;
use super::walk::Found;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::base::time::Wall;
use crate::send::source::{self, Source};
use crate::wire::Name;
use crate::wire::bundle::{self, Kind, Member};

/// A scratch file of this size gets no more bundles. Where holes cannot be punched, the room of
/// withdrawn bundles comes back only when all in their file are gone.
const MAX_SCRATCH_BYTES: u64 = 1 << 30;

/// A bundle that has been written.
pub(super) struct Bundle {
    pub(super) name: Name,
    pub(super) source: Arc<Source>,
    pub(super) size: u64,
    pub(super) sha256: Digest,
    pub(super) members: Vec<PackedMember>,
}

pub(super) struct PackedMember {
    pub(super) name: Name,
    pub(super) digest: Digest,
    /// When it was first offered, if this is not the first time.
    pub(super) offered: Option<Wall>,
    is_directory: bool,
}

impl Bundle {
    /// Returns the top directory that all members are in, if there is one.
    pub(super) fn tree(&self) -> Option<Name> {
        let top = self.members.first()?.name.top();
        let is_inside = |member: &PackedMember| {
            member.name.top() == top && (member.is_directory || member.name != top)
        };
        self.members.iter().all(is_inside).then_some(top)
    }
}

pub(super) struct Bundler {
    /// Bundles share a file, so that their number costs no descriptors. Their sources keep it open.
    scratch: Weak<File>,
    packing: bundle::Packing,
}

impl Bundler {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { scratch: Weak::new(), packing: settings.packing }
    }

    /// Packs the paths into a bundle. One that cannot be read is left out, and the inventory is
    /// told why.
    pub(super) fn write(
        &mut self,
        inventory: &mut Inventory,
        paths: &[Found],
    ) -> io::Result<Bundle> {
        let scratch = self.scratch_file()?;
        let start = (&*scratch).stream_position()?;
        let members = match self.write_members(inventory, &scratch, paths) {
            Ok(members) => members,
            Err(error) => {
                // The room that half a bundle takes may be enough for a smaller one.
                let _ = scratch.set_len(start);
                return Err(error);
            }
        };
        let end = (&*scratch).stream_position()?;
        let size = end - start;
        let source = Source::scratch(scratch, start..end);

        let mut hasher = Hasher::new(Algorithms::Sha256);
        source
            .hash(0..size, &mut hasher)
            .map_err(|_| io::Error::other("it cannot be read back"))?;
        let sha256 = hasher.sha256();
        let name = format!("rqcast-{:.16}.tar.gz", sha256.to_string());
        let name = Name::new(name.as_bytes()).map_err(io::Error::other)?;
        Ok(Bundle { name, source, size, sha256, members })
    }

    fn write_members(
        &self,
        inventory: &mut Inventory,
        scratch: &File,
        paths: &[Found],
    ) -> io::Result<Vec<PackedMember>> {
        let mut writer = bundle::Writer::new(scratch, self.packing);
        let mut content = Vec::new();
        let mut packed = Vec::new();
        for found in paths {
            let member::Reading { kind, digest } = match member::read(found, &mut content) {
                Ok(reading) => reading,
                Err(error) => {
                    inventory.handle_read_error(&found.name, &error);
                    continue;
                }
            };
            let name = found.name.clone();
            let is_directory = kind == Kind::Directory;
            let offered = inventory.first_offered(&name, Some(digest));
            let member = Member { name, kind, attributes: found.attributes(), offered };
            writer.add(&member, &content)?;
            packed.push(PackedMember { name: member.name, digest, offered, is_directory });
        }
        writer.finish()?;
        Ok(packed)
    }

    /// Returns the file for the next bundle, positioned at its end.
    fn scratch_file(&mut self) -> io::Result<Arc<File>> {
        if let Some(file) = self.scratch.upgrade()
            && let Ok(length) = (&*file).seek(SeekFrom::End(0))
            && length < MAX_SCRATCH_BYTES
        {
            return Ok(file);
        }
        let file = Arc::new(source::scratch_file()?);
        self.scratch = Arc::downgrade(&file);
        Ok(file)
    }
}
