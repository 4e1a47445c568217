//! The first phase (RFC 6330 §5.4.2.2): peeling, with inactivation whenever it stalls.
//!
//! The *active* columns are those of the RFC's submatrix V. A row with one of them (r = 1) solves
//! that column. When there is no such row, a column is inactivated: it moves from V to U.
//!
//! This departs from the RFC in three ways, none of which changes what can be decoded:
//!
//! - Rows are only put in order, and not added to each other. `dense.rs` does that for those that
//!   end up in U_lower.
//! - The dense rows take no part. The RFC chooses them last.
//! - A stall inactivates one column at a time. The RFC inactivates r − 1 at once.

use super::components::Components;
use super::graph::Graph;
use super::triangle::Triangle;
use crate::fec::code::{Code, SparseRows};
use crate::fec::error::Error;

/// Orders the rows, or gives up if that takes more than `max_inactive` inactive columns.
pub(super) fn peel(code: &Code, rows: &SparseRows, max_inactive: usize) -> Result<Triangle, Error> {
    let mut graph = Graph::new(code.columns, rows);
    let mut components = Components::new(code.columns);
    let mut order = Vec::with_capacity(code.columns);
    let mut inactive: Vec<u16> = (code.first_inactive as u16..code.columns as u16).collect();
    for &column in &inactive {
        graph.remove(column);
    }
    loop {
        while let Some(single) = graph.next_single() {
            order.push(single);
            graph.remove(single.column);
        }
        // The RFC's test is the same: i + u = L.
        if order.len() + inactive.len() == code.columns {
            return Ok(Triangle::new(rows, &order, &inactive));
        }
        if inactive.len() >= max_inactive {
            return Err(Error::TooCostly);
        }
        // This is the case r = 2. One column of a component unravels all of it, so the largest is best.
        while let Some([a, b]) = graph.next_pair() {
            components.join(a, b);
        }
        let largest = components.take_largest(graph.active());
        let column = largest.unwrap_or_else(|| graph.column_of_shortest_row());
        inactive.push(column);
        graph.remove(column);
    }
}
