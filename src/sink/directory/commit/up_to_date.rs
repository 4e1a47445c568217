//! Taking what is in place already as delivered, so that it need not be fetched.
//!
//! Hashing takes long, so the ledger is not held for it. What the ledger says of a name is noted
//! before, and compared afterwards, to see whether another delivery has come between.

use std::io::{self, BufRead};

use super::destination::Destination;
use crate::event::DigestCheck;
use crate::proto::receiver::{CommitResult, FileVersion, Version, VersionCheck};
use crate::sink::directory::bundle_lists;
use crate::sink::directory::ledger::Latest;
use crate::sink::download::{Verifier, algorithms_for};
use crate::sink::out::output::Presence;
use crate::wire::bundle::{Kind, Member, Summary};
use crate::wire::{Attributes, Encoding, Name};

/// Says whether the file is in place. If so, it takes this version's mode and time.
pub(crate) fn keep_file(destination: Destination<'_>, file: &FileVersion) -> bool {
    let FileVersion { info: file, version } = file;
    let ledger = destination.ledger;
    let name = &file.name;
    let size = if file.encoding == Encoding::Identity { file.size } else { file.decoded_size };
    let Some(size) = size else { return false };
    let before = ledger.latest(name);
    let Some(found) = destination.output.open_file(name, size) else { return false };
    let mut verifier = Verifier::with_algorithms(algorithms_for(file));
    let content =
        file.sha256.filter(|_| destination.is_listed).map(|sha256| Summary { size, sha256 });
    let is_same = match content {
        Some(content) => destination.keep(name, content, None).unwrap_or(false),
        None => {
            file.has_digest()
                && verifier.advance(&found, size).is_ok()
                && DigestCheck::of(file, &verifier.hasher).is_some()
        }
    };
    if !is_same {
        return false;
    }

    let mut writer = ledger.writer();
    if ledger.latest(name) != before {
        return false;
    }
    if destination.check_version(name, *version, Presence::Present) == VersionCheck::Wanted {
        let applied = match content {
            Some(content) => destination.keep(name, content, Some(file.attributes)).map(drop),
            None => destination.output.apply_to_file(&found, file.attributes),
        };
        if let Err(error) = applied {
            tracing::warn!("{name} is in place, but its time cannot be set: {error}");
        }
        writer.record_committed(&[(name, *version)]);
        destination.note_arrivals(
            file.sha256.map(|sha256| (name, Summary { size, sha256 }, *version)).into_iter(),
        );
    }
    true
}

/// A member that was found in place.
struct Found {
    pub(crate) name: Name,
    version: Version,
    content: Option<Summary>,
    /// What the ledger said of the name before the member was looked at.
    latest: Latest,
    /// A directory gets these only once no other thread can be changing it.
    directory_attributes: Option<Attributes>,
}

/// Says whether every member in a bundle list is in place, or has been taken by its
/// consumer during this run. A missing member is an error, unless it is excluded or superseded.
pub(crate) fn keep_bundle(
    destination: Destination<'_>,
    bundle_list: impl BufRead,
    bundle: &FileVersion,
) -> io::Result<CommitResult> {
    let Destination { output, ledger, .. } = destination;
    let mut result = CommitResult::Present;
    let mut is_partial = false;
    let mut found = Vec::new();
    let bundle_check = ledger.check_version(&bundle.info.name, bundle.version, Presence::Present);
    bundle_lists::read(bundle_list, |member, summary| {
        let name = &member.name;
        let version = bundle.of_member(&member);
        if destination.excludes.covers(name.as_path(), member.kind == Kind::Directory) {
            is_partial = true;
            return Ok(());
        }
        let version_check = destination.check_version(name, version, output.presence(name));
        if version_check == VersionCheck::Taken {
            result = CommitResult::Taken;
        }
        if version_check == VersionCheck::Wanted {
            let latest = ledger.latest(name);
            find_member(destination, &member, summary, Some(member.attributes))?;
            let directory_attributes =
                (member.kind == Kind::Directory).then_some(member.attributes);
            found.push(Found {
                name: member.name,
                version,
                content: summary,
                latest,
                directory_attributes,
            });
        } else if bundle_check != VersionCheck::Wanted {
            // A bundle that is superseded counts only if the very same members are there.
            find_member(destination, &member, summary, None)?;
        } else {
            is_partial |= is_displaced(destination, &member, summary, version);
        }
        Ok(())
    })?;

    let mut writer = ledger.writer();
    if found.iter().any(|member| ledger.latest(&member.name) != member.latest) {
        return Err(io::ErrorKind::Interrupted.into());
    }
    for Found { name, directory_attributes, .. } in &found {
        if let Some(attributes) = *directory_attributes {
            output.apply_to_directory(&output.open_directory(name.as_path())?, attributes)?;
        }
    }
    let mut versions: Vec<_> = found.iter().map(|member| (&member.name, member.version)).collect();
    // A bundle that is in the ledger can later pass for one that was delivered whole and taken away.
    if !is_partial {
        versions.push((&bundle.info.name, bundle.version));
    }
    versions.retain(|&(name, version)| {
        ledger.check_version(name, version, Presence::Present) == VersionCheck::Wanted
    });
    writer.try_record_committed(&versions)?;
    destination.note_arrivals(
        found.iter().filter_map(|member| Some((&member.name, member.content?, member.version))),
    );
    Ok(if is_partial { CommitResult::Partial } else { result })
}

/// Whether this file or link of a bundle is not here, because a newer version has its name.
pub(super) fn is_displaced(
    destination: Destination<'_>,
    member: &Member,
    summary: Option<Summary>,
    version: Version,
) -> bool {
    let version_check = destination.check_version(&member.name, version, Presence::Present);
    member.kind != Kind::Directory
        && matches!(version_check, VersionCheck::Superseded(_))
        && find_member(destination, member, summary, None).is_err()
}

/// Fails unless the member is in place. If it is a file, it gets the attributes.
fn find_member(
    destination: Destination<'_>,
    member: &Member,
    summary: Option<Summary>,
    attributes: Option<Attributes>,
) -> io::Result<()> {
    let name = &member.name;
    let is_in_place = match &member.kind {
        Kind::Directory => destination.output.open_directory(name.as_path()).is_ok(),
        Kind::Link(target) => {
            destination.output.open_directory(name.parents())?.is_link_to(name.leaf(), target)
        }
        Kind::File => {
            destination.keep(name, summary.ok_or(io::ErrorKind::InvalidData)?, attributes)?
        }
    };
    if is_in_place { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
}
