//! Taking what is in place already as delivered, so that it need not be fetched.
//!
//! Hashing takes long, so the ledger is not held for it. What the ledger says of a name is noted
//! before, and compared afterwards, to see whether another delivery has come between.

use std::io::{self, BufRead};

use super::destination::Destination;
use super::download::{Verifier, algorithms_for};
use super::ledger::Latest;
use super::manifest;
use super::output::OutputDirectory;
use super::placement::Check;
use super::version::{Presence, Verdict, Version};

use crate::base::lock;
use crate::base::time::Wall;
use crate::wire::bundle::{Kind, Member, Summary};
use crate::wire::fdt::FileInfo;
use crate::wire::{Encoding, Name};

/// Says whether the file is in place. If so, it takes this version's mode and time.
pub(super) fn adopt_file(destination: Destination<'_>, file: &FileInfo, version: Version) -> bool {
    let name = &file.name;
    let size = if file.encoding == Encoding::Identity { file.size } else { file.decoded_size };
    let Some(size) = size else { return false };
    let before = lock(destination.ledger).latest(name);
    let Some(found) = destination.output.open_file(name, size) else { return false };
    let mut verifier = Verifier::with_algorithms(algorithms_for(file));
    let is_same = file.has_digest()
        && verifier.advance(&found, size).is_ok()
        && Check::of(file, &verifier.hasher).is_some();
    if !is_same {
        return false;
    }

    let mut ledger = lock(destination.ledger);
    if ledger.latest(name) != before {
        return false;
    }
    if ledger.judge(name, version, Presence::Present, Wall::now()) == Verdict::Wanted {
        if let Err(error) = destination.output.apply_to_file(&found, file.attributes) {
            tracing::warn!("{name} is in place, but its time cannot be set: {error}");
        }
        ledger.record_landed(&[(name, version)]);
    }
    true
}

/// A member that was found in place.
struct Found {
    name: Name,
    version: Version,
    /// What the ledger said of the name before the member was looked at.
    latest: Latest,
}

/// Says whether every member that a bundle's manifest lists is in place, or has been taken by its
/// consumer during this run. A missing member is an error.
pub(super) fn adopt_bundle(
    destination: Destination<'_>,
    manifest: impl BufRead,
    bundle: &FileInfo,
    bundle_version: Version,
) -> io::Result<bool> {
    let Destination { output, ledger, .. } = destination;
    let mut found = Vec::new();
    manifest::read(manifest, |member, summary| {
        let name = &member.name;
        let version = bundle_version.of_member(&member);
        let verdict = lock(ledger).judge(name, version, output.presence(name), Wall::now());
        if verdict == Verdict::Wanted {
            let latest = lock(ledger).latest(name);
            adopt_member(output, &member, summary)?;
            found.push(Found { name: member.name, version, latest });
        }
        Ok(())
    })?;

    let mut ledger = lock(ledger);
    if found.iter().any(|member| ledger.latest(&member.name) != member.latest) {
        return Ok(false);
    }
    let mut versions: Vec<_> = found.iter().map(|member| (&member.name, member.version)).collect();
    versions.push((&bundle.name, bundle_version));
    let now = Wall::now();
    versions.retain(|&(name, version)| {
        ledger.judge(name, version, Presence::Present, now) == Verdict::Wanted
    });
    ledger.try_record_landed(&versions)?;
    Ok(true)
}

/// Fails unless the member is in place. A file or a directory gets the member's mode and time.
fn adopt_member(
    output: &OutputDirectory,
    member: &Member,
    summary: Option<Summary>,
) -> io::Result<()> {
    use io::ErrorKind::{InvalidData, NotFound};

    let name = &member.name;
    match &member.kind {
        Kind::Directory => {
            let directory = output.open_directory(name.as_path())?;
            output.apply_to_directory(&directory, member.attributes)
        }
        Kind::Link(target) => {
            let directory = output.open_directory(name.parents())?;
            if directory.is_link_to(name.leaf(), target) { Ok(()) } else { Err(NotFound.into()) }
        }
        Kind::File => {
            let summary = summary.ok_or(InvalidData)?;
            let file = output.find(name, summary.size, summary.sha256).ok_or(NotFound)?;
            output.apply_to_file(&file, member.attributes)
        }
    }
}
