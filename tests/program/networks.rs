//! Several hosts, and what real networks do to them.

use std::io::Read;

use nix::sys::signal::Signal;
use socket2::{Domain, Protocol, Socket, Type};

use crate::lan::{Lan, sh};
use crate::support::*;

pub(crate) fn on(place: &Place, lan: &Lan, host: usize, arguments: &str) -> Process {
    let process = place.spawn(lan.command(host, PROGRAM), arguments);
    if arguments.starts_with("recv") {
        wait_until("the receiver", || {
            process.log().contains("listening") || process.log().contains("waiting")
        });
    }
    process
}

#[test]
fn ipv4_ipv6_source_specific_and_unicast_all_deliver() {
    isolated(|place| {
        let lan = Lan::new(3);
        let content = place.file("a", 300_000);
        place.file("b", 10);
        for (index, (group, source)) in [
            ("239.2.2.2:5000", ""),
            ("ff15::1", ""),
            ("ff02::114", ""),
            ("232.1.1.1", "--source 10.9.0.1"),
            ("ff35::8000:1", "--source fd09::1"),
            ("10.9.0.2", ""),
            ("fd09::2", "--source fd09::1"),
        ]
        .into_iter()
        .enumerate()
        {
            let stranger = (!source.is_empty())
                .then(|| on(place, &lan, 3, &format!("send --rate 1M --group {group} b")));
            if let Some(stranger) = &stranger {
                stranger.await_log("only repair");
            }
            // For unicast nobody listens at first, which must not end the sender.
            let sender = on(place, &lan, 1, &format!("send --group {group} a"));
            sender.await_log("only repair");
            on(place, &lan, 2, &format!("recv --once --out {index} --group {group} {source}"))
                .exits(0);
            assert!(
                place.list(&index.to_string()) == ["a"]
                    && place.holds(format!("{index}/a"), &content),
                "{group}"
            );
            sender.stop(0).logged("on eth0");
        }
    });
}

#[test]
fn one_sender_serves_several_groups_and_each_receiver_hears_only_its_own() {
    isolated(|place| {
        let content = place.file("a", 300_000);
        let other = place.file("b", 10);
        let receivers =
            [1, 2, 3].map(|n| place.listen(&format!("--once --out {n} --group 239.1.1.{n}")));
        let _senders = [
            place.start("send --group 239.1.1.3 b"),
            place.start("send --group 239.1.1.1 --group 239.1.1.2 a"),
        ];
        for receiver in receivers {
            receiver.exits(0);
        }
        assert!(
            place.holds("1/a", &content)
                && place.holds("2/a", &content)
                && place.holds("3/b", other)
        );
        assert_eq!(["1", "2", "3"].map(|out| place.list(out).len()), [1; 3]);
    });
}

#[test]
fn a_sender_never_guesses_among_interfaces_and_a_receiver_joins_on_all() {
    isolated(|place| {
        let lan = Lan::new(3);
        let content = place.file("a", 100_000);
        sh("ip link del port3; ip -n h1 link add vpn type veth peer name eth0 netns h3
            ip -n h1 address add 10.8.0.1/24 dev vpn; ip -n h1 link set vpn up
            ip -n h3 address add 10.8.0.3/24 dev eth0; ip -n h3 link set eth0 up");
        on(place, &lan, 1, "send a").exits(1).logged("choose with --interface: eth0, vpn");

        let receivers =
            [2, 3].map(|host| on(place, &lan, host, &format!("recv --once --out {host}")));
        let sender = on(place, &lan, 1, "send --interface eth0 --interface 10.8.0.1 a");
        for receiver in receivers {
            receiver.exits(0);
        }
        drop(sender);
        sh("ip -n h1 route add 224.0.0.0/4 dev vpn");
        on(place, &lan, 1, "send --repair 0% a").exits(0).logged("on vpn");

        let _sender = on(place, &lan, 2, "send a");
        on(place, &lan, 1, "recv --once --out 1").exits(0).logged("on eth0").logged("on vpn");
        assert!(["1/a", "2/a", "3/a"].iter().all(|name| place.holds(name, &content)));
    });
}

#[test]
fn interfaces_that_come_late_go_down_or_are_recreated_are_picked_up() {
    isolated(|place| {
        let lan = Lan::new(2);
        sh("ip link del port1; ip link del port2");
        place.write(
            "c.toml",
            "status-socket = 's'\n[[send]]\nwatch = 'hot'\ninterface = 'eth0'\nrate = '2M'",
        );
        let daemon = on(place, &lan, 1, "daemon --config c.toml");
        let receiver = on(place, &lan, 2, "recv --out out --interface eth0");
        daemon.await_log("there is no interface eth0");
        let deliver = |name: &str| {
            place.await_file(&format!("out/{name}"), place.file(&format!("hot/{name}"), 10_000));
        };
        lan.plug(1);
        lan.plug(2);
        deliver("late");

        sh("ip -n h1 link set eth0 down");
        wait_until("the sender to notice", || {
            let status = place.run("status --status-socket s", 0).stdout();
            status.contains("link down") && daemon.log().contains("waiting for the link")
        });
        sh("ip -n h1 link set eth0 up");
        let warnings = || receiver.log().matches("eth0 is missing or down").count();
        let before = warnings();
        sh("ip -n h2 link set eth0 down");
        wait_until("the receiver to notice", || warnings() > before);
        sh("ip -n h2 link set eth0 up");
        deliver("back");

        for host in [1, 2] {
            sh(&format!("ip link del port{host}"));
            lan.plug(host);
        }
        deliver("recreated");
        receiver.stop(0);
        daemon.stop(0).logged("waiting for the link");
    });
}

#[test]
fn packets_are_sized_from_the_interface_and_a_refused_one_is_an_error() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("a", 2_000_000);
        for (mtu, flag, symbol) in [(9000, "", 8952), (9000, "--mtu 1280", 1232), (300, "", 252)] {
            sh(&format!("ip -n h1 link set eth0 mtu {mtu}; ip -n h2 link set eth0 mtu {mtu}"));
            let sender = on(place, &lan, 1, &format!("send {flag} a"));
            on(place, &lan, 2, &format!("recv --once --out {symbol}")).exits(0);
            sender.logged(&format!(" {symbol} bytes of data in a packet"));
            assert!(place.holds(format!("{symbol}/a"), &content));
        }
        on(place, &lan, 1, "send --mtu 1500 a").exits(2).logged("eth0 has an MTU of 300");
        sh("ip -n h1 link set eth0 mtu 1500");
        let sender = on(place, &lan, 1, "send a");
        sender.await_log("to send;");
        sh("ip -n h1 link set eth0 mtu 1000");
        sender.exits(1).logged("refuses a packet of 1500 bytes");
    });
}

#[test]
fn the_ttl_and_dscp_are_on_the_wire_and_nothing_is_fragmented() {
    isolated(|place| {
        place.write("a", "x");
        let _member = place.listen("--out out");
        for (flags, class, ttl) in [("", 0, 1), ("--ttl 7 --dscp 46", 46 << 2, 7)] {
            let mut raw = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::UDP)).unwrap();
            place.run(&format!("send --repair 0% {flags} a"), 0);
            let mut header = [0; 20];
            raw.read_exact(&mut header).unwrap();
            assert_eq!([header[1], header[6], header[8]], [class, 0x40, ttl]);
        }
    });
}

#[test]
fn local_drops_are_told_apart_from_loss_and_only_delay_the_file() {
    isolated(|place| {
        let content = place.file("a", 40_000_000);
        let receiver = place.listen("--out out --once");
        receiver.signal(Signal::SIGSTOP);
        let sender = place.start("send --rate 400M a");
        sender.await_log("only repair");
        receiver.signal(Signal::SIGCONT);
        receiver.exits(0).logged("this host is dropping packets");
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn multicast_on_a_wireless_interface_gets_a_warning() {
    isolated(|place| {
        place.write("a", "");
        sh("mount -t tmpfs none /sys/class/net; mkdir -p /sys/class/net/lo/wireless");
        place.run("send --repair 0% a", 0).logged("lo is wireless");
    });
}

#[test]
fn the_doctor_lists_senders_and_gives_a_cure_for_each_finding() {
    isolated(|place| {
        let lan = Lan::new(2);
        place.write("a", "x");
        let doctor = |flags: &str, code| {
            on(place, &lan, 2, &format!("doctor --duration 500ms {flags}")).exits(code).stdout()
        };
        sh("ip netns exec h2 sh -c 'echo 1 > /proc/sys/net/ipv4/conf/eth0/rp_filter'");
        let findings = doctor("--out /proc/x --interface eth0 --interface eth1", 1);
        for text in [
            "rp_filter=0",
            "querier",
            "firewall",
            "cannot write to /proc/x",
            "ip link set eth1 up",
            "socket buffers",
        ] {
            assert!(findings.contains(text), "{text}: {findings}");
        }
        let flaws = findings
            .lines()
            .filter(|line| line.starts_with("note") || line.starts_with("problem"))
            .count();
        assert_eq!(flaws, findings.matches("cure: ").count());

        let sender = on(place, &lan, 1, "send --rate 1M a");
        sender.await_log("only repair");
        assert!(doctor("", 0).contains("heard 10.9.0.1 at 239.1.1.1:4001 on eth0"));
    });
}
