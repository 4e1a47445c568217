use std::collections::HashMap;
use std::path::Component;

use super::*;
use crate::base::digest::Digest;
use crate::base::time::Wall;
use crate::wire::Mtime;
use crate::wire::bundle::Summary;

/// A name that ends with `/` is a directory, and one that ends with `@` a link.
fn entry(name: &str) -> Entry {
    let kind = match name.as_bytes().last() {
        Some(b'/') => EntryKind::Directory { is_mount_point: false },
        Some(b'@') => EntryKind::Link(b"../..".to_vec()),
        _ => EntryKind::File { carrier: 0, content: Summary { size: 1, sha256: Digest::of(b"x") } },
    };
    Entry {
        name: Name::new(name.trim_end_matches(['/', '@']).as_bytes()).unwrap(),
        kind,
        mode: 0o4755,
        mtime: Mtime { seconds: -5, nanos: 7 },
        owner: Owner { user: 1, group: 2 },
        xattrs: Xattrs::collect(b"user.b\0security.selinux\0user.a\0", |name| Some(name.into())),
        link_group: 3,
        offered: Wall(4),
    }
}

pub(crate) fn manifest(names: &[&str]) -> Manifest {
    Manifest {
        symbol_size: 1400,
        excludes: vec!["*.log".into()],
        unread: vec![Name::new(b"t/secret").unwrap()],
        carriers: vec![Carrier { key: Tag([1; 16]), size: 9, is_bundle: true }],
        entries: names.iter().map(|name| entry(name)).collect(),
    }
}

fn again(manifest: &Manifest) -> Result<Manifest, ManifestError> {
    Manifest::parse(&manifest.to_bytes().unwrap())
}

#[test]
fn a_manifest_round_trips_with_only_the_attributes_that_travel() {
    let manifest = manifest(&["t/", "t/a/", "t/a/x", "t/a.b@", "t/c", "s/u/", "s/u/f"]);
    assert_eq!(again(&manifest).as_ref(), Ok(&manifest));
    assert_eq!(manifest.trees().map(<[Entry]>::len).collect::<Vec<_>>(), [5, 2]);
    let names: Vec<&[u8]> = manifest.entries[0].xattrs.iter().map(|(name, _)| name).collect();
    assert_eq!(names, [b"user.a", b"user.b"]);
    assert_eq!(Xattrs::parse(b"\0\0\0\x09trusted.a\0\0\0\0"), None);
}

#[test]
fn nothing_is_accepted_twice_or_below_a_link_or_a_file() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut name = || {
            let components: Vec<&str> =
                (0..rng.usize(1..4)).map(|_| ["a", "b"][rng.usize(..2)]).collect();
            components.join("/") + ["/", "/", "@", ""][rng.usize(..4)]
        };
        let names = [name(), name(), name()];
        let entries = names.iter().map(|name| entry(name)).collect();
        let manifest = Manifest { entries, ..Manifest::default() };
        if !manifest.is_in_order() {
            continue;
        }
        accepted += 1;
        let kinds: HashMap<_, _> = manifest
            .entries
            .iter()
            .map(|entry| (entry.name.as_path(), entry.is_directory()))
            .collect();
        assert_eq!(kinds.len(), names.len(), "{names:?}");
        for path in kinds.keys() {
            assert!(path.components().all(|component| matches!(component, Component::Normal(_))));
            assert!(
                path.ancestors().skip(1).all(|above| kinds.get(above) != Some(&false)),
                "{names:?}"
            );
        }
    }
    assert!(accepted > 100);
}

#[test]
fn a_manifest_that_expands_too_far_is_refused() {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    io::copy(&mut io::repeat(0).take(MAX_LENGTH + 1), &mut gzip).unwrap();
    assert_eq!(Manifest::parse(&gzip.finish().unwrap()), Err(ManifestError::TooLarge));
    assert_eq!(again(&manifest(&["t/", "t/l@", "t/l/f"])), Err(ManifestError::Order));
}
