//! The place where a file lands: its disk, its directory, and what had its name before.

use std::os::unix::fs::MetadataExt;

use crate::lan;
use crate::support::*;

fn mode(place: &Place, name: &str) -> u32 {
    place.path(name).metadata().unwrap().mode() & 0o7777
}

fn is_root(place: &Place) -> bool {
    let is_root = place.sh("id -u") == "0\n";
    if !is_root {
        lan::skip_for_privilege("it needs to be root");
    }
    is_root
}

/// A tree with a file that travels alone and one that travels in a bundle.
fn make_tree(place: &Place) -> [Vec<u8>; 2] {
    [place.file("app/sub/large", 600_000), place.file("app/sub/small", 1000)]
}

#[test]
fn a_file_takes_the_group_of_a_setgid_directory() {
    let place = Place::new();
    if !is_root(&place) {
        return;
    }
    make_tree(&place);
    place.sh("mkdir -p out/app; chgrp 4242 out/app; chmod 2775 out/app");
    place.replay(place.packets("--repair 0% app"), "--out out", 0);
    for name in ["out/app/sub", "out/app/sub/large", "out/app/sub/small"] {
        assert_eq!(place.path(name).metadata().unwrap().gid(), 4242, "{name}");
    }
}

#[test]
fn a_directory_below_out_may_be_another_file_system() {
    isolated(|place| {
        let [large, small] = make_tree(place);
        place.sh("mkdir -p out/app/sub; mount -t tmpfs none out/app/sub");
        place.replay(place.packets("--repair 0% app"), "--out out", 0);
        assert!(place.holds("out/app/sub/large", large) && place.holds("out/app/sub/small", small));
        assert_eq!(place.list("out/app/sub"), ["large", "small"]);
        place.sh("umount out/app/sub");
    });
}

#[test]
fn special_bits_stay_with_the_bytes_that_had_them() {
    let place = Place::new();
    make_tree(&place);
    place.sh("chmod 4755 app/sub/*; chmod 1777 app/sub; mkdir out; cp -a app out");
    let modes =
        || ["sub", "sub/large", "sub/small"].map(|name| mode(&place, &format!("out/app/{name}")));
    place.replay(place.packets("--repair 0% app"), "--out out", 0);
    assert_eq!(modes(), [0o1777, 0o4755, 0o4755]);
    place.sh("for file in app/sub/*; do echo more >> $file; done");
    place.replay(place.packets("--repair 0% app"), "--out out", 0);
    assert_eq!(modes(), [0o1777, 0o755, 0o755]);
}

#[test]
fn what_is_not_reproduced_draws_one_warning_and_a_sticky_directory_arrives_closed() {
    let place = Place::new();
    make_tree(&place);
    let send = || place.run("send --pcap sent.pcap --repair 0% app", 0);
    assert!(!send().log().contains("warning"));
    place.sh("chmod 1777 app/sub; ln app/sub/small app/sub/twin");
    let sender = send();
    sender.logged("sticky bits (as of app/sub)").logged("hard links (as of app/sub/twin)");
    assert_eq!(sender.log().matches("warning").count(), 1);
    place.run("recv --pcap sent.pcap --out out", 0);
    assert_eq!(mode(&place, "out/app/sub"), 0o755);
}

#[test]
fn read_back_says_when_it_can_only_read_memory() {
    isolated(|place| {
        place.file("a", 1000);
        place.sh("mkdir out; mount -t tmpfs none out");
        place
            .replay(place.packets("--repair 0% a"), "--out out --read-back", 0)
            .logged("only memory");
        place.sh("umount out");
    });
}

#[test]
fn a_sparse_file_needs_room_only_for_its_data() {
    isolated(|place| {
        place.sh("mkdir out; mount -t tmpfs -o size=20m none out; truncate -s 40m image; echo end >> image");
        place.run("send --pcap sent.pcap --repair 0% image", 0);
        place.run("recv --pcap sent.pcap --out out", 0);
        place.sh("cmp image out/image; umount out");
    });
}

/// The volume is thin: its free blocks have no room in the pool below it while that is full.
const FULL_THIN_VOLUME: &str = r#"
    PATH=$PATH:/usr/sbin:/sbin
    ip link set lo up multicast on
    mkdir pool out; mount -t tmpfs -o size=96m none pool; truncate -s 64m pool/volume
    mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 pool/volume
    fallocate -l 64m pool/volume
    mount -o loop,errors=continue pool/volume out
    head -c 8m /dev/zero > out/room; sync -f out; rm out/room; sync -f out; fstrim -m 1m out
    free=$(dumpe2fs pool/volume 2> /dev/null | sed -n 's/^  Free blocks:.*[ ,]\([0-9]*\)-[0-9]*$/\1/p')
    fallocate -l $(((free + 64) * 4096)) pool/volume
    timeout 60 $RQCAST recv --out out/in 2> log & receiver=$!
    await() { timeout 60 sh -c "until $1; do sleep 0.05; done"; }
    await 'grep -q listening log'
    cat /dev/zero > pool/other || true
    $RQCAST send --duration 60s data & sender=$!
    await 'grep -q error log'
    rm pool/other
    await 'test -e out/in/data'
    kill $sender $receiver; wait
    umount out; mount -o loop pool/volume out
    cmp data out/in/data
"#;

#[test]
fn data_whose_sync_has_failed_is_fetched_again() {
    let place = Place::new();
    if !has(&["mkfs.ext4"]) || crate::devices::Device::new(&place).is_none() {
        return;
    }
    place.file("data", 3 << 20);
    place.write("script", FULL_THIN_VOLUME);
    place.sh("unshare --net --mount sh -e script");
}
