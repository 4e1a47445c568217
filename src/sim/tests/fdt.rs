//! The FDT's packets as they would leave, and what patterns of loss let through.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::repair;
use crate::auth::{KeyPair, SigningKey, Trust};
use crate::base::digest::Tag;
use crate::base::units::Rate;
use crate::event::SendEvent;
use crate::fec::{Oti, Scheme};
use crate::proto::sender::{
    BlockOrder, Change, ChannelId, RateChoice, RecordUpdate, Settings, Transmit, Unreadable,
};
use crate::sim::sender::{Emitted, START, SimulatedSender, at, settings_with};
use crate::wire::packet::{FDT_HEADER, Packet};
use crate::wire::{Name, record};

const RATE: Rate = Rate::Bits(20_000_000);

/// One packet on the link.
struct Sent {
    time: Duration,
    /// How many packets of its batch went before it, and how many follow.
    before: usize,
    after: usize,
    /// Nothing for a symbol.
    fdt: Option<Vec<u8>>,
}

fn settings_for(packet_size: usize) -> Settings {
    Settings { packet_size, ..settings_with(|policy| policy.rate = RateChoice::Fixed(RATE)) }
}

/// A sender of files of 500 symbols, with names whose directories have this length.
fn sender(settings: Settings, files: usize, name_length: usize) -> SimulatedSender {
    let size = settings.profile().symbol_size;
    let oti = Oti::with_block_length(Scheme::RaptorQ, 500 * u64::from(size), size, 100).unwrap();
    let mut sender = SimulatedSender::new(settings);
    for index in 0..files {
        let directory = format!("{}/", "a".repeat(99));
        sender.offer(&format!("{}{index}", directory.repeat(name_length / 100)), oti, None);
    }
    sender
}

/// Runs the sender until it is done or the time is over.
fn run(sender: &mut SimulatedSender, length: Duration) -> Vec<Sent> {
    let packets: Vec<Emitted> = std::iter::from_fn(|| sender.next_before(length)).collect();
    let describe = |(index, packet): (usize, Emitted)| {
        let batch = sender.batch_ends.partition_point(|&end| end as usize <= index);
        let start = batch.checked_sub(1).map_or(0, |previous| sender.batch_ends[previous]);
        let is_fdt = Packet::parse(&packet.bytes).is_ok_and(|parsed| parsed.instance.is_some());
        Sent {
            time: packet.time.elapsed,
            before: index - start as usize,
            after: sender.batch_ends[batch] as usize - index - 1,
            fdt: is_fdt.then(|| packet.bytes.to_vec()),
        }
    };
    packets.into_iter().enumerate().map(describe).collect()
}

/// The different pieces of FDT instances among these packets.
fn pieces<'a>(packets: impl Iterator<Item = &'a Sent>) -> BTreeSet<(&'a [u8], &'a [u8])> {
    let fdts = packets.filter_map(|packet| packet.fdt.as_deref());
    // EXT_FDT has the instance's ID, and the payload ID comes just before the symbol.
    fdts.map(|packet| (&packet[16..20], &packet[FDT_HEADER - 4..FDT_HEADER])).collect()
}

#[test]
fn no_pattern_of_loss_keeps_a_piece_of_the_fdt_from_a_late_receiver() {
    for (files, name_length) in [(1, 0), (8, 0), (1, 3000)] {
        let sent =
            run(&mut sender(settings_for(1472), files, name_length), Duration::from_secs(30));
        let late = || sent.iter().enumerate().filter(|(_, one)| one.time.as_secs() >= 2);
        let all = pieces(sent.iter());
        assert!(all.len() > files / 8 + name_length / 1500);
        let check = |pattern: &str, passes: &dyn Fn(usize, &Sent) -> bool| {
            let heard = late().filter(|(index, one)| passes(*index, one)).map(|(_, one)| one);
            assert!(pieces(heard) == all, "{pattern}, with {files} files");
        };
        check("the tail of each batch", &|_, one| one.after >= 8);
        check("the head of each batch", &|_, one| one.before >= 8);
        for period in 2..70 {
            for phase in [0, period / 2] {
                let pattern = format!("half of every {period} packets");
                check(&pattern, &|index, _| (index + phase) % period < period / 2);
                let pattern = format!("half of every {period} ms");
                let passes = |time: usize| (time + phase) % period < period / 2;
                check(&pattern, &|_, one| passes(one.time.as_millis() as usize));
            }
        }
    }
}

#[test]
fn the_fdts_packets_are_no_longer_than_the_datas_and_pass_a_narrow_path() {
    for (packet_size, longest) in [(1471, 1468), (1472, 1472), (8972, 1200)] {
        let sent = run(&mut sender(settings_for(packet_size), 3, 3000), Duration::from_secs(1));
        let lengths = sent.iter().filter_map(|one| one.fdt.as_ref()).map(Vec::len);
        assert_eq!(lengths.max(), Some(longest));
    }
}

#[test]
fn the_estimate_of_the_fdts_cycle_is_near_the_real_one() {
    let mut sender = sender(settings_for(1472), 200, 0);
    let ready = std::iter::from_fn(|| sender.sender.poll_event()).last();
    let Some(SendEvent::Ready { time, .. }) = ready else { panic!("{ready:?}") };
    let estimate = time - RATE.time(200 * 500 * 1514);
    let start = Duration::from_secs(10);
    let sent = run(&mut sender, start + 2 * estimate);
    let heard_within = |share: f64| {
        let window = start..start + estimate.mul_f64(share);
        pieces(sent.iter().filter(|one| window.contains(&one.time))).len()
    };
    assert_eq!(heard_within(1.1), pieces(sent.iter()).len());
    assert!(heard_within(0.7) < heard_within(1.1));
}

#[test]
fn a_session_with_nothing_to_send_says_what_it_left_out() {
    let mut sender = SimulatedSender::new(settings_for(1472));
    sender.sender.handle_change(Change::Omitted(3));
    sender.sender.handle_change(Change::Abandon);
    let sent = run(&mut sender, Duration::from_secs(60));
    let texts = sent.iter().filter_map(|one| one.fdt.as_deref()).map(String::from_utf8_lossy);
    let documents: Vec<_> = texts.filter(|text| text.contains("FDT-Instance")).collect();
    assert!(documents.len() > 8 && sent.last().unwrap().time < Duration::from_secs(5));
    assert!(documents.iter().all(|text| text.contains(r#"rq:Whole="true" rq:Omitted="3""#)));
}

#[test]
fn a_paused_object_loses_no_symbol_and_a_bounded_run_waits_for_it() {
    for order in [BlockOrder::Interleaved, BlockOrder::Sequential] {
        let settings = settings_with(|policy| {
            policy.repair = repair(10.0);
            policy.coding.order = order;
        });
        let mut sender = sender(settings, 2, 0).sender;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut next_esi = BTreeMap::new();
        let mut paused = Vec::new();
        let mut time = Duration::ZERO;
        loop {
            match sender.poll_transmit(at(time), ChannelId::FIRST, 5000) {
                Transmit::Carousel(span) if rng.u32(..10) == 0 => {
                    sender.handle_read_failure(ChannelId::FIRST, span, Unreadable::ForNow);
                    sender.handle_change(Change::Whole(true));
                    paused.push(span.block.toi);
                }
                Transmit::Carousel(span) | Transmit::Requested(span) => {
                    let next = next_esi.entry(span.block).or_insert(0);
                    assert!(span.first.0 == *next && !paused.contains(&span.block.toi));
                    *next += span.count;
                }
                Transmit::Wait(pause) => {
                    time += pause;
                    for item in sender.unreadable_items().map(|(item, _)| item).collect::<Vec<_>>()
                    {
                        sender.handle_change(Change::Readable(item));
                    }
                    sender.handle_change(Change::Whole(true));
                    paused.clear();
                }
                Transmit::Fdt(_) | Transmit::Control(_) => {}
                Transmit::Done => break,
            }
        }
        // Each block has 100 source symbols, 10 of repair and their margin.
        assert_eq!(next_esi.into_values().collect::<Vec<_>>(), [128; 10]);
    }
}

#[test]
fn a_record_that_changes_while_the_agent_signs_gets_the_signature_of_its_new_page() {
    let pair = KeyPair::from_seed([1; 32]);
    let key = SigningKey::InAgent { key: pair.public(), socket: "agent".into() };
    let settings = Settings { key: Some(Arc::new(key)), ..settings_for(1472) };
    let tsi = settings.tsi;
    let mut sender = sender(settings, 1, 0);
    let mut sent = Vec::new();
    for number in 1..=2 {
        let entry = record::Entry {
            number,
            name: Name::new(b"file").unwrap(),
            size: 1,
            sha256: None,
            offered: START.wall,
            ended: START.wall,
            is_replaced: false,
        };
        let update =
            RecordUpdate { id: Tag([1; 16]), last: number, ended: number, entries: vec![entry] };
        sender.sender.handle_change(Change::Record(update));
        sent.extend(std::iter::from_fn(|| sender.next_before(Duration::from_secs(number))));
    }
    for second in 3..6 {
        while let Some(request) = sender.sender.poll_signature_request() {
            sender.sender.handle_signature(request.instance, pair.sign(&request.message));
        }
        sent.extend(std::iter::from_fn(|| sender.next_before(Duration::from_secs(second))));
    }
    let is_fdt = |packet: &&Emitted| Packet::parse(&packet.bytes).unwrap().instance.is_some();
    let instances: BTreeSet<_> =
        sent.iter().filter(is_fdt).map(|packet| &packet.bytes[FDT_HEADER..]).collect();
    assert!(
        instances.iter().any(|instance| String::from_utf8_lossy(instance).contains("<rq:Record "))
    );
    for instance in instances {
        assert_eq!(Trust(vec![pair.public()]).verify(tsi, instance).err(), None);
    }
}
