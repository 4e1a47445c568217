//! Directories, odd names, parts and standard input.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::support::*;

/// What a tree must have in common with its copy at one path.
#[derive(PartialEq)]
struct Listed {
    /// It includes the kind of file.
    mode: u32,
    mtime: SystemTime,
    /// A file's bytes, or a link's target.
    content: Vec<u8>,
}

/// The set-user-ID and set-group-ID bits, which do not travel.
const SET_ID_BITS: u32 = 0o6000;
/// The bytes of a data packet that come before its symbol.
const DATA_HEADER: usize = 20;
/// Where a packet has its TOI.
const TOI_FIELD: Range<usize> = 12..16;

fn listing(root: &Path) -> BTreeMap<PathBuf, Listed> {
    let mut listing = BTreeMap::new();
    let mut queue = vec![root.to_owned()];
    while let Some(path) = queue.pop() {
        let metadata = path.symlink_metadata().unwrap();
        let content = match path.read_link() {
            Ok(target) => target.into_os_string().into_encoded_bytes(),
            Err(_) if metadata.is_file() => fs::read(&path).unwrap(),
            Err(_) => Vec::new(),
        };
        if metadata.is_dir() {
            queue.extend(path.read_dir().unwrap().map(|child| child.unwrap().path()));
        }
        let listed = Listed { mode: metadata.mode(), mtime: metadata.modified().unwrap(), content };
        listing.insert(path.strip_prefix(root).unwrap().into(), listed);
    }
    listing
}

const ODD_NAMES: [&[u8]; 9] = [
    b"a b",
    b"100%25 #1?",
    b"<&'\">",
    b"line\nbreak\r",
    "Ünï 文字".as_bytes(),
    b"\xff\xfe",
    b"back\\slash",
    b"-rf",
    &[b'x'; 255],
];

#[test]
fn a_tree_arrives_with_its_names_modes_times_and_links() {
    let place = Place::new();
    for (name, index) in ODD_NAMES.map(OsStr::from_bytes).iter().zip(0..) {
        place.write(Path::new("tree/small").join(name).join(name), random_bytes(index, 100));
        place.write(Path::new("tree/large").join(name), random_bytes(index, 600_000));
    }
    place.file("tree/locked/large", 600_000);
    place.sh("cd tree; mkdir -m 700 empty; echo > tool; ln -s /etc/passwd absolute; ln -s ..//small/ relative; mkfifo pipe
              chmod 6775 tool; chmod 4600 large/a\\ b; chmod 555 locked; touch -d 1960-01-01 empty tool");
    let sender = place.run("send --pcap x --repair 0% tree", 0);
    sender.logged("tree/pipe is skipped");
    let packets = place.packets("--repair 60% tree").into_iter().filter(lossy(10, 1));
    let printed = place.replay(packets, "--out out", 0).stdout_bytes();

    let mut expected = listing(&place.path("tree"));
    expected.remove(Path::new("pipe"));
    for listed in expected.values_mut() {
        listed.mode &= !SET_ID_BITS;
    }
    assert!(listing(&place.path("out/tree")) == expected);
    place.write("sums", printed);
    assert_eq!(place.sh("sha256sum --check sums").matches(": OK").count(), 2 * ODD_NAMES.len() + 2);
    place.sh("chmod -R u+w tree out");
}

#[test]
fn once_waits_for_the_whole_of_a_large_offer() {
    isolated(|place| {
        for index in 0..3000 {
            let size = if index % 100 == 0 { 530_000 } else { 2000 };
            place.file(&format!("tree/{}/{index}", index % 50), size);
        }
        let _relay = Relay::losing(10);
        let receiver = place.listen("--out out --once");
        let _sender = place.start(&format!("send {VIA_RELAY} --rate 200M tree"));
        assert_eq!(receiver.exits(0).stdout().lines().count(), 3000);
        assert!(listing(&place.path("out/tree")) == listing(&place.path("tree")));
    });
}

#[test]
fn small_files_cost_little_more_than_their_bytes() {
    let place = Place::new();
    let bytes: usize =
        (0..2000).map(|index| place.file(&format!("tree/{index}"), 1000 + index).len()).sum();
    let sent: usize = place.packets("--repair 0% tree").iter().map(Vec::len).sum();
    assert!(sent < bytes / 10 * 11, "{sent} for {bytes}");
}

#[test]
fn a_bundle_is_a_tar_archive_that_other_tools_open() {
    let place = Place::new();
    place.write("tree/sub/a", "content");
    let packets = place.packets("--repair 0% --fec none tree");
    let mut bundle = Vec::new();
    // The second object is the manifest.
    for packet in
        packets.iter().filter(|packet| is_data(packet) && packet[TOI_FIELD] == [0, 0, 0, 1])
    {
        bundle.extend_from_slice(&packet[DATA_HEADER..]);
    }
    place.write("bundle.tar.gz", bundle);
    assert_eq!(place.sh("mkdir x; tar -C x -xzf bundle.tar.gz 2>&1"), "");
    assert!(listing(&place.path("x/tree")) == listing(&place.path("tree")));
}

#[test]
fn parts_arrive_as_one_file_under_one_digest() {
    let place = Place::new();
    let content = place.file("image", 5_000_001);
    for fec in ["raptorq", "raptor"] {
        let packets = place.packets(&format!("--fec {fec} --part-size 300K --repair 80% image"));
        let mut objects: Vec<&[u8]> = packets
            .iter()
            .filter(|packet| is_data(packet))
            .map(|packet| &packet[TOI_FIELD])
            .collect();
        objects.sort();
        objects.dedup();
        assert_eq!(objects.len(), 17);
        let receiver = place.replay(
            packets.into_iter().filter(lossy(20, 1)),
            &format!("--out {fec} --json"),
            0,
        );
        assert_eq!(receiver.events("delivered")[0]["sha256"], place.sh("sha256sum image")[..64]);
        assert!(place.list(fec) == ["image"] && place.holds(format!("{fec}/image"), &content));
    }
}

#[test]
fn standard_input_is_sent_while_it_still_comes() {
    isolated(|place| {
        let _relay = Relay::losing(10);
        for (name, length) in [("empty", 0), ("long", 3_000_000)] {
            let content = random_bytes(1, length);
            let receiver = place.listen("--out out --once");
            let mut sender = place.start(&format!("send {VIA_RELAY} --name {name} -"));
            let mut input = sender.child.stdin.take().unwrap();
            let (first, rest) = content.split_at(length / 3);
            input.write_all(first).unwrap();
            if length > 0 {
                receiver.await_log("receiving long (size not yet known)");
            }
            input.write_all(rest).unwrap();
            drop(input);
            receiver.exits(0);
            assert!(place.holds(format!("out/{name}"), content));
        }
    });
}

#[test]
fn a_tree_that_is_in_place_is_not_fetched_again_unless_it_has_been_touched() {
    let place = Place::new();
    place.file("tree/a", 200_000);
    let content = place.file("tree/b", 100);
    place.replay(place.packets("--repair 0% tree"), "--out out", 0);
    let mut fdt_packets = place.packets("--repair 0% tree");
    fdt_packets.retain(|packet| !is_data(packet));
    place.replay(fdt_packets.clone(), "--out out", 0).logged("already in place");

    place.write("out/tree/b", [0; 100]);
    place.replay(fdt_packets, "--out out", 3);
    let receiver = place.replay(place.packets("--repair 0% tree"), "--out out", 0);
    assert!(receiver.stdout().lines().count() == 1 && place.holds("out/tree/b", content));
}

#[test]
fn the_sender_warns_of_extended_attributes() {
    if !has(&["setfattr"]) {
        return;
    }
    let place = Place::new();
    place.sh("mkdir tree; touch tree/a; setfattr -n user.colour -v red tree/a");
    place.run("send --pcap x --repair 0% tree", 0).logged("(as of tree/a)");
}
