//! `rqcast pause`, `rqcast resume` and `rqcast rate`.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rqcast::internals::text::Printable;

use crate::daemon::action::Action;
use crate::daemon::control::{Answer, Request};
use crate::exit::{Exit, Fatal};
use crate::flags::RateChoice;
use crate::output::json;
use crate::screen::console;
use crate::sys::socket::{self, LocalStream};

/// Whatever has the socket can neither hold this command up nor fill its memory.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 1 << 20;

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
    let answer = ask(&path, &Request { action, section, absolute }).map_err(|error| {
        let path = Printable::path(&path);
        Fatal::failed(match error.kind() {
            io::ErrorKind::PermissionDenied => {
                format!("only root and the daemon's own user may use {path}; use sudo")
            }
            _ => format!("no daemon answers at {path}: {error}; start it, or give --status-socket"),
        })
    })?;
    let printable = |text: &str| Printable::bytes(text.as_bytes()).to_string();
    for line in answer.map_err(|reason| Fatal::usage(printable(&reason)))? {
        console::print(printable(&line) + "\n");
    }
    Ok(Exit::Done)
}

fn ask(path: &Path, request: &Request) -> io::Result<Answer> {
    let mut socket = LocalStream::connect(path)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.write_all(json::line(request).as_bytes())?;
    Ok(serde_json::from_reader(io::BufReader::new(socket.take(MAX_ANSWER_BYTES)))?)
}
