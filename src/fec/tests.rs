//! The solver against plain Gaussian elimination, which needs the code's private equations.

use fastrand::Rng;

use super::algebra::gf256;
use super::code::{Code, MAX_DEGREE};
use super::memory::buffer;
use super::memory::rows::Held;
use super::program::{NO_ROW, Program};
use super::shape::Shape;
use super::solver::{Solver, Wanted};
use super::*;

pub(crate) fn random_bytes(rng: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

/// Multiplies as polynomials, and then reduces, with none of the tables that are under test.
pub(super) fn naive_mul(a: u8, b: u8) -> u8 {
    let mut product = (0..8).fold(0u16, |sum, bit| sum ^ (u16::from(a) * u16::from(b & 1 << bit)));
    for bit in (8..15).rev() {
        if product >> bit & 1 == 1 {
            product ^= 0x11d << (bit - 8);
        }
    }
    product as u8
}

/// Says whether these symbols give the matrix A full rank, by writing it out and eliminating.
fn is_sufficient(code: &Code, k: usize, esis: &[u32]) -> bool {
    let written_out = |columns: &[u16]| {
        (0..code.columns as u16).map(|column| columns.contains(&column).into()).collect::<Vec<u8>>()
    };
    let mut rows: Vec<Vec<u8>> =
        (0..code.ldpc.len()).map(|r| written_out(code.ldpc.row(r))).collect();
    rows.extend(
        (0..code.dense.count).map(|h| code.dense.coefficients.iter().map(|c| c[h]).collect()),
    );
    let isis = (k as u32..code.extended as u32).chain(esis.iter().map(|&esi| code.isi(k, esi)));
    rows.extend(isis.map(|isi| written_out(code.lt_row(isi, &mut [0; MAX_DEGREE]))));
    (0..code.columns).all(|column| {
        let Some(found) = rows.iter().position(|row| row[column] != 0) else { return false };
        let pivot = rows.swap_remove(found);
        for row in rows.iter_mut().filter(|row| row[column] != 0) {
            let factor = row[column];
            for (value, &other) in row.iter_mut().zip(&pivot) {
                *value = gf256::mul(*value, pivot[column]) ^ gf256::mul(other, factor);
            }
        }
        true
    })
}

#[test]
fn decodes_exactly_when_gaussian_elimination_can() {
    let mut rng = Rng::with_seed(2);
    for (scheme, trials) in [(Scheme::RaptorQ, 3000), (Scheme::Raptor, 500)] {
        let mut rank_failures = 0;
        for _ in 0..trials {
            let k = rng.usize(4..28);
            let code = Code::get(scheme, k).unwrap();
            let block = random_bytes(&mut rng, k * 3);
            let encoder = BlockEncoder::new(scheme, &block, 3).unwrap();
            let mut decoder = BlockDecoder::new(scheme, block.len(), 3).unwrap();
            let mut esis = Vec::new();
            let mut symbol = [0; 3];
            let range = if rng.bool() { 3 * k as u32 } else { scheme.encoding_symbols(k as u32) };
            loop {
                let esi = rng.u32(..range);
                encoder.symbol(esi, &mut symbol).unwrap();
                decoder.push(esi, &symbol).unwrap();
                if !esis.contains(&esi) {
                    esis.push(esi);
                }
                if esis.len() >= k && is_sufficient(&code, k, &esis) {
                    assert_eq!(decoder.decode().unwrap(), block);
                    break;
                }
                assert_eq!(decoder.decode(), Err(Error::NeedMoreSymbols));
                rank_failures += usize::from(esis.len() >= k);
            }
        }
        assert!(rank_failures >= 5, "{scheme}: the trials must include rank failures");
    }
}

#[test]
fn the_direct_way_decodes_exactly_when_gaussian_elimination_can() {
    let mut rng = Rng::with_seed(6);
    for (scheme, trials) in [(Scheme::RaptorQ, 2000), (Scheme::Raptor, 300)] {
        let mut outcomes = [0, 0];
        for _ in 0..trials {
            let k = rng.usize(4..28);
            let block = random_bytes(&mut rng, k * 3);
            let encoder = BlockEncoder::new(scheme, &block, 3).unwrap();
            let lost = rng.usize(1..=k);
            let missing = rng.choose_multiple(0..k as u32, lost);
            let spare = match scheme {
                Scheme::Raptor => rng.usize(..5),
                // From ten up, they can stand in for all the dense rows.
                _ if rng.usize(..8) == 0 => rng.usize(..16),
                _ => 0,
            };
            let esis = rng.choose_multiple(k as u32..1000, lost + spare);
            let places = missing.iter().copied().chain(k as u32..);
            let repair: Vec<_> =
                esis.iter().zip(places).map(|(&esi, row)| Held { esi, row }).collect();
            let mut rows = [block.clone(), vec![0; 3 * spare]].concat();
            for &Held { esi, row } in &repair {
                encoder.symbol(esi, &mut rows[3 * row as usize..][..3]).unwrap();
            }

            let held: Vec<u32> =
                (0..k as u32).filter(|esi| !missing.contains(esi)).chain(esis).collect();
            let direct =
                direct::Direct::new(Shape { scheme, k, symbol_size: 3 }, Kernel::best()).unwrap();
            let plan = direct.plan_decoding(&missing, &repair);
            assert_eq!(plan.is_some(), is_sufficient(&Code::get(scheme, k).unwrap(), k, &held));
            outcomes[usize::from(plan.is_some())] += 1;
            if let Some(plan) = plan {
                plan.emit(&plan.compute_results(&rows).unwrap(), &mut rows);
                assert_eq!(rows[..3 * k], block);
            }
        }
        assert!(outcomes.iter().all(|&count| count >= 5), "{scheme}: {outcomes:?}");
    }
}

/// Yields the repair ESIs whose rows satisfy `keep`.
fn picked(code: &Code, keep: impl Fn(&[u16]) -> bool) -> impl Iterator<Item = u32> {
    (code.extended as u32..).filter(move |&isi| keep(code.lt_row(isi, &mut [0; MAX_DEGREE])))
}

fn feed(block: &[u8], esis: impl Iterator<Item = u32>, decoder: &mut BlockDecoder) {
    let encoder = BlockEncoder::new(Scheme::RaptorQ, block, 2).unwrap();
    let mut symbol = [0; 2];
    for esi in esis {
        encoder.symbol(esi, &mut symbol).unwrap();
        decoder.push(esi, &symbol).unwrap();
    }
}

#[test]
fn a_crafted_set_meets_the_work_limit_and_decodes_without_it() {
    let code = Code::get(Scheme::RaptorQ, 4000).unwrap();
    let block = random_bytes(&mut Rng::with_seed(3), 2 * code.extended);
    let mut decoder = BlockDecoder::new(Scheme::RaptorQ, block.len(), 2).unwrap();
    feed(&block, picked(&code, |row| row.len() > 30).take(code.extended + 5), &mut decoder);
    assert_eq!(decoder.decode(), Err(Error::TooCostly));
    decoder.set_work_limit(usize::MAX);
    assert_eq!(decoder.decode().unwrap(), block);
}

#[test]
fn a_flood_of_useless_symbols_does_not_crowd_out_the_useful_ones() {
    let code = Code::get(Scheme::RaptorQ, 200).unwrap();
    let block = random_bytes(&mut Rng::with_seed(4), 2 * code.extended);
    let mut decoder = BlockDecoder::new(Scheme::RaptorQ, block.len(), 2).unwrap();
    let narrow = picked(&code, |row| row.iter().all(|&column| column >= 100));
    feed(&block, narrow.take(2000), &mut decoder);
    assert_eq!(decoder.decode(), Err(Error::NeedMoreSymbols));
    feed(&block, 1_000_000..1_000_200, &mut decoder);
    assert_eq!(decoder.decode().unwrap(), block);
}

#[test]
fn an_object_completes_when_a_decode_succeeds_after_memory_ran_out() {
    // The small block is decoded by the solver, and the large one in the direct way.
    for k in [10, 100] {
        let data = random_bytes(&mut Rng::with_seed(7), 16 * k as usize);
        let oti = Oti::with_block_length(Scheme::RaptorQ, data.len() as u64, 16, k).unwrap();
        let mut symbols = vec![0; 16 * (k as usize + 4)];
        encode(Scheme::RaptorQ, &data, 16, 0, &mut symbols).unwrap();
        let mut decoder = ObjectDecoder::new(oti);
        let mut push = |esi: u32, count: u32| {
            let payload = &symbols[16 * esi as usize..][..16 * count as usize];
            decoder.push(PayloadId { sbn: 0, esi }, payload)
        };
        assert_eq!(push(1, k - 1), Ok(false));
        assert_eq!(buffer::shortage::during(|| push(k, 3)), Err(Error::OutOfMemory));
        assert_eq!(push(k, 1), Ok(true));
        assert_eq!(push(k + 3, 1), Ok(true));
        assert!(decoder.is_complete());
        assert_eq!(decoder.finish().unwrap(), data);
    }
}

#[test]
fn an_object_encoder_keeps_its_block_when_memory_runs_out() {
    let data = random_bytes(&mut Rng::with_seed(8), 1600);
    let oti = Oti::with_block_length(Scheme::RaptorQ, 1600, 16, 100).unwrap();
    let encoder = ObjectEncoder::new(oti, &data).unwrap();
    let symbol = |esi| {
        let mut symbol = [0; 16];
        encoder.symbol(PayloadId { sbn: 0, esi }, &mut symbol).map(|()| symbol)
    };
    assert_eq!(buffer::shortage::during(|| symbol(100)), Err(Error::OutOfMemory));
    assert_eq!(buffer::shortage::during(|| symbol(0)).unwrap(), data[..16]);

    let mut expected = [0; 16];
    encode(Scheme::RaptorQ, &data, 16, 100, &mut expected).unwrap();
    assert_eq!(symbol(100), Ok(expected));
}

#[test]
fn a_block_can_still_be_taken_after_memory_ran_out() {
    let data = random_bytes(&mut Rng::with_seed(9), 64);
    let oti = Oti::new(Scheme::RaptorQ, 64, 16, 1, 2, 4).unwrap();
    let id = PayloadId { sbn: 0, esi: 0 };
    let mut payload = [0; 64];
    ObjectEncoder::new(oti, &data).unwrap().symbol(id, &mut payload).unwrap();
    let mut decoder = ObjectDecoder::new(oti);
    assert_eq!(decoder.push(id, &payload), Ok(true));
    assert_eq!(buffer::shortage::during(|| decoder.take_block()).err(), Some(Error::OutOfMemory));
    assert_eq!(decoder.take_block().unwrap().unwrap().bytes(), data);
}

#[test]
fn the_hdpc_rows_are_mt_times_gamma() {
    let dense = &Code::get(Scheme::RaptorQ, 100).unwrap().dense;
    let mt = |row: usize, column: usize| match dense.mt.ones.get(column) {
        Some(ones) => u8::from(ones.contains(&(row as u8))),
        None => gf256::alpha_to(row),
    };
    let gamma = |i: usize, j: usize| if i >= j { gf256::alpha_to(i - j) } else { 0 };
    for row in 0..dense.count {
        for column in 0..dense.mt.width() {
            let terms = (0..dense.mt.width()).map(|i| naive_mul(mt(row, i), gamma(i, column)));
            assert_eq!(dense.coefficients[column][row], terms.fold(0, |sum, term| sum ^ term));
        }
    }
}

#[test]
fn every_raptor_block_size_has_a_solvable_code() {
    for k in (4..300).chain((300..8192).step_by(97)).chain([8192]) {
        let block = random_bytes(&mut Rng::with_seed(k as u64), k);
        let encoder = BlockEncoder::new(Scheme::Raptor, &block, 1).unwrap();
        for (esi, &byte) in block.iter().enumerate() {
            let mut symbol = [0];
            encoder.symbol(esi as u32, &mut symbol).unwrap();
            assert_eq!(symbol, [byte], "K = {k}");
        }
    }
}

#[test]
fn reed_solomon_repair_is_the_polynomial_at_rizzos_points() {
    // The source symbols are the values of 7 + 3x + x² at 0, 1 and α.
    let value = |x| 7 ^ naive_mul(3, x) ^ naive_mul(x, x);
    let encoder = BlockEncoder::new(Scheme::ReedSolomon, &[0, 1, 2].map(value), 1).unwrap();
    let mut x = 4;
    for esi in 3..255 {
        let mut symbol = [0];
        encoder.symbol(esi, &mut symbol).unwrap();
        assert_eq!(symbol, [value(x)]);
        x = naive_mul(x, 2);
    }
}

#[test]
fn reused_memory_never_shows_through_the_padding() {
    let mut rng = Rng::with_seed(5);
    let size = 1001;
    for scheme in [Scheme::RaptorQ, Scheme::Raptor, Scheme::ReedSolomon] {
        let block = random_bytes(&mut rng, 199 * size + 1);
        let soil = || drop(BlockEncoder::new(Scheme::NoCode, &vec![0xff; 224 * size], size));
        soil();
        let encoder = BlockEncoder::new(scheme, &block, size).unwrap();
        let mut symbol = vec![0; size];
        encoder.symbol(199, &mut symbol).unwrap();
        assert!(symbol[1..].iter().all(|&byte| byte == 0));

        soil();
        let mut decoder = BlockDecoder::new(scheme, block.len(), size).unwrap();
        #[cfg(feature = "delivery")]
        {
            let present: Vec<_> = (0..200).map(|esi| esi >= 190).collect();
            decoder.load(&present)[190 * size..].copy_from_slice(&block[190 * size..]);
        }
        for esi in 20..240 {
            encoder.symbol(esi, &mut symbol).unwrap();
            decoder.push(esi, if esi == 199 { &symbol[..1] } else { &symbol }).unwrap();
        }
        assert!(decoder.decode().unwrap() == block, "{scheme}");
    }
}

/// The largest No-Code block just fits a 32-bit `usize`, and its decoder's spare rows do not.
#[cfg(target_pointer_width = "32")]
#[test]
fn a_block_beyond_the_address_space_is_out_of_memory() {
    // A buffer in the pool makes each request below compare itself with it.
    drop(buffer::Buffer::new(1 << 20));
    for scheme in [Scheme::NoCode, Scheme::RaptorQ] {
        let length = u64::from(scheme.max_source_symbols()) * u64::from(u16::MAX);
        let oti = Oti::new(scheme, 3 * length, u16::MAX, 3, 1, 1).unwrap();
        assert_eq!(oti.block(2).unwrap().offset, 2 * length);
        let symbol = vec![0; oti.symbol_size()];
        let pushed = ObjectDecoder::new(oti).push(PayloadId { sbn: 2, esi: 0 }, &symbol);
        assert_eq!(pushed, Err(Error::OutOfMemory), "{scheme}");
    }
}

/// The losses span the change from correcting the missing symbols to substituting again, and the
/// blocks have every width of a set of inactive columns.
#[test]
fn a_solve_recovers_a_block_from_light_and_from_heavy_loss() {
    let mut rng = Rng::with_seed(9);
    // This is several strips, of which the last is not full.
    let size = 300;
    let raptorq = [20, 700, 9000, 20_000].map(|k| (Scheme::RaptorQ, k));
    for (scheme, k) in raptorq.into_iter().chain([(Scheme::Raptor, 3000)]) {
        let block = random_bytes(&mut rng, k * size - 7);
        let encoder = BlockEncoder::new(scheme, &block, size).unwrap();
        let mut symbol = vec![0; size];
        for loss_percent in [4, 15, 40, 90] {
            let mut decoder = BlockDecoder::new(scheme, block.len(), size).unwrap();
            for esi in (0..).filter(|&esi| esi >= k as u32 || rng.u32(..100) >= loss_percent) {
                encoder.symbol(esi, &mut symbol).unwrap();
                decoder.push(esi, &symbol).unwrap();
                if decoder.decode().is_ok() {
                    break;
                }
            }
            assert!(decoder.decode().unwrap() == block, "{scheme}, K = {k}, {loss_percent}%");
        }
    }
}

/// Counts the symbols that a program's sums read, for each source symbol.
fn reads_per_symbol(program: &Program, k: usize) -> f64 {
    let sums = program.forward.iter().chain(&program.backward).chain(&program.outputs);
    let reads: usize =
        sums.map(|sum| usize::from(sum.length) + usize::from(sum.row != NO_ROW)).sum();
    reads as f64 / k as f64
}

/// Two whole substitutions would read about 17 symbols for each.
#[test]
fn programs_do_less_than_two_whole_substitutions() {
    let k = 2800;
    let code = Code::get(Scheme::RaptorQ, k).unwrap();
    let encoding = reads_per_symbol(&Solver::plan_encoding(&code, Wanted::Intermediate), k);
    assert!(encoding < 16.0, "{encoding}");

    let lost: Vec<u32> = (0..k as u32).step_by(20).collect();
    let esis = (0..(k + lost.len() + 2) as u32).filter(|esi| !lost.contains(esi));
    let isis: Vec<u32> = esis.map(|esi| code.isi(k, esi)).collect();
    let solver = Solver::new(code, k, isis.iter().copied(), usize::MAX).unwrap();
    let program = solver.compile(&isis, Wanted::Source { esis: &lost, symbol_size: 1400 });
    let decoding = reads_per_symbol(&program, k);
    assert!(decoding < 12.0, "{decoding}");
}
