//! `rqcast doctor`: what keeps multicast from working on this host, and the cures.

mod directory;
mod findings;
mod interfaces;
mod listening;
mod senders;
mod sending;
mod verdict;

use std::path::PathBuf;

use tokio_util::sync::CancellationToken;

use super::exit::{Exit, Fatal};
use crate::auth::{self, Trust};
use crate::base::units::TimeLimit;
use crate::fec::Kernel;
use crate::net::{Group, interface};
use findings::Findings;
use senders::Keys;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Check this group; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    group: Vec<Group>,

    /// Check this interface; repeatable [default: all that can multicast]
    #[arg(long, value_name = "NAME|ADDR")]
    interface: Vec<String>,

    /// Check that files can be delivered here [default: the service's directory, or the current one]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Listen for senders for this long
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: TimeLimit,

    /// Check that senders seal their packets with the secret in this file
    #[arg(long, value_name = "FILE")]
    secret: Option<PathBuf>,

    /// Check that senders sign with one of the public keys in this file; repeatable
    #[arg(long, value_name = "FILE")]
    trust: Vec<PathBuf>,
}

pub(super) async fn run(options: Options, stop: CancellationToken) -> Result<Exit, Fatal> {
    let keys = Keys {
        secret: auth::load_private("--secret", options.secret.as_deref()).map_err(Fatal::usage)?,
        trust: Trust::load(&options.trust, false).map_err(Fatal::usage)?,
    };
    let groups = Group::or_default(&options.group);
    let usable = interface::for_receiving(&options.interface)
        .map_err(|error| Fatal::failed(interface::Error::Io(error)))?;

    let mut findings = Findings::default();
    findings.fine(format!("the codecs run on the {} kernel", Kernel::best().name()));
    interfaces::check(&mut findings, &options.interface, &usable, &groups);
    for &group in &groups {
        if options.interface.is_empty() {
            sending::check(&findings, group, None).await;
        }
        for name in &options.interface {
            sending::check(&findings, group, Some(name)).await;
        }
    }
    directory::check(&mut findings, options.out.as_deref());
    listening::check(&mut findings, &groups, &usable, &keys, options.duration.0, stop).await;
    Ok(if findings.has_problems() { Exit::Failed } else { Exit::Done })
}
