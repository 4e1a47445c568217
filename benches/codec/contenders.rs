//! Each implementation behind the same two calls.

use std::time::{Duration, Instant};

use rqcast::fec::{self, BlockDecoder, BlockEncoder, Kernel, Scheme};

/// The symbol size, which is a whole number of cache lines and fits an Ethernet frame.
pub(crate) const T: usize = 1408;

#[derive(Clone)]
pub(crate) struct Symbol {
    pub(crate) esi: u32,
    pub(crate) bytes: Vec<u8>,
}

/// A result, and how long it took.
pub(crate) struct Timed<R> {
    pub(crate) time: Duration,
    pub(crate) result: R,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contender {
    Ours(Scheme, Kernel),
    RaptorqCrate,
    RaptorCodeCrate,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Encoding {
    /// The plan for the block's size is made beforehand, and ours make the symbols in one call.
    Planned,
    /// Ours go through an encoder that could make any more symbols, as the peers always do.
    Kept,
    /// The clock covers making the plan as well.
    Unplanned,
}

impl Contender {
    /// Makes `count` repair symbols from a block's bytes. The clock covers making and freeing the
    /// encoder, and making the memory for the symbols.
    pub(crate) fn encode(self, block: &[u8], count: u32, encoding: Encoding) -> Timed<Vec<u8>> {
        let k = (block.len() / T) as u32;
        match self {
            Self::Ours(scheme, kernel) => {
                if encoding == Encoding::Unplanned {
                    fec::clear_caches();
                }
                timed(|| {
                    let mut repair = vec![0; count as usize * T];
                    if encoding == Encoding::Kept {
                        let encoder = BlockEncoder::with_kernel(scheme, block, T, kernel).unwrap();
                        for (esi, symbol) in (k..).zip(repair.chunks_mut(T)) {
                            encoder.symbol(esi, symbol).unwrap();
                        }
                    } else {
                        fec::encode_with_kernel(scheme, block, T, k, &mut repair, kernel).unwrap();
                    }
                    repair
                })
            }
            Self::RaptorqCrate => {
                let generate = || raptorq::SourceBlockEncodingPlan::generate(k as u16);
                let plan = (encoding != Encoding::Unplanned).then(generate);
                let Timed { time, result: packets } = timed(|| {
                    let fresh = plan.is_none().then(generate);
                    let plan = plan.as_ref().or(fresh.as_ref()).unwrap();
                    let oti = raptorq_oti(block.len());
                    raptorq::SourceBlockEncoder::with_encoding_plan(0, &oti, block, plan)
                        .repair_packets(0, count)
                });
                let symbols: Vec<&[u8]> = packets.iter().map(|packet| packet.data()).collect();
                Timed { time, result: symbols.concat() }
            }
            Self::RaptorCodeCrate => {
                let Timed { time, result: symbols } = timed(|| {
                    let mut encoder =
                        raptor_code::SourceBlockEncoder::new(block, k as usize).unwrap();
                    (k..k + count).map(|esi| encoder.fountain(esi)).collect::<Vec<_>>()
                });
                Timed { time, result: symbols.concat() }
            }
        }
    }

    /// Times the way from received symbols to the block's bytes, which are compared off the clock.
    /// Returns `None` if the symbols do not suffice.
    pub(crate) fn decode(self, received: &[Symbol], block: &[u8]) -> Option<Duration> {
        // Each gets a copy of its own, just made, so the caches favour none for its place in the turn.
        let received = received.to_vec();
        match self {
            Self::Ours(scheme, kernel) => {
                let Timed { time, result: mut decoder } = timed(|| {
                    let mut decoder =
                        BlockDecoder::with_kernel(scheme, block.len(), T, kernel).unwrap();
                    for symbol in &received {
                        decoder.push(symbol.esi, &symbol.bytes).unwrap();
                    }
                    let _ = decoder.decode();
                    decoder
                });
                assert!(decoder.decode().ok()? == block, "our decoder returned wrong bytes");
                Some(time + timed(|| drop(decoder)).time)
            }
            Self::RaptorqCrate => {
                let packet = |symbol: Symbol| {
                    raptorq::EncodingPacket::new(
                        raptorq::PayloadId::new(0, symbol.esi),
                        symbol.bytes,
                    )
                };
                let packets: Vec<_> = received.into_iter().map(packet).collect();
                time_peer_decode(block, || {
                    let oti = raptorq_oti(block.len());
                    raptorq::SourceBlockDecoder::new(0, &oti, block.len() as u64).decode(packets)
                })
            }
            Self::RaptorCodeCrate => time_peer_decode(block, || {
                let mut decoder = raptor_code::SourceBlockDecoder::new(block.len() / T);
                for symbol in &received {
                    decoder.push_encoding_symbol(&symbol.bytes, symbol.esi);
                }
                decoder.decode(block.len())
            }),
        }
    }
}

fn time_peer_decode(block: &[u8], decode: impl FnOnce() -> Option<Vec<u8>>) -> Option<Duration> {
    let Timed { time, result: decoded } = timed(decode);
    assert!(decoded.as_deref()? == block, "a peer's decoder returned wrong bytes");
    Some(time + timed(|| drop(decoded)).time)
}

fn raptorq_oti(length: usize) -> raptorq::ObjectTransmissionInformation {
    raptorq::ObjectTransmissionInformation::new(length as u64, T as u16, 1, 1, 8)
}

fn timed<R>(work: impl FnOnce() -> R) -> Timed<R> {
    let start = Instant::now();
    let result = work();
    Timed { time: start.elapsed(), result }
}
