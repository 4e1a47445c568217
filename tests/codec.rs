//! The library through its public interface, against the `raptorq` and `raptor-code` crates.

use std::ops::Range;

use fastrand::Rng;
use raptorq::{EncodingPacket, ObjectTransmissionInformation as TheirOti};
use rqcast::fec::{
    self, BlockDecoder, BlockEncoder, Error, Kernel, ObjectDecoder, ObjectEncoder, Oti, PayloadId,
    Scheme,
};

fn random_bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

fn symbol(encoder: &BlockEncoder, esi: u32, size: usize) -> Vec<u8> {
    let mut symbol = vec![0xee; size];
    encoder.symbol(esi, &mut symbol).unwrap();
    symbol
}

fn packet(sbn: u32, esi: u32, symbol: Vec<u8>) -> EncodingPacket {
    EncodingPacket::new(raptorq::PayloadId::new(sbn as u8, esi), symbol)
}

/// Both encode a block alike, and each decodes the other's symbols.
fn agrees_with_raptorq(k: u32, size: usize) {
    let mut rng = Rng::with_seed(k.into());
    let block = random_bytes(&mut rng, k as usize * size);
    let oti = TheirOti::new(block.len() as u64, size as u16, 1, 1, 1);
    let theirs = raptorq::SourceBlockEncoder::new(0, &oti, &block);
    let ours = BlockEncoder::new(Scheme::RaptorQ, &block, size).unwrap();

    let lost = k.div_ceil(20);
    let mut packets = theirs.source_packets();
    rng.shuffle(&mut packets);
    packets.truncate((k - lost) as usize);
    packets.extend(theirs.repair_packets(0, lost));
    packets.extend(theirs.repair_packets(rng.u32(60_000..16_000_000), 2));
    packets.extend(theirs.repair_packets((1 << 24) - 1 - k, 1));

    let mut decoder = BlockDecoder::new(Scheme::RaptorQ, block.len(), size).unwrap();
    let mut our_packets = Vec::new();
    for theirs in &packets {
        let esi = theirs.payload_id().encoding_symbol_id();
        let ours = symbol(&ours, esi, size);
        assert_eq!(ours, theirs.data(), "K = {k}, ESI {esi}");
        decoder.push(esi, theirs.data()).unwrap();
        our_packets.push(packet(0, esi, ours));
    }
    assert!(decoder.decode().unwrap() == block, "K = {k}");
    let decoded = raptorq::SourceBlockDecoder::new(0, &oti, block.len() as u64).decode(our_packets);
    assert!(decoded.unwrap() == block, "K = {k}");
}

/// Lists each K' of RFC 6330's Table 2, as the peer has it.
fn every_extended_size() -> Vec<u32> {
    let mut sizes: Vec<u32> = (1..=56_403).map(raptorq::extended_source_block_symbols).collect();
    sizes.dedup();
    assert_eq!(sizes.len(), 477);
    sizes
}

#[test]
fn raptorq_equals_the_peer_at_the_even_rows_of_table_2() {
    for k in every_extended_size().into_iter().step_by(2) {
        agrees_with_raptorq(k, 4);
    }
}

#[test]
fn raptorq_equals_the_peer_at_the_odd_rows_of_table_2() {
    for k in every_extended_size().into_iter().skip(1).step_by(2) {
        agrees_with_raptorq(k, 4);
    }
}

#[test]
fn raptorq_equals_the_peer_on_padded_blocks() {
    for k in (1..130).chain([999, 5000, 55_844]) {
        agrees_with_raptorq(k, 1 + k as usize % 150);
    }
}

#[test]
fn raptor_equals_the_peer() {
    for k in (4..120).chain([255, 256, 1000, 2501, 8192]) {
        let mut rng = Rng::with_seed(k.into());
        let block = random_bytes(&mut rng, k as usize * 4);
        let mut theirs = raptor_code::SourceBlockEncoder::new(&block, k as usize).unwrap();
        let ours = BlockEncoder::new(Scheme::Raptor, &block, 4).unwrap();
        let mut our_decoder = BlockDecoder::new(Scheme::Raptor, block.len(), 4).unwrap();
        let mut their_decoder = raptor_code::SourceBlockDecoder::new(k as usize);
        for esi in (k / 3..k + k / 3 + 30).chain([65_520, 65_521, 65_535]) {
            assert_eq!(symbol(&ours, esi, 4), theirs.fountain(esi), "K = {k}, ESI {esi}");
            our_decoder.push(esi, &theirs.fountain(esi)).unwrap();
            their_decoder.push_encoding_symbol(&symbol(&ours, esi, 4), esi);
        }
        assert_eq!(our_decoder.decode().unwrap(), block);
        assert_eq!(their_decoder.decode(block.len()).unwrap(), block);
    }
}

#[test]
fn blocks_and_uneven_sub_blocks_equal_the_peers() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..150 {
        let al = rng.u8(1..9);
        let units = rng.u16(1..20);
        let t = u16::from(al) * units;
        let n = rng.u16(1..=units);
        let z = rng.u8(1..5);
        let length = rng.usize(4 * usize::from(t)..90 * usize::from(t));
        let data = random_bytes(&mut rng, length);
        let their_oti = TheirOti::new(length as u64, t, z, n, al);
        let oti = Oti::from_bytes(Scheme::RaptorQ, &their_oti.serialize()).unwrap();
        assert_eq!(oti.to_bytes(), their_oti.serialize());

        let ours = ObjectEncoder::new(oti, &data).unwrap();
        let mut decoder = ObjectDecoder::new(oti);
        let packets = raptorq::Encoder::new(&data, their_oti).get_encoded_packets(60);
        for (index, packet) in packets.iter().enumerate() {
            let id = PayloadId::from_bytes(Scheme::RaptorQ, packet.payload_id().serialize());
            assert_eq!(id.to_bytes(Scheme::RaptorQ).unwrap(), packet.payload_id().serialize());
            let mut symbol = vec![0; t.into()];
            ours.symbol(id, &mut symbol).unwrap();
            assert_eq!(symbol, packet.data(), "{oti:?} {id:?}");
            if index % 4 != 0 {
                decoder.push(id, packet.data()).unwrap();
            }
        }
        assert_eq!(decoder.finish().unwrap(), data);
    }
}

#[test]
fn every_scheme_carries_symbol_groups_in_any_order_with_duplicates() {
    let mut rng = Rng::with_seed(2);
    for scheme in [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode, Scheme::ReedSolomon] {
        for length in [0, 1, 3, 4, 5, 63, 64, 65, 1000, 20_000] {
            let data = random_bytes(&mut rng, length);
            let oti = Oti::derive(scheme, length as u64, 64, 2048).unwrap();
            let encoder = ObjectEncoder::new(oti, &data).unwrap();
            let mut packets = Vec::new();
            for sbn in 0..oti.blocks() {
                let k = oti.block(sbn).unwrap().symbols;
                let end = scheme.encoding_symbols(k).min(2 * k + 60);
                for esi in (0..end).step_by(3).filter(|esi| end == k || esi % 4 != 0) {
                    let mut payload = vec![0; (end - esi).min(3) as usize * oti.symbol_size()];
                    encoder.symbol(PayloadId { sbn, esi }, &mut payload).unwrap();
                    packets.extend(vec![(PayloadId { sbn, esi }, payload); rng.usize(1..3)]);
                }
            }
            rng.shuffle(&mut packets);
            let mut decoder = ObjectDecoder::new(oti);
            assert_eq!(decoder.finish().is_ok(), length == 0);
            for (id, payload) in packets {
                decoder.push(id, &payload).unwrap();
            }
            assert_eq!(decoder.finish().unwrap(), data, "{oti:?}");
        }
    }
}

/// Lists objects of three blocks, with and without sub-blocks. Their last symbols have much padding,
/// and their blocks are large enough to be given memory that was used before.
fn objects_of_three_blocks() -> Vec<Oti> {
    let length = 600 * 1000 + 7;
    vec![
        Oti::new(Scheme::RaptorQ, length, 1000, 3, 1, 4).unwrap(),
        Oti::new(Scheme::RaptorQ, length, 1000, 3, 7, 4).unwrap(),
        Oti::new(Scheme::Raptor, length, 1000, 3, 3, 8).unwrap(),
        Oti::new(Scheme::ReedSolomon, length, 1000, 3, 1, 1).unwrap(),
    ]
}

fn object_symbols(encoder: &ObjectEncoder, oti: Oti, sbn: u32, esis: Range<u32>) -> Vec<u8> {
    let mut symbols = vec![0xee; esis.len() * oti.symbol_size()];
    encoder.symbol(PayloadId { sbn, esi: esis.start }, &mut symbols).unwrap();
    symbols
}

#[test]
fn an_objects_symbols_are_the_same_in_any_order_on_any_thread_and_block_by_block() {
    let mut rng = Rng::with_seed(6);
    for oti in objects_of_three_blocks() {
        let data = random_bytes(&mut rng, oti.transfer_length() as usize);
        let shared = ObjectEncoder::new(oti, &data).unwrap();
        for sbn in 0..oti.blocks() {
            let block = oti.block(sbn).unwrap();
            let k = block.symbols;
            let bytes = &data[block.offset as usize..][..block.length as usize];
            let alone = ObjectEncoder::for_block(oti, sbn, bytes).unwrap();
            let source = object_symbols(&alone, oti, sbn, 0..k);
            let repair = object_symbols(&alone, oti, sbn, k..k + 20);
            let nonzero = |bytes: &[u8]| bytes.iter().filter(|&&byte| byte != 0).count();
            assert_eq!(nonzero(&source), nonzero(bytes), "the padding is zeros");

            let mut expected = vec![0; repair.len()];
            fec::encode(oti.scheme(), &source, oti.symbol_size(), k, &mut expected).unwrap();
            assert!(repair == expected, "{oti:?}");
            std::thread::scope(|scope| {
                for _ in 0..3 {
                    scope.spawn(|| {
                        assert!(object_symbols(&shared, oti, sbn, k..k + 20) == repair, "{oti:?}");
                        assert!(object_symbols(&shared, oti, sbn, 0..k) == source, "{oti:?}");
                    });
                }
            });
        }
    }
}

#[test]
fn an_encoder_for_one_block_refuses_the_others() {
    let oti = Oti::with_block_length(Scheme::RaptorQ, 240, 8, 10).unwrap();
    assert_eq!(ObjectEncoder::for_block(oti, 3, &[0; 80]).err(), Some(Error::UnknownBlock(3)));
    assert!(matches!(ObjectEncoder::for_block(oti, 1, &[0; 79]), Err(Error::Length { .. })));
    let encoder = ObjectEncoder::for_block(oti, 1, &[0; 80]).unwrap();
    for sbn in [0, 2] {
        let result = encoder.symbol(PayloadId { sbn, esi: 0 }, &mut [0; 8]);
        assert_eq!(result, Err(Error::UnknownBlock(sbn)));
    }
}

#[test]
fn each_block_can_be_taken_once_as_soon_as_it_is_decoded() {
    let mut rng = Rng::with_seed(7);
    for oti in objects_of_three_blocks() {
        let data = random_bytes(&mut rng, oti.transfer_length() as usize);
        let encoder = ObjectEncoder::new(oti, &data).unwrap();
        let mut decoder = ObjectDecoder::new(oti);
        let mut copy = vec![0; data.len()];
        for sbn in [2, 0, 1] {
            assert!(!decoder.is_complete());
            let id = PayloadId { sbn, esi: 20 };
            let payload = object_symbols(&encoder, oti, sbn, 20..250);
            assert_eq!(decoder.push(id, &payload[..oti.symbol_size()]), Ok(false));
            assert!(decoder.take_block().unwrap().is_none());

            assert_eq!(decoder.push(id, &payload), Ok(true));
            let block = decoder.take_block().unwrap().unwrap();
            assert_eq!(block.sbn(), sbn);
            copy[block.offset() as usize..][..block.bytes().len()].copy_from_slice(block.bytes());

            assert_eq!(decoder.push(id, &payload), Ok(true));
            assert!(decoder.take_block().unwrap().is_none());
        }
        assert!(decoder.is_complete());
        assert!(copy == data, "{oti:?}");
        assert_eq!(decoder.finish(), Err(Error::BlockTaken(0)));
    }
}

#[test]
fn an_object_large_enough_for_huge_pages_can_be_finished_twice() {
    let data = random_bytes(&mut Rng::with_seed(8), (33 << 20) + 1);
    let oti = Oti::with_block_length(Scheme::RaptorQ, data.len() as u64, 8192, 1000).unwrap();
    let encoder = ObjectEncoder::new(oti, &data).unwrap();
    let mut decoder = ObjectDecoder::new(oti);
    for sbn in 0..oti.blocks() {
        let payload = object_symbols(&encoder, oti, sbn, 10..1000);
        decoder.push(PayloadId { sbn, esi: 10 }, &payload).unwrap();
    }
    assert!(decoder.finish().unwrap() == data);
    assert!(decoder.finish().unwrap() == data);
}

#[test]
fn the_last_source_symbol_may_lack_its_padding() {
    let data: Vec<u8> = (1..=61).collect();
    // With two sub-blocks the padding is still the symbol's last three bytes.
    for sub_blocks in [1, 2] {
        let oti = Oti::new(Scheme::RaptorQ, 61, 16, 1, sub_blocks, 4).unwrap();
        let id = PayloadId { sbn: 0, esi: 0 };
        let mut payload = [0; 64];
        ObjectEncoder::new(oti, &data).unwrap().symbol(id, &mut payload).unwrap();
        let mut decoder = ObjectDecoder::new(oti);
        assert!(matches!(decoder.push(id, &payload[..60]), Err(Error::Length { .. })));
        assert_eq!(decoder.push(id, &payload[..61]), Ok(true));
        assert_eq!(decoder.finish().unwrap(), data);
    }
}

#[test]
fn every_kernel_gives_the_peers_symbols_at_every_width() {
    let mut rng = Rng::with_seed(3);
    for size in (1..1600).step_by(37).chain([64, 1408, 1452, 9000]) {
        let k = rng.u32(1..200);
        let mut padded = random_bytes(&mut rng, k as usize * size);
        let length = padded.len() - rng.usize(..size);
        padded[length..].fill(0);
        let oti = TheirOti::new(padded.len() as u64, size as u16, 1, 1, 1);
        let repair = raptorq::SourceBlockEncoder::new(0, &oti, &padded).repair_packets(0, k + 3);
        for kernel in Kernel::available() {
            let block = &padded[..length];
            let encoder = BlockEncoder::with_kernel(Scheme::RaptorQ, block, size, kernel).unwrap();
            let mut decoder =
                BlockDecoder::with_kernel(Scheme::RaptorQ, length, size, kernel).unwrap();
            for (esi, packet) in (k..).zip(&repair) {
                assert_eq!(symbol(&encoder, esi, size), packet.data(), "{kernel:?}, T = {size}");
                decoder.push(esi, packet.data()).unwrap();
            }
            assert_eq!(decoder.decode().unwrap(), block, "{kernel:?}, T = {size}");
        }
    }
}

/// Few symbols are made and recovered in another way than many, so the counts span the change.
#[test]
fn any_number_of_symbols_made_at_once_equals_the_peers_and_repairs_as_many() {
    let mut rng = Rng::with_seed(5);
    let shapes =
        [(4, 9), (33, 70), (100, 1408), (549, 129), (1000, 200), (4096, 520), (8192, 1025)];
    for (k, size) in shapes {
        let mut padded = random_bytes(&mut rng, k * size);
        let length = padded.len() - rng.usize(..size);
        padded[length..].fill(0);
        let block = &padded[..length];
        let first = rng.u32(k as u32..60_000);
        let oti = TheirOti::new(padded.len() as u64, size as u16, 1, 1, 1);
        let packets = raptorq::SourceBlockEncoder::new(0, &oti, &padded)
            .repair_packets(first - k as u32, 450);
        let raptorq: Vec<u8> = packets.iter().flat_map(|packet| packet.data()).copied().collect();
        let mut theirs = raptor_code::SourceBlockEncoder::new(&padded, k).unwrap();
        let raptor: Vec<u8> = (first..first + 450).flat_map(|esi| theirs.fountain(esi)).collect();

        for (scheme, expected) in [(Scheme::RaptorQ, raptorq), (Scheme::Raptor, raptor)] {
            for (kernel, count) in Kernel::available()
                .flat_map(|kernel| [0, 1, 9, 47, 130, 400].map(|count| (kernel, count)))
            {
                let case = format!("{scheme}, {kernel:?}, K = {k}, {count} symbols");
                let mut repair = vec![0xee; count * size];
                fec::encode_with_kernel(scheme, block, size, first, &mut repair, kernel).unwrap();
                assert!(repair == expected[..repair.len()], "{case}");

                let lost = rng.choose_multiple(0..k as u32, count.min(k));
                let source = (0..).zip(block.chunks(size)).filter(|(esi, _)| !lost.contains(esi));
                let repair = (first..).zip(expected.chunks(size)).take(lost.len() + 40);
                let mut symbols: Vec<_> = source.chain(repair).collect();
                rng.shuffle(&mut symbols);
                let mut decoder = BlockDecoder::with_kernel(scheme, length, size, kernel).unwrap();
                for (esi, symbol) in symbols {
                    decoder.push(esi, symbol).unwrap();
                }
                assert!(decoder.decode().unwrap() == block, "{case}");
            }
        }
    }
}

#[test]
fn failures_are_as_rare_as_section_5_8_demands() {
    let mut rng = Rng::with_seed(4);
    let mut failures = [0; 3];
    for _ in 0..40_000 {
        let mut decoder = BlockDecoder::new(Scheme::RaptorQ, 10, 1).unwrap();
        for index in 0..12usize {
            decoder.push(rng.u32(..1 << 24), &[0]).unwrap();
            if let Some(spare) = index.checked_sub(9) {
                failures[spare] += u32::from(decoder.decode().is_err());
            }
        }
    }
    // The RFC allows one failure in 100 with no spare symbol, in 10⁴ with one, and in 10⁶ with two.
    assert!(
        (1..=400).contains(&failures[0]) && failures[1] <= 4 && failures[2] == 0,
        "{failures:?}"
    );
}

#[test]
fn bad_parameters_and_symbols_are_errors() {
    for (length, size) in [(0, 4), (4, 0), (4, 65_536), (56_404, 1), (usize::MAX, 1)] {
        let result = BlockDecoder::new(Scheme::RaptorQ, length, size);
        assert!(matches!(result, Err(Error::OutOfRange { .. })), "{length} {size}");
    }
    assert!(BlockEncoder::new(Scheme::Raptor, &[0; 8193], 1).is_err());
    let three = BlockEncoder::new(Scheme::Raptor, b"abc", 1).unwrap();
    assert_eq!(three.symbol(3, &mut [0]), Err(Error::UnknownSymbol(3)));
    let encode = |first, out: &mut [u8]| fec::encode(Scheme::Raptor, &[0; 100], 2, first, out);
    assert!(matches!(encode(50, &mut [0; 3]), Err(Error::Length { .. })));
    assert_eq!(encode(65_534, &mut [0; 4]), Ok(()));
    assert_eq!(encode(65_535, &mut [0; 4]), Err(Error::UnknownSymbol(65_536)));
    assert_eq!(encode(u32::MAX, &mut [0; 2]), Err(Error::UnknownSymbol(u32::MAX)));

    let oti = Oti::with_block_length(Scheme::RaptorQ, 100, 8, 10).unwrap();
    assert!(matches!(ObjectEncoder::new(oti, &[0; 99]), Err(Error::Length { .. })));
    let encoder = ObjectEncoder::new(oti, &[0; 100]).unwrap();
    let mut decoder = ObjectDecoder::new(oti);
    let id = |sbn, esi| PayloadId { sbn, esi };
    assert_eq!(encoder.symbol(id(2, 0), &mut [0; 8]), Err(Error::UnknownBlock(2)));
    assert_eq!(decoder.push(id(2, 0), &[0; 8]), Err(Error::UnknownBlock(2)));
    assert_eq!(encoder.symbol(id(0, 1 << 24), &mut [0; 8]), Err(Error::UnknownSymbol(1 << 24)));
    assert_eq!(decoder.push(id(0, u32::MAX), &[0; 16]), Err(Error::UnknownSymbol(u32::MAX)));
    for length in [0, 7, 9] {
        assert!(matches!(
            encoder.symbol(id(0, 0), &mut vec![0; length]),
            Err(Error::Length { .. })
        ));
        assert!(matches!(decoder.push(id(0, 0), &vec![0; length]), Err(Error::Length { .. })));
    }
    assert_eq!(id(256, 0).to_bytes(Scheme::RaptorQ), Err(Error::UnknownBlock(256)));
}
