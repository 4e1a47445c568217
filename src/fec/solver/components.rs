//! The components of the graph in RFC 6330 §5.4.2.2, whose nodes are the active columns and whose
//! edges are the rows with two of them.

use std::collections::BinaryHeap;

/// A union-find over the columns. That suffices because a component never splits: it grows, or all
/// of it is peeled.
pub(super) struct Components {
    parents: Vec<u16>,
    /// The size of each root's component.
    sizes: Vec<u16>,
    /// The roots that have grown since the last stall.
    grown: Vec<u16>,
    /// Each key has a size in its high half and the root in its low half.
    by_size: BinaryHeap<u32>,
}

impl Components {
    pub(super) fn new(columns: usize) -> Self {
        Self {
            parents: (0..columns as u16).collect(),
            sizes: vec![1; columns],
            grown: Vec::new(),
            by_size: BinaryHeap::new(),
        }
    }

    /// Adds an edge.
    #[inline]
    pub(super) fn join(&mut self, a: u16, b: u16) {
        let a = self.root(a);
        let b = self.root(b);
        if a != b {
            let (large, small) = if self.sizes[a] >= self.sizes[b] { (a, b) } else { (b, a) };
            self.parents[small] = large as u16;
            self.sizes[large] += self.sizes[small];
            self.grown.push(large as u16);
        }
    }

    /// Returns a column of the largest component that is still active, if any has an edge.
    #[inline]
    pub(super) fn take_largest(&mut self, active: &[bool]) -> Option<u16> {
        let key =
            |root: u16| u32::from(self.sizes[usize::from(root)]) << u16::BITS | u32::from(root);
        self.by_size.extend(self.grown.drain(..).map(key));
        // An outdated key is smaller than its component's current one, so by the time that it
        // comes up the component is gone.
        loop {
            let root = self.by_size.pop()? as u16;
            if active[usize::from(root)] {
                return Some(root);
            }
        }
    }

    /// Finds a column's root, and halves the path to it on the way.
    #[inline]
    fn root(&mut self, column: u16) -> usize {
        let mut at = usize::from(column);
        while usize::from(self.parents[at]) != at {
            self.parents[at] = self.parents[usize::from(self.parents[at])];
            at = self.parents[at].into();
        }
        at
    }
}
