//! Hosts that multicast does not reach: they connect to the sender, or they are behind a relay.

use crate::lan::{Lan, sh};
use crate::networks::on;
use crate::support::{PROGRAM, Place, Process, has, isolated};

/// Starts a command and does not wait, since a host that only connects has no group to join.
fn start(place: &Place, lan: &Lan, host: usize, arguments: &str) -> Process {
    place.spawn(lan.command(host, PROGRAM), arguments)
}

fn drop_multicast_to(host: usize) {
    sh(&format!("bridge link set dev port{host} mcast_flood off"));
}

#[test]
fn a_host_connects_by_name_before_the_sender_is_up_and_outlasts_its_restart() {
    isolated(|place| {
        let content = place.file("a", 2_000_000);
        let receiver = place.start("recv --json --once --connect localhost --out out");
        let first = place.start("send --listen 127.0.0.1:4002 --rate 1M a");
        first.await_log("anyone who can reach");
        receiver.await_log("connected to");
        drop(first);
        let second = place.run("send --json --listen 127.0.0.1:4002 --expect 1 a", 0);
        assert_eq!(second.events("listening")[0]["address"], "127.0.0.1:4002");
        assert_eq!(receiver.exits(0).events("connected")[0]["left_group"], false);
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn only_the_host_that_hears_no_multicast_falls_back() {
    isolated(|place| {
        let lan = Lan::new(3);
        drop_multicast_to(3);
        let content = place.file("a", 500_000);
        let [near, far] = [2, 3].map(|host| {
            let arguments =
                format!("recv --once --group 239.1.1.1 --connect 10.9.0.1 --out {host}");
            start(place, &lan, host, &arguments)
        });
        start(place, &lan, 1, "send --listen 0.0.0.0:4002 --rate auto --expect 2 a").exits(0);
        assert!(!near.exits(0).log().contains("by unicast"));
        far.exits(0).logged("by unicast");
        assert!(place.holds("2/a", &content) && place.holds("3/a", &content));
    });
}

#[test]
fn answers_leave_from_the_address_that_was_dialled_and_pass_nat_and_a_small_mtu() {
    if !has(&["nft"]) {
        return;
    }
    isolated(|place| {
        let lan = Lan::new(3);
        // Host 3 is behind host 2, which translates its address and lets only answers in.
        sh("ip -n h1 address add 10.9.0.100/24 dev eth0
            ip link del port3; ip -n h2 link add inner mtu 1000 type veth peer name eth0 mtu 1000 netns h3
            ip -n h2 address add 10.8.0.2/24 dev inner; ip -n h2 link set inner up
            ip -n h3 address add 10.8.0.3/24 dev eth0; ip -n h3 link set eth0 up
            ip -n h3 route add default via 10.8.0.2
            ip netns exec h2 sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
            ip netns exec h2 nft 'add table nat
                add chain nat out { type nat hook postrouting priority 100; }
                add rule nat out oifname eth0 masquerade'");
        let content = place.file("a", 500_000);
        let receiver =
            start(place, &lan, 3, "recv --once --connect 10.9.0.100 --host-name pc --out out");
        start(place, &lan, 1, "send --listen 0.0.0.0:4002 --rate auto --hosts pc a").exits(0);
        receiver.exits(0);
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn a_relay_has_no_keys_and_the_hosts_behind_it_are_named() {
    isolated(|place| {
        let lan = Lan::new(4);
        place.run("keygen key", 0);
        place.run("keygen --secret lab", 0);
        let content = place.file("tree/a", 500_000);
        place.write(
            "c.toml",
            "status-socket = 's'\n[[relay]]\nconnect = '10.9.0.1'\ngroup = '239.2.2.2'",
        );
        let send = "send --listen 0.0.0.0:4002 --rate auto --sign-key key.key --secret lab.secret --compress";
        for (index, relay) in
            ["relay --json --connect 10.9.0.1 --group 239.2.2.2", "daemon --config c.toml"]
                .into_iter()
                .enumerate()
        {
            let relay = start(place, &lan, 2, relay);
            let receivers = [3, 4].map(|host| {
                let options = format!(
                    "--trust key.pub --secret lab.secret --host-name pc{host} --out {index}/{host}"
                );
                on(place, &lan, host, &format!("recv --once --mirror --group 239.2.2.2 {options}"))
            });
            let sender = start(place, &lan, 1, &format!("{send} --hosts pc3,pc4 tree")).exits(0);
            assert_eq!(sender.stdout().lines().filter(|line| line.contains(" ok ")).count(), 2);
            for receiver in receivers {
                receiver.exits(0);
            }
            assert!(
                [3, 4].iter().all(|host| place.holds(format!("{index}/{host}/tree/a"), &content))
            );
            let relay = relay.stop(0);
            if index == 0 {
                assert_eq!(relay.events("relaying")[0]["group"], "239.2.2.2:4001");
                assert!(relay.events("summary")[0]["reports"].as_u64() > Some(0));
            }
        }
    });
}

#[test]
fn a_stream_reaches_a_host_that_connects() {
    isolated(|place| {
        let content = place.file("a", 3_000_000);
        place.sh("$RQCAST recv --connect 127.0.0.1 --to - >copy &
                  $RQCAST send --listen 127.0.0.1:4002 --rate auto --expect 1 --stream --name a - <a
                  wait $!");
        assert!(place.holds("copy", content));
    });
}

#[test]
fn a_receiver_takes_unicast_beside_its_group_and_a_sender_takes_a_hosts_name() {
    isolated(|place| {
        let contents = ["a", "b"].map(|name| place.file(name, 100_000));
        let _receiver = place.listen("--out out --group 239.1.1.1 --group 0.0.0.0 --group ::");
        place.run("send --expect 1 a", 0);
        place.run("send --expect 1 --group localhost b", 0);
        assert!(place.holds("out/a", &contents[0]) && place.holds("out/b", &contents[1]));
    });
}

#[test]
fn what_needs_a_way_back_is_refused_beside_what_has_none() {
    isolated(|place| {
        place.file("a", 10);
        for (arguments, flag) in [
            ("send --listen 127.0.0.1:4002 --repair 10% a", "--repair"),
            ("send --listen 127.0.0.1:4002 --compat a", "--compat"),
            ("send --listen 127.0.0.1:4002 --stream a", "--expect"),
            ("recv --connect 127.0.0.1 --silent --out out", "--silent"),
        ] {
            place.run(arguments, 2).logged(flag);
        }
    });
}
