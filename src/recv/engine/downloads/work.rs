//! What a worker does for each kind of task.

use std::sync::Arc;

use super::delivery_result::DeliveryResult;
use super::hash_queue::Postponed;
use super::task::{Handback, TaskOutput};
use crate::proto::receiver::{CommitResult, DecodeRequest, Failure, Layout, MatchResult, Response};
use crate::sink::download::{self, BlockStorage, DecodeOutput, ExpansionError, Matcher, Storage};
use crate::sink::{Committed, CompareFn, DeliverFn, Delivery, FreshBlock, LastPassFn, Verifier};
use crate::wire::Sbn;

pub(super) fn compare(compare: CompareFn) -> TaskOutput {
    Response::Compared(compare()).into()
}

pub(super) fn compare_members(compare: CompareFn) -> TaskOutput {
    Response::Matched(MatchResult::Members(compare())).into()
}

pub(super) fn matching(mut matcher: Box<Matcher>, layout: Layout, sbn: Sbn) -> TaskOutput {
    let match_result = matcher.advance(layout, sbn);
    TaskOutput {
        response: Some(Response::Matched(match_result)),
        handback: Some(Handback::Matcher(matcher)),
    }
}

pub(super) fn decode(
    storage: &BlockStorage,
    request: DecodeRequest,
) -> Result<TaskOutput, Failure> {
    let block = request.block_in_file();
    let DecodeOutput { result, fresh } = storage.decode(request)?;
    Ok(TaskOutput {
        response: Some(Response::Decoded { block, result }),
        handback: fresh.map(|fresh| Handback::Block(Box::new(fresh))),
    })
}

pub(super) fn expand(layout: Layout, data: &dyn Storage) -> Result<TaskOutput, Failure> {
    match download::expand(&layout, data) {
        Ok(()) => Ok(Response::Expanded(layout.part).into()),
        Err(ExpansionError::Invalid(cause)) => {
            Ok(Response::Unexpandable(layout.part.index, cause).into())
        }
        Err(ExpansionError::Storage(error)) => Err(error.into()),
    }
}

/// A download's verifier, and the bytes that it is to hash.
pub(super) struct HashInput {
    pub(super) verifier: Box<Verifier>,
    pub(super) data: Arc<dyn Storage>,
    /// These blocks need not be read from the data. They are in the file's order.
    pub(super) fresh: Vec<FreshBlock>,
}

impl HashInput {
    fn hash_fresh_blocks(&mut self) -> Result<(), Failure> {
        for block in self.fresh.drain(..) {
            self.verifier.advance_through(&self.data, block)?;
        }
        Ok(())
    }
}

pub(super) fn hash(mut input: HashInput, end: u64) -> Result<TaskOutput, Failure> {
    input.hash_fresh_blocks()?;
    input.verifier.advance(input.data.as_ref(), end)?;
    input.verifier.write_back(input.data.as_ref());
    Ok(TaskOutput { response: None, handback: Some(Handback::Verifier(input.verifier)) })
}

pub(super) fn deliver(
    mut input: HashInput,
    deliver: DeliverFn,
    has_members: bool,
) -> Result<TaskOutput, Failure> {
    input.hash_fresh_blocks()?;
    Ok(match deliver(&mut input.verifier)? {
        Delivery::Done(committed) => conclude(committed, has_members),
        Delivery::Mismatch => Response::Mismatch.into(),
        Delivery::Postponed(command) => {
            let postponed = Postponed { verifier: input.verifier, command };
            TaskOutput { response: None, handback: Some(Handback::Postponed(postponed)) }
        }
    })
}

pub(super) fn finish(last_pass: LastPassFn) -> Result<TaskOutput, Failure> {
    Ok(match last_pass()? {
        Delivery::Done(committed) => conclude(committed, true),
        Delivery::Mismatch => Response::Mismatch.into(),
        Delivery::Postponed(_) => {
            Response::Failed(Failure::busy("a link waits for --exec on the file that it replaces"))
                .into()
        }
    })
}

fn conclude(committed: Committed, has_members: bool) -> TaskOutput {
    let Committed { results, mut failures, events, plan, is_partial } = committed;

    let mut result = DeliveryResult { events, ..DeliveryResult::default() };
    let response = if has_members {
        result.add_bundle(results, failures)
    } else {
        result.add_file(results, failures.pop().map(|file| file.failure))
    };
    let response = match (response, plan) {
        (Response::Delivered(_), Some(plan)) => Response::Planned(plan),
        (Response::Delivered(CommitResult::Present), None) if is_partial => {
            Response::Delivered(CommitResult::Partial)
        }
        (response, _) => response,
    };
    TaskOutput { response: Some(response), handback: Some(Handback::DeliveryResult(result)) }
}
