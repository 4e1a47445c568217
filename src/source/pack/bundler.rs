//! Writing bundles to a scratch file, from which they are then sent.

use std::fs::File;
use std::io::{self, Seek};
use std::sync::Arc;

use super::member;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::source::content::ItemContent;
use crate::source::list::{FileList, Found};
use crate::source::scratch::Scratch;
use crate::source::settings::Settings;
use crate::wire::Name;
use crate::wire::bundle::{self, Kind, Member, Summary};

/// A bundle that has been written.
pub(super) struct Bundle {
    pub(super) name: Name,
    pub(super) content: Arc<ItemContent>,
    pub(super) size: u64,
    pub(super) sha256: Digest,
    pub(super) members: Vec<PackedMember>,
}

pub(super) struct PackedMember {
    pub(super) header: Member,
    pub(super) digest: Digest,
    size: u64,
}

impl Bundle {
    /// Returns the top directory that all members are in, if there is one.
    pub(super) fn tree(&self) -> Option<Name> {
        let top = self.members.first()?.header.name.top();
        let is_inside = |PackedMember { header, .. }: &PackedMember| {
            header.name.top() == top && (header.kind == Kind::Directory || header.name != top)
        };
        self.members.iter().all(is_inside).then_some(top)
    }

    /// Lists the members, so that a receiver can tell whether it has them all.
    pub(super) fn list(&self) -> io::Result<Vec<u8>> {
        let mut writer = bundle::Writer::new(Vec::new(), bundle::Packing::Tight);
        for PackedMember { header, digest, size } in &self.members {
            let summary = Summary { size: *size, sha256: *digest }.to_bytes();
            writer.add(header, if header.kind == Kind::File { &summary } else { &[] })?;
        }
        writer.finish()
    }
}

pub(super) struct Bundler {
    scratch: Scratch,
    packing: bundle::Packing,
}

impl Bundler {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { scratch: Scratch::default(), packing: settings.packing() }
    }

    /// Packs the paths into a bundle. One that cannot be read is left out, and the file list is
    /// told why.
    pub(super) fn write(&mut self, list: &mut FileList, paths: &[Found]) -> io::Result<Bundle> {
        let scratch = self.scratch.file()?;
        let start = (&*scratch).stream_position()?;
        let members = match self.write_members(list, &scratch, paths) {
            Ok(members) => members,
            Err(error) => {
                // The room that half a bundle takes may be enough for a smaller one.
                let _ = scratch.set_len(start);
                return Err(error);
            }
        };
        let end = (&*scratch).stream_position()?;
        let size = end - start;
        let content = ItemContent::scratch(scratch, start..end);

        let mut hasher = Hasher::new(Algorithms::Sha256);
        content
            .hash(0..size, &mut hasher)
            .map_err(|_| io::Error::other("it cannot be read back"))?;
        let sha256 = hasher.sha256();
        let name = format!("rqcast-{:.16}.tar.gz", sha256.to_string());
        let name = Name::new(name.as_bytes()).map_err(io::Error::other)?;
        Ok(Bundle { name, content, size, sha256, members })
    }

    fn write_members(
        &self,
        list: &mut FileList,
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
                    list.handle_read_error(&found.name, &error);
                    continue;
                }
            };
            let name = found.name.clone();

            let offered = list.first_offered(&name, Some(digest));
            let member = Member { name, kind, attributes: found.attributes(), offered };
            writer.add(&member, &content)?;
            packed.push(PackedMember { header: member, digest, size: content.len() as u64 });
        }
        writer.finish()?;
        Ok(packed)
    }
}
