//! `rqcast audit`.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use rqcast::internals::{self, AuditedFile, AuditedRecord, FileState, Listing, text};
use serde_json::json;
use tracing::{info, warn};

use crate::exit::{Exit, Fatal};
use crate::output;

#[derive(clap::Args)]
#[group(id = "audit-options")]
#[command(group = clap::ArgGroup::new("side").required(true).args(["out", "state"]))]
pub(crate) struct Options {
    /// List what has arrived in this directory from hot folders, and what is missed
    #[arg(short, long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// List what a sender with this --state has sent
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// Give up on a missed file, or with a record's identifier on all its missed files and its silence; repeatable
    #[arg(long, value_name = "NAME|NUMBER|RECORD", conflicts_with = "state")]
    write_off: Vec<OsString>,
    /// Print one line of JSON for each file
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<Exit, Fatal> {
    let listing = load(options).map_err(|error| {
        if error.kind() == io::ErrorKind::InvalidInput {
            Fatal::usage(error)
        } else {
            Fatal::failed(error)
        }
    })?;
    for file in &listing.files {
        output::print_and_wait(if options.json { json_line(file) } else { text_line(file) });
    }
    if options.out.is_none() {
        return Ok(Exit::Done);
    }
    if listing.records.is_empty() {
        warn!("no sender with a hot folder has been heard, so nothing is known of what was sent");
        return Ok(Exit::Incomplete);
    }
    listing.records.iter().for_each(log_record);
    let is_lacking =
        |record: &AuditedRecord| record.missed > 0 || record.unknown > 0 || record.is_overdue;
    Ok(if listing.records.iter().any(is_lacking) { Exit::Incomplete } else { Exit::Done })
}

fn load(options: &Options) -> io::Result<Listing> {
    let Some(out) = &options.out else {
        return internals::list_sent(&options.state.clone().unwrap_or_default());
    };
    if !options.write_off.is_empty() {
        Listing::of_receiver(out)?.write_off(out, &options.write_off)?;
    }
    Listing::of_receiver(out)
}

fn state_name(state: FileState) -> &'static str {
    match state {
        FileState::Delivered => "delivered",
        FileState::Missed => "missed",
        FileState::WrittenOff => "written-off",
        FileState::Sending => "sending",
        FileState::Sent => "sent",
        FileState::Replaced => "replaced",
    }
}

fn format_time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn json_line(file: &AuditedFile) -> String {
    output::json::line(&json!({
        "name": file.file.as_ref().map(|file| file.path().to_string_lossy()),
        "state": state_name(file.state),
        "number": file.numbers.as_ref().map(|numbers| numbers.start()),
        "count": file.numbers.as_ref().map_or(1, |numbers| numbers.end() - numbers.start() + 1),
        "record": file.record,
        "location": file.file.as_ref().map(|file| file.location()),
        "size": file.size,
        "sha256": file.sha256,
        "time": file.time.map(format_time),
        "signer": file.signer,
    }))
}

/// The name is last, since it may have spaces.
fn text_line(file: &AuditedFile) -> String {
    let number = file.numbers.clone().map(|numbers| match numbers.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    });
    let [number, size, sha256, time, signer, name] = [
        number,
        file.size.map(|size| size.to_string()),
        file.sha256.clone(),
        file.time.map(format_time),
        file.signer.clone(),
        file.file.as_ref().map(ToString::to_string),
    ]
    .map(|field| field.unwrap_or_else(|| "-".into()));
    format!(
        "{number:>6}  {:<11}  {size:>10}  {sha256}  {time}  {signer}  {name}\n",
        state_name(file.state)
    )
}

fn log_record(record: &AuditedRecord) {
    let AuditedRecord { id, sender, numbers, times, .. } = record;
    let [start, end, last_heard] =
        [*times.start(), *times.end(), record.last_heard].map(format_time);
    if numbers.is_empty() {
        info!(
            "record {id} of {sender}: the list is complete from {start} up to {end}, with no file in that time"
        );
    } else {
        info!(
            "record {id} of {sender}: the list is complete from number {} ({start}) up to number {} ({end})",
            numbers.start(),
            numbers.end()
        );
    }
    if record.unknown > 0 {
        warn!(
            "{sender} has sent {} whose names have yet to be heard",
            text::count(record.unknown, "file")
        );
    } else if record.later > 0 {
        info!("{sender} is not done with number {}", numbers.end() + 1);
    }
    if record.missed > 0 {
        warn!(
            "{} from {sender} missed; send each again, or give it up with --write-off",
            text::count(record.missed, "file")
        );
    }
    if record.is_overdue {
        warn!(
            "{sender} has not been heard since {last_heard}, and did not close; check both ends and the link"
        );
    } else if record.is_closed {
        info!("{sender} closed at {last_heard}");
    }
}
