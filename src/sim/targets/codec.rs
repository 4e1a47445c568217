//! The decoders.

use crate::base::Fields;
use crate::fec::{self, BlockDecoder, BlockEncoder, Error, ObjectDecoder, Oti, PayloadId, Scheme};

/// The RaptorQ decoder.
pub fn raptorq(data: &[u8]) {
    true_symbols(Scheme::RaptorQ, Fields(data));
    any_symbols(Scheme::RaptorQ, Fields(data));
}

/// The Raptor decoder, and the Reed-Solomon one beside it.
pub fn raptor(data: &[u8]) {
    for scheme in [Scheme::Raptor, Scheme::ReedSolomon] {
        true_symbols(scheme, Fields(data));
        any_symbols(scheme, Fields(data));
    }
}

/// The input picks the ESIs, and whatever is decoded must be the block.
fn true_symbols(scheme: Scheme, mut input: Fields<'_>) {
    let Some([k, size, padding, work]) = input.array().map(|bytes| bytes.map(usize::from)) else {
        return;
    };
    let k = 1 + k % 200;
    let size = 1 + size;
    let mut block = vec![0; k * size - padding % size];
    fastrand::Rng::with_seed(k as u64).fill(&mut block);
    let encoder = BlockEncoder::new(scheme, &block, size).expect("the block is valid");
    let mut decoder = BlockDecoder::new(scheme, block.len(), size).expect("the block is valid");
    decoder.set_work_limit(16 + 4 * work);
    let mut symbol = vec![0; size];
    while let Some([flags, rest @ ..]) = input.array::<4>() {
        // The low four flags make the ESI small, the next asks for a decode, and the rest add symbols.
        let first = u32::from_be_bytes([0, rest[0], rest[1], rest[2]]) >> (flags & 15);
        let should_decode = flags & 16 != 0;
        let last = first + u32::from(flags >> 5);
        for esi in first..=last {
            assert_eq!(encoder.symbol(esi, &mut symbol), decoder.push(esi, &symbol));
        }
        if flags == 0 {
            let mut alone = vec![0; size];
            let made = fec::encode(scheme, &block, size, first, &mut alone).map(|()| alone);
            assert_eq!(made, encoder.symbol(first, &mut symbol).map(|()| symbol.clone()));
        }
        if should_decode {
            match decoder.decode() {
                Ok(decoded) => assert!(decoded == block),
                Err(error) => assert!(matches!(error, Error::NeedMoreSymbols | Error::TooCostly)),
            }
        }
    }
}

/// The input is an OTI and payloads.
fn any_symbols(scheme: Scheme, mut input: Fields<'_>) {
    let Some([high, low, size, blocks, sub_blocks, alignment]) = input.array() else { return };
    let length = u16::from_be_bytes([high % 16, low]);
    let oti =
        Oti::new(scheme, length.into(), size.into(), blocks.into(), sub_blocks.into(), alignment);
    let Ok(oti) = oti else { return };
    let mut decoder = ObjectDecoder::new(oti);
    while let Some([sbn, esi, count]) = input.array() {
        let Some(payload) = input.bytes(count.into()) else { return };
        // Any error is a fair answer to such a payload.
        let _ = decoder.push(PayloadId { sbn: sbn.into(), esi: esi.into() }, payload);
    }
    if let Ok(object) = decoder.finish() {
        assert_eq!(object.len(), usize::from(length));
    }
}
