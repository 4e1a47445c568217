//! Mistakes get one clear line and the right exit code.

use crate::support::*;

#[test]
fn each_mistake_gets_one_line_and_its_exit_code() {
    isolated(|place| {
        place.write("a", "");
        place.write("d/a", "");
        place.write("notes", "not to be lost");
        place.sh("mkfifo pipe");
        crate::lan::sh("ip link set lo multicast off");
        for (arguments, code, cure) in [
            ("send absent", 1, "cannot send absent: No such file"),
            ("send pipe", 1, "pipe it to `-`"),
            ("send a d/a", 2, "would both arrive as a"),
            ("send -", 2, "--name"),
            ("send --name ../x a", 2, "`..`"),
            ("send --rate 200 a", 2, "such as 800k, 200M"),
            ("send --rate 10MB/s a", 2, "means bytes"),
            ("send --group 239.1.1 a", 2, "such as 239.1.1.1"),
            ("send --repair 5 a", 2, "such as 25%"),
            ("send --pcap x a", 2, "--repair or --duration"),
            ("send --pcap a --repair 0% a", 2, "to be sent"),
            ("send --pcap notes --repair 0% a", 1, "is not a capture"),
            ("send --expect 0 a", 2, "from 1 up"),
            ("recv incoming", 2, "--out <DIR>"),
            ("recv --out a", 1, "not a directory"),
            ("send --secret a a", 2, "rqcast keygen --secret"),
            ("send --raet 5M a", 2, "--rate"),
            ("send a", 1, "no interface can carry multicast"),
            ("send --interface eth7 a", 1, "one of: lo"),
            ("send --group 192.0.2.1 a", 1, "no route"),
            ("recv --once", 2, "--out"),
            ("recv --out a/b", 1, "cannot write to a/b"),
            ("recv --out /proc/x", 1, "choose another --out"),
            ("recv --out o --source ::1", 2, "both IPv6"),
            ("recv --out o --trust absent", 2, "--trust absent"),
            ("recv --out o --pcap d/a", 1, "neither a pcap nor a pcapng"),
            ("daemon --config absent", 2, "cannot read absent"),
            ("status --status-socket absent", 1, "no daemon answers"),
        ] {
            let process = place.run(arguments, code);
            assert_eq!(process.logged(cure).log().lines().count(), 1);
            assert_eq!(process.stdout(), "");
        }
    });
}

#[test]
fn an_unwritable_directory_gets_the_cure_for_its_cause() {
    isolated(|place| {
        for (options, cure) in [("ro", "ReadWritePaths"), ("nr_inodes=1", "make room")] {
            place.sh(&format!("mkdir -p o; mount -t tmpfs -o {options} none o"));
            place.run("recv --out o", 1).logged(cure);
            let report = place.run("doctor --out o --duration 1ms", 1).stdout();
            assert!(report.contains(cure), "{report}");
            place.sh("umount o");
        }
    });
}

#[test]
fn verbosity_follows_the_flag_and_rust_log() {
    let place = Place::new();
    place.write("a", "");
    let log = |prefix: &str, flag: &str| {
        place.sh(&format!("{prefix} $RQCAST send {flag} --pcap x --repair 0% a 2>&1"))
    };
    assert!(log("", "-v").contains("SHA-256") && !log("", "").contains("SHA-256"));
    assert_eq!(log("RUST_LOG=warn", "-v"), "");
}

#[test]
fn quiet_leaves_results_and_errors() {
    let place = Place::new();
    place.write("a", "a");
    assert_eq!(place.run("send -q --rate 10Mb/s --pcap x --repair 0% a", 0).log(), "");
    let receiver = place.run("-q recv --once --pcap x -o out", 0);
    assert_eq!(receiver.log(), "");
    assert!(receiver.stdout().ends_with("  out/a\n"));
    place.run("recv -q --pcap absent -o out", 1).logged("cannot read absent");
}

#[test]
fn every_file_of_a_repeated_trust_counts() {
    let place = Place::new();
    place.write("a", "a");
    place.sh("for name in first second stranger; do $RQCAST keygen $name; done");
    for (signer, is_trusted) in [("first", true), ("second", true), ("stranger", false)] {
        place.run(&format!("send --sign-key {signer}.key --pcap x --repair 0% a"), 0);
        let arguments = format!("recv --trust first.pub --trust second.pub --pcap x -o {signer}");
        place.run(&arguments, if is_trusted { 0 } else { 3 });
        assert_eq!(place.holds(format!("{signer}/a"), "a"), is_trusted);
    }
}

#[test]
fn a_tilde_that_the_shell_left_is_the_home_directory() {
    let place = Place::new();
    place.write("a", "a");
    place.run("send --pcap x --repair 0% a", 0);
    place.sh("HOME=$PWD/home $RQCAST recv --pcap x '--out=~/in'");
    assert!(place.holds("home/in/a", "a"));
}

#[test]
fn no_tip_suggests_a_flag_that_takes_the_source_away() {
    for flag in ["--delete", "--move"] {
        let log = Place::new().run(&format!("send --pcap none {flag} a"), 2).log();
        assert!(log.contains(flag) && !log.contains("-sent"), "{log}");
    }
}

#[test]
fn the_words_for_a_rate_are_taken_in_any_case() {
    let place = Place::new();
    place.write("c.toml", "[[send]]\npaths = 'c.toml'\nrate = 'AUTO'\nmax-rate = 'Max'");
    place.run("daemon --check --config c.toml", 0);
}
