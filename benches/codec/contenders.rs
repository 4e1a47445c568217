//! Each block codec behind the same two calls.
//!
//! Each goes from one block to the next in the fastest way that it offers: the fountain codes with
//! their plans cached, and Reed-Solomon with its working memory kept.

use std::time::Duration;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use rqcast::fec::{BlockDecoder, BlockEncoder, Kernel};

use crate::timing::Stopwatch;
use crate::trial::{Case, Symbol, Trial};

pub(crate) trait Contender {
    /// Returns the block's repair symbols, end to end.
    fn encode(&mut self, trial: &Trial, clock: &mut Stopwatch) -> Vec<u8>;

    /// Decodes the block and checks it off the clock. Returns `None` if the symbols do not suffice.
    fn decode(&mut self, trial: &Trial, received: Vec<Symbol>) -> Option<Duration>;

    /// Whether its repair symbols must be those of the row's scheme.
    fn follows_the_scheme(&self) -> bool {
        true
    }
}

pub(crate) struct Ours(pub(crate) Kernel);

impl Contender for Ours {
    fn encode(&mut self, trial: &Trial, clock: &mut Stopwatch) -> Vec<u8> {
        let Case { scheme, k, symbol_size, .. } = trial.case;
        // A caller has its buffer already, so its pages are touched off the clock.
        let mut repair = vec![1; trial.case.repair_symbols() * symbol_size];
        clock.time(|| {
            let encoder =
                BlockEncoder::with_kernel(scheme, &trial.block, symbol_size, self.0).unwrap();
            for (esi, symbol) in (k as u32..).zip(repair.chunks_mut(symbol_size)) {
                encoder.symbol(esi, symbol).unwrap();
            }
        });
        repair
    }

    fn decode(&mut self, trial: &Trial, received: Vec<Symbol>) -> Option<Duration> {
        let Case { scheme, symbol_size, .. } = trial.case;
        let length = trial.block.len();
        let mut clock = Stopwatch::default();
        let mut decoder =
            clock.time(|| BlockDecoder::with_kernel(scheme, length, symbol_size, self.0).unwrap());
        let decoded = clock.time(|| {
            for symbol in &received {
                decoder.push(symbol.esi, &symbol.bytes).unwrap();
            }
            decoder.decode().ok()
        })?;
        assert!(decoded == trial.block, "our decoder returned wrong bytes");
        clock.time(|| drop(decoder));
        Some(clock.total())
    }
}

pub(crate) struct RaptorqCrate;

impl RaptorqCrate {
    fn oti(case: Case) -> raptorq::ObjectTransmissionInformation {
        let length = case.block_length() as u64;
        raptorq::ObjectTransmissionInformation::new(length, case.symbol_size as u16, 1, 1, 1)
    }
}

impl Contender for RaptorqCrate {
    fn encode(&mut self, trial: &Trial, clock: &mut Stopwatch) -> Vec<u8> {
        let oti = Self::oti(trial.case);
        let count = trial.case.repair_symbols() as u32;
        let packets = clock.time(|| {
            raptorq::SourceBlockEncoder::new(0, &oti, &trial.block).repair_packets(0, count)
        });
        let symbols: Vec<&[u8]> = packets.iter().map(|packet| packet.data()).collect();
        symbols.concat()
    }

    fn decode(&mut self, trial: &Trial, received: Vec<Symbol>) -> Option<Duration> {
        let packet = |Symbol { esi, bytes }| {
            raptorq::EncodingPacket::new(raptorq::PayloadId::new(0, esi), bytes)
        };
        let packets: Vec<_> = received.into_iter().map(packet).collect();
        let oti = Self::oti(trial.case);
        time_peer_decode(trial, || {
            raptorq::SourceBlockDecoder::new(0, &oti, oti.transfer_length()).decode(packets)
        })
    }
}

pub(crate) struct RaptorCodeCrate;

impl Contender for RaptorCodeCrate {
    fn encode(&mut self, trial: &Trial, clock: &mut Stopwatch) -> Vec<u8> {
        let k = trial.case.k;
        let symbols: Vec<Vec<u8>> = clock.time(|| {
            let mut encoder = raptor_code::SourceBlockEncoder::new(&trial.block, k).unwrap();
            let esis = (k as u32..).take(trial.case.repair_symbols());
            esis.map(|esi| encoder.fountain(esi)).collect()
        });
        symbols.concat()
    }

    fn decode(&mut self, trial: &Trial, received: Vec<Symbol>) -> Option<Duration> {
        time_peer_decode(trial, || {
            let mut decoder = raptor_code::SourceBlockDecoder::new(trial.case.k);
            for symbol in &received {
                decoder.push_encoding_symbol(&symbol.bytes, symbol.esi);
            }
            decoder.decode(trial.block.len())
        })
    }
}

fn time_peer_decode(trial: &Trial, decode: impl FnOnce() -> Option<Vec<u8>>) -> Option<Duration> {
    let mut clock = Stopwatch::default();
    let decoded = clock.time(decode)?;
    assert!(decoded == trial.block, "a peer's decoder returned wrong bytes");
    clock.time(|| drop(decoded));
    Some(clock.total())
}

/// It needs no spare symbols. Its results stay in its own memory: the clock covers neither copying
/// its repair symbols out nor putting the block together.
pub(crate) struct ReedSolomonCrate {
    encoder: ReedSolomonEncoder,
    decoder: ReedSolomonDecoder,
}

impl ReedSolomonCrate {
    pub(crate) fn new(case: Case) -> Self {
        Self {
            encoder: ReedSolomonEncoder::new(case.k, case.lost_symbols(), case.symbol_size)
                .unwrap(),
            decoder: ReedSolomonDecoder::new(case.k, case.lost_symbols(), case.symbol_size)
                .unwrap(),
        }
    }
}

impl Contender for ReedSolomonCrate {
    fn encode(&mut self, trial: &Trial, clock: &mut Stopwatch) -> Vec<u8> {
        let result = clock.time(|| {
            for symbol in trial.block.chunks(trial.case.symbol_size) {
                self.encoder.add_original_shard(symbol).unwrap();
            }
            self.encoder.encode().unwrap()
        });
        let symbols: Vec<&[u8]> = result.recovery_iter().collect();
        symbols.concat()
    }

    fn decode(&mut self, trial: &Trial, received: Vec<Symbol>) -> Option<Duration> {
        let Case { k, symbol_size, .. } = trial.case;
        let mut clock = Stopwatch::default();
        let result = clock.time(|| {
            for Symbol { esi, bytes } in &received {
                let esi = *esi as usize;
                if esi < k {
                    self.decoder.add_original_shard(esi, bytes).unwrap();
                } else {
                    self.decoder.add_recovery_shard(esi - k, bytes).unwrap();
                }
            }
            self.decoder.decode().unwrap()
        });
        let is_right = |(esi, symbol): &(usize, &[u8])| {
            **symbol == trial.block[esi * symbol_size..][..symbol_size]
        };
        let restored = result.restored_original_iter().filter(is_right).count();
        assert_eq!(restored, trial.case.lost_symbols(), "a peer's decoder returned wrong bytes");
        Some(clock.total())
    }

    fn follows_the_scheme(&self) -> bool {
        false
    }
}
