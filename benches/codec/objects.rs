//! A whole object, through `ObjectEncoder` and `ObjectDecoder`, beside `raptorq` with the same OTI.
//!
//! Encoding is from the object to all its source symbols and 10% repair, one symbol a call. Decoding
//! is from those, less 8%, to the object. Each starts with no plan and no memory from before.

use std::time::{Duration, Instant};

use fastrand::Rng;
use raptorq::{EncodingPacket, ObjectTransmissionInformation};
use rqcast::fec::{self, Kernel, ObjectDecoder, ObjectEncoder, Oti, PayloadId, Scheme};

use crate::Filter;
use crate::timing::{self, Stopwatch};

const SYMBOL_SIZE: usize = 1_400;
const REPAIR_PERCENT: u32 = 10;
const LOSS_PERCENT: usize = 8;
/// The blocks of `rqcast send` have about this many symbols.
const DEFAULT_K: u32 = 2_800;
const MEGABYTE: u64 = 1_000_000;

/// The times of one trial.
struct Times {
    their_encode: Duration,
    our_encode: Duration,
    their_decode: Duration,
    our_decode: Duration,
    our_decode_by_block: Duration,
}

pub(crate) fn report(filter: &Filter) {
    let large = 100 * MEGABYTE;
    let mut otis = vec![
        peers_default(MEGABYTE),
        peers_default(large),
        Oti::with_block_length(Scheme::RaptorQ, large, SYMBOL_SIZE as u16, DEFAULT_K).unwrap(),
    ];
    otis.retain(|&oti| filter.wants(&name(oti)));
    if !otis.is_empty() {
        timing::print_heading(&["raptorq", Kernel::best().name(), "with take_block"]);
    }
    for oti in otis {
        let mut rng = Rng::new();
        let mut trials = Vec::new();
        let start = Instant::now();
        while timing::needs_another_trial(start, trials.len()) {
            trials.push(Trial::new(oti, &mut rng).run());
        }
        let length = oti.transfer_length() as usize;
        let speed =
            |time: fn(&Times) -> Duration| timing::median_speed(length, trials.iter().map(time));
        let encode = [speed(|times| times.their_encode), speed(|times| times.our_encode)];
        let decode = [
            speed(|times| times.their_decode),
            speed(|times| times.our_decode),
            speed(|times| times.our_decode_by_block),
        ];
        timing::print_row(&format!("encode {}", name(oti)), &encode);
        timing::print_row(&format!("decode {}", name(oti)), &decode);
    }
}

fn peers_default(length: u64) -> Oti {
    let theirs = ObjectTransmissionInformation::with_defaults(length, SYMBOL_SIZE as u16);
    Oti::from_bytes(Scheme::RaptorQ, &theirs.serialize()).unwrap()
}

fn name(oti: Oti) -> String {
    let megabytes = oti.transfer_length() / MEGABYTE;
    format!("object {megabytes}MB Z={} N={}", oti.blocks(), oti.sub_blocks())
}

/// An object of fresh data, and the packets that carry it.
struct Trial {
    oti: Oti,
    object: Vec<u8>,
    /// The packets that are sent, block by block.
    sent: Vec<PayloadId>,
    /// Their symbols, end to end.
    symbols: Vec<u8>,
    is_lost: Vec<bool>,
}

impl Trial {
    fn new(oti: Oti, rng: &mut Rng) -> Self {
        let mut object = vec![0; oti.transfer_length() as usize];
        rng.fill(&mut object);
        let mut sent = Vec::new();
        let mut is_lost = Vec::new();
        for sbn in 0..oti.blocks() {
            let count = oti.block(sbn).unwrap().symbols + repair_symbols(oti);
            sent.extend((0..count).map(|esi| PayloadId { sbn, esi }));
            // Each block loses exactly its share, so that none falls short by chance.
            let mut losses = vec![false; count as usize];
            losses[..count as usize * LOSS_PERCENT / 100].fill(true);
            rng.shuffle(&mut losses);
            is_lost.extend(losses);
        }
        // A caller has its buffer already, so its pages are touched off the clock.
        let symbols = vec![1; sent.len() * SYMBOL_SIZE];
        Self { oti, object, sent, symbols, is_lost }
    }

    fn run(mut self) -> Times {
        Times {
            our_encode: self.our_encode(),
            their_encode: self.their_encode(),
            our_decode: self.our_decode(),
            their_decode: self.their_decode(),
            our_decode_by_block: self.our_decode_by_block(),
        }
    }

    fn their_oti(&self) -> ObjectTransmissionInformation {
        ObjectTransmissionInformation::deserialize(&self.oti.to_bytes().try_into().unwrap())
    }

    fn received(&self) -> impl Iterator<Item = (PayloadId, &[u8])> {
        let packets = self.sent.iter().copied().zip(self.symbols.chunks(SYMBOL_SIZE));
        packets.zip(&self.is_lost).filter(|(_, is_lost)| !**is_lost).map(|(packet, _)| packet)
    }

    /// Makes the symbols that all the other steps check or decode.
    fn our_encode(&mut self) -> Duration {
        fec::clear_caches();
        let mut clock = Stopwatch::default();
        clock.time(|| {
            let encoder = ObjectEncoder::new(self.oti, &self.object).unwrap();
            for (&id, symbol) in self.sent.iter().zip(self.symbols.chunks_mut(SYMBOL_SIZE)) {
                encoder.symbol(id, symbol).unwrap();
            }
        });
        clock.total()
    }

    /// It makes one block's packets at a time, so that their memory can serve the next block's.
    fn their_encode(&self) -> Duration {
        let mut ours = self.symbols.chunks(SYMBOL_SIZE);
        let mut clock = Stopwatch::default();
        let encoder = clock.time(|| raptorq::Encoder::new(&self.object, self.their_oti()));
        for block in encoder.get_block_encoders() {
            let source = clock.time(|| block.source_packets());
            let repair = clock.time(|| block.repair_packets(0, repair_symbols(self.oti)));
            for packet in source.iter().chain(&repair) {
                assert!(Some(packet.data()) == ours.next(), "the encoders differ");
            }
        }
        clock.time(|| drop(encoder));
        clock.total()
    }

    fn our_decode(&self) -> Duration {
        fec::clear_caches();
        let mut clock = Stopwatch::default();
        let decoded = clock.time(|| {
            let mut decoder = ObjectDecoder::new(self.oti);
            for (id, symbol) in self.received() {
                decoder.push(id, symbol).unwrap();
            }
            decoder.finish().unwrap()
        });
        assert!(decoded == self.object, "our decoder returned wrong bytes");
        clock.total()
    }

    fn our_decode_by_block(&self) -> Duration {
        fec::clear_caches();
        let mut clock = Stopwatch::default();
        let mut decoder = ObjectDecoder::new(self.oti);
        let mut packets = self.received();
        for _ in 0..self.oti.blocks() {
            let block = clock.time(|| {
                loop {
                    let (id, symbol) = packets.next().expect("enough packets are left");
                    decoder.push(id, symbol).unwrap();
                    if let Some(block) = decoder.take_block().unwrap() {
                        break block;
                    }
                }
            });
            let place = self.oti.block(block.sbn()).unwrap();
            let expected = &self.object[place.offset as usize..][..place.length as usize];
            assert!(block.bytes() == expected, "our decoder returned wrong bytes");
            clock.time(|| drop(block));
        }
        clock.total()
    }

    fn their_decode(&self) -> Duration {
        let packet = |(id, symbol): (PayloadId, &[u8])| {
            EncodingPacket::new(raptorq::PayloadId::new(id.sbn as u8, id.esi), symbol.to_vec())
        };
        let packets: Vec<EncodingPacket> = self.received().map(packet).collect();
        let mut clock = Stopwatch::default();
        let decoded = clock.time(|| {
            let mut decoder = raptorq::Decoder::new(self.their_oti());
            packets.into_iter().find_map(|packet| decoder.decode(packet)).unwrap()
        });
        assert!(decoded == self.object, "the peer's decoder returned wrong bytes");
        clock.total()
    }
}

/// The repair symbols that each block gets.
fn repair_symbols(oti: Oti) -> u32 {
    oti.block(0).unwrap().symbols * REPAIR_PERCENT / 100
}
