//! Reaching each host at its own rate: by a channel of its own, by the group, or through a relay.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::networks::{behind_port, lossy};
use super::{MEGA, auto, fixed, seconds};
use crate::base::units::Rate;
use crate::event::{ReceiveEvent, SendEvent};
use crate::fec::Oti;
use crate::proto::sender::{ChannelKind, Content, Item, RateChoice, Settings, Unreadable};
use crate::sim::lan::Lan;
use crate::sim::path::{Circumstances, Reach};
use crate::sim::sender::settings_with;
use crate::wire::Tsi;

const AUTO: RateChoice = RateChoice::Auto { min: None, max: None };
/// This is what an MTU of 1,280 leaves over IPv4, and such a frame of 1,294 bytes carries 1,232 of a file.
const PACKET_SIZE: usize = 1252;
const MULTICAST_DROPPED: Reach = Reach::Both { multicast_arrives: false };
const MULTICAST_ARRIVES: Reach = Reach::Both { multicast_arrives: true };

pub(super) fn listening(rate: RateChoice, expected: Option<u32>) -> Settings {
    let settings = settings_with(|policy| {
        policy.rate = rate;
        policy.listens = true;
        policy.until.expected = expected;
    });
    Settings { packet_size: PACKET_SIZE, ..settings }
}

fn lan_with(rate: RateChoice, bytes: u64, hosts: &[(Reach, Circumstances)]) -> Lan {
    let mut lan = Lan::with(listening(rate, Some(hosts.len() as u32)));
    lan.offer(bytes);
    for (reach, circumstances) in hosts.iter().cloned() {
        lan.add_host(Circumstances { reach, ..circumstances });
    }
    lan
}

fn frame_bytes(bytes: u64) -> f64 {
    bytes as f64 * 1294.0 / 1232.0
}

fn ideal(bytes: u64, mbit: u64, loss: f64) -> f64 {
    8.0 * frame_bytes(bytes) / (mbit * MEGA) as f64 / (1.0 - loss)
}

fn connections(lan: &Lan, host: usize) -> Vec<bool> {
    let has_left = |event: &ReceiveEvent| match event {
        ReceiveEvent::Connected { has_left_group, .. } => Some(*has_left_group),
        _ => None,
    };
    lan.events_of(host).iter().filter_map(has_left).collect()
}

#[test]
fn without_multicast_each_host_falls_back_and_goes_at_its_own_rate() {
    const SIZE: u64 = 30 * MEGA;
    let mut lan = lan_with(
        AUTO,
        SIZE,
        &[
            (MULTICAST_DROPPED, behind_port(120, 0.05, 0.03)),
            (MULTICAST_DROPPED, behind_port(15, 0.05, 0.0)),
        ],
    );
    let fallback = lan.run_until(3.0, |lan| (0..2).all(|host| connections(lan, host) == [false]));
    lan.run_until(30.0, Lan::is_confirmed);
    for (host, ideal) in [(0, ideal(SIZE, 120, 0.03)), (1, ideal(SIZE, 15, 0.0))] {
        let ratio = (lan.delivery_time(host).unwrap() - fallback) / ideal;
        assert!(ratio < 1.2, "host {host}: {ratio}");
    }
}

#[test]
fn random_loss_among_the_few_packets_of_a_slow_start_is_not_taken_for_a_policer() {
    let path = Circumstances { report_loss: 0.1, round_trip: seconds(0.1), ..lossy(0.1) };
    for seed in 0..100 {
        let mut lan = lan_with(auto(1, 10), 3 * MEGA, &[(Reach::Dialling, path.clone())]);
        lan.reseed(0, seed);
        // Most runs take 6 s. One that had found a policer would take minutes.
        lan.run_until(15.0, Lan::is_confirmed);
    }
}

#[test]
fn where_multicast_arrives_one_copy_serves_all_and_no_channel_is_opened() {
    let mut lan =
        lan_with(AUTO, 20 * MEGA, &vec![(MULTICAST_ARRIVES, behind_port(50, 0.05, 0.02)); 3]);
    lan.run_until(10.0, Lan::is_confirmed);
    lan.run_for(10.0);
    assert!((0..3).all(|host| connections(&lan, host).is_empty()));
    assert!((lan.sent_bytes() as f64) < 1.25 * frame_bytes(20 * MEGA), "{}", lan.sent_bytes());
}

#[test]
fn symbols_from_both_ways_add_up_and_a_group_that_is_back_is_used_again() {
    const SIZE: u64 = 40 * MEGA;
    let mut lan = lan_with(fixed(20), SIZE, &[(MULTICAST_ARRIVES, lossy(0.0))]);
    lan.run_for(4.0);
    lan.circumstances_mut(0).reach = MULTICAST_DROPPED;
    lan.run_for(4.0);
    assert_eq!(connections(&lan, 0), [false]);
    lan.circumstances_mut(0).reach = MULTICAST_ARRIVES;
    lan.run_until(25.0, Lan::is_confirmed);
    assert!((lan.bytes_to(0) as f64) < 1.05 * frame_bytes(SIZE), "{}", lan.bytes_to(0));
    lan.run_for(6.0);
    assert_eq!(lan.sender.queues.channels().len(), 1);
}

#[test]
fn a_slow_host_leaves_the_group_by_name_and_holds_nobody_up() {
    const SIZE: u64 = 60 * MEGA;
    let fast = (MULTICAST_ARRIVES, behind_port(200, 0.05, 0.0));
    let mut lan = lan_with(
        auto(50, 1000),
        SIZE,
        &[fast.clone(), fast, (MULTICAST_ARRIVES, behind_port(12, 0.05, 0.0))],
    );
    lan.run_until(60.0, Lan::is_confirmed);
    for (host, mbit) in [(0, 200), (1, 200), (2, 12)] {
        let ratio = lan.delivery_time(host).unwrap() / ideal(SIZE, mbit, 0.0);
        assert!(ratio < 1.2, "host {host}: {ratio}");
    }
    assert_eq!([0, 1, 2].map(|host| connections(&lan, host)), [vec![], vec![], vec![true]]);
    let named =
        std::iter::from_fn(|| lan.sender.sender.poll_event()).filter_map(|event| match event {
            SendEvent::LeftGroup { host, .. } => Some(host),
            _ => None,
        });
    assert_eq!(Vec::from_iter(named), ["lab-0002"]);
}

#[test]
fn a_host_that_cannot_connect_or_only_loses_at_random_stays_in_the_group() {
    let mut lan = lan_with(
        auto(50, 100),
        10 * MEGA,
        &[(Reach::Group, behind_port(12, 0.05, 0.0)), (MULTICAST_ARRIVES, lossy(0.1))],
    );
    lan.run_until(20.0, Lan::is_confirmed);
    assert!(
        std::iter::from_fn(|| lan.sender.sender.poll_event())
            .all(|event| !matches!(event, SendEvent::LeftGroup { .. }))
    );
}

#[test]
fn a_fixed_rate_bounds_the_sum_and_what_a_slow_host_leaves_goes_to_the_others() {
    let hosts = [
        (Reach::Group, lossy(0.0)),
        (Reach::Dialling, lossy(0.0)),
        (Reach::Dialling, behind_port(4, 0.05, 0.0)),
    ];
    let mut lan = lan_with(fixed(40), 50 * MEGA, &hosts);
    lan.run_for(2.0);
    let before = [0, 1, 2].map(|host| lan.bytes_to(host));
    let rate = lan.run_for(5.0) / MEGA as f64;
    assert!((38.0..40.1).contains(&rate), "{rate}");
    for (host, share) in [(0, 18.0), (1, 18.0), (2, 4.0)] {
        let rate = 8.0 * (lan.bytes_to(host) - before[host]) as f64 / 5e6;
        assert!((rate / share - 1.0).abs() < 0.15, "host {host}: {rate}");
    }
}

#[test]
fn one_copy_crosses_to_a_relay_and_the_hosts_behind_it_are_named() {
    const SIZE: u64 = 20 * MEGA;
    for round_trip in [0.001, 0.1] {
        let mut lan = lan_with(AUTO, SIZE, &vec![(Reach::BehindRelay, lossy(0.04)); 2]);
        lan.add_relay(Circumstances {
            round_trip: seconds(round_trip),
            ..behind_port(100, 0.05, 0.0)
        });
        lan.run_until(10.0, Lan::is_confirmed);
        let ratio = lan.bytes_to_relay() as f64 / SIZE as f64;
        assert!(ratio < 1.25, "{ratio} with a round trip of {round_trip} s");
        assert_eq!(lan.status().confirmed, ["0.0.0.0 (lab-0000)", "0.0.0.1 (lab-0001)"]);
    }
}

#[test]
fn hosts_and_a_relay_go_on_with_a_sender_that_is_started_again() {
    const SIZE: u64 = 10 * MEGA;
    let hosts = [
        (Reach::Dialling, lossy(0.05)),
        (MULTICAST_DROPPED, lossy(0.05)),
        (Reach::BehindRelay, lossy(0.05)),
    ];
    let mut lan = lan_with(fixed(30), SIZE, &hosts);
    lan.add_relay(lossy(0.0));
    lan.run_for(5.0);
    lan.restart_sender(Settings {
        tsi: Tsi(8),
        cookie_key: [8; 32],
        seed: 8,
        ..listening(fixed(30), Some(3))
    });
    lan.offer(SIZE);
    lan.run_until(15.0, Lan::is_confirmed);
    assert!((0..3).all(|host| (lan.bytes_to(host) as f64) < 1.2 * frame_bytes(SIZE)));
}

#[test]
fn each_of_several_addresses_is_sent_only_what_its_host_lacks_and_a_silent_one_everything() {
    const SIZE: u64 = 5 * MEGA;
    let channels = (0..3).map(|host| ChannelKind::Address(Ipv4Addr::from(host).into())).collect();
    let mut lan = Lan::with_links(
        Settings { channels, ..settings_with(|policy| policy.rate = auto(1, 20)) },
        3,
    );
    lan.offer(SIZE);
    for (link, loss, report_loss) in [(0, 0.0, 0.0), (1, 0.3, 0.0), (2, 0.3, 1.0)] {
        lan.add_host(Circumstances { link, report_loss, ..lossy(loss) });
    }
    lan.run_until(10.0, Lan::is_delivered);
    lan.run_for(5.0);
    let ratios = [0, 1].map(|host| lan.bytes_to(host) as f64 / SIZE as f64);
    assert!(ratios[0] < 1.1 && ratios[1] < 1.6, "{ratios:?}");
}

/// It has only zeros, and counts the reads that are of a whole block.
struct CountingEncodes(Arc<AtomicU64>, usize);

impl Content for CountingEncodes {
    fn read_at(&self, _: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        self.0.fetch_add((buffer.len() == self.1).into(), Ordering::Relaxed);
        buffer.fill(0);
        Ok(())
    }

    fn give_up(&self, reason: String) {
        panic!("{reason}");
    }
}

#[test]
fn hosts_that_share_the_senders_link_keep_it_busy_to_the_end() {
    const SIZE: u64 = 12 * MEGA;
    for (hosts, queue) in [(8, 0.05), (5, 0.02)] {
        let mut lan = Lan::with(listening(AUTO, Some(hosts)));
        lan.offer(SIZE);
        lan.uplink = behind_port(100, queue, 0.0).port;
        for host in 0..hosts {
            let life = seconds(0.04 * f64::from(host))..Duration::MAX;
            lan.add_host(Circumstances { reach: Reach::Dialling, life, ..lossy(0.0) });
        }
        let ratio =
            lan.run_until(40.0, Lan::is_confirmed) / ideal(u64::from(hosts) * SIZE, 100, 0.0);
        assert!(ratio < 1.2, "{hosts} hosts: {ratio} times the ideal");
    }
}

#[test]
fn two_hundred_distant_hosts_fill_the_link_and_each_block_is_encoded_once() {
    const BLOCKS: u64 = 20;
    const BLOCK_BYTES: u64 = 64 * 1232;
    let settings = listening(AUTO, Some(200));
    let oti = Oti::with_block_length(settings.policy.coding.scheme, BLOCKS * BLOCK_BYTES, 1232, 64)
        .unwrap();
    let mut lan = Lan::with(settings);
    let encodes = Arc::new(AtomicU64::new(0));
    let content = Arc::new(CountingEncodes(encodes.clone(), BLOCK_BYTES as usize));
    let item = Item { content, ..lan.sender.item("image", oti, None) };
    lan.offer_item(item);
    lan.uplink = behind_port(200, 0.05, 0.0).port;
    for _ in 0..200 {
        lan.add_host(Circumstances {
            reach: Reach::Dialling,
            round_trip: seconds(0.1),
            ..lossy(0.01)
        });
    }
    // The rates start low, and double for this long.
    lan.run_for(4.0);
    let delivered = |lan: &Lan| (0..200).map(|host| lan.bytes_to(host)).sum::<u64>();
    let before = delivered(&lan);
    lan.run_for(7.0);
    let share =
        (delivered(&lan) - before) as f64 / Rate::Bits(200 * MEGA).bytes(seconds(7.0)) as f64;
    let time = lan.run_until(30.0, Lan::is_confirmed);
    let ratio = time / ideal(200 * BLOCKS * BLOCK_BYTES, 200, 0.01);
    println!("{share:.3} of the link, {ratio:.2} times the ideal");
    // The hosts get unequal shares, so the last ones finish on a link that is no longer full.
    assert!(share > 0.9 && ratio < 2.0, "{share} of the link, {ratio} times the ideal");
    assert_eq!(encodes.load(Ordering::Relaxed), BLOCKS);
}
