//! Knowing who has the file.

use crate::lan::{Lan, sh};
use crate::networks::on;
use crate::support::*;

#[test]
fn expect_ends_when_all_have_confirmed_through_loss_in_both_directions() {
    if !has(&["nft", "ethtool"]) {
        return;
    }
    isolated(|place| {
        let lan = Lan::new(4);
        let content = place.file("a", 1_000_000);
        for host in 1..=4 {
            lan.set_loss(host, 20);
        }
        place.run("keygen --secret lab", 0);
        place.write("4/a", &content);
        let _receivers = [(2, "--once"), (3, "--group 239.1.1.1 --group ff15::1"), (4, "")].map(
            |(host, flags)| {
                on(place, &lan, host, &format!("recv --secret lab.secret --out {host} {flags}"))
            },
        );
        let sender = on(
            place,
            &lan,
            1,
            "send --secret lab.secret --group 239.1.1.1 --group ff15::1 --expect 3 a",
        )
        .exits(0);
        assert_eq!(sender.stdout().lines().count(), 3);
        assert!(sender.stdout().contains("10.9.0.2 ") && sender.stdout().contains("10.9.0.4 "));
        assert!(place.holds("2/a", &content) && place.holds("3/a", &content));
    });
}

#[test]
fn at_the_end_of_its_time_the_sender_says_who_has_and_who_has_not() {
    isolated(|place| {
        let lan = Lan::new(4);
        let content = place.file("a", 100_000);
        let _receivers = [(2, ""), (3, "--max-size 1K"), (4, "--silent")]
            .map(|(host, flags)| on(place, &lan, host, &format!("recv --out {host} {flags}")));
        let sender =
            on(place, &lan, 1, "send --rate 5M --expect 3 --duration 4s --json a").exits(3);
        let addresses = |kind| {
            sender.events(kind).iter().map(|event| event["address"].clone()).collect::<Vec<_>>()
        };
        assert_eq!(
            [addresses("confirmed"), addresses("unconfirmed")],
            [["10.9.0.2"], ["10.9.0.3"]]
        );
        sender.logged("1 of 3 receivers have confirmed; 1 never reported");

        let sent = |host| {
            sh(&format!("ip netns exec h{host} awk '/^Udp: [0-9]/ {{ print $5 }}' /proc/net/snmp"))
        };
        assert!(sent(4).trim() == "0" && sent(2).trim() != "0" && place.holds("4/a", content));
    });
}

#[test]
fn exec_gets_the_path_as_an_argument_and_the_digest_in_its_environment() {
    let place = Place::new();
    place.write("in/$(touch owned); x", "content");
    place.write(
        "hook",
        "printf '%s|' \"$@\" \"$RQCAST_SHA256\" \"$RQCAST_SIZE\" > seen; echo noise; exit 7",
    );
    let packets = place.packets("--repair 0% in");
    let receiver = place.replay(packets, "--out out --exec 'sh hook \"two words\" $HOME'", 0);
    let path = place.path("out").canonicalize().unwrap().join("in/$(touch owned); x");
    let digest = place.sh("sha256sum in/*");
    assert!(
        place.holds("seen", format!("two words|$HOME|{}|{}|7|", path.display(), &digest[..64]))
    );
    assert!(
        !place.path("owned").exists()
            && !receiver.logged("--exec failed").stdout().contains("noise")
    );
}
