//! Carrying out the state machine's requests, against any sink and with any workers.
//!
//! ```text
//! Request ──▶ serve ──┬──▶ the sink, at once ──────────────────────┬──▶ poll_response ──▶ Response
//!                     └──▶ a queue ──▶ start_tasks ──▶ finish_task ┘
//! ```
//!
//! Nothing here calls the state machine. Its driver drains the responses, and feeds them to it.

mod block_id;
mod decode_queue;
mod delivery_result;
mod file_queue;
mod hash_queue;
mod match_queue;
mod open_downloads;
mod pool;
mod task;
mod work;
mod write_buffer;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use block_id::BlockId;
use decode_queue::DecodeQueue;
pub(crate) use delivery_result::DeliveryResult;
use file_queue::FileQueue;
use hash_queue::{HashQueue, HashTurn};
use match_queue::{MatchQueue, MatchTurn};
use open_downloads::{FailedAttempt, OpenDownloads};
use pool::Pool;
pub(crate) use pool::Workers;
pub(crate) use task::{FinishedTask, Task};
use task::{Handback, TaskKind, TaskLabel, TaskOutput};
use work::HashInput;
use write_buffer::WriteBuffer;

use crate::auth::Trust;
use crate::proto::receiver::{
    AttemptId, BasisKind, DecodeRequest, Failure, FileVersion, Layout, MatchRequest, MatchResult,
    MatchStart, Record, Request, Response,
};
use crate::sink::download::Matcher;
use crate::sink::{FreshBlock, NoSink, Sink, Verifier};
use crate::wire::PartIndex;
use crate::wire::fdt::IndexOffer;

/// A kill loses at most the symbols of this much time, beyond those that are queued.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(400);
/// A task hashes at most this much, so that no file keeps the others waiting.
const MAX_BYTES_PER_HASH: u64 = 64 << 20;
/// A task hashes at most so many blocks from memory, so that others can soon be decoded there.
const MAX_BLOCKS_PER_HASH: usize = 2;

pub(crate) struct Downloads {
    open: OpenDownloads,
    writes: WriteBuffer,
    decodes: DecodeQueue,
    /// The compressed parts that wait to be expanded, in the order of their bytes.
    expansions: BTreeMap<(AttemptId, PartIndex), Layout>,
    hashes: HashQueue,
    comparisons: FileQueue,
    last_passes: FileQueue,
    matches: MatchQueue,
    decoders: Pool,
    finishers: Pool,
    responses: VecDeque<(AttemptId, Response)>,
    next_checkpoint: Duration,
}

impl Downloads {
    /// The `finishers` compare, match, hash and deliver.
    pub(crate) fn new(
        sink: Box<dyn Sink>,
        decoders: Box<dyn Workers>,
        finishers: Box<dyn Workers>,
    ) -> Self {
        Self {
            open: OpenDownloads::new(sink),
            writes: WriteBuffer::default(),
            decodes: DecodeQueue::new(decoders.count()),
            expansions: BTreeMap::new(),
            hashes: HashQueue::default(),
            comparisons: FileQueue::default(),
            last_passes: FileQueue::default(),
            matches: MatchQueue::default(),
            decoders: Pool::new(decoders),
            finishers: Pool::new(finishers),
            responses: VecDeque::new(),
            next_checkpoint: Duration::ZERO,
        }
    }

    /// Does what the state machine asks, or queues it for [`start_tasks`](Self::start_tasks).
    pub(crate) fn serve(&mut self, attempt: AttemptId, request: Request) {
        match request {
            Request::CheckVersion(file) => {
                let sink = self.open.sink_mut();
                let wants_manifest = file.info.is_of_manifest() && sink.wants_manifest(&file.info);
                let result = sink.check_version(attempt.key, &file);
                let has_basis = file.info.index != IndexOffer::None && sink.has_basis(&file.info);
                self.responses.push_back((
                    attempt,
                    Response::VersionChecked { result, has_basis, wants_manifest },
                ));
            }
            Request::Compare(file) => self.comparisons.push(attempt, file),
            Request::Open { file, mut resumption } => {
                let restore = |record| resumption.restore(record).is_ok();
                let response = match self.open.open(attempt, &file, restore) {
                    Ok(()) => {
                        self.hashes.add(attempt, Verifier::new(&file));
                        let basis = self.open.with(attempt, |sink, key| Ok(sink.basis(key, &file)));
                        let held = basis.map_or(BasisKind::Nothing, |basis| basis.held());
                        Response::Opened { resumption, held }
                    }
                    Err(failure) => Response::Failed(failure),
                };
                self.responses.push_back((attempt, response));
            }
            Request::Write(symbol) => {
                let id = BlockId { attempt, block: symbol.block_in_file() };
                self.writes.add(id, &symbol, &mut self.open);
                if let Some(index) = symbol.spool_index {
                    self.decodes.add_spare(id, index);
                }
            }
            Request::Record(record) => {
                // The journal must have a block's symbols before what became of them.
                if let Record::Decoded(block) | Record::Reset(block) = record {
                    self.writes.flush(&mut self.open, |id| id == BlockId { attempt, block });
                }
                self.open.with(attempt, |sink, key| sink.record(key, record));
            }
            Request::Decode(request) => self.decodes.push(attempt, request),
            Request::Expand(layout) => {
                self.expansions.insert((attempt, layout.part.index), layout);
            }
            Request::Match(request) => {
                // A symbol that waits to be written keeps all of the last matched block in memory.
                self.writes.flush(&mut self.open, |id| id.attempt == attempt);
                self.matches.push(attempt, request);
            }
            Request::EndMatching => self.matches.remove(attempt),
            Request::Hash { end } => self.hashes.request(attempt, end, None),
            Request::Deliver { size, file } => self.hashes.request(attempt, size, Some(*file)),
            Request::LastPass(file) => self.last_passes.push(attempt, file),
            Request::PutAside => {
                self.writes.flush(&mut self.open, |id| id.attempt == attempt);
                self.open.put_aside(attempt);
                self.forget(attempt);
            }
            Request::Forget => self.open.sink_mut().forget(attempt.key),
            Request::StartOver => {
                self.open.start_over(attempt);
                self.forget(attempt);
            }
            Request::Discard => {
                self.open.discard(attempt);
                self.forget(attempt);
            }
        }
    }

    /// Takes the next thing that the state machine must be told.
    pub(crate) fn poll_response(&mut self) -> Option<(AttemptId, Response)> {
        if let Some(answer) = self.responses.pop_front() {
            return Some(answer);
        }
        let FailedAttempt { attempt, failure } = self.open.poll_failure()?;
        self.forget(attempt);
        Some((attempt, Response::Failed(failure)))
    }

    /// Drops the work that waits for an attempt. Its writes and decodes are dropped in their turn.
    fn forget(&mut self, attempt: AttemptId) {
        self.hashes.remove(attempt);
        self.comparisons.remove(attempt);
        self.last_passes.remove(attempt);
        self.matches.remove(attempt);
        self.decodes.drop_fresh(|position| position.attempt == attempt);
    }

    pub(crate) fn reconfigure(&mut self, trust: Option<Trust>, restores: bool) {
        self.open.sink_mut().reconfigure(trust, restores);
    }

    /// Counts a datagram that has been read, whatever becomes of it.
    pub(crate) fn count_arrival(&mut self, bytes: usize) {
        self.writes.count_arrival(bytes, &mut self.open);
    }

    pub(crate) fn checkpoint_if_due(&mut self, now: Duration) {
        if now >= self.next_checkpoint {
            self.next_checkpoint = now + CHECKPOINT_INTERVAL;
            self.checkpoint();
            self.retry_postponed();
        }
    }

    /// Whether some delivery waits for an older version's command.
    pub(crate) fn has_postponed(&self) -> bool {
        self.hashes.has_postponed()
    }

    pub(crate) fn retry_postponed(&mut self) {
        self.hashes.retry_postponed();
    }

    /// Writes all symbols, and has the sink make them outlast a kill.
    pub(crate) fn checkpoint(&mut self) {
        self.writes.flush(&mut self.open, |_| true);
        self.open.checkpoint();
    }

    /// Lets go of the sink, when it has all that it is to get.
    pub(crate) fn release_sink(&mut self) {
        self.open = OpenDownloads::new(Box::new(NoSink));
    }

    /// Has the sink remove what it has kept for too long.
    pub(crate) fn tidy(&mut self) {
        self.open.sink_mut().tidy();
    }

    pub(crate) fn has_open_download(&self) -> bool {
        !self.open.is_empty()
    }

    pub(crate) fn has_unfinished_tasks(&self) -> bool {
        !self.decoders.is_idle() || !self.finishers.is_idle()
    }

    /// Hands waiting work to the workers that are free.
    pub(crate) fn start_tasks(&mut self) {
        while self.finishers.has_room() {
            if let Some(turn) = self.hashes.pop() {
                self.start_hash(turn);
            } else if let Some((attempt, file)) = self.last_passes.pop() {
                self.start_last_pass(attempt, file);
            } else if let Some((attempt, file)) = self.comparisons.pop() {
                self.start_comparison(attempt, file);
            } else if let Some(turn) = self.matches.pop() {
                self.start_matching(turn);
            } else {
                break;
            }
        }
        while self.decoders.has_room() {
            if let Some(next) = self.expansions.first_entry() {
                let bytes = next.get().oti.transfer_length();
                if !self.decoders.is_idle() && !self.decodes.has_memory_for(bytes) {
                    break;
                }
                let ((attempt, _), layout) = next.remove_entry();
                self.start_expansion(attempt, layout);
                continue;
            }
            if self.decoders.is_idle() && self.decodes.lacks_memory() {
                // The blocks that wait for an earlier one could hold the memory for ever.
                self.decodes.drop_fresh(|position| {
                    self.hashes.final_end(position.attempt).is_none_or(|end| position.offset >= end)
                });
            }
            let Some((id, request)) = self.decodes.pop() else { break };
            self.start_decode(id, request);
        }
    }

    fn start_comparison(&mut self, attempt: AttemptId, file: FileVersion) {
        let compare = self.open.sink().prepare_comparison(attempt.key, file);
        let label = TaskLabel { attempt, kind: TaskKind::Finish, block_bytes: 0 };
        self.start(label, move || Ok(work::compare(compare)));
    }

    fn start_last_pass(&mut self, attempt: AttemptId, file: FileVersion) {
        let Some(last_pass) =
            self.open.with(attempt, |sink, key| sink.prepare_last_pass(key, file))
        else {
            return;
        };
        let label = TaskLabel { attempt, kind: TaskKind::Finish, block_bytes: 0 };
        self.start(label, move || work::finish(last_pass));
    }

    fn start_matching(&mut self, turn: MatchTurn) {
        let MatchTurn { attempt, request: MatchRequest { start, layout, sbn }, matcher } = turn;
        let label = TaskLabel { attempt, kind: TaskKind::Finish, block_bytes: 0 };
        if let Some(matcher) = matcher {
            return self.start(label, move || Ok(work::matching(matcher, layout, sbn)));
        }
        let Some(MatchStart { file, index }) = start.map(|start| *start) else { return };
        if file.info.is_bundle() {
            let compare = self.open.sink().prepare_member_comparison(file, index);
            return self.start(label, move || Ok(work::compare_members(compare)));
        }
        let storage =
            self.open.with(attempt, |sink, key| Ok((sink.data(key)?, sink.basis(key, &file.info))));
        let Some((data, basis)) = storage else { return };
        self.start(label, move || {
            Ok(match Matcher::new(&index, &file.info, data, basis) {
                Ok(matcher) => work::matching(Box::new(matcher), layout, sbn),
                Err(_) => Response::Matched(MatchResult::UnusableIndex).into(),
            })
        });
    }

    fn start_decode(&mut self, id: BlockId, request: DecodeRequest) {
        self.writes.flush(&mut self.open, |other| other == id);
        let storage = self.open.with(id.attempt, |sink, key| sink.block_storage(key, id.block));
        let Some(storage) = storage else { return };
        let block_bytes = request.block_bytes();
        let label = TaskLabel { attempt: id.attempt, kind: TaskKind::Decode, block_bytes };
        self.start(label, move || work::decode(&storage, request));
    }

    fn start_expansion(&mut self, attempt: AttemptId, layout: Layout) {
        self.writes.flush(&mut self.open, |id| id.attempt == attempt);
        let Some(data) = self.open.with(attempt, |sink, key| sink.data_to_expand(key)) else {
            return;
        };
        let block_bytes = layout.oti.transfer_length();
        let label = TaskLabel { attempt, kind: TaskKind::Decode, block_bytes };
        self.start(label, move || work::expand(layout, data.as_ref()));
    }

    fn start_hash(&mut self, turn: HashTurn) {
        let HashTurn { attempt, verifier, final_end, delivery } = turn;
        self.writes.flush(&mut self.open, |id| id.attempt == attempt);
        let Some(data) = self.open.with(attempt, |sink, key| sink.data(key)) else { return };
        let label_for = |fresh: &[FreshBlock]| TaskLabel {
            attempt,
            kind: TaskKind::Finish,
            block_bytes: fresh.iter().map(FreshBlock::length).sum(),
        };
        if let Some(file) = delivery {
            let has_members = !file.info.is_named();
            let deliver =
                self.open.with(attempt, |sink, key| sink.prepare_delivery(key, final_end, file));
            let Some(deliver) = deliver else { return };
            let fresh = self.decodes.take_fresh(attempt, final_end, usize::MAX);
            let label = label_for(&fresh);
            let input = HashInput { verifier, data, fresh };
            self.start(label, move || work::deliver(input, deliver, has_members));
        } else {
            let limit = final_end.min(verifier.position() + MAX_BYTES_PER_HASH);
            let fresh = self.decodes.take_fresh(attempt, limit, MAX_BLOCKS_PER_HASH);
            // Going on past the last block allowed would read what the next task has in memory.
            let end = fresh.get(MAX_BLOCKS_PER_HASH - 1).map_or(limit, FreshBlock::end);
            let label = label_for(&fresh);
            let input = HashInput { verifier, data, fresh };
            self.start(label, move || work::hash(input, end));
        }
    }

    fn start(
        &mut self,
        label: TaskLabel,
        work: impl FnOnce() -> Result<TaskOutput, Failure> + Send + 'static,
    ) {
        self.decodes.reserve(label.block_bytes);
        self.pool(label.kind).start(Task::new(label, work));
    }

    /// Takes a task back from its worker, and queues its response. A delivery also says what became
    /// of each file.
    pub(crate) fn finish_task(&mut self, task: FinishedTask) -> Option<DeliveryResult> {
        let TaskLabel { attempt, kind, block_bytes } = task.label;
        self.pool(kind).note_finished();
        self.decodes.release(block_bytes);
        match task.output.response {
            Some(Response::Failed(failure)) => self.open.fail_task(attempt, failure),
            Some(response) => self.responses.push_back((attempt, response)),
            None => {}
        }
        match task.output.handback? {
            Handback::Block(block) => {
                if let Some(final_end) = self.hashes.final_end(attempt) {
                    self.decodes.keep_fresh(attempt, *block, final_end);
                }
            }
            Handback::Verifier(verifier) => self.hashes.put_verifier(attempt, verifier),
            Handback::Matcher(matcher) => {
                if self.open.is_open(attempt) {
                    self.matches.put_matcher(attempt, matcher);
                }
            }
            Handback::Postponed(postponed) => self.hashes.postpone(attempt, postponed),
            Handback::DeliveryResult(result) => return Some(result),
        }
        None
    }

    fn pool(&mut self, kind: TaskKind) -> &mut Pool {
        match kind {
            TaskKind::Decode => &mut self.decoders,
            TaskKind::Finish => &mut self.finishers,
        }
    }
}
