//! Figures, events and limits, against deliveries whose truth is known.

use crate::support::*;

#[test]
fn finished_counts_for_each_group_and_in_all() {
    isolated(|place| {
        place.file("a", 100_000);
        let relay = Relay::start(|_| true);
        let sender = place.run(
            &format!("send --json --repair 0% {VIA_RELAY} --group 239.2.2.2 --group 239.3.3.3 a"),
            0,
        );
        let finished = &sender.events("finished")[0];
        let [packets, bytes, total] =
            ["packets", "bytes", "total_bytes"].map(|key| finished[key].as_u64().unwrap());
        assert_eq!(total, 3 * bytes);
        wait_until("the packets", || relay.passed() as u64 >= packets);
        assert_eq!(relay.passed() as u64, packets);
    });
}

#[test]
fn packets_that_overtake_each_other_or_come_twice_are_not_lost() {
    let place = Place::new();
    place.file("a", 3_000_000);
    let sent = place.packets("--repair 0% a");
    let data = sent.iter().filter(|packet| is_data(packet)).cloned().collect::<Vec<_>>();
    let shuffled = data.chunks(8).flat_map(|chunk| chunk.iter().rev().chain(&chunk[..1])).cloned();
    let descriptions = sent[..sent.len() - 3].iter().filter(|packet| !is_data(packet)).cloned();
    place.replay(descriptions.chain(shuffled), "--out out --once", 0).logged(" 0.0% loss");
}

#[test]
fn a_file_of_a_hot_folder_that_becomes_shorter_has_not_failed() {
    isolated(|place| {
        let _receiver = place.listen("--out out");
        let first = place.file("hot/a", 20_000);
        let sender = place.start("send --json --watch hot");
        place.await_file("out/a", first);
        let second = place.file("next", 2000);
        place.sh("mv next hot/a");
        place.await_file("out/a", &second);
        place.sh("truncate -s 100 hot/a");
        place.await_file("out/a", &second[..100]);
        assert!(sender.events("failed").is_empty());
    });
}

#[test]
fn what_is_past_a_limit_is_refused_by_its_number() {
    let place = Place::new();
    place.sh("truncate -s $((100001 * 65536)) large");
    let send = "send --pcap sent.pcap --repair 0% --part-size 64K";
    place.run(&format!("{send} large"), 1).logged("100000 parts");
    let piped = place.sh(&format!("$RQCAST {send} --name large - < large 2>&1 || echo $?"));
    assert!(piped.contains("100000 parts") && piped.ends_with("1\n"), "{piped}");
    place.run("send --group 127.0.0.1 --expect 100001 large", 2).logged("100000");
}

#[test]
fn a_firewall_that_refuses_some_packets_does_not_end_a_run() {
    if !has(&["nft"]) {
        return;
    }
    isolated(|place| {
        crate::lan::sh(
            "nft 'add table inet wall; add chain inet wall out { type filter hook output priority 0; };
                  add rule inet wall out udp dport 4001 numgen inc mod 10 0 drop'",
        );
        let content = place.file("a", 1_000_000);
        let receiver = place.listen("--out out --once");
        place.run("send --repair 0% a", 0);
        receiver.exits(0);
        assert!(place.holds("out/a", content));
    });
}

#[test]
fn an_interface_that_lacks_only_its_multicast_flag_is_named() {
    isolated(|place| {
        crate::lan::sh(
            "ip link set lo multicast off; ip link add wire0 type veth peer name wire1
             ip link set wire0 up multicast off; ip address add 10.9.0.1/24 dev wire0",
        );
        place.file("a", 1);
        place.run("send a", 1).logged("ip link set wire0 multicast on");
        place.start("recv --out out").await_log("ip link set wire0 multicast on");
    });
}

#[test]
fn a_folder_that_cannot_be_watched_any_more_is_said_to_be_polled() {
    isolated(|place| {
        crate::lan::sh("echo 2 > /proc/sys/user/max_inotify_watches");
        let _receiver = place.listen("--out out");
        let first = place.file("hot/first", 10);
        let sender = place.start("send --watch hot");
        place.await_file("out/first", first);
        place.sh("mkdir -p hot/a/b/c/d");
        sender.await_log("will poll it");
        let second = place.file("hot/a/b/c/d/second", 10);
        place.await_file("out/a/b/c/d/second", second);
    });
}
