//! When the command of `--on-complete` is due, and how it has gone for each offer.

use std::collections::BTreeMap;
use std::time::Duration;

use super::outbox::Outbox;
use super::policy::{Choice, Policy};
use super::session::{CommandState, Session, Sessions};
use super::transfer::{State, Transfers};
use crate::wire::Tsi;
use crate::wire::report::Reason;

/// What a command is run for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Occasion {
    /// The one file or stream of `--to` is written.
    OnlyFile,
    /// A sender has one TSI, from however many addresses it is heard.
    Offer { tsi: Tsi, revision: u64 },
}

pub(crate) struct Commands {
    is_enabled: bool,
    takes_one_file: bool,
    running: Option<Occasion>,
    results: BTreeMap<Occasion, Result<(), Reason>>,
}

impl Commands {
    pub(crate) fn new(policy: &Policy) -> Self {
        let takes_one_file = policy.choice != Choice::Everything;
        Self {
            is_enabled: policy.has_command,
            takes_one_file,
            running: None,
            results: BTreeMap::new(),
        }
    }

    fn occasion_of(&self, session: &Session) -> Occasion {
        if self.takes_one_file {
            return Occasion::OnlyFile;
        }
        // Other senders have no revisions, and only ever add files.
        let revision =
            session.offer().map_or(session.toi_map().len() as u64, |offer| offer.revision);
        Occasion::Offer { tsi: session.id().tsi, revision }
    }

    fn state(&self, occasion: Occasion) -> CommandState {
        match self.results.get(&occasion) {
            None if self.is_enabled => CommandState::Owed,
            None | Some(Ok(())) => CommandState::Succeeded,
            Some(&Err(reason)) => CommandState::Failed(reason),
        }
    }

    /// How the command stands once all of this session's offer is in place. No command is a success.
    pub(crate) fn state_for(&self, session: &Session) -> CommandState {
        if self.is_enabled && session.omitted() > 0 && !self.takes_one_file {
            return CommandState::Failed(Reason::FilesLeftOut);
        }
        self.state(self.occasion_of(session))
    }

    pub(crate) fn state_for_only_file(&self) -> CommandState {
        self.state(Occasion::OnlyFile)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Has the command started if it is due.
    pub(crate) fn start_if_due(
        &mut self,
        now: Duration,
        sessions: &Sessions,
        transfers: &Transfers,
        out: &mut Outbox,
    ) {
        if !self.is_enabled || self.is_running() {
            return;
        }
        if self.takes_one_file {
            let is_written = transfers.stream_progress().is_complete
                || transfers.iter().any(|transfer| {
                    matches!(transfer.state(), State::InPlace)
                        && transfer.file().segment().is_none()
                });
            self.running = (is_written && self.results.is_empty()).then_some(Occasion::OnlyFile);
        } else {
            let present: Vec<Occasion> =
                sessions.iter().map(|session| self.occasion_of(session)).collect();
            self.results.retain(|occasion, _| present.contains(occasion));
            let is_due = |session: &&Session| {
                self.state_for(session) == CommandState::Owed
                    && session.is_whole(now)
                    && session.holdings(transfers).is_all_in_place()
            };
            self.running = sessions.iter().find(is_due).map(|session| self.occasion_of(session));
        }
        if let Some(occasion) = self.running {
            let of_file = transfers
                .iter()
                .find_map(|transfer| transfer.version().signer)
                .filter(|_| self.takes_one_file);
            let mut sessions =
                sessions.iter().filter(|session| self.occasion_of(session) == occasion);
            out.run_command(of_file.or_else(|| sessions.find_map(Session::signer)));
        }
    }

    pub(crate) fn handle_end(&mut self, result: Result<(), Reason>) {
        if let Some(occasion) = self.running.take() {
            self.results.insert(occasion, result);
        }
    }
}
