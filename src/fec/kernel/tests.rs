//! Every kernel against arithmetic done bit by bit.

use super::strips::Strip;
use super::vector::{Operation, Vector};
use super::{Kernel, ScaledRow};
use crate::fec::algebra::bits;
use crate::fec::algebra::bits::BitMatrix;
use crate::fec::memory::line::{LINE, Line};
use crate::fec::tests::{naive_mul, random_bytes};

/// The other tests take whichever kernels there are, so they would not miss this one.
#[cfg(target_arch = "aarch64")]
#[test]
fn arm_prefers_its_own_kernel() {
    let names: Vec<&str> = Kernel::available().map(Kernel::name).collect();
    assert_eq!(names, ["neon", "portable"]);
    assert_eq!(Kernel::best().name(), "neon");
}

#[test]
fn every_kernel_multiplies_every_pair_of_elements() {
    let row: Vec<u8> = (0..=255).collect();
    for kernel in Kernel::available() {
        for factor in 0..=255 {
            let mut out = [0; 256];
            kernel.combine(&row, &[ScaledRow { factor, row: 0 }], &mut out);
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
            let terms = [
                ScaledRow { factor: rng.u8(..), row: 2 },
                ScaledRow { factor: 1, row: 0 },
                ScaledRow { factor: rng.u8(..), row: 1 },
            ];
            let mut out = vec![0xee; size];
            kernel.combine(rows, &terms, &mut out);
            for (place, &actual) in out.iter().enumerate() {
                let byte = |row: u32| rows.get(row as usize * size + place).copied().unwrap_or(0);
                let expected =
                    terms.iter().fold(0, |sum, term| sum ^ naive_mul(term.factor, byte(term.row)));
                assert_eq!(actual, expected, "{kernel:?}, size {size}, byte {place}");
            }
        }
    }
}

#[test]
fn every_kernel_doubles_every_element() {
    struct Double<'a>(&'a mut Line);
    impl Operation for Double<'_> {
        fn run<V: Vector, const N: usize>(self, cpu: V) {
            cpu.store(cpu.double(cpu.load(self.0)), self.0);
        }
    }
    for kernel in Kernel::available() {
        for first in [0, 64, 128, 192] {
            let input: Line = std::array::from_fn(|n| first + n as u8);
            let mut line = input;
            kernel.run(&Strip { lines: 1, bytes: 0..LINE }, Double(&mut line));
            assert_eq!(line, input.map(|x| naive_mul(x, 2)), "{kernel:?}");
        }
    }
}

#[test]
fn every_kernel_multiplies_matrices_of_every_shape() {
    let mut rng = fastrand::Rng::with_seed(2);
    for kernel in Kernel::available() {
        for _ in 0..300 {
            let height = rng.usize(1..40);
            let width = rng.usize(1..300);
            let size = rng.usize(1..270);
            let mut matrix = BitMatrix::new(width, height);
            for _ in 0..height {
                let row = matrix.push();
                for column in (0..width).filter(|_| rng.bool()) {
                    bits::set(row, column);
                }
            }
            // The last row is cut short, or others follow it.
            let length = (width - 1) * size + rng.usize(1..4 * size);
            let rows = random_bytes(&mut rng, length);
            let stride = size.next_multiple_of(LINE);
            let mut out = vec![0xee; height.next_multiple_of(8) * stride];
            kernel.multiply(&matrix, &rows, size, &mut out);
            for (picks, actual) in matrix.rows().zip(out.chunks(stride)) {
                let mut expected = vec![0; size];
                for (column, row) in rows.chunks(size).enumerate().take(width) {
                    let factor = bits::bit(picks, column);
                    for (sum, byte) in expected.iter_mut().zip(row) {
                        *sum ^= factor * byte;
                    }
                }
                assert_eq!(actual[..size], expected, "{kernel:?}, {height} by {width} by {size}");
            }
        }
    }
}
