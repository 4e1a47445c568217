//! Links that take packets and carry none, and what is said and done about them.

use crate::lan::{Lan, sh};
use crate::networks::on;
use crate::support::*;

/// Gives host 1 a second interface, `eth1`, which leads to host 3 alone.
fn add_second_link() {
    sh("ip link del port3; ip -n h1 link add eth1 type veth peer name eth0 netns h3
        ip -n h1 address add 10.8.0.1/24 dev eth1; ip -n h1 address add fd08::1/64 dev eth1 nodad
        ip -n h3 address add 10.8.0.3/24 dev eth0; ip -n h3 address add fd08::3/64 dev eth0 nodad
        ip -n h1 link set eth1 up; ip -n h3 link set eth0 up");
    await_carrier(1, "eth0");
    await_carrier(1, "eth1");
}

fn await_carrier(host: usize, interface: &str) {
    let show = format!("ip -n h{host} link show {interface}");
    wait_until("the carrier", || sh(&show).contains("state UP"));
}

fn frames_sent(host: usize) -> u64 {
    let counter = "/sys/class/net/eth0/statistics/tx_packets";
    sh(&format!("ip netns exec h{host} cat {counter}")).trim().parse().unwrap()
}

#[test]
fn with_no_carrier_a_bounded_send_gives_up_and_counts_nothing_as_sent() {
    isolated(|place| {
        let lan = Lan::new(1);
        place.file("a", 1000);
        sh("ip link set port1 down");
        let senders = ["--repair 0%", "--duration 1s", "--expect 1"]
            .map(|bound| on(place, &lan, 1, &format!("send {bound} a")));
        for sender in senders {
            let sender = sender.exits(1);
            sender.logged("sent 0 packets");
            sender.logged("on eth0: eth0 has no carrier; check its cable");
        }
        let waiting = on(place, &lan, 1, "send --repair 0% a");
        waiting.await_log("waiting for the link");
        waiting.stop(3);
    });
}

#[test]
fn what_a_dying_link_swallowed_is_sent_when_it_is_back() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("hot/a", 1_000_000);
        await_carrier(2, "eth0");
        let _receiver = on(place, &lan, 2, "recv --out out");
        let sender = on(place, &lan, 1, "send --watch hot --rate 2M --repair 0%");
        wait_until("packets", || frames_sent(1) > 100);
        sh("ip link set port1 down");
        sender.await_log("no carrier");
        let later = place.file("hot/b", 10_000);
        sh("ip link set port1 up");
        place.await_file("out/a", content);
        place.await_file("out/b", later);
        sender.stop(0).logged("on eth0 is back");
    });
}

#[test]
fn a_neighbour_that_does_not_answer_is_named_and_waited_for() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("a", 300_000);
        sh("ip -n h2 link set eth0 arp off");
        let receiver = on(place, &lan, 2, "recv --once --out out --group 10.9.0.2");
        let sender = on(place, &lan, 1, "send --group 10.9.0.2 --interface eth0 --repair 0% a");
        sender.await_log("10.9.0.2 does not answer ARP on eth0");
        let doctor = on(place, &lan, 1, "doctor --duration 10ms --group 10.9.0.2").exits(0);
        assert!(doctor.stdout().contains("ip neighbour replace 10.9.0.2"));

        let mac = sh("ip netns exec h2 cat /sys/class/net/eth0/address");
        sh(&format!("ip -n h1 neighbour replace 10.9.0.2 lladdr {} dev eth0", mac.trim()));
        sender.exits(0);
        receiver.exits(0);
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn a_dead_link_holds_up_no_other_and_is_never_passed_over_in_silence() {
    isolated(|place| {
        let lan = Lan::new(3);
        let content = place.file("a", 100_000);
        add_second_link();
        let _receivers = [2, 3].map(|host| on(place, &lan, host, &format!("recv --out {host}")));
        sh("ip link set port1 down");
        let both = "send --interface eth0 --interface eth1 --repair 0%";
        on(place, &lan, 1, &format!("{both} --duration 2s a"))
            .exits(1)
            .logged("eth0 has no carrier");
        place.await_file("3/a", &content);
        on(place, &lan, 1, "send --repair 0% a").exits(0).logged("eth1 is a guess");
    });
}

#[test]
fn a_hot_folder_is_sent_anew_for_a_link_that_missed_more_than_is_kept() {
    isolated(|place| {
        let lan = Lan::new(3);
        let content = place.file("hot/a", 40_000_000);
        add_second_link();
        sh("ip -n h3 link set eth0 down");
        let flags = "--interface eth0 --interface eth1 --repair 0% --rate 400M";
        let sender = on(place, &lan, 1, &format!("send --watch hot --json {flags}"));
        sender.await_log("misses packets that the others carry");
        sh("ip -n h3 link set eth0 up");
        sender.await_log("sending everything anew");
        let counter = "ip netns exec h3 cat /sys/class/net/eth0/statistics/rx_bytes";
        wait_until("the whole file", || {
            sh(counter).trim().parse::<usize>().unwrap() > content.len()
        });
        sender.stop(0);
    });
}

#[test]
fn ipv6_routes_are_followed_and_a_narrow_branch_ends_nothing() {
    isolated(|place| {
        let lan = Lan::new(3);
        place.file("a", 100_000);
        add_second_link();
        let sender = on(place, &lan, 1, "send --rate 1M --group ff15::1 a");
        sender.await_log("is a guess");
        for interface in ["eth0", "eth1"] {
            sh(&format!("ip -n h1 -6 route replace ff15::/16 dev {interface}"));
            let short = on(place, &lan, 1, "send --repair 0% --group ff15::1 a").exits(0);
            assert!(!short.logged(&format!("on {interface} at")).log().contains("guess"));
        }
        let other = if sender.log().contains("on eth0 at") { "eth1" } else { "eth0" };
        sh(&format!("ip -n h1 -6 route replace ff15::/16 dev {other}"));
        sender.await_log(&format!("on {other} now, no longer on"));
        // This is what a router's Packet Too Big leaves behind.
        sh("ip -n h1 -6 route add multicast ff15::2/128 dev eth0 table local mtu 1280");
        on(place, &lan, 1, "send --repair 0% --group ff15::2 a").exits(0).logged("on eth0 at");
    });
}

#[test]
fn a_receiver_that_a_snooping_switch_has_forgotten_joins_again() {
    isolated(|place| {
        let lan = Lan::new(2);
        // The switch forwards only to members. It asks for reports at the start, and not again.
        sh("ip link set switch type bridge mcast_snooping 1 mcast_query_response_interval 10 \
                mcast_startup_query_count 1 mcast_startup_query_interval 100000 \
                mcast_query_interval 100000 mcast_querier 1
            bridge link set dev port2 mcast_flood off");
        // The host reports each join once, so that no repeat can undo what is done below.
        sh("ip netns exec h2 sh -c 'echo 1 > /proc/sys/net/ipv4/igmp_qrv'");
        await_carrier(2, "eth0");
        let first = place.file("hot/a", 1000);
        let receiver = on(place, &lan, 2, "recv --out out");
        let _sender = on(place, &lan, 1, "send --watch hot --rate 1M");
        place.await_file("out/a", first);
        wait_until("the last report", || {
            let is_member = sh("bridge mdb show dev switch").contains("239.1.1.1");
            // A group's timer is shown as `1:` and its time while a report is due.
            let is_report_due = sh("ip netns exec h2 cat /proc/net/igmp").contains(" 1:");
            is_member && !is_report_due
        });
        sh("bridge mdb del dev switch port port2 grp 239.1.1.1");
        receiver.await_log("came back when the group was joined again");
        sh("ip link set port2 down");
        receiver.await_log("eth0 has no carrier");
    });
}

#[test]
fn the_doctor_names_the_mtu_and_the_keys() {
    isolated(|place| {
        let lan = Lan::new(2);
        place.file("a", 100_000);
        for arguments in ["ours", "theirs", "--secret lab", "--secret other"] {
            place.run(&format!("keygen {arguments}"), 0);
        }
        let doctor =
            |flags: &str, code| on(place, &lan, 2, &format!("doctor {flags}")).exits(code).stdout();
        let sender = on(place, &lan, 1, "send --rate 2M --sign-key ours.key --secret lab.secret a");
        sender.await_log("only repair");
        let accepted = doctor("--secret lab.secret --trust theirs.pub --trust ours.pub", 0);
        assert!(accepted.contains("would accept 10.9.0.1"), "{accepted}");
        assert!(doctor("--secret lab.secret --trust theirs.pub", 1).contains("not in the --trust"));
        assert!(doctor("--secret other.secret", 1).contains("another secret"));
        drop(sender);

        sh("ip -n h1 link set eth0 mtu 9000");
        let sender = on(place, &lan, 1, "send --rate 5M a");
        sender.await_log("only repair");
        assert!(doctor("", 1).contains("give the sender --mtu 1500"));
    });
}

#[test]
fn reports_from_this_host_or_of_a_partial_offer_are_marked_and_their_absence_is_named() {
    isolated(|place| {
        let lan = Lan::new(1);
        place.file("in/a", 200_000);
        let sender = on(place, &lan, 1, "send --rate 2M --expect 1 --json in");
        sender.await_log("no report has come");
        let _receiver = on(place, &lan, 1, "recv --out out");
        let sender = sender.exits(0);
        assert_eq!(sender.events("confirmed")[0]["this_host"], true);
        assert_eq!(sender.log().matches("no report has come").count(), 1);

        // Without its capabilities, root cannot read this file.
        place.file("in/b", 200_000);
        place.sh("chmod 0 in/b");
        let mut command = lan.command(1, "setpriv");
        command.args(["--bounding-set=-all", PROGRAM]);
        let sender = place.spawn(command, "send --expect 1 --json in").exits(1);
        assert_eq!(sender.events("confirmed")[0]["omitted"], 1);
    });
}

#[test]
fn an_empty_hot_folder_is_heard_and_its_loss_and_return_are_told_once() {
    isolated(|place| {
        place.sh("mkdir empty");
        let receiver = place.listen("--out out --json");
        let sender = place.start("send --watch empty");
        wait_until("a heartbeat", || !receiver.events("sender").is_empty());
        sender.signal(nix::sys::signal::Signal::SIGSTOP);
        wait_until("the loss", || !receiver.events("lost").is_empty());
        sender.signal(nix::sys::signal::Signal::SIGCONT);
        wait_until("the return", || !receiver.events("back").is_empty());
        assert_eq!([receiver.events("lost").len(), receiver.events("back").len()], [1, 1]);
    });
}
