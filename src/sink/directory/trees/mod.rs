//! Delivering a manifest, in two passes.
//!
//! | Part | Does |
//! |---|---|
//! | [`planner`] | the first pass: makes directories, copies the files that are here under other names, and says what to fetch |
//! | [`finisher`] | the last pass: puts the links in place, and then uses the parts below |
//! | [`preserver`] | gives everything its attributes |
//! | [`sweep`], [`protection`] | delete what is gone |
//! | [`releases`] | switches to a release, and back |

mod delivery;
mod finisher;
mod planner;
mod preserver;
mod protection;
mod releases;
mod sweep;

use std::io::Read;

pub(super) use delivery::ManifestDelivery;
use delivery::release_tag;
use finisher::Finisher;
use planner::Planner;
pub(crate) use releases::roll_back;

use super::tree_records::{RecordWriter, TreeRecord};
use crate::auth::PublicKey;
use crate::base::digest::Digest;
use crate::event::ReceiveEvent;
use crate::proto::receiver::{CommitResult, Failure, SignedTimes};
use crate::sink::{Committed, Delivery, FileResult};
use crate::wire::Name;
use crate::wire::manifest::{MAX_LENGTH, Manifest};
use crate::wire::report::Reason;

/// Releases are built in this directory of the state.
pub(super) const NEXT: &str = "next";

/// Runs the first or the last pass over the manifest, if that is intact and is the newest of its trees.
pub(super) fn deliver(
    delivery: ManifestDelivery<'_>,
    is_last_pass: bool,
) -> Result<Delivery, Failure> {
    let mut bytes = Vec::new();
    delivery.data.reader().take(MAX_LENGTH).read_to_end(&mut bytes)?;
    if Some(Digest::of(&bytes)) != delivery.file.info.sha256 {
        return Ok(Delivery::Mismatch);
    }
    let manifest = match Manifest::parse(&bytes) {
        Ok(manifest) => manifest,
        Err(error) if delivery.destination.is_exact() => {
            return Err(Failure::refused(error.to_string()));
        }
        Err(error) => {
            let events = vec![ReceiveEvent::warning(format!(
                "a tree is fetched whole, since its manifest cannot be used: {error}"
            ))];
            return Ok(Delivery::Done(Committed { events, ..Committed::default() }));
        }
    };
    drop(bytes);
    let writer =
        delivery.destination.is_exact().then(|| delivery.destination.trees.writer()).transpose()?;
    if let Some(writer) = &writer
        && let Some((name, times)) = admit(&delivery, &manifest, writer)?
    {
        let results =
            vec![FileResult { name, commit_result: CommitResult::Superseded(Some(times)) }];
        return Ok(Delivery::Done(Committed { results, ..Committed::default() }));
    }
    let committed = if is_last_pass {
        Finisher::new(delivery, &manifest, writer).run()
    } else {
        Planner::new(delivery, &manifest, writer).run()
    };
    committed.map(Delivery::Done)
}

/// Records the manifest as the newest of its trees, unless one of them has had a newer one.
fn admit(
    delivery: &ManifestDelivery<'_>,
    manifest: &Manifest,
    writer: &RecordWriter<'_>,
) -> Result<Option<(Name, SignedTimes)>, Failure> {
    let version = delivery.file.version;
    for top in manifest.trees().map(|tree| &tree[0].name) {
        if let Some(times) = delivery.destination.trees.supersession(top, version) {
            return Ok(Some((top.clone(), times)));
        }
    }
    for tree in manifest.trees() {
        let record = writer.read(&tree[0].name)?;
        if delivery.destination.is_release() && record.left.contains(&release_tag(tree)) {
            let reason = format!(
                "this host has been rolled back from this release of {}, and waits for another",
                record.name
            );
            return Err(Failure { cause: Reason::RolledBack, ..Failure::refused(reason) });
        }
        if record.offered != version.offered {
            let signer = version.signer.unwrap_or(PublicKey::UNKNOWN);
            writer.write(&TreeRecord {
                offered: version.offered,
                signer,
                is_applied: false,
                ..record
            })?;
        }
    }
    Ok(None)
}
