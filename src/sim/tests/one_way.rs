//! One sender and many receivers on a virtual clock, over links with seeded faults.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::{MEGA, oti, random_bytes, repair};
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::event::ReceiveEvent;
use crate::fec::{Oti, Scheme};
use crate::proto::receiver::{Action, Completion, Receiver, Request, Response, VersionCheck};
use crate::proto::sender::{Change, RateChoice, Settings};
use crate::sim::lan::SENDER;
use crate::sim::receiver::{SimulatedReceiver, policy};
use crate::sim::sender::{START, SimulatedSender, settings, settings_with};

fn sender_at(bits: u64, mut settings: Settings) -> SimulatedSender {
    settings.policy.rate = RateChoice::Fixed(Rate::Bits(bits));
    SimulatedSender::new(settings)
}

/// A Gilbert link: it loses `loss` of the packets, in bursts of `burst` on average.
struct Link {
    loss: f64,
    burst: f64,
    is_bad: bool,
    rng: Rng,
}

impl Link {
    fn new(loss: f64, burst: f64, seed: u64) -> Self {
        Self { loss, burst, is_bad: false, rng: Rng::with_seed(seed) }
    }

    fn passes(&mut self) -> bool {
        let lose = match (self.burst > 1.0, self.is_bad) {
            (false, _) => self.loss,
            (true, true) => 1.0 - 1.0 / self.burst,
            (true, false) => self.loss / (1.0 - self.loss) / self.burst,
        };
        self.is_bad = self.rng.f64() < lose;
        !self.is_bad
    }
}

/// What each receiver had to hear, over the file's own packets: the mean and the worst.
fn overheads(receivers: u64) -> (f64, f64) {
    let (oti, mut sender) = (oti(128 << 20), SimulatedSender::new(settings()));
    sender.offer("image", oti, None);
    let needed = oti.source_symbols() as usize;
    let air: Vec<(Now, Bytes)> = sender.take(3 * needed).collect();
    let overhead = |seed| {
        let mut rng = Rng::with_seed(seed);
        let loss = if seed < 2 { 0.3 } else { 0.3 * rng.f64() };
        let mut link =
            Link::new(loss, if seed % 2 == 0 { 1.0 } else { 2.0 + 8.0 * rng.f64() }, seed);
        let mut host = SimulatedReceiver::new(policy(), false, START, seed);
        let mut heard = air[rng.usize(..needed * 5 / 4)..].iter().filter(|_| link.passes());
        let count = heard.position(|(now, packet)| {
            host.hear(*now, SENDER, packet.clone());
            !host.files.is_empty()
        });
        (count.unwrap() + 1) as f64 / needed as f64
    };
    let all: Vec<f64> = (0..receivers).map(overhead).collect();
    (all.iter().sum::<f64>() / all.len() as f64, all.into_iter().fold(0.0, f64::max))
}

#[test]
fn each_receiver_hears_at_most_5_percent_more_than_the_file() {
    let (_, worst) = overheads(40);
    assert!((1.0..=1.05).contains(&worst), "{worst}");
}

#[test]
#[ignore = "it takes minutes, and without reports no receiver affects another"]
fn a_thousand_receivers_each_hear_at_most_5_percent_more_than_the_file() {
    let (mean, worst) = overheads(1000);
    println!("packets heard over the file's own: mean {mean:.4}, worst {worst:.4}");
    assert!((1.0..=1.05).contains(&worst));
}

#[test]
fn files_arrive_through_loss_duplicates_and_reordering_in_every_scheme() {
    for (seed, scheme) in
        [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode].into_iter().cycle().take(12).enumerate()
    {
        let (mut rng, mut sender) = (Rng::with_seed(seed as u64), SimulatedSender::new(settings()));
        let files: Vec<Vec<u8>> = (0..8)
            .map(|n| random_bytes(n, if n == 0 { 0 } else { rng.usize(400..200_000) }))
            .collect();
        for (index, content) in files.iter().enumerate() {
            let oti = Oti::with_block_length(scheme, content.len() as u64, 100, 500).unwrap();
            sender.offer(&index.to_string(), oti, Some(content));
        }
        let (mut host, mut link, mut delayed) =
            (SimulatedReceiver::new(policy(), true, START, 0), Link::new(0.3, 4.0, 9), Vec::new());
        for (now, packet) in sender.skip(rng.usize(..5000)).take(400_000).filter(|_| link.passes())
        {
            delayed.extend(vec![packet; 1 + usize::from(rng.u8(..) < 10)]);
            while delayed.len() > 20 {
                host.hear(now, SENDER, delayed.swap_remove(rng.usize(..delayed.len())));
            }
            if host.files.len() == files.len() {
                break;
            }
        }
        assert!(host.files.values().eq(&files), "{scheme}, seed {seed}");
        assert_eq!(host.receiver.summary(START).completion(), Completion::Complete);
    }
}

#[test]
fn data_that_comes_before_its_fdt_is_kept_and_no_packet_is_special() {
    let content = random_bytes(1, 300_000);
    let mut sender = SimulatedSender::new(settings_with(|policy| policy.repair = repair(3.0)));
    sender.offer("a", oti(content.len()), Some(&content));
    let (mut fdts, data): (Vec<_>, Vec<_>) = sender.partition(|(_, packet)| packet[3] == 0);
    let mut host = SimulatedReceiver::new(policy(), true, START, 0);
    data[1..data.len() - 1]
        .iter()
        .for_each(|(now, packet)| host.hear(*now, SENDER, packet.clone()));
    assert!(host.files.is_empty());
    let (now, fdt) = fdts.swap_remove(fdts.len() - 5);
    host.hear(now, SENDER, fdt);
    assert!(host.files.values().eq([&content]));
}

#[test]
fn the_receivers_own_clock_never_expires_a_table_and_a_long_run_renews_it() {
    for skew_years in [-40i64, 0, 40] {
        let (content, mut sender) = (random_bytes(1, 2_000_000), sender_at(1000, settings()));
        sender.offer("a", oti(content.len()), Some(&content));
        let mut host = SimulatedReceiver::new(policy(), true, START, 0);
        for (now, packet) in sender.by_ref().take(1500) {
            let wall = Wall(now.wall.0.saturating_add_signed(skew_years * 365 * 86_400_000_000));
            host.hear(Now { wall, ..now }, SENDER, packet);
        }
        assert!(sender.now.elapsed > Duration::from_secs(4 * 3600));
        assert!(host.files.values().eq([&content]));
    }
}

#[test]
fn a_table_that_its_own_senders_clock_has_expired_is_refused_with_the_reason() {
    let mut sender = SimulatedSender::new(settings());
    sender.offer("a", oti(0), Some(b""));
    let mut fdt = sender.next().unwrap().1.to_vec();
    fdt[41] = fdt[41].wrapping_add(1); // EXT_TIME's seconds, 18 hours on.
    let mut host = SimulatedReceiver::new(policy(), true, START, 0);
    host.hear(START, SENDER, fdt.into());
    assert!(
        matches!(&host.events[..], [ReceiveEvent::Refused { reason, .. }] if reason.contains("expired"))
    );
}

#[test]
fn a_withdrawn_file_is_dropped_and_holds_up_nothing() {
    let (mut sender, mut host) =
        (sender_at(MEGA, settings()), SimulatedReceiver::new(policy(), true, START, 0));
    let (large, small) = (random_bytes(1, 3_000_000), random_bytes(2, 3000));
    let item = sender.offer("large", oti(large.len()), Some(&large));
    sender.by_ref().take(100).for_each(|(now, packet)| host.hear(now, SENDER, packet));
    sender.sender.handle_change(Change::Withdraw(item));
    sender.offer("small", oti(small.len()), Some(&small));
    sender.by_ref().take(100).for_each(|(now, packet)| host.hear(now, SENDER, packet));
    assert!(host.events.iter().any(|event| matches!(event, ReceiveEvent::Withdrawn { .. })));
    assert!(
        host.files.values().eq([&small])
            && host.receiver.summary(START).completion() == Completion::Complete
    );
}

#[test]
fn an_offer_of_more_objects_than_a_receiver_holds_at_once_still_arrives() {
    let (mut sender, mut host) =
        (SimulatedSender::new(settings()), SimulatedReceiver::new(policy(), false, START, 0));
    (0..45_000).for_each(|index| _ = sender.offer(&index.to_string(), oti(3000), None));
    let is_complete = sender.take(8_000_000).any(|(now, packet)| {
        host.hear(now, SENDER, packet);
        host.files.len() == 45_000
    });
    assert!(
        is_complete && host.receiver.summary(START).completion() == Completion::Complete,
        "{}",
        host.files.len()
    );
    assert!(host.events.iter().any(
        |event| matches!(event, ReceiveEvent::Refused { reason, .. } if reason.contains("their turn"))
    ));
}

#[test]
fn steady_change_does_not_keep_old_files_from_a_late_receiver() {
    let mut sender = sender_at(MEGA, settings());
    (0..12).for_each(|index| _ = sender.offer(&format!("old{index}"), oti(100), None));
    let mut host = SimulatedReceiver::new(policy(), false, START, 0);
    for step in 0..60 {
        let item = sender.offer(&format!("new{step}"), oti(100), None);
        let packets = sender.by_ref().take(40).filter(|_| step >= 20);
        packets.for_each(|(now, packet)| host.hear(now, SENDER, packet));
        sender.sender.handle_change(Change::Withdraw(item));
    }
    assert_eq!(host.files.keys().filter(|name| name.as_bytes().starts_with(b"old")).count(), 12);
}

#[test]
fn a_transfer_that_nothing_leads_to_is_forgotten_even_while_it_is_being_compared() {
    let mut receiver = Receiver::new(policy(), START, 0);
    for run in 0..100u64 {
        let mut sender = SimulatedSender::slow(settings());
        sender.offer("a", oti(8), Some(&run.to_be_bytes()));
        receiver.handle_datagram(START, SENDER, sender.next().unwrap().1);
        while let Some(action) = receiver.poll_action() {
            if let Action::Request(attempt, Request::CheckVersion(_)) = action {
                receiver.handle_response(
                    START,
                    attempt,
                    Response::VersionChecked {
                        result: VersionCheck::Wanted,
                        has_basis: false,
                        wants_manifest: false,
                    },
                );
            }
        }
    }
    assert_eq!(receiver.summary(START).missing().len(), 1);
}
