//! What a program needs when it moves here from the `raptorq` crate.

use fastrand::Rng;
use raptorq::{EncodingPacket, ObjectTransmissionInformation as TheirOti};
use rqcast::fec::{
    BlockDecoder, BlockEncoder, Error, ObjectDecoder, ObjectEncoder, Oti, Packet, PayloadId, Scheme,
};

fn random_bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

/// Draws a number from 1 to `max`, with every magnitude about as likely as any other.
fn any_magnitude(rng: &mut Rng, max: u64) -> u64 {
    let bound = max >> rng.u32(..=max.ilog2());
    rng.u64(1..=bound)
}

#[test]
fn the_defaults_are_the_peers_for_any_length_and_mtu() {
    let mut rng = Rng::with_seed(1);
    let (mut with_blocks, mut with_sub_blocks) = (0, 0);
    for trial in 1..20_000 {
        let mtu = if trial < 200 { trial } else { any_magnitude(&mut rng, 65_535) as u16 };
        let symbol_size = Oti::from_raptorq_defaults(1, mtu).unwrap().symbol_size() as u64;
        let longest = 255 * 56_403 * symbol_size;
        let length = any_magnitude(&mut rng, longest);
        let oti = Oti::from_raptorq_defaults(length, mtu).unwrap();
        let theirs = TheirOti::with_defaults(length, mtu);
        assert_eq!(oti.to_bytes(), theirs.serialize(), "{length} bytes, MTU {mtu}");
        assert!(Oti::from_raptorq_defaults(longest + length, mtu).is_err());
        with_blocks += u32::from(oti.blocks() > 1);
        with_sub_blocks += u32::from(oti.sub_blocks() > 1);
    }
    assert!(with_blocks > 1000 && with_sub_blocks > 1000, "{with_blocks} {with_sub_blocks}");
}

#[test]
fn the_peers_packets_are_ours_and_decode_from_the_length_and_the_mtu_alone() {
    let mut rng = Rng::with_seed(2);
    // The last two have two blocks, and sub-blocks.
    for (length, mtu) in [(1, 1400), (100_003, 63), (120_000, 2), (12_000_000, 1400)] {
        let data = random_bytes(&mut rng, length);
        let theirs = raptorq::Encoder::with_defaults(&data, mtu).get_encoded_packets(12);
        let mut datagrams: Vec<Vec<u8>> = theirs.iter().map(EncodingPacket::serialize).collect();

        let oti = Oti::from_raptorq_defaults(length as u64, mtu).unwrap();
        let ours = ObjectEncoder::new(oti, &data).unwrap().packets(12).map(Result::unwrap);
        assert!(ours.clone().map(|packet| packet.id()).is_sorted());
        assert!(ours.map(Packet::into_bytes).eq(datagrams.iter().cloned()), "{oti:?}");

        rng.shuffle(&mut datagrams);
        let mut decoder = ObjectDecoder::new(oti);
        let is_done = datagrams.drain(10..).any(|datagram| {
            decoder.push_packet(&Packet::from_bytes(Scheme::RaptorQ, datagram).unwrap()).unwrap()
        });
        assert!(is_done && decoder.finish().unwrap() == data, "{oti:?}");
    }
}

#[test]
fn packets_end_with_the_symbols_and_the_blocks_that_an_encoder_has() {
    for (scheme, count) in [(Scheme::NoCode, 10), (Scheme::ReedSolomon, 255)] {
        let oti = Oti::with_block_length(scheme, 240, 8, 10).unwrap();
        let encoder = ObjectEncoder::for_block(oti, 1, &[7; 80]).unwrap();
        let ids = encoder.packets(u32::MAX).map(|packet| packet.unwrap().id());
        assert!(ids.eq((0..count).map(|esi| PayloadId { sbn: 1, esi })), "{scheme}");
    }
    let empty = Oti::from_raptorq_defaults(0, 1400).unwrap();
    assert_eq!(ObjectEncoder::new(empty, &[]).unwrap().packets(5).count(), 0);
}

#[test]
fn an_object_decoder_counts_down_and_a_clone_goes_on_by_itself() {
    let data = random_bytes(&mut Rng::with_seed(3), 240);
    let oti = Oti::with_block_length(Scheme::RaptorQ, 240, 8, 10).unwrap();
    let encoder = ObjectEncoder::new(oti, &data).unwrap().clone();
    let mut decoder = ObjectDecoder::new(encoder.oti());
    let ids = (3..13).flat_map(|esi| (0..3).map(move |sbn| PayloadId { sbn, esi }));
    for (id, held) in ids.zip(0..) {
        let before = decoder.clone();
        let packet = encoder.packet(id).unwrap();
        for _ in 0..2 {
            assert_eq!(decoder.push_packet(&packet), Ok(held == 29));
            assert_eq!((decoder.symbols_held(), decoder.symbols_needed()), (held + 1, 29 - held));
        }
        assert_eq!((before.symbols_held(), before.symbols_needed()), (held, 30 - held));
    }
    assert_eq!(decoder.clone().finish().unwrap(), data);
    decoder.take_block().unwrap();
    assert_eq!((decoder.symbols_held(), decoder.symbols_needed()), (30, 0));
}

#[test]
fn a_block_decoder_that_falls_short_needs_one_more_and_so_does_its_clone() {
    let mut rng = Rng::with_seed(4);
    let mut shortfalls = 0;
    for _ in 0..50 {
        let block = random_bytes(&mut rng, 80);
        // Raptor often needs more than K symbols.
        let encoder = BlockEncoder::new(Scheme::Raptor, &block, 4).unwrap().clone();
        let mut decoder = BlockDecoder::new(Scheme::Raptor, block.len(), 4).unwrap();
        let mut symbol = [0; 4];
        for (esi, held) in (rng.u32(20..60_000)..).zip(1..) {
            encoder.symbol(esi, &mut symbol).unwrap();
            decoder.push(esi, &symbol).unwrap();
            decoder = decoder.clone();
            if decoder.symbols_needed() == 0 && decoder.decode().is_ok() {
                break;
            }
            assert_eq!(decoder.decode(), Err(Error::NeedMoreSymbols));
            assert_eq!(decoder.symbols_held(), held);
            assert_eq!(decoder.symbols_needed(), 20u32.saturating_sub(held).max(1));
            shortfalls += u32::from(held >= 20);
        }
        assert_eq!(decoder.decode().unwrap(), block);
        assert_eq!((decoder.symbols_held(), decoder.symbols_needed()), (20, 0));
    }
    assert!(shortfalls > 0);
}

#[test]
fn errors_name_what_was_given_and_the_cure() {
    let scheme = Scheme::RaptorQ;
    let large = |max_symbols| Oti::with_block_length(scheme, 1 << 30, 1400, max_symbols);
    assert!(large(3007).is_err() && large(3008).is_ok());
    let mut decoder = ObjectDecoder::new(large(3008).unwrap());
    let id = PayloadId { sbn: 0, esi: 0 };
    let raptor = Packet::new(Scheme::Raptor, id, &[0; 1400]).unwrap();
    let cases = [
        (large(2800).err(), ["1073741824 bytes into blocks of up to 2800", "from 3008 to 56403"]),
        (large(100_000).err(), ["up to 100000 symbols", "from 3008 to 56403"]),
        (Oti::derive(scheme, 1 << 32, 1280, 65_536).err(), ["memory of 65536", "more working"]),
        (Oti::from_raptorq_defaults(1 << 40, 1400).err(), ["1099511627776", "larger symbols"]),
        (BlockDecoder::new(scheme, 100_000, 1).err(), ["100000 bytes", "several blocks"]),
        (decoder.push(id, &[0; 1404]).err(), ["1404 bytes", "leave out its 4-byte"]),
        (decoder.push(id, &[0; 1500]).err(), ["symbols of 1400", "check the symbol size"]),
        (Packet::from_bytes(scheme, [0; 4]).err(), ["has 4 bytes", "and then a symbol"]),
        (decoder.push_packet(&raptor).err(), ["for Raptor", "the OTI's scheme"]),
    ];
    for (error, phrases) in cases {
        let message = error.unwrap().to_string();
        assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
    }
}
