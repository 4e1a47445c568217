//! Files over multicast.

use std::process::Command;

use crate::security::{forged, table};
use crate::support::*;

#[test]
fn files_at_every_boundary_arrive_through_30_percent_loss_in_every_code() {
    isolated(|place| {
        let _relay = Relay::losing(30);
        let sizes = [0, 1, 3, 4, T - 1, T, T + 1, 3 * T, 3 * T + 1, 700_000];
        let names = sizes.map(|size| format!("f{size}"));
        for (name, size) in names.iter().zip(sizes) {
            place.file(name, size);
        }
        for fec in ["raptorq", "raptor", "none"] {
            let receiver = place.listen(&format!("--out {fec}/new --once"));
            let sender = place.start(&format!("send {VIA_RELAY} --fec {fec} {}", names.join(" ")));
            let mut printed: Vec<String> =
                receiver.exits(0).stdout().lines().map(String::from).collect();
            sender
                .stop(0)
                .logged("a receiver needs about")
                .logged("239.9.9.9:5000 on lo at 50 Mbit/s");
            let mut expected: Vec<String> = place
                .sh(&format!("sha256sum {}", names.join(" ")))
                .lines()
                .map(|line| line.replace("  ", &format!("  {fec}/new/")))
                .collect();
            printed.sort();
            expected.sort();
            assert_eq!(printed, expected);
            place.write("sums", printed.join("\n"));
            place.sh("sha256sum --check sums");
        }
    });
}

#[test]
fn a_real_file_of_100_mb_arrives_through_30_percent_loss() {
    isolated(|place| {
        let program = std::fs::read(PROGRAM).unwrap();
        let content = program.repeat(100_000_000usize.div_ceil(program.len()));
        place.write("image", &content);
        let _relay = Relay::losing(30);
        let receiver = place.listen("--out out --once");
        let sender = place.start(&format!("send {VIA_RELAY} --rate 250M image"));
        assert!(!receiver.exits(0).log().contains("mismatch") && place.holds("out/image", content));
        sender.stop(0).logged("only repair remains; stop with Ctrl-C");
    });
}

#[test]
fn repair_packets_alone_are_enough_in_either_order_and_in_little_memory() {
    isolated(|place| {
        let content = place.file("a", 13_000_000);
        let is_repair =
            |packet: &[u8]| u32::from_be_bytes([0, packet[17], packet[18], packet[19]]) >= 4096;
        let _relay = Relay::start(move |packet| !is_data(packet) || is_repair(packet));
        for (index, flags) in ["", "--memory 1M", "--order sequential"].into_iter().enumerate() {
            let receiver = place.listen(&format!("--out {index} --once"));
            let _sender = place.start(&format!("send {VIA_RELAY} --rate 250M {flags} a"));
            assert!(
                !receiver.exits(0).log().contains("mismatch")
                    && place.holds(format!("{index}/a"), &content)
            );
        }
    });
}

#[test]
fn lossy_blocks_at_a_high_rate_are_decoded_also_after_a_restart() {
    let place = Place::new();
    let content = place.file("a", 70_000_000);
    // Jumbo packets make the replay run at over a gigabit.
    let heard: Vec<_> =
        place.packets("--mtu 9000 --repair 15% a").into_iter().filter(lossy(6, 1)).collect();
    let whole = place.replay(heard.clone(), "--out whole", 0);
    assert!(!whole.log().contains("mismatch") && place.holds("whole/a", &content));

    let (source, rest) = heard.split_at(heard.len() * 95 / 115);
    place.replay(source.to_vec(), "--out cut", 3);
    let resumed = place.replay(rest.to_vec(), "--out cut", 0);
    assert!(!resumed.log().contains("mismatch") && place.holds("cut/a", &content));
}

#[test]
fn the_symbols_are_the_same_whatever_the_memory() {
    let place = Place::new();
    place.file("a", 70_000_000);
    let symbols = |memory: &str| {
        let packets = place.packets(&format!("--rate 1G --repair 60% --memory {memory} a"));
        let mut data: Vec<Vec<u8>> = packets
            .into_iter()
            .filter(|packet| is_data(packet))
            .map(|packet| packet[12..60].to_vec())
            .collect();
        data.sort();
        data
    };
    let ample = symbols("1G");
    assert!(ample == symbols("113M") && ample == symbols("8M"));
}

#[test]
fn several_senders_are_heard_at_once_and_a_late_receiver_catches_up() {
    isolated(|place| {
        let contents = ["a", "b"].map(|name| place.file(name, 2_000_000));
        let senders = ["a", "b"].map(|name| place.start(&format!("send {name}")));
        for sender in &senders {
            sender.await_log("only repair remains");
        }
        place.run("recv --out out --once", 0);
        assert!(place.holds("out/a", &contents[0]) && place.holds("out/b", &contents[1]));
    });
}

#[test]
fn a_mismatch_is_reported_and_the_file_collected_again() {
    isolated(|place| {
        let content = place.file("a", 1_000_000);
        let mut seen = 0;
        let _relay = Relay::start(move |packet| {
            seen += usize::from(is_data(packet));
            if seen == 100 && is_data(packet) {
                packet[50] ^= 1;
            }
            true
        });
        let receiver = place.listen("--out out --once --json");
        let _sender = place.start(&format!("send {VIA_RELAY} a"));
        let receiver = receiver.exits(0);
        assert_eq!([receiver.events("mismatch").len(), receiver.events("delivered").len()], [1, 1]);
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn bad_packets_are_counted_and_dropped() {
    let place = Place::new();
    let content = place.file("a", 100_000);
    let mut packets = place.packets("--repair 0% a");
    let first = packets.iter().position(|packet| is_data(packet)).unwrap();
    let good = packets[first].clone();
    let beyond = [&good[..16], &[200], &good[17..]].concat();
    packets.splice(first + 1..first + 1, [good[..9].to_vec(), good[..700].to_vec(), beyond, good]);
    place
        .replay(packets, "--out out", 0)
        .logged("dropped 1 malformed, 2 out-of-range, 0 unauthentic and 1 duplicate packets");
    assert!(place.holds("out/a", content));
}

#[test]
fn nothing_is_delivered_without_the_digest_that_was_to_follow() {
    let place = Place::new();
    let file = |digest: &str| {
        let marks = format!("xmlns:rq='urn:rqcast:fdt:1' rq:Tag='{:032}' rq:Offered='1'", 0);
        let coding = "Content-Length='3' FEC-OTI-Encoding-Symbol-Length='3' FEC-OTI-Maximum-Source-Block-Length='1'";
        table(1, &format!("<File TOI='1' Content-Location='a' {coding} {marks} {digest}/>"))
    };
    let first = [file("rq:Digest-Follows='true'"), forged(1, 1, b"abc")];
    place.replay(first.clone(), "--out out", 3).logged("a: its digest never came");
    assert!(place.list("out").is_empty());
    let digest = file("Content-Digest='sha-256=:ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=:'");
    place.replay(first.into_iter().chain([digest]), "--out out", 0);
    assert!(place.holds("out/a", "abc"));
}

#[test]
fn bounded_senders_end_by_themselves() {
    isolated(|place| {
        place.file("a", 1_000_000);
        place.run("send --repair 10% a", 0);
        place.run("send --duration 2s a", 0);
        place.run("send --duration 200ms --rate 1M a", 3).logged("before everything was sent");
        place.run("send --duration 140ms a", 3);
        for (flags, code) in [("", 0), ("--duration 1h", 3), ("--repair 5%", 3)] {
            let sender = place.start(&format!("send --rate 100k {flags} a"));
            sender.await_log("to send;");
            sender.stop(code).logged("before everything was sent");
        }
        place.write("empty", "");
        let sender = place.start("send empty");
        sender.await_log("only repair");
        // The second receiver starts when all that the first one needed has gone by.
        place.run("recv --out first --once", 0);
        place.run("recv --out out --once", 0);
        sender.stop(0);
        place.run("recv --out out --timeout 300ms", 3).logged("heard nothing").logged("firewall");
        place.listen("--out out").stop(0);
        place.listen("--out out --once").stop(3);
    });
}

#[test]
fn the_demo_delivers_three_verified_copies() {
    let place = Place::new();
    place.file("a", 500_000);
    let output = place.run("demo a", 0).stdout();
    let digest = place.sh("sha256sum a");
    assert_eq!(output.matches(&format!("{} verified", &digest[..64])).count(), 3, "{output}");
}

#[test]
fn the_demo_falls_back_to_loopback_where_it_gets_no_namespace() {
    isolated(|place| {
        place.file("a", 500_000);
        crate::lan::sh("echo 0 > /proc/sys/user/max_net_namespaces");
        let output = place.spawn(Command::new(PROGRAM), "demo a").exits(0).stdout();
        assert!(
            output.contains("127.0.0.1") && output.matches(" verified").count() == 3,
            "{output}"
        );
    });
}
