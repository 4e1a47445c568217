//! Reed-Solomon over GF(256) (RFC 5510 §8).
//!
//! A block is a polynomial of degree below K, and each symbol is its value at one point, so any K
//! symbols give any other by Lagrange interpolation.

use super::gf256;
use super::kernel::{Combine, Kernel};

/// Which point each ESI stands for. Senders differ in this, and nothing on the wire says so.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(
    not(feature = "cli"),
    expect(dead_code, reason = "only the receiver meets other senders")
)]
pub(crate) enum Points {
    /// 1, α, α², …: the matrix of RFC 5510 §8.2.1.
    Rfc,
    /// 0, 1, α, …: Rizzo's codec, which that RFC cites.
    Rizzo,
    /// The ESI itself: the `flute` crate.
    Counting,
}

impl Points {
    #[cfg(feature = "cli")]
    pub(crate) const ALL: [Self; 3] = [Self::Rfc, Self::Rizzo, Self::Counting];

    /// Another choice, to try after this one.
    #[cfg(feature = "cli")]
    pub(crate) fn next(self) -> Self {
        Self::ALL[(self as usize + 1) % Self::ALL.len()]
    }

    fn of(self, esi: u32) -> u8 {
        match self {
            Self::Rfc => gf256::alpha_to(esi as usize),
            Self::Rizzo => esi.checked_sub(1).map_or(0, |n| gf256::alpha_to(n as usize)),
            Self::Counting => esi as u8,
        }
    }
}

/// The polynomial through K known symbols.
pub(super) struct Interpolation {
    points: Points,
    /// Each known symbol's point, barycentric weight and row.
    nodes: Vec<(u8, u8, u32)>,
}

impl Interpolation {
    /// `known` lists distinct ESIs, each with the row that holds its symbol.
    pub(super) fn new(points: Points, known: impl Iterator<Item = (u32, u32)>) -> Self {
        let known: Vec<(u8, u32)> = known.map(|(esi, row)| (points.of(esi), row)).collect();
        let weight = |x: u8| {
            let differences = known.iter().map(|&(other, _)| x ^ other).filter(|&d| d != 0);
            gf256::inverse(differences.fold(1, gf256::mul))
        };
        Self { points, nodes: known.iter().map(|&(x, row)| (x, weight(x), row)).collect() }
    }

    /// Computes a symbol that is not among the known ones.
    pub(super) fn evaluate(&self, kernel: Kernel, rows: &[u8], esi: u32, out: &mut [u8]) {
        let x = self.points.of(esi);
        let product = self.nodes.iter().map(|node| x ^ node.0).fold(1, gf256::mul);
        let mut terms = [(0, 0); 255];
        for (term, &(point, weight, row)) in terms.iter_mut().zip(&self.nodes) {
            *term = (gf256::mul(gf256::mul(product, weight), gf256::inverse(x ^ point)), row);
        }
        combine(kernel, rows, &terms[..self.nodes.len()], out);
    }
}

/// `out = Σ coefficient · row`, for rows as long as `out`.
pub(super) fn combine(kernel: Kernel, rows: &[u8], terms: &[(u8, u32)], out: &mut [u8]) {
    let symbol_size = out.len();
    for strip in kernel.strips(symbol_size, terms.len()).iter() {
        let rows = rows.get(strip.bytes.start..).unwrap_or_default();
        kernel
            .run(&strip, Combine { rows, symbol_size, terms, out: &mut out[strip.bytes.clone()] });
    }
}
