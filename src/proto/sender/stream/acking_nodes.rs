//! The receivers that a stream keeps pace with, which RFC 5740 calls acking nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::proto::sender::receivers::{ReceiverId, StreamPosition};
use crate::proto::sender::settings::Patience;

pub(super) struct AckingNodes {
    patience: Patience,
    has_started: bool,
    nodes: BTreeMap<ReceiverId, Node>,
    has_dropped_any: bool,
}

struct Node {
    position: u64,
    has_all: bool,
    /// Whether it has failed, has left or has been started again.
    is_gone: bool,
    /// When it last moved, or had nothing to do.
    last_progress: Duration,
}

/// The part of the stream that is on offer.
pub(super) struct Window {
    pub(super) bytes: Range<u64>,
    /// Whether the stream ends there.
    pub(super) is_last: bool,
}

impl AckingNodes {
    pub(super) fn new(patience: Patience) -> Self {
        Self { patience, has_started: false, nodes: BTreeMap::new(), has_dropped_any: false }
    }

    pub(super) fn has_started(&self) -> bool {
        self.has_started
    }

    pub(super) fn start(&mut self) {
        self.has_started = true;
        self.nodes.clear();
    }

    /// Takes how the receivers stand, and returns those that are dropped now.
    pub(super) fn update(
        &mut self,
        now: Duration,
        positions: impl Iterator<Item = StreamPosition>,
        window: &Window,
    ) -> Vec<ReceiverId> {
        if !self.has_started {
            // One that has come and gone again is not waited for.
            self.nodes.clear();
        }
        for node in self.nodes.values_mut() {
            node.is_gone = !node.has_all;
        }
        for StreamPosition { id, position, has_all, is_present } in positions {
            let position = position.min(window.bytes.end);
            if let Some(node) = self.nodes.get_mut(&id) {
                node.has_all |= has_all;
                node.is_gone = false;
                if position > node.position {
                    node.position = position;
                    node.last_progress = now;
                }
            } else if is_present && position >= window.bytes.start {
                self.nodes
                    .insert(id, Node { position, has_all, is_gone: false, last_progress: now });
            }
        }
        self.has_started |= now >= self.patience.wait;

        for node in self.nodes.values_mut() {
            if node.has_all || node.position == window.bytes.end && !window.is_last {
                node.last_progress = now;
            }
        }
        let stalled = self.nodes.extract_if(.., |_, node| {
            node.is_gone || now - node.last_progress >= self.patience.drop_after
        });
        let dropped: Vec<ReceiverId> = stalled.map(|(id, _)| id).collect();
        self.has_dropped_any |= !dropped.is_empty();
        dropped
    }

    pub(super) fn len(&self) -> u32 {
        self.nodes.len() as u32
    }

    /// How far the slowest node has come. There is no position before the start.
    pub(super) fn position(&self) -> Option<u64> {
        self.nodes.values().map(|node| node.position).min().filter(|_| self.has_started)
    }

    /// Whether no node has anything left to get, which is also so when there is none.
    pub(super) fn are_done(&self) -> bool {
        self.has_started && self.nodes.values().all(|node| node.has_all)
    }

    /// Whether every node has all of the stream, and none was left behind.
    pub(super) fn have_all_confirmed(&self) -> bool {
        self.are_done() && !self.has_dropped_any
    }
}
