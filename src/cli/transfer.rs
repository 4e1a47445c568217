//! `rqcast send` and `rqcast recv`.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{Exit, Fatal, console, progress};
use crate::base::json;
use crate::base::text::Printable;
use crate::store::Check;
use crate::{recv, send};

pub(super) async fn send(job: send::Job, stop: CancellationToken) -> Result<Exit, Fatal> {
    let (prints_json, status) = (job.options.json, Arc::default());
    let observer = move |event: &send::Event| {
        match event {
            _ if prints_json => console::print(json::line(event)),
            send::Event::Confirmed { address, host, .. } => {
                console::print(format!("{address}  {host}\n"))
            }
            _ => {}
        }
        event.log();
    };
    let ending = tokio::select! {
        ending = job.run(Arc::new(observer), Arc::clone(&status), stop) => ending?,
        never = progress::show(&status, progress::sending) => match never {},
    };
    Ok(match ending {
        send::Ending::Complete => Exit::Done,
        send::Ending::Failed => Exit::Failed,
        send::Ending::Incomplete => Exit::Incomplete,
    })
}

pub(super) async fn recv(job: recv::Job, stop: CancellationToken) -> Result<Exit, Fatal> {
    let (options, status) = (job.options.clone(), Arc::default());
    let is_standing = !options.once && options.pcap.is_none();
    let for_terminal = std::io::stdout().is_terminal();
    let observer = move |event: &recv::Event| show(event, &options.out, options.json, for_terminal);
    let ending = tokio::select! {
        ending = job.run(Arc::new(observer), Arc::clone(&status), stop) => ending?,
        never = progress::show(&status, progress::receiving) => match never {},
    };
    let recv::Counters { malformed, invalid, duplicates, unauthentic, .. } =
        crate::base::lock(&status).counters;
    if malformed + invalid + unauthentic > 0 {
        tracing::info!(
            "dropped {malformed} malformed, {invalid} out-of-range, {unauthentic} unauthentic and {duplicates} duplicate packets"
        );
    }
    Ok(match ending {
        recv::Ending::Complete => Exit::Done,
        recv::Ending::Stopped if is_standing => Exit::Done,
        recv::Ending::Failed => Exit::Failed,
        recv::Ending::Incomplete | recv::Ending::Stopped => Exit::Incomplete,
    })
}

fn show(event: &recv::Event, out: &Path, prints_json: bool, for_terminal: bool) {
    if prints_json {
        console::print(json::line(event));
    }
    let recv::Event::Delivered { name, sha256, check, .. } = event else { return event.log() };
    let path = out.join(name.as_path());
    if *check == Check::Unverified {
        event.log();
        if !prints_json {
            // `sha256sum --check` skips comments.
            console::print(format!("# unverified: {}\n", Printable::path(&path)));
        }
    }
    if !prints_json {
        console::print(console::checksum_line(*sha256, &path, for_terminal));
    }
}
