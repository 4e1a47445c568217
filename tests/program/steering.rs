//! A sender that listens: what it sends, how fast, and what it shows.

use crate::lan::{Lan, sh};
use crate::networks::on;
use crate::support::*;

pub(crate) fn bytes_sent(sender: &Process) -> u64 {
    sender.events("finished")[0]["bytes"].as_u64().unwrap()
}

#[test]
fn nothing_is_sent_of_a_file_that_every_receiver_has() {
    isolated(|place| {
        let lan = Lan::new(3);
        for index in 0..20 {
            place.file(&format!("tree/{index}"), 2_000_000);
        }
        place.sh("mkdir 2 3; cp -a tree 2; cp -a tree 3; rm 2/tree/4 3/tree/15");
        let _receivers = [2, 3].map(|host| on(place, &lan, host, &format!("recv --out {host}")));
        let sender = on(place, &lan, 1, "send --rate 20M --expect 2 --json tree").exits(0);
        place.sh("diff -r tree 2/tree; diff -r tree 3/tree");
        assert!((4_000_000..20_000_000).contains(&bytes_sent(&sender)), "{}", bytes_sent(&sender));
    });
}

#[test]
fn a_restarted_sender_goes_on_from_what_the_receiver_holds() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("a", 12_000_000);
        let _receiver = on(place, &lan, 2, "recv --out out");
        let first = on(place, &lan, 1, "send --rate 20M --expect 1 --json a");
        let has_half = |event: &serde_json::Value| event["median_progress"].as_f64().unwrap() > 0.5;
        wait_until("half of the file", || first.events("receivers").iter().any(has_half));
        drop(first);
        let second = on(place, &lan, 1, "send --rate 20M --expect 1 --json a").exits(0);
        assert!(place.holds("out/a", content));
        assert!(bytes_sent(&second) < 9_000_000, "{}", bytes_sent(&second));
    });
}

#[test]
fn symbols_that_are_left_out_for_a_resumed_download_are_not_counted_as_lost() {
    isolated(|place| {
        let lan = Lan::new(2);
        place.file("a", 4_000_000);
        let sent = place.packets("--repair 0% --mtu 1500 a");
        place.replay(sent[..sent.len() / 2].to_vec(), "--out out", 3);
        let receiver = on(place, &lan, 2, "recv --out out --once");
        receiver.await_log("listening");
        on(place, &lan, 1, "send --rate 10M --expect 1 a").exits(0);
        receiver.exits(0).logged("resuming a").logged("with 0.0% loss");
    });
}

#[test]
fn auto_names_the_host_behind_a_slow_port_and_does_not_swamp_it() {
    if !has(&["tc", "nft", "ethtool"]) {
        return;
    }
    isolated(|place| {
        let lan = Lan::new(3);
        lan.set_loss(3, 0);
        sh("tc qdisc add dev port3 root tbf rate 8mbit burst 16k latency 50ms");
        let content = place.file("a", 5_000_000);
        let _receivers = [2, 3].map(|host| on(place, &lan, host, &format!("recv --out {host}")));
        let sender = on(place, &lan, 1, "send --rate auto --expect 2 --json a").exits(0);
        assert!(place.holds("2/a", &content) && place.holds("3/a", &content));
        assert_eq!(sender.events("limited")[0]["address"], "10.9.0.3");
        let standing = &sender.events("receivers")[1];
        assert!(
            standing["count"] == 2 && standing["rate"].as_u64().unwrap() < 16_000_000,
            "{standing}"
        );
        // At 50M, six times the file would have been sent.
        assert!(bytes_sent(&sender) < 12_000_000, "{}", bytes_sent(&sender));
    });
}

#[test]
fn auto_is_suggested_once_for_a_long_send_at_the_default_rate_only() {
    isolated(|place| {
        let lan = Lan::new(1);
        place.sh("truncate -s 100M long; truncate -s 1M short");
        for (arguments, hints) in [("long", 1), ("short", 0), ("--rate 50M long", 0)] {
            let sender = on(place, &lan, 1, &format!("send --json {arguments}"));
            wait_until("the offer", || !sender.events("ready").is_empty());
            assert_eq!(sender.stop(0).events("hint").len(), hints, "{arguments}");
        }
    });
}

#[test]
fn rate_flags_that_would_do_nothing_are_refused() {
    let place = Place::new();
    place.write("a", "a");
    for (flags, cure) in [
        ("--min-rate 5M", "--rate auto"),
        ("--max-rate 5M", "--rate auto"),
        ("--idle-rate 5M", "--expect"),
        ("--rate auto", "give --rate a number"),
        ("--rate fast", "`auto`"),
    ] {
        place.run(&format!("send --pcap out --repair 0% {flags} a"), 2).logged(cure);
    }
    place
        .run("send --group 127.0.0.1 --rate auto --min-rate 2G --max-rate 1G a", 2)
        .logged("no larger");
}
