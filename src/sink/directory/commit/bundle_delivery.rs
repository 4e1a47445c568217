//! Delivering a bundle's members, which are staged beside the download and then committed together.

use std::io::{self, BufReader};
use std::path::Path;

use super::Commit;
use super::destination::Destination;
use super::staging::{StageError, Staging};
use crate::base::digest::Tag;
use crate::proto::receiver::{Failure, FileVersion};
use crate::sink::commit_result::Delivery;
use crate::sink::directory::partial::DownloadFile;
use crate::wire::{Name, bundle};

/// Reads of this size make the system calls cheap beside the unpacking.
const READ_BUFFER: usize = 64 << 10;

/// Delivers the members in `data`, the verified content of the download `key` in the directory
/// `download`.
pub(crate) fn deliver(
    destination: Destination<'_>,
    key: Tag,
    download: &Path,
    bundle: &FileVersion,
    data: &DownloadFile,
) -> Result<Delivery, Failure> {
    let name = &bundle.info.name;
    let mut staging = Staging::create(destination, download, bundle)?;
    let unstaged = stage(&mut staging, name, data)?;
    let members = staging.members();
    let mut delivery = Commit::new(destination, key, download)?.run(name, members)?;
    let Delivery::Done { failures, .. } = &mut delivery else { return Ok(delivery) };
    failures.extend(unstaged);
    if failures.is_empty() {
        let summaries = members.iter().map(|staged| (&staged.member, staged.summary()));
        // Without its bundle list the bundle is only fetched again, and found to be in place.
        let _ = destination.bundle_lists.write(key, staging.path(), summaries);
        destination.ledger.writer().record_committed(&[(name, bundle.version)]);
    }
    Ok(delivery)
}

/// Returns the printable name of each member that could not be staged, with the cause.
fn stage(
    staging: &mut Staging<'_>,
    bundle_name: &Name,
    data: &DownloadFile,
) -> io::Result<Vec<(String, Failure)>> {
    let mut failures = Vec::new();
    bundle::read(BufReader::with_capacity(READ_BUFFER, data.reader()), |member, content| {
        let member = match member {
            Ok(member) => member,
            Err(refusal) => {
                failures.push((bundle_name.to_string(), Failure::refused(refusal.to_string())));
                return Ok(());
            }
        };
        let name = member.name.to_string();
        match staging.add(member, content) {
            Ok(()) => {}
            Err(StageError::Member(failure)) => failures.push((name, failure)),
            Err(StageError::Bundle(error)) => return Err(error),
        }
        Ok(())
    })?;
    staging.sync(data)?;
    Ok(failures)
}
