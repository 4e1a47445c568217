//! What `--rate auto` achieves on each of the [networks](super::networks).

use std::time::Duration;

use fastrand::Rng;

use super::networks::{
    behind_port, beside_tcp, ideal, lan_with, lossy, policed, reordering, satellite,
};
use super::{MEGA, auto, fixed, oti, seconds};
use crate::base::units::Rate;
use crate::sim::lan::Lan;
use crate::sim::path::Circumstances;
use crate::sim::sender::{LinkState, settings_with};
use crate::wire::fdt::IndexOffer;

/// Delivers a file to one host. Returns the time over the ideal, and the bytes over the file's.
fn cost(network: Circumstances, mbit: u64, bytes: u64) -> (f64, f64) {
    let mut lan = Lan::new(Some(1), auto(1, 300));
    let mut item = lan.sender.item("image", oti(bytes as usize), None);
    item.file.index = IndexOffer::OnRequest;
    lan.sender.offer_item(item);
    lan.add_host(network);
    let time = lan.run_until(100.0, Lan::is_confirmed) / ideal(bytes, mbit, 0.0);
    (time, lan.sent_bytes() as f64 / bytes as f64)
}

/// Returns our rate and that of the TCP flow, in Mbit/s, once both have settled.
fn shares(network: Circumstances) -> (f64, f64) {
    let mut lan = lan_with(auto(1, 300), 1000 * MEGA, [network]);
    lan.run_for(5.0);
    let before = lan.tcp_bytes(0);
    let ours = lan.run_for(15.0);
    (ours / 1e6, (lan.tcp_bytes(0) - before) as f64 * 8.0 / 15e6)
}

#[test]
fn a_policed_port_is_not_flooded() {
    let (time, sent) = cost(policed(20), 20, 21 * MEGA);
    assert!(time < 1.3 && sent < 1.12, "{time} of the ideal, {sent} of the file");
}

#[test]
fn a_policed_port_is_shared_with_tcp() {
    let (ours, tcp) = shares(beside_tcp(policed(20), 0.0));
    assert!(ours > 4.0 && ours < 3.0 * tcp, "{ours} beside {tcp}");
}

#[test]
fn a_queue_is_shared_about_evenly_with_tcp_whichever_starts_first() {
    for (mbit, queue, start) in
        [(20, 0.05, 0.0), (20, 0.2, 1.0), (100, 0.05, 0.0), (100, 0.2, 1.0), (100, 0.01, 1.0)]
    {
        let (_, tcp) = shares(beside_tcp(behind_port(mbit, queue, 0.0), start));
        let share = 1.0 - tcp / mbit as f64;
        assert!((0.35..0.65).contains(&share), "{mbit}M, {queue} s: {share}");
    }
}

#[test]
fn a_path_that_shrinks_and_grows_is_followed_within_five_seconds() {
    let mut lan = lan_with(auto(1, 100), 1000 * MEGA, [behind_port(20, 0.05, 0.0)]);
    lan.run_for(3.0);
    *lan.circumstances_mut(0) = behind_port(2, 0.08, 0.0);
    lan.run_for(1.0);
    let narrow = lan.run_for(10.0);
    *lan.circumstances_mut(0) = behind_port(20, 0.05, 0.0);
    lan.run_for(4.5);
    let wide = lan.run_for(2.0);
    assert!((1.8e6..2.15e6).contains(&narrow) && (18e6..21.5e6).contains(&wide), "{narrow} {wide}");
}

#[test]
fn the_rate_does_not_rise_when_reports_stop() {
    let mut lan = lan_with(auto(1, 100), 1000 * MEGA, [behind_port(4, 0.05, 0.0)]);
    lan.run_for(5.0);
    lan.circumstances_mut(0).report_loss = 1.0;
    lan.step();
    lan.run_for(0.1);
    let last = lan.rate() as f64;
    lan.run_for(20.0);
    let rate = lan.run_for(5.0);
    assert!(rate > 1e6 && rate < 1.01 * last, "{rate} after {last}");
}

#[test]
fn jitter_that_reorders_is_taken_neither_for_a_queue_nor_for_loss() {
    let (time, sent) = cost(reordering(20), 20, 20 * MEGA);
    assert!(time < 1.25 && sent < 1.2, "{time} of the ideal, {sent} of the file");
}

#[test]
fn one_report_a_second_is_no_worse_than_none() {
    let mut lan =
        lan_with(fixed(20), 20 * MEGA, [Circumstances { report_gap: seconds(1.0), ..lossy(0.0) }]);
    let time = lan.run_until(20.0, Lan::is_delivered) / ideal(20 * MEGA, 20, 0.0);
    assert!(time < 1.1, "{time}");
}

#[test]
fn a_start_into_a_far_and_narrow_path_does_not_flood_it() {
    let (time, sent) = cost(satellite(4), 4, 5 * MEGA);
    assert!(time < 1.5 && sent < 1.4, "{time} of the ideal, {sent} of the file");
}

#[test]
fn loss_while_idle_does_not_slow_the_next_file() {
    let mut lan = lan_with(auto(1, 400), MEGA, vec![behind_port(100, 0.05, 0.0); 6]);
    lan.run_for(5.0);
    (0..6).for_each(|host| lan.circumstances_mut(host).loss = 0.2);
    lan.run_for(1.3);
    for host in 0..6 {
        lan.circumstances_mut(host).loss = 0.0;
        lan.run_for(0.3);
    }
    lan.run_for(5.0);
    lan.offer(21 * MEGA);
    lan.run_until(lan.now().as_secs_f64() + 1.2 * ideal(21 * MEGA, 100, 0.0), Lan::is_delivered);
}

#[test]
fn a_link_that_is_down_for_a_second_costs_a_second() {
    let settings = settings_with(|policy| {
        policy.rate = auto(1, 40);
        policy.until.expected = Some(2);
    });
    let mut lan = Lan::with_links(settings, 2);
    lan.offer(40 * MEGA);
    (0..2).for_each(|link| lan.add_host(Circumstances { link, ..lossy(0.0) }));
    lan.run_for(2.0);
    lan.sender.links[1] = LinkState::Down;
    lan.run_for(1.0);
    lan.sender.links[1] = LinkState::Up;
    lan.run_until(1.05 * ideal(40 * MEGA, 40, 0.0) + 1.1, Lan::is_delivered);
}

#[test]
fn a_path_that_changes_at_random_is_used_and_not_flooded() {
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let mut lan = lan_with(auto(1, 100), 2000 * MEGA, [lossy(0.0)]);
        for _ in 0..4 {
            let mbit = rng.u64(3..40);
            let network = Circumstances {
                round_trip: seconds(0.02 + 0.1 * rng.f64()),
                jitter: seconds(0.008 * rng.f64()),
                ..behind_port(mbit, 0.02 + 0.1 * rng.f64(), 0.2 * rng.f64().powi(3))
            };
            *lan.circumstances_mut(0) = network;
            lan.run_for(8.0);
            let share = lan.run_for(6.0) / (mbit * MEGA) as f64;
            assert!((0.5..1.15).contains(&share), "seed {seed}, {mbit}M: {share}");
        }
    }
}

#[test]
fn the_rate_follows_a_slow_port_whatever_its_queue_and_the_random_loss() {
    for mbit in [10, 100] {
        for (queue, loss) in [(0.003, 0.0), (0.2, 0.0), (0.003, 0.1), (0.2, 0.1)] {
            let bytes = mbit * MEGA;
            let mut lan =
                lan_with(auto(1, 400), bytes, [lossy(0.0), behind_port(mbit, queue, loss)]);
            let ideal = ideal(bytes, mbit, loss);
            lan.run_for(ideal / 2.0);
            let bottleneck = lan.status().receivers.unwrap().limited_by;
            let time = lan.run_until(60.0, Lan::is_delivered) / ideal;
            let sent = lan.sent_bytes() as f64 * (1.0 - loss) / bytes as f64;
            assert!(
                time < 1.2 && sent < 1.3,
                "{mbit}M, {queue} s, {loss}: {time} of the ideal, {sent} of the file"
            );
            assert_eq!(bottleneck, Some("0.0.0.1 (lab-0001)".into()));
        }
    }
}

#[test]
fn random_loss_does_not_slow_the_sender() {
    let mut lan = lan_with(auto(1, 400), 1000 * MEGA, [0.01, 0.1, 0.3].map(lossy));
    lan.run_for(1.0);
    let rate = lan.run_for(2.0);
    assert!(rate > 380e6 && rate < 404e6, "{rate}");
}

#[test]
fn loss_in_bursts_and_an_outage_slow_the_sender_little() {
    let bursty = Circumstances { burst: 10, ..lossy(0.05) };
    let interrupted = Circumstances { stall: seconds(2.0)..seconds(2.3), ..lossy(0.0) };
    let mut lan = lan_with(auto(1, 400), 1000 * MEGA, [bursty, interrupted]);
    lan.run_for(1.5);
    let rate = lan.run_for(3.0);
    assert!(rate > 360e6, "{rate}");
}

#[test]
fn a_slow_host_holds_the_rate_back_only_while_it_is_there() {
    let slow = Circumstances { life: Duration::ZERO..seconds(2.0), ..behind_port(20, 0.05, 0.0) };
    let mut lan = lan_with(auto(1, 400), 1000 * MEGA, [lossy(0.0), slow]);
    lan.run_for(1.0);
    assert!(lan.run_for(1.0) < 22e6);
    lan.run_for(1.5);
    assert!(lan.run_for(0.5) > 380e6);
}

#[test]
fn without_reports_the_rate_is_at_most_50m() {
    let vanishing = Circumstances { life: seconds(1.0)..seconds(2.0), ..lossy(0.0) };
    let mut lan = Lan::new(None, auto(1, 400));
    lan.offer(1000 * MEGA);
    lan.add_host(vanishing);
    assert!((49e6..50.5e6).contains(&lan.run_for(1.0)));
    assert!(lan.run_for(1.0) > 200e6);
    lan.run_for(0.7);
    assert!((49e6..50.5e6).contains(&lan.run_for(1.0)));
}

#[test]
fn after_a_sharp_cut_no_packet_waits_for_long_in_the_send_queue() {
    let mut lan = lan_with(auto(1, 100), 1000 * MEGA, [lossy(0.0), lossy(0.0)]);
    lan.run_until(1.0, |lan| lan.rate() == 100 * MEGA);
    *lan.circumstances_mut(1) = behind_port(2, 0.05, 0.0);
    lan.run_until(3.0, |lan| lan.rate() < 10 * MEGA);
    lan.step();
    let queued = lan.sender.batch_ends.last().unwrap() - lan.sender.queues.totals().packets;
    assert!(Rate::Bits(lan.rate()).time(queued * 1514) <= seconds(0.25), "{queued} packets");
}
