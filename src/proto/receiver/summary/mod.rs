//! How things stand: whether all that is on offer is in place, and if not, what is missing.

mod presence;
pub(crate) mod survey;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

pub(crate) use presence::SenderPresence;
use survey::Survey;

use super::command::Commands;
use super::early_packets::EarlyPackets;
use super::limits::LISTED;
use super::messages::StreamProgress;
use super::policy::{Choice, Policy};
use super::session::{CommandState, Mapped, Reporter, Session, Sessions};
use super::transfer::{NOT_THE_ASSUMED_VERSION, State, Transfer, Transfers};
use crate::base::text;
use crate::event::{FailedFile, HeardSession, ReceiveStatus, TransferStatus};
use crate::wire::Name;

/// The status lists a sender for this long after it was last heard.
const LISTED_SILENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Completion {
    Waiting,
    Complete,
    /// Nothing more can be done, and something is missing.
    Failed,
    /// The same, where the cause is a gap in a stream.
    Incomplete,
}

/// A view of the state machine that only reads.
pub(crate) struct Summary<'a> {
    pub(crate) now: Duration,
    pub(crate) policy: &'a Policy,
    pub(crate) sessions: &'a Sessions,
    pub(crate) transfers: &'a Transfers,
    pub(crate) early_packets: &'a EarlyPackets,
    pub(crate) presence: &'a SenderPresence,
    pub(crate) reporter: Option<&'a Reporter>,
    pub(crate) commands: &'a Commands,
}

impl Summary<'_> {
    /// Reception is complete once some sender's whole offer is in place, and no other sender that
    /// is still heard has anything that is not.
    pub(crate) fn completion(&self) -> Completion {
        if self.is_busy() {
            return Completion::Waiting;
        }
        let mut completion = Completion::Waiting;
        for session in self.sessions.iter() {
            if !session.is_accepted() {
                if session.may_send_first_fdt(self.now) {
                    return Completion::Waiting;
                }
                continue;
            }
            let holdings = session.holdings(self.transfers);
            if holdings.failed > 0 && session.growing_file().is_some() {
                // The session has no other file, so its end need not be waited for.
                completion =
                    if holdings.has_gap { Completion::Incomplete } else { Completion::Failed };
            } else if !session.is_whole(self.now) || holdings.pending > 0 {
                if session.is_live(self.now) {
                    return Completion::Waiting;
                }
            } else if holdings.failed > 0 || session.omitted() > 0 {
                completion = Completion::Failed;
            } else if holdings.in_place > 0 {
                match self.commands.state_for(session) {
                    CommandState::Owed if holdings.is_all_in_place() => return Completion::Waiting,
                    CommandState::Failed(_) => completion = Completion::Failed,
                    _ if completion == Completion::Waiting => completion = Completion::Complete,
                    _ => {}
                }
            }
        }
        completion
    }

    /// Whether some of the stream that a pipe takes, or would take, has been refused.
    pub(crate) fn has_refused_stream(&self) -> bool {
        self.sessions.iter().any(|session| {
            let Some(file) = session.growing_file().filter(|file| file.is_stream) else {
                return false;
            };
            self.transfers.stream().is_none_or(|stream| stream == file.tag)
                && session.holdings(self.transfers).failed > 0
        })
    }

    /// Whether a sender that is still there may not have heard our final report.
    pub(crate) fn owes_reports(&self) -> bool {
        let Some(reporter) = self.reporter else { return false };
        self.sessions.asking_for_reports(self.now).into_iter().any(|session| {
            session.is_owed_final_report(
                self.now,
                reporter,
                self.commands.state_for(session),
                self.transfers,
            )
        })
    }

    pub(crate) fn command_for_only_file(&self) -> CommandState {
        self.commands.state_for_only_file()
    }

    /// How long it is since any file came nearer to being in place.
    pub(crate) fn stalled_for(&self) -> Duration {
        let time = self.now.saturating_sub(self.transfers.last_progress());
        if time.is_zero() || self.is_busy() { Duration::ZERO } else { time }
    }

    fn is_busy(&self) -> bool {
        self.commands.is_running() || self.transfers.iter().any(Transfer::is_busy)
    }

    pub(crate) fn choice(&self) -> &Choice {
        &self.policy.choice
    }

    pub(crate) fn stream_progress(&self) -> StreamProgress {
        self.transfers.stream_progress()
    }

    pub(crate) fn survey(&self) -> Survey {
        Survey::take(self.now, self.policy, self.sessions, self.transfers)
    }

    pub(crate) fn knows_of_a_file(&self) -> bool {
        !self.transfers.is_empty()
    }

    /// Lists what was offered and is not in place, one line for each thing.
    pub(crate) fn missing(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.transfers.iter().filter_map(missing_file).collect();
        for session in self.sessions.iter().filter(|session| session.is_accepted()) {
            self.list_missing_objects(session, &mut lines);
        }
        let offered: HashSet<&Name> =
            self.transfers.iter().map(|transfer| &transfer.file().name).collect();
        for name in self.transfers.abandoned().filter(|name| !offered.contains(name)) {
            lines.push(format!("{name}: its sender went on without finishing it"));
        }
        lines.sort();
        lines
    }

    /// Lists the session's objects that have no transfer.
    fn list_missing_objects(&self, session: &Session, lines: &mut Vec<String>) {
        let source = session.id().source;
        // Each part of a file is refused by itself.
        let mut refused_names = HashSet::new();
        for (_, target) in session.toi_map().iter() {
            if let Mapped::Refused(refused) = target
                && refused_names.insert(&refused.name)
            {
                lines.push(format!("{} from {source}: refused", refused.name));
            }
        }
        if session.omitted() > 0 {
            let files = text::count(session.omitted(), "file");
            lines.push(format!("{files} from {source}: left out by the sender"));
        }
        let undescribed = if session.offer().is_some() {
            session.holdings(self.transfers).undescribed
        } else {
            let heard = self.early_packets.tois(session.id());
            heard.filter(|&toi| !session.toi_map().contains(toi)).count() as u64
        };
        if undescribed > 0 {
            lines.push(format!(
                "{} from {source}: never described",
                text::count(undescribed, "file")
            ));
        }
    }

    /// The bytes that the open downloads still need.
    pub(crate) fn bytes_lacking(&self) -> u64 {
        let lacking = |transfer: &Transfer| {
            transfer.file().size.unwrap_or(0).saturating_sub(transfer.received())
        };
        self.open_transfers().map(lacking).fold(0, u64::saturating_add)
    }

    /// The part of the status that concerns senders and files.
    pub(crate) fn status(&self) -> ReceiveStatus {
        ReceiveStatus {
            senders: self.senders(),
            last_heard: self.presence.status(self.now),
            transfers: self.largest_downloads(),
            transfer_count: self.open_transfers().count() as u64,
            totals: self.totals(),
            failed: self.failed_files(),
            omitted: self.sessions.iter().map(Session::omitted).max().unwrap_or(0),
            ..ReceiveStatus::default()
        }
    }

    fn open_transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.transfers.iter().filter(|transfer| transfer.is_open())
    }

    fn senders(&self) -> Vec<HeardSession> {
        let is_listed = |session: &&Session| {
            session.is_accepted() && session.was_heard_within(self.now, LISTED_SILENCE)
        };
        let mut sessions: Vec<&Session> = self.sessions.iter().filter(is_listed).collect();
        sessions.sort_unstable_by_key(|session| session.serial());
        let status = |session: &Session| HeardSession {
            address: session.id().source,
            tsi: session.id().tsi.0,
            objects: session.toi_map().len() as u64,
            is_paused: session.is_paused(),
        };
        sessions.into_iter().take(LISTED).map(status).collect()
    }

    fn largest_downloads(&self) -> Vec<TransferStatus> {
        let mut open: Vec<&Transfer> = self.open_transfers().collect();
        open.sort_unstable_by_key(|transfer| (Reverse(transfer.file().size), transfer.attempt()));
        let status = |transfer: &Transfer| TransferStatus {
            name: transfer.file().file_name().path().to_string_lossy().into(),
            tree: transfer.file().file_name().tree().map(|tree| tree.to_string_lossy().into()),
            size: transfer.file().size,
            received: transfer.received(),
        };
        open.into_iter().take(LISTED).map(status).collect()
    }

    /// How far each file and tree that has an open download has come, the largest first.
    fn totals(&self) -> Vec<TransferStatus> {
        let mut totals: BTreeMap<&[u8], TransferStatus> = BTreeMap::new();
        for transfer in self.open_transfers() {
            let file = transfer.file();
            let empty = || TransferStatus {
                tree: None,
                name: file.file_name().top(),
                size: Some(0),
                received: 0,
            };
            totals.entry(file.top()).or_insert_with(empty);
        }
        for transfer in self.transfers.iter() {
            let Some(total) = totals.get_mut(transfer.file().top()) else { continue };
            let size = transfer.file().size;
            let received = match transfer.state() {
                State::Superseded | State::Refused => continue,
                State::InPlace | State::Deferred => size.unwrap_or(0),
                _ => transfer.received(),
            };
            total.size = total.size.zip(size).map(|(sum, size)| sum.saturating_add(size));
            total.received = total.received.saturating_add(received);
        }
        let mut totals: Vec<TransferStatus> = totals.into_values().collect();
        totals.sort_by_key(|total| Reverse(total.size));
        totals.truncate(LISTED);
        totals
    }

    /// The files whose last attempt failed and that are not in place, and those that were refused.
    fn failed_files(&self) -> Vec<FailedFile> {
        let unfinished = self.transfers.iter().filter(|transfer| is_unfinished(transfer));
        let failed = unfinished.filter_map(|transfer| {
            let failure = transfer.failures().last()?;
            Some(FailedFile {
                name: transfer.file().file_name().to_string(),
                reason: failure.reason.clone(),
                retrying: self.policy.mode.retries(failure.kind),
            })
        });
        let targets = self.sessions.iter().flat_map(|session| session.toi_map().iter());
        let refused = targets.filter_map(|(_, target)| match target {
            Mapped::Refused(refused) => Some(FailedFile {
                name: refused.name.clone(),
                reason: refused.reason.clone(),
                retrying: false,
            }),
            Mapped::Transfer(_) | Mapped::Delivered { .. } | Mapped::PassedOver(_) => None,
        });
        failed.chain(refused).take(LISTED).collect()
    }
}

fn is_unfinished(transfer: &Transfer) -> bool {
    !matches!(transfer.state(), State::InPlace | State::Superseded | State::Deferred)
}

/// Says what the file lacks, unless it is finished.
fn missing_file(transfer: &Transfer) -> Option<String> {
    if !is_unfinished(transfer) {
        return None;
    }
    let name = transfer.file().file_name();
    let received = transfer.received();
    let has_failed = matches!(transfer.state(), State::Refused)
        || transfer.failures().has_failed_attempts() && received == 0;
    Some(match transfer.file().size {
        _ if has_failed => format!("{name}: failed"),
        _ if matches!(transfer.state(), State::Finishing { .. }) => {
            format!("{name}: its links wait for the other files")
        }
        Some(size) if received >= size && transfer.file().awaits_digest() => {
            format!("{name}: its digest never came")
        }
        Some(size) if transfer.lacks_assumed_version() => {
            format!("{name}: {received} of {size} bytes; {NOT_THE_ASSUMED_VERSION}")
        }
        Some(size) if transfer.file().assumed_bytes.is_some() => format!(
            "{name}: {received} of {size} bytes; its sender has --since, and either too much was \
             lost or the version here is not the one that it assumes"
        ),
        Some(size) => format!("{name}: {received} of {size} bytes"),
        None => format!("{name}: {received} bytes of an unknown number"),
    })
}
