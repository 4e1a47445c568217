//! What a worker does for each kind of task.

use std::sync::Arc;

use super::hash_queue::Postponed;
use super::receipt::{FailedMember, Receipt};
use super::task::{Handback, TaskOutput};
use crate::recv::core::Outcome;
use crate::store::download::{
    BlockStorage, CompareFn, DecodeOutput, DeliverFn, Finding, Reuser, Storage,
};
use crate::store::{DecodeRequest, Delivery, Failure, FreshBlock, Layout, Verifier};
use crate::wire::Sbn;

pub(super) fn compare(compare: CompareFn) -> TaskOutput {
    Outcome::Compared { is_present: compare() }.into()
}

pub(super) fn compare_members(compare: CompareFn) -> TaskOutput {
    Outcome::Reused(Finding::Members { are_present: compare() }).into()
}

pub(super) fn reuse(mut reuser: Box<Reuser>, layout: Layout, sbn: Sbn) -> TaskOutput {
    let finding = reuser.advance(layout, sbn);
    TaskOutput { outcome: Some(Outcome::Reused(finding)), handback: Some(Handback::Reuser(reuser)) }
}

pub(super) fn decode(
    storage: &BlockStorage,
    request: DecodeRequest,
) -> Result<TaskOutput, Failure> {
    let block = request.block_in_file();
    let DecodeOutput { result, fresh } = storage.decode(request)?;
    Ok(TaskOutput {
        outcome: Some(Outcome::Decoded { block, result }),
        handback: fresh.map(|fresh| Handback::Block(Box::new(fresh))),
    })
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
    Ok(TaskOutput { outcome: None, handback: Some(Handback::Verifier(input.verifier)) })
}

pub(super) fn deliver(
    mut input: HashInput,
    deliver: DeliverFn,
    is_bundle: bool,
) -> Result<TaskOutput, Failure> {
    input.hash_fresh_blocks()?;
    let (placed, failures) = match deliver(&mut input.verifier)? {
        Delivery::Done { placed, failures } => (placed, failures),
        Delivery::Mismatch => return Ok(Outcome::Mismatch.into()),
        Delivery::Postponed(command) => {
            let postponed = Postponed { verifier: input.verifier, command };
            return Ok(TaskOutput {
                outcome: None,
                handback: Some(Handback::Postponed(postponed)),
            });
        }
    };
    let mut failed = failures.into_iter().map(|(name, failure)| FailedMember { name, failure });
    let mut receipt = Receipt::default();
    let outcome = if is_bundle {
        receipt.add_bundle(placed, failed.collect())
    } else {
        receipt.add_file(placed, failed.next_back().map(|file| file.failure))
    };
    Ok(TaskOutput { outcome: Some(outcome), handback: Some(Handback::Receipt(receipt)) })
}
