//! `recv --to`: writing an image to a block device.

use std::fs;
use std::process::Command;

use crate::support::*;

const CAPACITY: usize = 16 << 20;
const OLD_BYTE: u8 = 0xee;

/// A loop device that is full of `OLD_BYTE`, and goes when this is dropped.
pub(crate) struct Device(pub(crate) String);

impl Device {
    pub(crate) fn new(place: &Place) -> Option<Self> {
        place.write("disk", vec![OLD_BYTE; CAPACITY]);
        let path =
            place.sh("PATH=$PATH:/usr/sbin:/sbin losetup --find --show disk 2> /dev/null || true");
        if path.is_empty() {
            crate::lan::skip_for_privilege("it needs to be root, with loop devices");
            return None;
        }
        Some(Self(path.trim().into()))
    }

    /// Whether it starts with these bytes, and is otherwise as it was.
    pub(crate) fn holds(&self, image: &[u8]) -> bool {
        let content = fs::read(&self.0).unwrap();
        content.starts_with(image) && content[image.len()..].iter().all(|&byte| byte == OLD_BYTE)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn an_image_is_written_in_place_through_loss_in_any_order_and_code() {
    for (seed, flags) in ["", "--fec raptor", "--part-size 3M", "--compat"].into_iter().enumerate()
    {
        let place = Place::new();
        let Some(device) = Device::new(&place) else { return };
        let image = place.file("image", 9_000_001);
        let sent = place.packets(&format!("--repair 60% {flags} image"));
        let (descriptions, data): (Vec<_>, Vec<_>) =
            sent.into_iter().partition(|packet| !is_data(packet));
        let mut data: Vec<_> = data.into_iter().filter(lossy(20, seed as u64)).collect();
        // The receiver joins in the repair, and the source symbols come after that.
        let start = data.len() * 3 / 4;
        data.rotate_left(start);
        let closing = descriptions.len() - 3;
        let heard = [&descriptions[..closing], &data].concat();
        let receiver = place.replay(heard, &format!("--to {} --json", device.0), 0);
        assert!(device.holds(&image), "{flags}");
        assert_eq!(receiver.events("delivered")[0]["sha256"], place.sh("sha256sum image")[..64]);
        assert!(receiver.events("mismatch").is_empty());
    }
}

#[test]
fn several_files_are_listed_and_name_picks_one() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    place.file("first", 600_000);
    let second = place.file("second", 700_000);
    let sent = place.packets("--repair 0% first second");
    let to = format!("--to {}", device.0);
    place.replay(sent.clone(), &to, 1).logged("first, second").logged("--name");
    place.replay(sent.clone(), &format!("{to} --name third"), 3).logged("first, second");
    assert!(device.holds(&[]));
    place.replay(sent, &format!("{to} --name second"), 0);
    assert!(device.holds(&second));
}

#[test]
fn a_tree_that_lacks_the_named_file_is_no_success() {
    crate::support::isolated(|place| {
        place.write("disk", "old");
        place.file("tree/other", 1000);
        let receiver = place.listen("--to disk --name image --timeout 3s");
        let _sender = place.start("send tree");
        let receiver = receiver.exits(3);
        receiver.logged("image is not being sent so far; --name cannot pick a small file");
        assert!(place.holds("disk", "old"));
    });
}

#[test]
fn nothing_is_written_of_an_image_that_is_too_large_or_not_signed() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    place.file("large", CAPACITY + 1);
    place.file("small", 100_000);
    place.run("keygen release", 0);
    let to = format!("--to {}", device.0);
    place.replay(place.packets("--repair 0% large"), &to, 3).logged("larger device");
    let unsigned =
        place.replay(place.packets("--repair 0% small"), &format!("{to} --trust release.pub"), 3);
    assert!(device.holds(&[]) && !unsigned.log().contains("incomplete image"));
}

#[test]
fn an_image_that_is_cut_short_or_spoiled_is_said_to_be_incomplete() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    place.file("image", 2_000_000);
    let sent = place.packets("--repair 0% image");
    let to = format!("--to {}", device.0);
    place.replay(sent[..sent.len() / 2].to_vec(), &to, 3).logged("holds an incomplete image");
    let mut spoiled = sent;
    *spoiled.iter_mut().find(|packet| is_data(packet)).unwrap().last_mut().unwrap() ^= 1;
    assert_eq!(place.replay(spoiled, &to, 3).logged("holds an incomplete image").stdout(), "");
}

#[test]
fn a_mounted_device_is_refused() {
    if !has(&["mkfs.ext4"]) {
        return;
    }
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    place.write("script", format!("mkfs.ext4 -q {0}; mkdir mounted; mount {0} mounted; $RQCAST recv --pcap none --to {0} 2>&1 || echo $?", device.0));
    let output = place.sh("unshare --mount sh -e script");
    assert!(output.contains("unmount it first") && output.ends_with("1\n"), "{output}");
}

#[test]
fn a_target_that_is_missing_or_of_another_kind_is_refused() {
    let place = Place::new();
    place.run("recv --pcap none --to /dev/null", 1).logged("not a block device");
    place.run("recv --pcap none --to missing", 1).logged("is not created");
    assert!(!place.path("missing").exists());
    place.run("recv --pcap none --out out --name image", 2).logged("--to");
}

#[test]
fn a_file_that_exists_is_written_in_place_with_a_warning_unless_a_name_is_given() {
    isolated(|place| {
        place.write("disk", vec![OLD_BYTE; 300_000]);
        let image = place.file("image", 200_000);
        assert!(!place.listen("--to disk --name image").log().contains("written over"));
        let receiver = place.listen("--to disk");
        place.run("send --repair 0% image", 0);
        receiver.exits(0).logged("will be written over disk");
        assert!(place.holds("disk", [image, vec![OLD_BYTE; 100_000]].concat()));
    });
}

#[test]
fn a_write_protected_device_is_refused_before_anything_is_heard() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    let blockdev =
        |flag| place.sh(&format!("PATH=$PATH:/usr/sbin:/sbin blockdev {flag} {}", device.0));
    blockdev("--setro");
    let output = place.sh(&format!("$RQCAST recv --pcap none --to {} 2>&1 || echo $?", device.0));
    blockdev("--setrw");
    assert!(output.contains("write-protected") && output.ends_with("1\n"), "{output}");
}

#[test]
fn standard_input_that_is_known_to_be_too_large_writes_nothing() {
    isolated(|place| {
        place.write("disk", vec![OLD_BYTE; 1_000_000]);
        place.file("image", 3_000_000);
        let receiver = place.listen("--to disk --name image");
        place.sh("$RQCAST send --stream --rate 5M --duration 2s --name image - < image || true");
        receiver.exits(1).logged("holds only");
        assert!(place.holds("disk", vec![OLD_BYTE; 1_000_000]));
    });
}

#[test]
fn a_one_way_update_that_cannot_be_finished_in_place_leaves_the_disk_as_it_was() {
    let place = Place::new();
    let mut image = place.file("old", 4_000_000);
    image[..500_000].fill(1);
    place.write("image", &image);
    let mut other = place.file("disk", 4_000_000);
    other[..3_000_000].copy_from_slice(&fs::read(place.path("old")).unwrap()[..3_000_000]);
    place.write("disk", &other);
    let sent = place.packets("--since old --repair 20% image");
    place.replay(sent.clone(), "--to disk --name image", 3).logged("cannot be updated in place");
    assert!(place.holds("disk", &other));
    place.sh("cp old disk");
    place.replay(sent, "--to disk --name image", 0);
    assert!(place.holds("disk", &image));
}

#[test]
fn a_device_that_is_rewritten_between_two_runs_gets_another_tag() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    let tag = || {
        let sent = place.packets(&format!("--repair 0% --name image {}", device.0));
        let description = String::from_utf8_lossy(&sent[0]).into_owned();
        description.split_once("rq:Tag=").unwrap().1[..33].to_owned()
    };
    let first = tag();
    fs::write(&device.0, "other").unwrap();
    assert_ne!(tag(), first);
}

#[test]
fn a_partition_table_for_another_size_of_disk_draws_a_hint() {
    let place = Place::new();
    let mut image = vec![0; 1 << 20];
    image[512..520].copy_from_slice(b"EFI PART");
    // The header gives its own sector, and then that of its backup, which is the disk's last.
    image[536..544].copy_from_slice(&1u64.to_le_bytes());
    image[544..552].copy_from_slice(&2047u64.to_le_bytes());
    place.write("image", &image);
    let sent = place.packets("--repair 0% image");
    for (size, has_hint) in [(1 << 20, false), (2 << 20, true)] {
        place.write("disk", vec![0; size]);
        let log = place.replay(sent.clone(), "--to disk --name image", 0).log();
        assert_eq!(log.contains("sgdisk"), has_hint, "{log}");
    }
}
