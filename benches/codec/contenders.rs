//! Each implementation behind the same two calls.

use std::time::{Duration, Instant};

use rqcast::fec::{self, BlockDecoder, BlockEncoder, Kernel, Scheme};

pub(crate) const T: usize = 1408;

/// A symbol with its ESI.
pub(crate) type Symbol = (u32, Vec<u8>);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contender {
    Ours(Scheme, Kernel),
    RaptorqCrate,
    RaptorCodeCrate,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Encoding {
    pub(crate) cached: bool,
    pub(crate) keep: bool,
}

impl Contender {
    /// From a block's bytes to `count` repair symbols. The clock covers making and freeing the
    /// encoder and the memory for the symbols, and with `cached` off the plan as well. With
    /// `keep`, ours go through an encoder that could make any more, as the peers' always do.
    pub(crate) fn encode(
        self,
        block: &[u8],
        count: u32,
        Encoding { cached, keep }: Encoding,
    ) -> (Duration, Vec<u8>) {
        let k = (block.len() / T) as u32;
        match self {
            Self::Ours(scheme, kernel) => {
                let encode = || {
                    let mut repair = vec![0; count as usize * T];
                    if keep {
                        let encoder = BlockEncoder::with_kernel(scheme, block, T, kernel).unwrap();
                        for (esi, symbol) in (k..).zip(repair.chunks_mut(T)) {
                            encoder.symbol(esi, symbol).unwrap();
                        }
                    } else {
                        fec::encode_with_kernel(scheme, block, T, k, &mut repair, kernel).unwrap();
                    }
                    repair
                };
                if !cached {
                    fec::clear_caches();
                }
                timed(encode)
            }
            Self::RaptorqCrate => {
                let generate = || raptorq::SourceBlockEncodingPlan::generate(k as u16);
                let plan = cached.then(generate);
                let (time, packets) = timed(|| {
                    let fresh = plan.is_none().then(generate);
                    let plan = plan.as_ref().or(fresh.as_ref()).unwrap();
                    let oti = raptorq_oti(block.len());
                    raptorq::SourceBlockEncoder::with_encoding_plan(0, &oti, block, plan)
                        .repair_packets(0, count)
                });
                (time, packets.iter().map(|packet| packet.data()).collect::<Vec<_>>().concat())
            }
            Self::RaptorCodeCrate => {
                let (time, symbols) = timed(|| {
                    let mut encoder =
                        raptor_code::SourceBlockEncoder::new(block, k as usize).unwrap();
                    (k..k + count).map(|esi| encoder.fountain(esi)).collect::<Vec<_>>()
                });
                (time, symbols.concat())
            }
        }
    }

    /// From received symbols to the block's bytes, which are compared off the clock. Nothing if
    /// the symbols do not suffice.
    pub(crate) fn decode(self, received: &[Symbol], block: &[u8]) -> Option<Duration> {
        // Each gets a copy of its own, just made, so the caches favour none for its place in the turn.
        let received = received.to_vec();
        let (time, correct) = match self {
            Self::Ours(scheme, kernel) => {
                let (time, mut decoder) = timed(|| {
                    let mut decoder =
                        BlockDecoder::with_kernel(scheme, block.len(), T, kernel).unwrap();
                    for (esi, symbol) in &received {
                        decoder.push(*esi, symbol).unwrap();
                    }
                    let _ = decoder.decode();
                    decoder
                });
                let correct = decoder.decode().ok()? == block;
                (time + timed(|| drop(decoder)).0, correct)
            }
            Self::RaptorqCrate => {
                let packet = |(esi, symbol): Symbol| {
                    raptorq::EncodingPacket::new(raptorq::PayloadId::new(0, esi), symbol)
                };
                let packets: Vec<_> = received.into_iter().map(packet).collect();
                compare(block, || {
                    let oti = raptorq_oti(block.len());
                    raptorq::SourceBlockDecoder::new(0, &oti, block.len() as u64).decode(packets)
                })?
            }
            Self::RaptorCodeCrate => compare(block, || {
                let mut decoder = raptor_code::SourceBlockDecoder::new(block.len() / T);
                for (esi, symbol) in &received {
                    decoder.push_encoding_symbol(symbol, *esi);
                }
                decoder.decode(block.len())
            })?,
        };
        assert!(correct, "a decoder returned wrong bytes");
        Some(time)
    }
}

fn compare(block: &[u8], decode: impl FnOnce() -> Option<Vec<u8>>) -> Option<(Duration, bool)> {
    let (time, decoded) = timed(decode);
    let correct = decoded.as_deref()? == block;
    Some((time + timed(|| drop(decoded)).0, correct))
}

fn raptorq_oti(length: usize) -> raptorq::ObjectTransmissionInformation {
    raptorq::ObjectTransmissionInformation::new(length as u64, T as u16, 1, 1, 8)
}

fn timed<R>(work: impl FnOnce() -> R) -> (Duration, R) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}
