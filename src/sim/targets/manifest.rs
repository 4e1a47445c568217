//! Reading a manifest, and following it with powers.

use std::fs;
use std::num::NonZeroU32;

use super::{RULES, scratch};
use crate::base::digest::{Digest, Tag};
use crate::base::text::is_unsafe;
use crate::base::time::Wall;
use crate::proto::receiver::{FileVersion, Version};
use crate::sink::download::Storage;
use crate::sink::{CompleteDownload, Download, Powers, Rules, Store, Verifier};
use crate::sys::{self, MetadataExt};
use crate::wire::Name;
use crate::wire::fdt::{FileInfo, Kind, Origin};
use crate::wire::manifest::Manifest;

const VERSION: Version = Version { tsi: None, offered: Wall(9), local: Wall(9), signer: None };

/// The input is a manifest without its compression. It is mirrored, or made a release, over a tree whose links lead
/// out of the directory. Nothing there may change.
pub fn manifest(data: &[u8]) {
    let Ok(manifest) = Manifest::parse_plain(data) else { return };
    let content = manifest.to_bytes().expect("what was read can be written");
    assert!(Manifest::parse(&content) == Ok(manifest));

    let scratch = scratch();
    let [out, outside] = ["out", "outside"].map(|name| scratch.path().join(name));
    let prepare = || {
        fs::create_dir_all(out.join("t/gone"))?;
        fs::create_dir(&outside)?;
        fs::write(outside.join("x"), "x")?;
        ["s", "t/a", "t/gone/a"].iter().try_for_each(|link| sys::symlink(&outside, out.join(link)))
    };
    prepare().expect("the directory is new");
    let look_outside = || {
        [scratch.path(), &outside, &outside.join("x")].map(|path| {
            let found = path.metadata().expect("it is still there");
            let names = fs::read_dir(path).map_or(0, Iterator::count);
            (names, found.ino(), found.mode(), found.nlink(), found.modified().ok())
        })
    };
    let before = look_outside();

    let powers = Powers {
        mirrors: true,
        kept_releases: NonZeroU32::new(data.len() as u32 % 2),
        hard_links: true,
        ..Powers::NONE
    };
    follow(&Store::open(&out, Rules { powers, ..RULES }).expect("the directory is new"), &content);
    assert_eq!(look_outside(), before);
}

/// Makes both passes over a manifest, with none of its files fetched in between.
fn follow(store: &Store, content: &[u8]) {
    let key = Tag([1; 16]);
    let data = Download::open(store, key, |_| true)
        .and_then(|mut download| download.data_to_hash())
        .expect("there is room");
    Storage::write_all(&*data, content, 0).expect("there is room");
    let info = FileInfo {
        sha256: Some(Digest::of(content)),
        origin: Some(Origin { tag: key, offered: VERSION.offered }),
        kind: Kind::Manifest { tree: None },
        ..FileInfo::new(Name::new(b"manifest").expect("the name is valid"))
    };
    let download = CompleteDownload { key, data: &data, size: content.len() as u64 };
    let mut verifier = Verifier::new(&info);
    let file = FileVersion { info, version: VERSION };
    let first_pass = store.deliver(download, &mut verifier, &file);
    if let Err(failure) = first_pass.and_then(|_| store.finish(key, &data, &file)) {
        assert!(!failure.reason.contains(is_unsafe));
    }
}
