//! Every kernel against arithmetic done bit by bit.

use super::*;
use crate::fec::tests::{naive_mul, random_bytes};

#[test]
fn every_kernel_multiplies_every_pair_of_elements() {
    let row: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::available() {
        for factor in 0..=255 {
            let mut out = [0; 256];
            crate::fec::reed_solomon::combine(kernel, &row, &[(factor, 0)], &mut out);
            let expected: Vec<u8> = row.iter().map(|&x| naive_mul(x, factor)).collect();
            assert_eq!(out[..], expected, "{kernel:?} times {factor}");
        }
    }
}

#[test]
fn every_kernel_combines_rows_of_every_length_and_offset() {
    let mut rng = fastrand::Rng::with_seed(1);
    for kernel in Kernel::available() {
        for size in 1..=1100 {
            let memory = random_bytes(&mut rng, 3 * size + LINE);
            // The last row is cut short, and counts as padded with zeros.
            let rows = &memory[size % LINE..][..3 * size - rng.usize(..size)];
            let terms = [(rng.u8(..), 2), (1, 0), (rng.u8(..), 1)];
            let mut out = vec![0xee; size];
            crate::fec::reed_solomon::combine(kernel, rows, &terms, &mut out);
            for (place, &actual) in out.iter().enumerate() {
                let byte = |row: u32| rows.get(row as usize * size + place).copied().unwrap_or(0);
                let expected = terms.iter().fold(0, |sum, &(f, row)| sum ^ naive_mul(f, byte(row)));
                assert_eq!(actual, expected, "{kernel:?}, size {size}, byte {place}");
            }
        }
    }
}

#[test]
fn every_kernel_doubles_every_element() {
    struct Double<'a>(&'a mut Line);
    impl Job for Double<'_> {
        fn run<V: Vector, const N: usize>(self, cpu: V) {
            cpu.store(cpu.double(cpu.load(self.0)), self.0);
        }
    }
    for kernel in Kernel::available() {
        for first in [0, 64, 128, 192] {
            let input: Line = std::array::from_fn(|n| first + n as u8);
            let mut line = input;
            kernel.run_at::<1>(Double(&mut line));
            assert_eq!(line, input.map(|x| naive_mul(x, 2)), "{kernel:?}");
        }
    }
}
