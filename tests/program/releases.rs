//! `--atomic` and `rqcast rollback`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::mirror::{SIGNED, TRUSTING, deliver, make_key, names, signed};
use crate::support::*;

/// A release has so many files that name its version.
const FILES: usize = 12;
const KILLS: usize = 200;

/// Every release has a name that no other has, and a file that all have.
fn write_release(place: &Place, version: usize) {
    let _ = fs::remove_dir_all(place.path("app/files"));
    for number in 1..FILES {
        place.write(format!("app/files/{number}"), version.to_string());
    }
    place.write(format!("app/files/only-{version}"), version.to_string());
    if !place.path("app/shared").exists() {
        place.file("app/shared", 1000);
    }
}

/// Reads one release through its open directory, and fails unless it is whole. Returns nothing if it has been
/// replaced meanwhile, since it may then be on its way out.
fn live_version(place: &Place) -> Option<usize> {
    let top = File::open(place.path("out/app")).unwrap();
    let files = format!("/proc/self/fd/{}/files", top.as_raw_fd());
    let entries = fs::read_dir(&files).into_iter().flatten().flatten();
    let contents: Vec<String> =
        entries.filter_map(|entry| fs::read_to_string(entry.path()).ok()).collect();
    let versions = BTreeSet::from_iter(&contents);
    assert!(versions.len() <= 1, "releases are mixed: {versions:?}");
    let has_shared = Path::new(&files).with_file_name("shared").exists();
    let is_live = place.path("out/app").metadata().unwrap().ino() == top.metadata().unwrap().ino();
    is_live.then(|| {
        assert!(contents.len() == FILES && has_shared, "the release is not whole: {contents:?}");
        contents[0].parse().unwrap()
    })
}

/// Runs `watch` again and again for as long as `work` takes.
fn watching(mut watch: impl FnMut() + Send, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                watch();
            }
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Ordering::Relaxed);
        assert!(result.is_ok());
    });
}

#[test]
fn a_reader_never_sees_two_releases_mixed_through_many_kills() {
    isolated(|place| {
        // In memory, the kills fall among the steps and not mostly into the syncs.
        place.sh("mkdir out; mount -t tmpfs none out");
        make_key(place);
        let receiving = format!("recv --pcap sent.pcap {TRUSTING} --atomic --keep 2");
        let mut version = 0;
        write_release(place, version);
        signed(place, "app");
        let start = Instant::now();
        place.run(&receiving, 0);
        let mut longest_delay = start.elapsed();
        let mut newest_seen = 0;
        let read = || {
            let seen = live_version(place).unwrap_or(newest_seen);
            assert!(seen >= newest_seen);
            newest_seen = seen;
            std::thread::yield_now();
        };
        watching(read, || {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut kills = 0;
            while kills < KILLS {
                if live_version(place) == Some(version) {
                    version += 1;
                    write_release(place, version);
                    signed(place, "app");
                }
                let mut receiver = place.start(&receiving);
                std::thread::sleep(longest_delay.mul_f64(rng.f64()));
                // The delay follows the machine, so that about one run in four ends by itself.
                if receiver.is_running() {
                    kills += 1;
                    longest_delay = longest_delay.mul_f64(1.03);
                } else {
                    let _receiver = receiver.exits(0);
                    assert_eq!(live_version(place), Some(version));
                    longest_delay = longest_delay.mul_f64(0.91);
                }
            }
        });
        place.run(&receiving, 0);
        assert!(version > 10 && live_version(place) == Some(version));
        place.sh("umount out");
    });
}

#[test]
fn a_file_that_was_overwritten_with_its_size_and_time_kept_is_mended() {
    for flags in ["--atomic", "--mirror --preserve hardlinks"] {
        let place = Place::new();
        make_key(&place);
        place.write("app/a", "good");
        deliver(&place, "app", flags, 0);
        place.sh("printf evil > other; touch -r out/app/a other; cp -p other out/app/a");
        place.write("app/b", "new");
        deliver(&place, "app", flags, 0);
        assert!(place.holds("out/app/a", "good"), "{flags}");
    }
}

#[test]
fn a_file_that_releases_share_is_not_read_again() {
    const SIZE: usize = 2_000_000;
    isolated(|place| {
        make_key(place);
        place.file("app/shared", SIZE);
        let receiver = place.listen(&format!("{TRUSTING} --atomic --keep 2"));
        let bytes_read_after = |version| {
            write_release(place, version);
            let _sender = place.run(&format!("send {SIGNED} --rate 200M --expect 1 app"), 0);
            receiver.bytes_read()
        };
        let at_first = bytes_read_after(1);
        // The third release has the first removed, and the fourth meets the ctime that this has left.
        let [.., at_last] = [2, 3, 4].map(bytes_read_after);
        assert_eq!(live_version(place), Some(4));
        assert!(at_last - at_first < SIZE, "{} bytes were read", at_last - at_first);
    });
}

#[test]
fn a_host_is_rolled_back_and_stays_there_until_a_later_release() {
    let place = Place::new();
    make_key(&place);
    let flags = "--atomic --keep 3";
    let mut inodes = BTreeSet::new();
    for version in 1..=4 {
        write_release(&place, version);
        assert_eq!(names(&deliver(&place, "app", flags, 0), "switched"), ["app"]);
        inodes.insert(place.path("out/app/shared").metadata().unwrap().ino());
    }
    assert_eq!(inodes.len(), 1);
    assert!(deliver(&place, "app", flags, 0).events("switched").is_empty());

    for version in [3, 2] {
        place.run("rollback --out out", 0);
        assert_eq!(live_version(&place), Some(version));
    }
    place.run("rollback --out out app", 1).logged("no earlier release");
    for version in [4, 3] {
        write_release(&place, version);
        deliver(&place, "app", flags, 3).logged("rolled back");
        assert_eq!(live_version(&place), Some(2));
    }
    write_release(&place, 5);
    deliver(&place, "app", flags, 0);
    assert_eq!(live_version(&place), Some(5));
    place.run("rollback --out out", 0);
    assert_eq!(live_version(&place), Some(2));
}

#[test]
fn a_release_that_comes_again_with_new_times_is_not_one_to_go_back_to() {
    for kept in [2, 3] {
        let place = Place::new();
        make_key(&place);
        let flags = format!("--atomic --keep {kept}");
        // Each writing gives the files new times.
        for version in [1, 2, 2, 2] {
            write_release(&place, version);
            deliver(&place, "app", &flags, 0);
        }
        assert_eq!(place.sh("ls out/.rqcast/releases-v1/*").lines().count(), kept - 1);
        place.run("rollback --out out", 0);
        assert_eq!(live_version(&place), Some(1));
        place.run("rollback --out out", 1).logged("no earlier release");

        write_release(&place, 3);
        deliver(&place, "app", &flags, 0);
        place.run("rollback --out out", 0);
        assert_eq!(live_version(&place), Some(1));
        place.run("rollback --out out", 1).logged("no earlier release");
    }
}

#[test]
fn a_release_that_changes_only_a_hard_link_is_one_to_go_back_from() {
    let place = Place::new();
    make_key(&place);
    let flags = "--atomic --preserve hardlinks";
    place.sh("mkdir app; echo same > app/a; echo same > app/b");
    deliver(&place, "app", flags, 0);
    place.sh("ln -f app/a app/b");
    deliver(&place, "app", flags, 0);
    let inode = |name: &str| place.path(name).metadata().unwrap().ino();
    assert_eq!(inode("out/app/a"), inode("out/app/b"));
    place.run("rollback --out out", 0);
    assert_ne!(inode("out/app/a"), inode("out/app/b"));
}

#[test]
fn a_receiver_runs_its_command_after_each_switch_and_tells_the_sender_of_a_rollback() {
    isolated(|place| {
        make_key(place);
        let command = "sh -c 'cat out/app/files/1 >> seen'";
        let _receiver = place.listen(&format!("{TRUSTING} --atomic --on-complete \"{command}\""));
        let sending = format!("send {SIGNED} --hosts 127.0.0.1 app");
        for version in [1, 2] {
            write_release(place, version);
            place.run(&sending, 0);
        }
        place.run("rollback --out out", 0);
        place.run(&sending, 3).logged("rolled back");
        assert_eq!(live_version(place), Some(1));
        write_release(place, 3);
        place.run(&sending, 0);
        assert!(live_version(place) == Some(3) && place.holds("seen", "123"));
    });
}

#[test]
fn a_release_keeps_the_excluded_files_and_changes_no_earlier_release() {
    let place = Place::new();
    make_key(&place);
    let flags = "--atomic --exclude /logs/";
    write_release(&place, 1);
    place.sh("chmod 644 app/shared");
    deliver(&place, "app", flags, 0);
    place.write("out/app/logs/today", "1");
    place.sh("chmod 600 app/shared");
    deliver(&place, "app", flags, 0);
    assert!(place.holds("out/app/logs/today", "1"));
    assert_eq!(place.sh("stat -c %a out/app/shared"), "600\n");
    place.run("rollback --out out", 0);
    assert_eq!(place.sh("stat -c %a out/app/shared"), "644\n");
}

#[test]
fn a_release_is_built_from_only_the_changes_with_no_way_back() {
    let place = Place::new();
    make_key(&place);
    let old = place.file("app/large", 4_000_000);
    for number in 0..100 {
        place.file(&format!("app/small/{number}"), 20_000);
    }
    deliver(&place, "app", "--atomic", 0);
    place.sh("mkdir old; cp -a app old; echo more >> app/small/1; rm app/small/2");
    place.write("app/large", [&old[..], b"more"].concat());
    let changes = place.packets(&format!("{SIGNED} --since old/app --repair 10% app"));
    assert!(changes.len() * T < 600_000);
    let receiver = place.replay(changes, &format!("{TRUSTING} --atomic"), 0);
    assert!(!receiver.log().contains("warning"));
    place.sh("diff -r app out/app");
}

/// Adds a version of one package to the repository `mirror`, and indexes it.
const PUBLISH: &str = r#"
mkdir -p package/DEBIAN mirror/pool; head -c 700000 /dev/urandom > package/data
printf 'Package: tool\nVersion: %s\nArchitecture: all\nMaintainer: M <m@example.org>\nDescription: A tool\n' $version > package/DEBIAN/control
dpkg-deb -Znone --build package mirror/pool; cd mirror; deb=pool/tool_${version}_all.deb
{ dpkg-deb --field $deb; echo "Filename: $deb"; echo "Size: $(stat -c %s $deb)"; echo "SHA256: $(sha256sum < $deb | cut -c -64)"; } > Packages
"#;

/// Fetches the index and then the package that it names, with nothing of this machine's own configuration.
///
/// With `copy:`, apt keeps a copy of the index, as it does over HTTP. With `file:` it would keep a symbolic link to
/// the mirror's, and fail whenever that changed between two of its own readings.
const FETCH: &str = r#"
rm -rf client; mkdir -p client/etc/apt/apt.conf.d client/etc/apt/preferences.d client/var/lib/apt/lists/partial; cd client
echo "deb [trusted=yes] copy:$PWD/../out/mirror ./" > etc/apt/sources.list; touch status
echo "Dir \"$PWD\"; Dir::State::status \"$PWD/status\"; APT::Sandbox::User root;" > config
export APT_CONFIG=$PWD/config; apt-get -qq --error-on=any update; apt-get -qq download tool; ls *.deb
"#;

#[test]
fn apt_sees_no_error_while_its_mirror_is_updated() {
    if !crate::lan::is_installed("apt-get") {
        return crate::lan::skip_for_privilege("this is not a system with apt");
    }
    isolated(|place| {
        make_key(place);
        let _receiver = place.listen(&format!("{TRUSTING} --atomic"));
        let publish = |version: u32| {
            place.sh(&format!("version={version}\n{PUBLISH}"));
            place.run(&format!("send {SIGNED} --rate 5M --expect 1 mirror"), 0);
        };
        publish(1);
        watching(|| assert!(place.sh(FETCH).starts_with("tool_")), || (2..=4).for_each(publish));
        assert_eq!(place.sh(FETCH), "tool_4_all.deb\n");
    });
}
