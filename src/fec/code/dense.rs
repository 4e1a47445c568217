//! The dense rows of a code: RaptorQ's HDPC rows or Raptor's Half rows.
//!
//! With n = K' + S, RFC 6330 §5.3.3.3 defines the H HDPC rows by
//!
//! ```text
//! MT · GAMMA · (C[0], …, C[n−1])ᵀ + (C[n], …, C[n+H−1])ᵀ = 0
//! ```
//!
//! GAMMA is n × n, with `GAMMA[i,j] = α^(i−j)` for i ≥ j and zeros above. MT is H × n. Each of its
//! columns has just two ones, except the last, which is full.
//!
//! Their product is dense, but it need not be formed. Entry i of `y = GAMMA · C` is a polynomial in
//! α, and Horner's rule gives it from the entry before:
//!
//! ```text
//! y[i] = α^i · C[0] + … + α · C[i−1] + C[i]
//!      = α · (α^(i−1) · C[0] + … + C[i−1]) + C[i]
//!      = α · y[i−1] + C[i]
//! ```
//!
//! `MT · y` then adds each `y[i]` to the two rows in which column i of MT has its ones, and a
//! multiple of `y[n−1]` to every row. So one running sum evaluates all H rows, with one doubling and
//! three additions for each column. The kernels do that in `apply_mt_gamma`.
//!
//! Raptor's Half rows (RFC 5053 §5.4.2.3) take the same form with 1 in place of α, though that RFC
//! does not write them so. `raptor::Parameters::half_rows` shows why.

use crate::fec::algebra::gf256;

/// The most dense rows in either code.
pub(in crate::fec) const MAX_DENSE: usize = 16;

/// One column of the dense rows: an element of GF(256) for each row, and zeros beyond H.
pub(in crate::fec) type Coefficients = [u8; MAX_DENSE];

/// The base of the powers that fill GAMMA's lower triangle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::fec) enum Gamma {
    /// `GAMMA[i,j] = α^(i−j)`, as in RaptorQ.
    PowersOfAlpha,
    /// `GAMMA[i,j] = 1`, as in Raptor, whose dense rows are therefore binary.
    Ones,
}

/// The matrix MT.
pub(in crate::fec) struct Mt {
    /// For each column but the last, the two rows in which it has a one.
    pub(in crate::fec) ones: Vec<[u8; 2]>,
    pub(in crate::fec) last_column: Coefficients,
}

impl Mt {
    /// K' + S.
    pub(in crate::fec) fn width(&self) -> usize {
        self.ones.len() + 1
    }
}

/// The H × L matrix `[MT · GAMMA | I_H]`, both as its factors and written out.
pub(in crate::fec) struct DenseRows {
    /// H.
    pub(in crate::fec) count: usize,
    pub(in crate::fec) mt: Mt,
    pub(in crate::fec) gamma: Gamma,
    /// Each of the L columns, for the solver to plan with.
    pub(in crate::fec) coefficients: Vec<Coefficients>,
}

impl DenseRows {
    pub(super) fn new(count: usize, mt: Mt, gamma: Gamma) -> Self {
        let width = mt.width();
        let mut coefficients = vec![[0; MAX_DENSE]; width + count];

        // Column j of MT · GAMMA is MT[j] + α · MT[j+1] + α² · MT[j+2] + …, where MT[j] is column j
        // of MT. This is Horner's rule again, from the right: column j = MT[j] + α · column j+1.
        let mut column = mt.last_column;
        coefficients[width - 1] = column;
        for (j, rows) in mt.ones.iter().enumerate().rev() {
            if gamma == Gamma::PowersOfAlpha {
                column = column.map(gf256::double);
            }
            for &row in rows {
                column[usize::from(row)] ^= 1;
            }
            coefficients[j] = column;
        }

        for row in 0..count {
            coefficients[width + row][row] = 1;
        }
        Self { count, mt, gamma, coefficients }
    }
}
