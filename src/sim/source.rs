//! The real source of a tree on disk, for a simulated sender.
//!
//! Its threads take real time. The virtual clock stands still until they have answered, so that a
//! busy machine changes no result.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crate::proto::sender::{Change, Sender, Settings, SourceRequest};
use crate::source::{self, Input, Outbox, Root, Selection, SharedRate, Source};

/// A source that says nothing for this long is stuck.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) struct SimulatedSource {
    source: Source,
    changes: mpsc::Receiver<Change>,
    /// With `--compress`, no index is made.
    makes_indexes: bool,
}

impl SimulatedSource {
    /// Returns once the sender has the whole tree on offer.
    pub(super) fn offer(tree: &Path, settings: &Settings, sender: &mut Sender) -> Self {
        let root = Root::new(tree.into(), None).expect("the tree has a valid name");
        let input = Input::Paths { roots: vec![root], memory_files: Vec::new(), since: None };
        let (to_sender, changes) = mpsc::channel();
        let outbox = Outbox::new(
            Arc::new(move |change| drop(to_sender.send(change))),
            Arc::new(|_| {}),
            Arc::default(),
        );
        let rate = SharedRate::default();
        rate.set(sender.rate());
        let policy = settings.policy;
        let settings = source::Settings {
            policy,
            profile: settings.profile(),
            settle: None,
            is_capture: false,
        };
        let source = Source::start(&input, Selection::default(), settings, rate, outbox)
            .expect("the source starts");
        let source =
            Self { source, changes, makes_indexes: policy.coding.compression_level.is_none() };
        source.pass_changes_until(sender, |change| matches!(change, Change::Whole(true)));
        source
    }

    /// Gives the sender's requests to the source, and their answers to the sender.
    pub(super) fn serve(&self, sender: &mut Sender) {
        while let Some(request) = sender.poll_request() {
            let has_answer = self.makes_indexes && matches!(request, SourceRequest::MakeIndex(_));
            self.source.handle_request(request);
            if has_answer {
                self.pass_changes_until(sender, |change| matches!(change, Change::Index { .. }));
            }
        }
    }

    fn pass_changes_until(&self, sender: &mut Sender, is_last: impl Fn(&Change) -> bool) {
        loop {
            let change = self.changes.recv_timeout(PATIENCE).expect("the source answers");
            let was_last = is_last(&change);
            sender.handle_change(change);
            if was_last {
                return;
            }
        }
    }
}
