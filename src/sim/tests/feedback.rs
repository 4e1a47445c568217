//! What a sender that gets reports achieves, in simulation.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;

use super::networks::{ideal, lan_with, lossy};
use super::{JUMBO, MEGA, auto, fixed, seconds};
use crate::base::digest::Digest;
use crate::event::SendEvent;
use crate::proto::sender::{
    Change, Patience, RateChoice, RunKind, Settings, SourceRequest, StreamLimits,
};
use crate::sim::lan::Lan;
use crate::sim::path::Circumstances;
use crate::sim::sender::{settings, settings_with};
use crate::wire::fdt::{FileInfo, Kind, Part};
use crate::wire::report::{Detail, Need};
use crate::wire::{Esi, PartIndex, Report, Sbn, Toi};

/// Every host has up to 30% loss each way and a round trip of 0.2 to 600 ms. Of ten, one joins up
/// to a second late, one stalls for a second, and one vanishes.
fn crowd(hosts: usize) -> Vec<Circumstances> {
    let mut rng = Rng::with_seed(1);
    let mut crowd = Vec::new();
    for index in 0..hosts {
        let mut host = Circumstances {
            round_trip: seconds(0.0002 * 3000f64.powf(rng.f64())),
            report_loss: 0.3 * rng.f64(),
            ..lossy(0.3 * rng.f64())
        };
        let moment = seconds(rng.f64());
        match index % 10 {
            0 => host.life.start = moment,
            1 => host.stall = moment..moment + seconds(1.0),
            2 => host.life.end = 2 * moment,
            _ => {}
        }
        crowd.push(host);
    }
    crowd
}

/// Returns the time over the ideal for 30% loss and a second's absence, and the reports' share of
/// what the link carries.
fn serve_crowd(hosts: usize, rate: RateChoice, mbit: u64, bytes: u64) -> (f64, f64) {
    let packet_size = if hosts > 100 { JUMBO } else { settings().packet_size };
    let mut lan = Lan::with(Settings {
        packet_size,
        ..settings_with(|policy| {
            policy.rate = rate;
            policy.until.expected = Some((hosts - hosts / 10) as u32);
        })
    });
    lan.offer(bytes);
    crowd(hosts).into_iter().for_each(|host| lan.add_host(host));
    let delivered = lan.run_until(600.0, Lan::is_delivered);
    let confirmed = lan.run_until(delivered + 5.0, Lan::is_confirmed);
    println!("delivered after {delivered:.1} s, and confirmed after {confirmed:.1} s");
    let link_bytes = confirmed * (mbit * MEGA / 8) as f64;
    (delivered / (ideal(bytes, mbit, 0.3) + 1.0), lan.report_bytes as f64 / link_bytes)
}

#[test]
fn a_crowd_that_joins_stalls_and_vanishes_is_served_and_reports_within_one_percent() {
    for rate in [fixed(20), auto(1, 20)] {
        let (time, reports) = serve_crowd(60, rate, 20, 12 * MEGA);
        assert!(
            time < 1.5 && reports < 0.01,
            "{rate:?}: {time} of the ideal, {reports} of the link"
        );
    }
}

#[test]
fn a_thousand_that_join_stall_and_vanish_are_served_and_report_within_one_percent() {
    // A rate that is found starts at half of this link's, and so many hosts report only every few seconds.
    for (rate, limit) in [(fixed(100), 1.2), (auto(1, 100), 1.35)] {
        let (time, reports) = serve_crowd(1000, rate, 100, 64 * MEGA);
        println!(
            "{rate:?}: {time:.3} times the ideal; reports took {:.2}% of the link",
            100.0 * reports
        );
        assert!(time < limit && reports < 0.01);
    }
}

#[test]
fn each_block_gets_the_largest_need_and_little_more() {
    let bytes = 32 * MEGA;
    let mut lan = lan_with(fixed(100), bytes, [0.0, 0.05, 0.1, 0.1].map(lossy));
    let time = lan.run_until(10.0, Lan::is_confirmed) / ideal(bytes, 100, 0.1);
    let sent = lan.sent_bytes() as f64 / (bytes as f64 * 1514.0 / 1452.0 / 0.9);
    assert!(time < 1.07 && sent < 1.02, "{time} of the ideal time, {sent} of the ideal bytes");
}

#[test]
fn a_served_sender_rests_and_wakes_for_a_new_host_and_a_new_file() {
    let mut lan = lan_with(fixed(100), MEGA, [lossy(0.05)]);
    lan.run_until(5.0, Lan::is_confirmed);
    lan.run_for(1.0);
    assert!((1.8e6..2.1e6).contains(&lan.run_for(10.0)));
    // At the idle rate, either would take four seconds.
    lan.add_host(lossy(0.05));
    lan.run_until(lan.now().as_secs_f64() + 1.0, Lan::is_delivered);
    lan.offer(MEGA);
    lan.run_until(lan.now().as_secs_f64() + 1.0, Lan::is_delivered);
}

#[test]
fn hosts_whose_reports_are_lost_or_have_no_detail_get_the_carousel() {
    let unheard = Circumstances { report_loss: 1.0, ..lossy(0.2) };
    let released = Circumstances { gives_detail: false, ..lossy(0.2) };
    for host in [unheard, released] {
        let mut lan = lan_with(fixed(100), 16 * MEGA, [lossy(0.0), host]);
        lan.run_until(1.3 * ideal(16 * MEGA, 100, 0.2), Lan::is_delivered);
    }
}

/// A report that passes every check and says whatever chance has it say.
fn absurd_report(lan: &Lan, rng: &mut Rng) -> Vec<u8> {
    let mut number = || [0, 1, 2, rng.u32(..4000), u32::MAX][rng.usize(..5)];
    let toi = Toi(1);
    let needs = vec![
        Need::Objects { first: Toi(number().into()), count: number() },
        Need::Blocks { toi, first: Sbn(number()), count: number() },
        Need::Symbols { toi, sbn: Sbn(number()), count: number(), fresh: Esi(number()) },
    ];
    let detail = Detail {
        placed: Default::default(),
        wants_carousel: false,
        can_dial: false,
        follows_stream: false,
        sequence: lan.last_sequence().wrapping_sub(number()),
        arrival: Duration::from_micros(number().into()),
        packets: number(),
        local_drops: number() as u16,
        backlog: Duration::from_millis(number().into()),
        held_bytes: number().into(),
        needs,
        standing: None,
    };
    let receiver = number().into();
    let revision = number().into();
    let report = Report {
        tsi: settings().tsi,
        revision,
        receiver,
        have: 0,
        total: number(),
        host: vec![0x1b],
        detail: Some(detail),
    };
    report.to_bytes()
}

#[test]
fn absurd_reports_starve_no_one_and_keep_the_rate_within_its_bounds() {
    let policy = auto(50, 100);
    let silent = Circumstances { report_loss: 1.0, ..lossy(0.05) };
    let mut lan = lan_with(policy, 12 * MEGA, [lossy(0.05), silent]);
    let mut rng = Rng::with_seed(1);
    while !lan.is_delivered() {
        assert!(lan.now() < seconds(10.0 * ideal(12 * MEGA, 50, 0.05)));
        for _ in 0..20 {
            let report = absurd_report(&lan, &mut rng);
            lan.inject(Ipv4Addr::from(rng.u32(100..20_000)).into(), report);
        }
        lan.step();
        assert!((50 * MEGA..=100 * MEGA).contains(&lan.rate()));
    }
    assert!(lan.status().receivers.unwrap().count <= 10_002);
}

#[test]
fn nothing_more_is_sent_of_a_file_that_every_receiver_has() {
    let mut lan = lan_with(fixed(100), MEGA, [lossy(0.0), lossy(0.0)]);
    lan.run_until(1.0, Lan::is_confirmed);
    let first = lan.sent_bytes();
    lan.offer(4 * MEGA);
    lan.run_until(2.0, |lan| lan.is_delivered() && lan.is_confirmed());
    let second = (lan.sent_bytes() - first) as f64 / (4.0 * 1514.0 / 1452.0 * MEGA as f64);
    assert!((1.0..1.03).contains(&second), "{second}");
}

#[test]
fn a_stream_waits_for_its_receivers_keeps_pace_with_them_and_drops_one_that_stalls() {
    const SEGMENT: u64 = 1_000_000;
    let limits = StreamLimits::new(16 << 20, false);
    let mut lan = Lan::with(settings_with(|policy| {
        policy.kind = RunKind::Stream(limits);
        policy.until.patience = Some(Patience { wait: Duration::MAX, drop_after: seconds(60.0) });
        policy.until.expected = Some(2);
    }));
    lan.add_host(lossy(0.05));
    lan.add_host(Circumstances { life: seconds(10.0)..seconds(10.9), ..lossy(0.0) });
    let offer = |lan: &mut Lan, index: u64, length| {
        let mut item = lan.sender.item("log", settings().profile().segment_oti(length), None);
        item.file = FileInfo {
            size: None,
            sha256: None,
            kind: Kind::Stream { segment_sha256: Digest::of(&[]) },
            ..item.file
        };
        item.parts[0].part = Some(Part {
            index: PartIndex(index as u32),
            offset: index * SEGMENT,
            plain_length: None,
        });
        lan.sender.sender.handle_change(Change::Offer(Box::new(item)));
    };
    offer(&mut lan, 0, 0);
    let mut credit = 0;
    let mut offer_times = Vec::new();
    while offer_times.len() < 30 {
        assert!(lan.now() < seconds(100.0));
        lan.step();
        while let Some(SourceRequest::Credit(bytes)) = lan.sender.sender.poll_request() {
            credit += bytes;
        }
        if let Some(rest) = credit.checked_sub(limits.credit_for(SEGMENT)) {
            credit = rest;
            offer(&mut lan, offer_times.len() as u64, SEGMENT);
            offer_times.push(lan.now().as_secs_f64());
        }
    }
    let pauses: Vec<f64> =
        offer_times.windows(2).map(|pair| pair[1] - pair[0]).filter(|&pause| pause > 0.5).collect();
    assert!((10.0..10.7).contains(&offer_times[0]), "{offer_times:?}");
    assert!(matches!(pauses[..], [59.5..60.5]), "{pauses:?}");
    let events = std::iter::from_fn(|| lan.sender.sender.poll_event());
    assert_eq!(events.filter(|event| matches!(event, SendEvent::Dropped { .. })).count(), 1);
}
