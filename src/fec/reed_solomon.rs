//! Reed-Solomon over GF(256) (RFC 5510 §8).
//!
//! A block is a polynomial of degree below K, and each symbol is its value at one point, so any K
//! symbols give any other by Lagrange interpolation.

use super::gf256;
use super::kernel::Kernel;

/// The point that an ESI stands for: 0, 1, α, α², …
///
/// These are the points of Rizzo's codec, which RFC 5510 says that it is compatible with, and which
/// senders use. The formula in its §8.2.1 starts at 1, and gives other repair symbols.
fn point(esi: u32) -> u8 {
    esi.checked_sub(1).map_or(0, |n| gf256::alpha_to(n as usize))
}

/// The polynomial through K known symbols.
pub(super) struct Interpolation {
    /// Each known symbol's point, barycentric weight and row.
    nodes: Vec<(u8, u8, u32)>,
}

impl Interpolation {
    /// `known` lists distinct ESIs, each with the row that holds its symbol.
    pub(super) fn new(known: impl Iterator<Item = (u32, u32)>) -> Self {
        let known: Vec<(u8, u32)> = known.map(|(esi, row)| (point(esi), row)).collect();
        let weight = |x: u8| {
            let differences = known.iter().map(|&(other, _)| x ^ other).filter(|&d| d != 0);
            gf256::inverse(differences.fold(1, gf256::mul))
        };
        Self { nodes: known.iter().map(|&(x, row)| (x, weight(x), row)).collect() }
    }

    /// Computes a symbol that is not among the known ones.
    pub(super) fn evaluate(&self, kernel: Kernel, rows: &[u8], esi: u32, out: &mut [u8]) {
        let x = point(esi);
        let product = self.nodes.iter().map(|node| x ^ node.0).fold(1, gf256::mul);
        let mut terms = [(0, 0); 255];
        for (term, &(known, weight, row)) in terms.iter_mut().zip(&self.nodes) {
            *term = (gf256::mul(gf256::mul(product, weight), gf256::inverse(x ^ known)), row);
        }
        kernel.combine(rows, &terms[..self.nodes.len()], out);
    }
}
