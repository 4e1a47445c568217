//! `rqcast pause`, `rqcast resume` and `rqcast rate`.

use std::io::ErrorKind;
use std::path::PathBuf;

use rqcast::internals::text::Printable;

use super::ask_daemon::{ask, no_answer};
use crate::daemon::action::Action;
use crate::daemon::control::{Answer, Request};
use crate::exit::{Exit, Fatal};
use crate::flags::RateChoice;
use crate::output::{self, json};
use crate::sys::socket;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The `watch` or the first of the `paths` of a sender, or its number from 1 up [default: every sender]
    section: Option<String>,

    /// The daemon's `status-socket`, if its config sets one
    #[arg(long, value_name = "PATH")]
    status_socket: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct RateOptions {
    /// The speed in bits a second, such as 200M, or `auto` or `max`
    pub(crate) rate: RateChoice,

    #[command(flatten)]
    pub(crate) target: Options,
}

pub(crate) fn run(action: Action, options: &Options) -> Result<Exit, Fatal> {
    let path = socket::control_socket(&socket::find(options.status_socket.as_deref()));
    let section = options.section.clone();
    let absolute = section.as_ref().and_then(|section| std::path::absolute(section).ok());
    let request = json::line(&Request { action, section, absolute });
    let answer: Answer = ask(&path, &request).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => Fatal::failed(format!(
            "only root and the daemon's own user may use {}; use sudo",
            Printable::path(&path)
        )),
        _ => no_answer(&path, &error),
    })?;
    let printable = |text: &str| Printable::bytes(text.as_bytes()).to_string();
    for line in answer.map_err(|reason| Fatal::usage(printable(&reason)))? {
        output::print(printable(&line) + "\n");
    }
    Ok(Exit::Done)
}
