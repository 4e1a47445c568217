//! A [`Product`] for processors that multiply every byte of a line by an 8 × 8 bit matrix at once.
//!
//! Eight rows are *transposed*, so that each byte holds one bit from each of them. A *tile* of the
//! matrix, eight rows by eight columns, then takes one instruction for each line.
//!
//! A *group* is eight rows of the input, a *band* eight rows of the output, and a *panel* the groups
//! that are transposed at once. Each panel is added to every band before the next is read.

use super::product::Product;
use super::vector::Vector;
use crate::fec::memory::line::{LINE, Line};

/// The groups in a panel. One line of them all takes 8 KiB, which stays in the nearest cache.
const PANEL: usize = 16;
/// The lines that are asked for with each pair of groups.
const PREFETCHES: usize = 3;

/// Eight lines from as many rows, or their transpose.
type Group<V> = [<V as Vector>::Lanes; 8];

pub(super) trait Tiles: Vector {
    /// The factor that makes bit 7 − i of a byte the sum of the bits that byte i of `tile` selects.
    fn tile(self, tile: u64) -> Self::Factor;
    /// In every 16 bytes, interleaves the first eight of `a` and `b`, and the last eight.
    fn zip(self, a: Self::Lanes, b: Self::Lanes) -> [Self::Lanes; 2];
    /// In every eight bytes, exchanges bit j of byte i with bit 7 − i of byte 7 − j.
    fn flip(self, lanes: Self::Lanes) -> Self::Lanes;
}

/// A panel's tiles for eight rows of the matrix.
type Band = [[u8; 8]; PANEL];

#[inline(always)]
pub(super) fn multiply<V: Tiles>(cpu: V, product: Product<'_>) {
    let Product { matrix, rows, symbol_size, out } = product;
    let lines = symbol_size.div_ceil(LINE);
    let group_size = 8 * symbol_size;
    let mut bands: Vec<Band> = vec![[[0; 8]; PANEL]; matrix.height().div_ceil(8)];
    // Until the end, a band's eight rows hold one transposed group for each line.
    let out = &mut out.as_chunks_mut::<LINE>().0.as_chunks_mut::<8>().0[..bands.len() * lines];

    // Groups go in pairs. The last few may reach beyond the rows, and are read from a copy.
    let count = matrix.width().div_ceil(16) * 2;
    let in_place = (rows.len().saturating_sub(LINE) / group_size).min(count);
    let mut copied = vec![0; (count - in_place) * group_size + LINE];
    let rest = &rows[in_place * group_size..];
    let length = rest.len().min(copied.len());
    copied[..length].copy_from_slice(&rest[..length]);

    let zero = [cpu.load(&[0; LINE]); 8];
    let mut groups = [zero; PANEL];
    let steps = lines * bands.len().div_ceil(2) * PANEL / 2 * PREFETCHES;
    for first in (0..count).step_by(PANEL) {
        for (index, bits) in matrix.rows().enumerate() {
            for (tile, &byte) in bands[index / 8].iter_mut().zip(&bits[first..][..PANEL]) {
                tile[index % 8] = byte;
            }
        }
        let groups = &mut groups[..PANEL.min(count - first)];
        let ahead = rows.as_ptr().wrapping_add((first + PANEL) * group_size);
        let step = (PANEL * group_size).div_ceil(steps);
        let mut panel = Panel { cpu, is_first: first == 0, lines, ahead, step };
        for line in 0..lines {
            for (group, index) in groups.iter_mut().zip(first..) {
                let rows = match index.checked_sub(in_place) {
                    None => &rows[index * group_size..],
                    Some(index) => &copied[index * group_size..],
                };
                *group = transpose(cpu, &rows[line * LINE..], symbol_size);
            }
            // Two bands at a time share their loads, which would otherwise set the pace.
            let (pairs, odd) = bands.as_chunks::<2>();
            for (index, pair) in pairs.iter().enumerate() {
                panel.add(groups, pair, &mut out[2 * index * lines + line..]);
            }
            if let Some(odd) = odd.first_chunk::<1>() {
                panel.add(groups, odd, &mut out[2 * pairs.len() * lines + line..]);
            }
        }
    }
    restore(cpu, out, lines);
}

/// Turns each band's transposed groups back into its eight rows.
#[inline(always)]
fn restore<V: Tiles>(cpu: V, out: &mut [[Line; 8]], lines: usize) {
    let mut band = vec![[cpu.load(&[0; LINE]); 8]; lines];
    for out in out.chunks_exact_mut(lines) {
        for (group, stored) in band.iter_mut().zip(&*out) {
            let flipped = flip(cpu, load(cpu, stored));
            *group = shuffle(cpu, shuffle(cpu, shuffle(cpu, shuffle(cpu, flipped))));
        }
        for (row, out) in out.as_flattened_mut().chunks_exact_mut(lines).enumerate() {
            for (group, line) in band.iter().zip(out) {
                cpu.store(group[row % 8], line);
            }
        }
    }
}

/// The work on a few groups of the input.
struct Panel<V> {
    cpu: V,
    /// The first panel overwrites the output, and the others add to it.
    is_first: bool,
    /// The lines in a symbol.
    lines: usize,
    /// The next panel is asked for in the order of memory, spread over the work on this one.
    ahead: *const u8,
    step: usize,
}

impl<V: Tiles> Panel<V> {
    /// Adds one line of the `groups` to the first line of `B` bands.
    #[inline(always)]
    fn add<const B: usize>(
        &mut self,
        groups: &[Group<V>],
        bands: &[Band; B],
        out: &mut [[Line; 8]],
    ) {
        let Self { cpu, lines, .. } = *self;
        let mut sums = [[cpu.load(&[0; LINE]); 8]; B];
        if !self.is_first {
            for (band, sums) in sums.iter_mut().enumerate() {
                *sums = load(cpu, &out[band * lines]);
            }
        }
        for (pair, [a, b]) in groups.as_chunks::<2>().0.iter().enumerate() {
            for _ in 0..PREFETCHES {
                cpu.prefetch_far(self.ahead);
                self.ahead = self.ahead.wrapping_add(self.step);
            }
            let mut factors = [[cpu.tile(0); 2]; B];
            for (index, (factors, band)) in factors.iter_mut().zip(bands).enumerate() {
                let next = out.as_ptr().wrapping_add((B + index) * lines).cast::<Line>();
                cpu.prefetch(next.wrapping_add(pair).cast());
                let [a, b] = band.as_chunks::<2>().0[pair % (PANEL / 2)];
                *factors = [cpu.tile(u64::from_le_bytes(a)), cpu.tile(u64::from_le_bytes(b))];
            }
            for n in 0..8 {
                for (sums, [times_a, times_b]) in sums.iter_mut().zip(factors) {
                    let both = cpu.add(cpu.mul(a[n], times_a), cpu.mul(b[n], times_b));
                    sums[n] = cpu.add(sums[n], both);
                }
            }
        }
        for (band, sums) in sums.into_iter().enumerate() {
            for (sum, line) in sums.into_iter().zip(&mut out[band * lines]) {
                cpu.store(sum, line);
            }
        }
    }
}

#[inline(always)]
fn load<V: Tiles>(cpu: V, lines: &[Line; 8]) -> Group<V> {
    let mut group = [cpu.load(&[0; LINE]); 8];
    for (lanes, line) in group.iter_mut().zip(lines) {
        *lanes = cpu.load(line);
    }
    group
}

/// Transposes the first line of eight rows, so that bit n of each byte is from row n.
#[inline(always)]
fn transpose<V: Tiles>(cpu: V, rows: &[u8], symbol_size: usize) -> Group<V> {
    // As 32 bits, the size lets the compiler see that one check covers all eight lines.
    let size = symbol_size as u32 as usize;
    let rows = &rows[..7 * size + LINE];
    let mut group = [cpu.load(&[0; LINE]); 8];
    for (row, lanes) in group.iter_mut().rev().enumerate() {
        *lanes = cpu.load(rows[row * size..].first_chunk().expect("the length was checked"));
    }
    flip(cpu, shuffle(cpu, shuffle(cpu, shuffle(cpu, group))))
}

/// Rotates the seven bits that name a byte: three for its line, then four for its place in 16
/// bytes. Three shuffles bring the eight lines' bytes together, and four more part them again.
#[inline(always)]
fn shuffle<V: Tiles>(cpu: V, group: Group<V>) -> Group<V> {
    let mut shuffled = group;
    for (n, pair) in shuffled.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        *pair = cpu.zip(group[n], group[n + 4]);
    }
    shuffled
}

#[inline(always)]
fn flip<V: Tiles>(cpu: V, mut group: Group<V>) -> Group<V> {
    for lanes in &mut group {
        *lanes = cpu.flip(*lanes);
    }
    group
}
