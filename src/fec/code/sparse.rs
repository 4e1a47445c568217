//! The sparse rows of a code: its LDPC rows and its LT rows.

/// The most columns in an LT row, which is Raptor's highest degree.
pub(in crate::fec) const MAX_DEGREE: usize = 40;
/// The columns in an average LT row, rounded up. It only sizes an allocation.
const TYPICAL_DEGREE: usize = 8;
/// Both RFCs add each column to this many LDPC rows.
const LDPC_ROWS_PER_COLUMN: usize = 3;

/// Rows of a binary matrix, each a list of distinct columns.
#[derive(Clone)]
pub(in crate::fec) struct SparseRows {
    /// Row `r` is `entries[starts[r]..starts[r + 1]]`.
    starts: Vec<u32>,
    entries: Vec<u16>,
}

impl SparseRows {
    pub(in crate::fec) fn new() -> Self {
        Self { starts: vec![0], entries: Vec::new() }
    }

    pub(in crate::fec) fn reserve(&mut self, rows: usize) {
        self.starts.reserve(rows);
        self.entries.reserve(rows * TYPICAL_DEGREE);
    }

    pub(in crate::fec) fn push(&mut self, row: &[u16]) {
        self.entries.extend_from_slice(row);
        self.starts.push(self.entries.len() as u32);
    }

    pub(in crate::fec) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub(in crate::fec) fn row(&self, index: usize) -> &[u16] {
        &self.entries[self.starts[index] as usize..self.starts[index + 1] as usize]
    }

    /// Every row's columns, end to end.
    pub(in crate::fec) fn entries(&self) -> &[u16] {
        &self.entries
    }
}

/// Makes the S LDPC rows (RFC 6330 §5.3.3.3, RFC 5053 §5.4.2.3).
///
/// Each column i below `columns` is in the rows i, i + a and i + 2a, modulo S, where a is `step(i)`.
/// Row r also has the columns `further_columns(r)`, among them that of its own LDPC symbol.
pub(super) fn ldpc_rows<const N: usize>(
    s: usize,
    columns: usize,
    step: impl Fn(usize) -> usize,
    further_columns: impl Fn(usize) -> [usize; N],
) -> SparseRows {
    let mut lists = vec![Vec::new(); s];
    for column in 0..columns {
        for hop in 0..LDPC_ROWS_PER_COLUMN {
            lists[(column + hop * step(column)) % s].push(column as u16);
        }
    }
    let mut rows = SparseRows::new();
    for (index, mut list) in lists.into_iter().enumerate() {
        list.extend(further_columns(index).map(|column| column as u16));
        rows.push(&list);
    }
    rows
}
