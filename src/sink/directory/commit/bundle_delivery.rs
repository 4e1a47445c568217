//! Delivering a bundle's members, which are staged beside the download and then committed together.

use std::io::{self, BufReader, Read};
use std::path::Path;

use super::Commit;
use super::destination::Destination;
use super::staging::{StageError, Staging};
use super::up_to_date::is_displaced;
use crate::base::digest::{Algorithms, Hasher, Tag};
use crate::proto::receiver::{Failure, FileVersion, Plan};
use crate::sink::FailedMember;
use crate::sink::commit_result::Delivery;
use crate::sink::directory::download_file::DownloadFile;
use crate::sink::out::output::Parents;
use crate::wire::bundle::{Kind, Member, Summary};
use crate::wire::{Name, bundle};

/// Reads of this size make the system calls cheap beside the unpacking.
const READ_BUFFER: usize = 64 << 10;

/// One pass over a bundle whose verified content is in `data`, which is of the download `key` in
/// the directory `download`.
pub(crate) struct BundleDelivery<'a> {
    pub(crate) destination: Destination<'a>,
    pub(crate) key: Tag,
    pub(crate) download: &'a Path,
    pub(crate) bundle: &'a FileVersion,
    pub(crate) data: &'a DownloadFile,
}

/// What a pass has not staged.
#[derive(Default)]
struct Unstaged {
    failures: Vec<FailedMember>,
    has_new_links: bool,
    has_excluded: bool,
    /// The members that are another pass's, with what the bundle list keeps of them.
    others: Vec<(Member, Option<Summary>)>,
}

impl BundleDelivery<'_> {
    /// The first pass leaves out the links that are new, and the last has only links.
    pub(crate) fn run(&self, is_last_pass: bool) -> Result<Delivery, Failure> {
        let Self { destination, key, download, bundle, .. } = *self;
        let name = &bundle.info.name;
        let mut staging = Staging::create(destination, download, bundle)?;
        let unstaged = self.stage(&mut staging, is_last_pass)?;
        let members = staging.members();
        let mut delivery = Commit::new(destination, key, download)?.run(name, members)?;
        let Delivery::Done(committed) = &mut delivery else { return Ok(delivery) };
        committed.failures.extend(unstaged.failures);
        let others = unstaged.others.iter().map(|(member, summary)| (member, *summary));
        let summaries =
            others.chain(members.iter().map(|staged| (&staged.member, staged.summary())));
        committed.is_partial = unstaged.has_excluded
            || summaries.clone().any(|(member, summary)| {
                is_displaced(destination, member, summary, bundle.of_member(member))
            });
        if unstaged.has_new_links && !committed.failures.is_empty() {
            // A bundle that has failed gets no last pass, and its links must not be lost for that.
            if let Delivery::Done(links) = self.run(true)? {
                committed.failures.extend(links.failures);
            }
        } else if unstaged.has_new_links {
            committed.plan = Some(Plan::default());
        } else if committed.failures.is_empty() && !unstaged.has_excluded && !destination.is_exact()
        {
            // Without its bundle list the bundle is only fetched again, and found to be in place.
            let _ = destination.bundle_lists.write(key, staging.path(), summaries);
            if !committed.is_partial {
                destination.ledger.writer().record_committed(&[(name, bundle.version)]);
            }
        }
        Ok(delivery)
    }

    fn stage(&self, staging: &mut Staging<'_>, is_last_pass: bool) -> io::Result<Unstaged> {
        let mut unstaged = Unstaged::default();
        let mut parents = Parents::new(self.destination.output);
        let input = BufReader::with_capacity(READ_BUFFER, self.data.reader());
        bundle::read(input, |member, content| {
            let member = match member {
                Ok(member) => member,
                Err(refusal) => {
                    let failure = Failure::refused(refusal.to_string());
                    unstaged.failures.push(FailedMember::new(&self.bundle.info.name, failure));
                    return Ok(());
                }
            };
            let name = member.name.clone();
            if self.destination.excludes.covers(name.as_path(), member.kind == Kind::Directory) {
                unstaged.has_excluded = true;
                return Ok(());
            }
            match &member.kind {
                Kind::Link(target) if !is_last_pass && !has_link(&mut parents, &name, target) => {
                    unstaged.has_new_links = true;
                }
                Kind::File if is_last_pass => {
                    unstaged.others.push((member, Some(summarize(content)?)))
                }
                Kind::Directory if is_last_pass => unstaged.others.push((member, None)),
                _ => match staging.add(member, content) {
                    Ok(()) => {}
                    Err(StageError::Member(failure)) => {
                        unstaged.failures.push(FailedMember::new(&name, failure));
                    }
                    Err(StageError::Bundle(error)) => return Err(error),
                },
            }
            Ok(())
        })?;
        staging.sync(self.data)?;
        Ok(unstaged)
    }
}

fn has_link(parents: &mut Parents<'_>, name: &Name, target: &[u8]) -> bool {
    parents.of(name.as_path()).is_ok_and(|parent| parent.is_link_to(name.leaf(), target))
}

fn summarize(content: impl Read) -> io::Result<Summary> {
    let mut hasher = Hasher::new(Algorithms::Sha256);
    let size = hasher.copy(content, io::sink())?;
    Ok(Summary { size, sha256: hasher.sha256() })
}
