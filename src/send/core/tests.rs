//! The core's packets as they would leave, and what patterns of loss let through.

use std::collections::{BTreeMap, BTreeSet};

use super::settings::LINK_HEADERS;
use super::*;
use crate::base::time::Wall;
use crate::fec::Scheme;
use crate::wire::fdt::{Coding, Dialect, FileInfo};
use crate::wire::packet::{DATA_HEADER, FDT_HEADER};
use crate::wire::{Esi, Name, Tsi};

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

pub(super) fn settings(packet_size: usize) -> Settings {
    Settings {
        tsi: Tsi(7),

        packet_size,
        order: Order::Interleaved,
        repair: None,
        first_esi: Esi(0),
        dialect: Dialect::Rfc6726,
        key: None,
        reports: None,
        is_steered: false,
        awaits_confirmations: true,
        is_stream: false,
        is_standing: false,
    }
}

fn symbol_size(settings: &Settings) -> usize {
    (settings.packet_size - DATA_HEADER) / 4 * 4
}

/// A sender of files of 500 symbols, with names whose directories have this length.
fn sender(settings: &Settings, files: usize, name_length: usize, seed: u64) -> SenderCore {
    let mut sender = SenderCore::new(settings.clone(), RATE, seed);
    let size = symbol_size(settings);
    let oti = Oti::with_block_length(Scheme::RaptorQ, 500 * size as u64, size as u16, 100).unwrap();
    for index in 0..files {
        let directory = format!("{}/", "a".repeat(99));
        let name = format!("{}{index}", directory.repeat(name_length / 100));
        let file = FileInfo::new(Name::new(name.as_bytes()).unwrap());
        let entry = FileEntry { toi: Toi::FDT, file, part: None, coding: Coding::of(&oti) };
        sender.add_object(entry, oti, 0).unwrap();
    }
    sender.set_whole(true);
    sender
}

fn at(elapsed: Duration) -> Now {
    Now { elapsed, wall: Wall(1_800_000_000_000_000).plus(elapsed) }
}

/// Runs the sender in batches, as the producer does, until it is done or the time is over.
fn run(mut sender: SenderCore, settings: &Settings, length: Duration, seed: u64) -> Vec<Sent> {
    let size = symbol_size(settings);
    let mut interleaver = Interleaver::new(seed);
    let mut sent = Vec::new();
    let mut time = Duration::ZERO;
    while time < length {
        let mut batch = Vec::new();
        while !interleaver.is_full() {
            match sender.poll(at(time), size) {
                Step::Fdt(packet) if packet.is_repeat => interleaver.add_fdt_packet(packet.bytes),
                Step::Fdt(packet) => batch.push(Some(packet.bytes)),
                Step::Close(packet) => batch.push(Some(packet)),
                Step::Symbols(span) | Step::Needed(span) => {
                    interleaver.add_span(span, size, |out| Ok::<_, ()>(out.len())).unwrap()
                }
                Step::Wait(pause) => {
                    time += pause;
                    break;
                }
                Step::Done => return sent,
            }
        }
        interleaver.drain(|payload| match payload {
            Payload::Fdt(packet) => batch.push(Some(packet)),
            Payload::Symbol { .. } => batch.push(None),
        });
        let count = batch.len();
        for (before, fdt) in batch.into_iter().enumerate() {
            time += RATE.time(settings.packet_size as u64 + LINK_HEADERS);
            sent.push(Sent { time, before, after: count - before - 1, fdt });
        }
    }
    sent
}

/// The different pieces of FDT instances among these packets.
fn pieces<'a>(packets: impl Iterator<Item = &'a Sent>) -> BTreeSet<(&'a [u8], &'a [u8])> {
    let fdts = packets.filter_map(|packet| packet.fdt.as_deref());
    // EXT_FDT has the instance's ID, and the payload ID comes just before the symbol.
    fdts.map(|packet| (&packet[16..20], &packet[FDT_HEADER - 4..FDT_HEADER])).collect()
}

#[test]
fn no_pattern_of_loss_keeps_a_piece_of_the_fdt_from_a_late_receiver() {
    let settings = settings(1472);
    for (files, name_length) in [(1, 0), (8, 0), (1, 3000)] {
        let sender = sender(&settings, files, name_length, 1);
        let sent = run(sender, &settings, Duration::from_secs(30), 1);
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
        let settings = settings(packet_size);
        let sent = run(sender(&settings, 3, 3000, 1), &settings, Duration::from_secs(1), 1);
        let lengths = sent.iter().filter_map(|one| one.fdt.as_ref()).map(Vec::len);
        assert_eq!(lengths.max(), Some(longest));
    }
}

#[test]
fn the_estimate_of_the_fdts_cycle_is_near_the_real_one() {
    let settings = settings(1472);
    let sender = sender(&settings, 200, 0, 1);
    let estimate = sender.fdt_cycle();
    let start = Duration::from_secs(10);
    let sent = run(sender, &settings, start + 2 * estimate, 1);
    let heard_within = |share: f64| {
        let window = start..start + estimate.mul_f64(share);
        pieces(sent.iter().filter(|one| window.contains(&one.time))).len()
    };
    assert_eq!(heard_within(1.1), pieces(sent.iter()).len());
    assert!(heard_within(0.7) < heard_within(1.1));
}

#[test]
fn a_session_with_nothing_to_send_says_what_it_left_out() {
    let settings = settings(1472);
    let mut sender = SenderCore::new(settings.clone(), RATE, 1);
    sender.set_omitted(3);
    sender.abandon();
    let sent = run(sender, &settings, Duration::from_secs(60), 1);
    let texts = sent.iter().filter_map(|one| one.fdt.as_deref()).map(String::from_utf8_lossy);
    let documents: Vec<_> = texts.filter(|text| text.contains("FDT-Instance")).collect();
    assert!(documents.len() > 8 && sent.last().unwrap().time < Duration::from_secs(5));
    assert!(documents.iter().all(|text| text.contains(r#"rq:Whole="true" rq:Omitted="3""#)));
}

#[test]
fn a_paused_object_loses_no_symbol_and_a_bounded_run_waits_for_it() {
    for order in [Order::Interleaved, Order::Sequential] {
        let settings = Settings { repair: Some("10%".parse().unwrap()), order, ..settings(1472) };
        let mut sender = sender(&settings, 2, 0, 1);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut next_esi = BTreeMap::new();
        let mut paused = Vec::new();
        let mut time = Duration::ZERO;
        loop {
            match sender.poll(at(time), 5000) {
                Step::Symbols(span) if rng.u32(..10) == 0 => {
                    sender.pause(span);
                    sender.set_whole(true);
                    paused.push(span.block.toi);
                }
                Step::Symbols(span) | Step::Needed(span) => {
                    let next = next_esi.entry(span.block).or_insert(0);
                    assert!(span.first.0 == *next && !paused.contains(&span.block.toi));
                    *next += span.count;
                }
                Step::Wait(pause) => {
                    time += pause;
                    if let Some(toi) = paused.pop() {
                        sender.resume(toi);
                    }
                }
                Step::Fdt(_) | Step::Close(_) => {}
                Step::Done => break,
            }
        }
        assert_eq!(next_esi.into_values().collect::<Vec<_>>(), [110; 10]);
        assert_eq!(sender.unsent_bytes(), 0);
    }
}
