//! The small things that wait for their bundle, and the rule for when one is full.

use std::mem;

use super::member;
use crate::source::list::Found;
use crate::source::settings::Settings;

/// Up to this many small files travel alone, if nothing else needs a bundle. Their entries in the
/// FDT cost little, and any FLUTE receiver gets them as they are.
pub(super) const FEW_FILES: usize = 32;
/// The first bundle is small, so that sending starts at once; each next one is twice as large.
const FIRST_WEIGHT: u64 = 2 << 20;
/// Bundles grow no further, since a change of one member means sending all the others again.
const MAX_WEIGHT: u64 = 8 << 20;
/// In a hot folder that happens more often, whenever a member is deleted.
const MAX_HOT_FOLDER_WEIGHT: u64 = 4 << 20;

/// The paths that are to share a bundle.
#[derive(Default)]
pub(super) struct Members {
    pub(super) paths: Vec<Found>,
    /// The most bytes that they take in a tar archive.
    pub(super) weight: u64,
}

pub(super) struct BundleQueue {
    waiting: Members,
    /// The weight at which the next bundle is full.
    full_weight: u64,
    max_weight: u64,
    /// Whether this scan has filled a bundle.
    has_filled_one: bool,
}

impl BundleQueue {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            waiting: Members::default(),
            full_weight: FIRST_WEIGHT,
            max_weight: if settings.policy.is_hot_folder() {
                MAX_HOT_FOLDER_WEIGHT
            } else {
                MAX_WEIGHT
            },
            has_filled_one: false,
        }
    }

    /// Adds a path, and returns the members of a bundle if that fills one.
    pub(super) fn push(&mut self, found: Found) -> Option<Members> {
        self.waiting.weight += member::weight(&found);
        self.waiting.paths.push(found);
        if self.waiting.weight < self.full_weight || self.waiting.paths.len() <= FEW_FILES {
            return None;
        }
        self.full_weight = (2 * self.full_weight).min(self.max_weight);
        self.has_filled_one = true;
        Some(mem::take(&mut self.waiting))
    }

    /// Empties the queue at the end of a scan.
    pub(super) fn take_rest(&mut self) -> Members {
        mem::take(&mut self.waiting)
    }

    /// Whether what was left at the end of the scan cannot travel file by file.
    pub(super) fn needs_bundle(&self, rest: &Members) -> bool {
        // Only a bundle can carry a link or a directory.
        self.has_filled_one
            || rest.paths.len() > FEW_FILES
            || rest.paths.iter().any(|found| !found.metadata.is_file())
    }
}
