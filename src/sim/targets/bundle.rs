//! Unpacking a bundle.

use std::fs;
use std::io::Write;

use super::{RULES, scratch};
use crate::base::digest::{Digest, Tag};
use crate::base::text::is_unsafe;
use crate::base::time::Wall;
use crate::proto::receiver::{FileVersion, Version};
use crate::sink::download::Storage;
use crate::sink::{Download, Store, Verifier};
use crate::sys;
use crate::wire::Name;
use crate::wire::fdt::{FileInfo, Kind, Origin};

const VERSION: Version = Version { tsi: None, offered: Wall(1), local: Wall(1), signer: None };

const TAR_BLOCK_BYTES: usize = 512;
/// These are places in a tar header (POSIX ustar).
const TAR_CHECKSUM: std::ops::Range<usize> = 148..156;
const TAR_MAGIC_OFFSET: usize = 257;

/// The input is a tar archive, delivered as a bundle. Nothing may appear outside the directory.
pub fn bundle(data: &[u8]) {
    let mut tar = data.to_vec();
    // With right checksums, changes get past the first check.
    let blocks = tar.as_chunks_mut::<TAR_BLOCK_BYTES>().0;
    for header in blocks.iter_mut().filter(|block| block[TAR_MAGIC_OFFSET..].starts_with(b"ustar"))
    {
        header[TAR_CHECKSUM].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[TAR_CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(&tar).expect("memory takes it");
    let content = gzip.finish().expect("memory takes it");

    let scratch = scratch();
    let key = Tag([1; 16]);
    let out = scratch.path().join("a/out");
    let store = Store::open(&out, RULES).expect("the directory is new");
    sys::symlink("..", out.join("up")).expect("the directory is new");
    let data = Download::open(&store, key, |_| true)
        .and_then(|mut download| download.data_to_hash())
        .expect("there is room");
    Storage::write_all(&*data, &content, 0).expect("there is room");
    let origin = Some(Origin { tag: key, offered: Wall(1) });
    let name = Name::new(b"bundle").expect("the name is valid");
    let file = FileInfo {
        sha256: Some(Digest::of(&content)),
        origin,
        kind: Kind::Bundle { tree: None },
        ..FileInfo::new(name)
    };
    let download = crate::sink::CompleteDownload { key, data: &data, size: content.len() as u64 };
    let mut verifier = Verifier::new(&file);
    let file = FileVersion { info: file, version: VERSION };
    if let Err(failure) = store.deliver(download, &mut verifier, &file) {
        assert!(!failure.reason.contains(is_unsafe));
    }
    store.keep(key, &file);
    for directory in [scratch.path(), &scratch.path().join("a")] {
        assert_eq!(fs::read_dir(directory).expect("it is still there").count(), 1);
    }
}
