//! Reed-Solomon over GF(256) (RFC 5510 §8).
//!
//! A block is a polynomial of degree below K, and each symbol is its value at one point, so any K
//! symbols give any other by Lagrange interpolation. With the values `y[j]` at the points `x[j]`,
//! and since subtraction is addition here, the barycentric form is
//!
//! ```text
//! y(x) = Π (x + x[i]) · Σ w[j] / (x + x[j]) · y[j]      w[j] = 1 / Π (x[j] + x[i]), for i ≠ j
//! ```

use super::algebra::gf256;
use super::kernel::{Kernel, ScaledRow};
use super::memory::rows::Held;
use super::scheme::REED_SOLOMON_SYMBOLS;

/// The polynomial through K known symbols.
pub(super) struct Interpolation {
    nodes: Vec<Node>,
}

/// One of the known symbols.
struct Node {
    point: u8,
    weight: u8,
    row: u32,
}

impl Interpolation {
    /// The `known` symbols must have distinct ESIs.
    pub(super) fn new(known: &[Held]) -> Self {
        let points: Vec<u8> = known.iter().map(|symbol| point(symbol.esi)).collect();
        let nodes = known.iter().zip(&points).map(|(symbol, &point)| {
            let others = points.iter().filter(|&&other| other != point);
            let product = others.map(|&other| point ^ other).fold(1, gf256::mul);
            Node { point, weight: gf256::inverse(product), row: symbol.row }
        });
        Self { nodes: nodes.collect() }
    }

    /// Computes a symbol that is not among the known ones.
    pub(super) fn evaluate(&self, kernel: Kernel, rows: &[u8], esi: u32, out: &mut [u8]) {
        let x = point(esi);
        let product = self.nodes.iter().map(|node| x ^ node.point).fold(1, gf256::mul);
        let mut terms = [ScaledRow { factor: 0, row: 0 }; REED_SOLOMON_SYMBOLS as usize];
        for (term, node) in terms.iter_mut().zip(&self.nodes) {
            let quotient = gf256::mul(node.weight, gf256::inverse(x ^ node.point));
            *term = ScaledRow { factor: gf256::mul(product, quotient), row: node.row };
        }
        kernel.combine(rows, &terms[..self.nodes.len()], out);
    }
}

/// Returns the point that an ESI stands for: 0, 1, α, α², …
///
/// These are the points of Rizzo's codec, which RFC 5510 says that it is compatible with, and which
/// senders use. The formula in its §8.2.1 starts at 1, and gives other repair symbols.
fn point(esi: u32) -> u8 {
    match esi {
        0 => 0,
        _ => gf256::alpha_to(esi as usize - 1),
    }
}
