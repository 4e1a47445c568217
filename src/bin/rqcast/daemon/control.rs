//! The commands that steer a daemon's senders. Each is a line of JSON, and gets one in return.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rqcast::internals::text;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use super::action::Action;
use super::overview::Overview;
use super::table_status::TableStatus;
use crate::flags::{Rate, RateChoice};
use crate::output::json;
use crate::sys::socket;

/// No request is this long.
const MAX_REQUEST_BYTES: u64 = 16 << 10;

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) action: Action,
    /// This is as the user wrote it.
    pub(crate) section: Option<String>,
    /// The same, taken for a path in the user's directory.
    pub(crate) absolute: Option<PathBuf>,
}

/// A line for each sender that was steered, or why none was.
pub(crate) type Answer = Result<Vec<String>, String>;

impl From<RateChoice> for Action {
    fn from(rate: RateChoice) -> Self {
        match rate {
            RateChoice::Fixed(rate) => Self::Rate(rate.0),
            RateChoice::Auto => Self::AutoRate,
        }
    }
}

impl Action {
    fn describe(self) -> String {
        match self {
            Self::Pause => "paused".into(),
            Self::Resume => "resumed".into(),
            Self::Rate(bits) if Rate(bits) == Rate::MAX => "sending at full speed".into(),
            Self::Rate(bits) => format!("sending at {}", text::rate(bits)),
            Self::AutoRate => "sending as fast as the receivers take it".into(),
        }
    }
}

pub(super) async fn answer(mut client: UnixStream, overview: Arc<Overview>) -> io::Result<()> {
    let mut line = String::new();
    BufReader::new(&mut client).take(MAX_REQUEST_BYTES).read_line(&mut line).await?;
    let answer: Answer = if socket::may_signal_us(&client) {
        let request = serde_json::from_str(&line)
            .map_err(|_| "the daemon does not know this command".to_owned());
        request.and_then(|request| obey(&request, &overview.senders()))
    } else {
        Err("only root and the daemon's own user may steer it; use sudo".into())
    };
    client.write_all(json::line(&answer).as_bytes()).await
}

fn obey(request: &Request, senders: &[Arc<TableStatus>]) -> Answer {
    let mut lines = Vec::new();
    for (sender, number) in senders.iter().zip(1..) {
        let is_named = |section: &String| {
            section.parse() == Ok(number)
                || request.absolute.as_deref() == Some(Path::new(sender.label()))
        };
        if request.section.as_ref().is_none_or(is_named) {
            sender.steer(request.action).map_err(|error| error.to_string())?;
            lines.push(format!("{}: {}", sender.label(), request.action.describe()));
        }
    }
    if !lines.is_empty() {
        lines.iter().for_each(|line| tracing::info!("{line}"));
        Ok(lines)
    } else if senders.is_empty() {
        Err("the daemon's config has no [[send]] section".into())
    } else {
        let labels: Vec<&str> = senders.iter().map(|sender| sender.label()).collect();
        Err(format!("the daemon has no such sender; give one of {}", labels.join(", ")))
    }
}
