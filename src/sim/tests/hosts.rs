//! Who is who among the receivers, and when a sender stops waiting for them.

use std::net::IpAddr;
use std::sync::Arc;

use super::{JUMBO, MEGA, fixed, seconds};
use crate::event::HostState;
use crate::proto::sender::{ChannelId, HostList, IncomingReport, Patience, Settings};
use crate::sim::lan::Lan;
use crate::sim::path::Circumstances;
use crate::sim::sender::{settings, settings_with};
use crate::wire::Report;
use crate::wire::report::{Condition, Detail, HostActivity, Reason, ReportId, RunId, Standing};

fn listing(entries: &[&str]) -> Lan {
    let mut list = HostList::default();
    entries.iter().for_each(|entry| list.add(entry));
    let settings = settings_with(|policy| {
        policy.rate = fixed(20);
        policy.until.expected = Some(entries.len() as u32);
        policy.until.patience = Some(Patience { wait: seconds(8.0), drop_after: seconds(10.0) });
    });
    let mut lan = Lan::with(Settings { hosts: Some(Arc::new(list)), ..settings });
    lan.offer(4 * MEGA);
    lan
}

fn states(lan: &Lan) -> Vec<HostState> {
    lan.status().hosts.iter().map(|host| host.state).collect()
}

#[test]
fn a_stray_stands_in_for_nobody_and_an_unheard_host_is_given_up_after_the_wait() {
    let mut lan = listing(&["LAB-0000", "0.0.0.1", "off"]);
    (0..3).for_each(|_| lan.add_host(Circumstances::default()));
    let time = lan.run_until(20.0, Lan::is_confirmed);
    assert!((8.0..8.3).contains(&time), "{time}");
    assert_eq!(states(&lan), [HostState::Ok, HostState::Ok, HostState::Unheard]);
    assert_eq!(lan.status().other_hosts[0].host, "lab-0002");
}

#[test]
fn a_host_that_dies_is_given_up_after_drop_after_and_one_that_leaves_at_once() {
    let mut lan = listing(&["lab-0000"]);
    lan.add_host(Circumstances { life: seconds(0.0)..seconds(1.0), ..Circumstances::default() });
    let time = lan.run_until(20.0, Lan::is_confirmed);
    assert!((10.9..11.3).contains(&time), "{time}");
    assert_eq!((states(&lan), lan.status().hosts[0].bits_per_second), (vec![HostState::Silent], 0));

    let mut lan = listing(&["lab-0000"]);
    lan.add_host(Circumstances::default());
    lan.run_for(1.0);
    lan.leave(0, Reason::TimedOut);
    lan.run_until(1.1, Lan::is_confirmed);
    assert_eq!(lan.status().hosts[0].reason.as_deref(), Some("it gave up after its --timeout"));
}

#[test]
fn a_host_that_recovers_while_the_run_lasts_is_served_again() {
    let mut lan = listing(&["lab-0000", "lab-0001"]);
    lan.add_host(Circumstances { stall: seconds(0.5)..seconds(13.0), ..Circumstances::default() });
    let late = seconds(7.0)..seconds(100.0);
    lan.add_host(Circumstances {
        life: late,
        stall: seconds(7.9)..seconds(16.0),
        ..Circumstances::default()
    });
    lan.run_until(20.0, Lan::is_confirmed);
    assert_eq!(states(&lan), [HostState::Ok, HostState::Ok]);
}

#[test]
fn the_last_of_a_thousand_is_counted_within_two_seconds_of_its_delivery() {
    let settings = settings_with(|policy| {
        policy.rate = fixed(100);
        policy.until.expected = Some(1000);
    });
    let mut lan = Lan::with(Settings { packet_size: JUMBO, ..settings });
    lan.offer(4 * MEGA);
    for _ in 0..1000 {
        lan.add_host(Circumstances {
            loss: 0.05,
            report_loss: 0.05,
            round_trip: seconds(0.02),
            ..Circumstances::default()
        });
    }
    let delivered = lan.run_until(10.0, Lan::is_delivered);
    lan.run_until(delivered + 1.0, Lan::is_confirmed);
}

/// Hands the sender a sealed confirmation from a receiver with the number 9, and returns how many have confirmed.
fn confirm(lan: &mut Lan, run: u64, own_address: u8, from: u8, sequence: u32) -> usize {
    let condition = Condition { state: HostActivity::Done, reason: None, is_leaving: false };
    let address = Some(IpAddr::from([10, 0, 0, own_address]));
    let standing =
        Standing { id: ReportId { run: RunId(run), number: sequence }, condition, address };
    let detail = Some(Detail { sequence, standing: Some(standing), ..Detail::default() });
    let report = Report {
        tsi: settings().tsi,
        revision: 2,
        receiver: 9,
        have: 1,
        total: 1,
        host: b"clone".to_vec(),
        detail,
    };
    let report = Report::parse(&report.to_bytes()).unwrap();
    let incoming = IncomingReport {
        channel: ChannelId::FIRST,
        from: [10, 0, 0, from].into(),
        is_local: false,
        sealer: Some(run),
        report,
        length: 100,
    };
    lan.sender.sender.handle_report(lan.sender.now, incoming);
    lan.run_for(0.1);
    lan.status().confirmed.len()
}

#[test]
fn a_receiver_counts_once_through_copies_and_restarts_and_clones_count_each() {
    let mut lan = Lan::new(Some(5), fixed(20));
    lan.offer(MEGA);
    lan.run_for(0.5);
    let first = lan.last_sequence();
    assert_eq!(confirm(&mut lan, 1, 1, 1, first), 1);
    assert_eq!(confirm(&mut lan, 1, 1, 50, first), 1, "a copy from elsewhere");
    let now = lan.last_sequence();
    assert_eq!(confirm(&mut lan, 2, 1, 50, now), 1, "a restart, of which the copy comes first");
    lan.run_for(40.0);
    assert_eq!(confirm(&mut lan, 1, 1, 1, first), 1, "a copy from a run that is forgotten");
    let now = lan.last_sequence();
    assert_eq!(confirm(&mut lan, 3, 2, 2, now), 2, "a clone at another address");
    let now = lan.last_sequence();
    assert_eq!(confirm(&mut lan, 4, 2, 2, now), 2, "a clone that may be a restart");
    let now = lan.last_sequence();
    assert_eq!(confirm(&mut lan, 3, 2, 2, now), 3, "both are running");
}
