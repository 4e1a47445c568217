//! `rqcast doctor`.

use std::path::PathBuf;

use rqcast::internals;
use tokio_util::sync::CancellationToken;

use crate::exit::{Exit, Fatal};
use crate::flags::{Group, TimeLimit};
use crate::screen::console;

#[derive(clap::Args)]
pub(crate) struct Options {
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

pub(crate) async fn run(options: Options, stop: CancellationToken) -> Result<Exit, Fatal> {
    let examination = internals::Examination {
        groups: options.group.iter().map(|group| group.0).collect(),
        interfaces: options.interface,
        out: options.out,
        duration: options.duration.0,
        secret: options.secret,
        trust: options.trust,
    };
    let is_healthy = examination.run(console::print, stop).await?;
    Ok(if is_healthy { Exit::Done } else { Exit::Failed })
}
