//! `rqcast doctor`.

use std::path::PathBuf;

use rqcast::internals::Finding;
use rqcast::{Outcome, internals};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::exit::{Exit, Fatal};
use crate::flags::TimeLimit;
use crate::output;
use crate::screen::summary;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Check this group; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    group: Vec<String>,

    /// Check this interface; repeatable [default: all that can multicast]
    #[arg(long, value_name = "NAME|ADDR")]
    interface: Vec<String>,

    /// Check that files can be delivered here [default: the service's directory, or the current one]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Listen for senders for this long
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: TimeLimit,

    /// Check that senders encrypt their packets with the secret in this file
    #[arg(long, value_name = "FILE")]
    secret: Option<PathBuf>,

    /// Check that senders sign with one of the public keys in this file; repeatable
    #[arg(long, value_name = "FILE")]
    trust: Vec<PathBuf>,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(options: Options, stop: CancellationToken) -> Result<Exit, Fatal> {
    let examination = internals::Examination {
        groups: options.group,
        interfaces: options.interface,
        out: options.out,
        duration: options.duration.0,
        secret: options.secret,
        trust: options.trust,
    };
    if options.json {
        output::use_json();
    }
    let result = examination.run(if options.json { print_json } else { print_text }, stop).await;
    let ending = result
        .map(|is_healthy| if is_healthy { Outcome::Complete } else { Outcome::Failed })
        .map_err(Fatal::from);
    if options.json {
        summary::print_json_of_doctor(ending.as_ref().copied().map_err(Fatal::message));
    }
    ending.map(|outcome| Exit::of(outcome, false))
}

fn print_text(Finding { level, message, cure }: Finding) {
    let cure = cure.map(|cure| format!("         cure: {cure}\n")).unwrap_or_default();
    output::print(format!("{level:8} {message}\n{cure}"));
}

fn print_json(Finding { level, message, cure }: Finding) {
    output::print(output::json::event(
        "finding",
        None,
        json!({ "level": level, "message": message, "cure": cure }),
    ));
}
