//! `rqcast send` and `rqcast recv`.

use std::io::{self, IsTerminal};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::exit::{Exit, Fatal};
use super::{console, progress};
use crate::api::{CheckedReceiver, CheckedSender, Hooks, Outcome};
use crate::base::text::{self, Printable};
use crate::base::{json, lock, output};
use crate::store::Check;
use crate::{recv, send};

/// The form that results take on standard output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Format {
    Json,
    Terminal,
    Plain,
}

impl Format {
    fn choose(prints_json: bool) -> Self {
        if prints_json {
            output::use_json();
            Self::Json
        } else if io::stdout().is_terminal() {
            Self::Terminal
        } else {
            Self::Plain
        }
    }
}

pub(super) async fn send(
    sender: CheckedSender,
    style: progress::Style,
    stop: CancellationToken,
) -> Result<Exit, Fatal> {
    let format = Format::choose(sender.options().json);
    let status = Arc::default();
    let observer = move |event: &send::Event| show_send_event(event, format);
    let is_standing = sender.options().is_endless();
    let hooks = Hooks { observer: Arc::new(observer), status: Arc::clone(&status), stop };
    let sender = sender.start(hooks)?;
    let outcome = tokio::select! {
        outcome = sender.wait() => outcome?,
        never = progress::show(style, &status, progress::sending) => match never {},
    };
    Ok(Exit::of(outcome, is_standing))
}

fn show_send_event(event: &send::Event, format: Format) {
    if format == Format::Json {
        output::print(json::line(event));
    } else if let Some(line) = confirmation_line(event, format) {
        output::print(line);
        if format == Format::Terminal && io::stderr().is_terminal() {
            // The log would name the host a second time on the same screen.
            return;
        }
    }
    event.log();
}

/// The line for a host that has everything. No host has, if the sender left files out.
fn confirmation_line(event: &send::Event, format: Format) -> Option<String> {
    let send::Event::Confirmed {
        address, host, this_host, omitted: 0, confirmed, expected, ..
    } = event
    else {
        return None;
    };
    let mut line = format!("{address}  {host}");
    if *this_host {
        line += "  (this host)";
    }
    if format == Format::Terminal {
        line += &format!("  has everything ({})", send::Event::tally(*confirmed, *expected));
    }
    Some(line + "\n")
}

pub(super) async fn recv(
    receiver: CheckedReceiver,
    style: progress::Style,
    stop: CancellationToken,
) -> Result<Exit, Fatal> {
    let options = receiver.options().clone();
    let format = Format::choose(options.json);
    let status = Arc::default();
    let first_heard = Arc::new(OnceLock::new());
    let observer = {
        let options = options.clone();
        let first_heard = first_heard.clone();
        move |event: &recv::Event| {
            if matches!(event, recv::Event::Sender { .. }) {
                first_heard.get_or_init(Instant::now);
            }
            show_recv_event(event, &options, format);
        }
    };
    let hooks = Hooks { observer: Arc::new(observer), status: Arc::clone(&status), stop };
    let receiver = receiver.start(hooks)?;
    let outcome = tokio::select! {
        outcome = receiver.wait() => outcome?,
        never = progress::show(style, &status, progress::receiving) => match never {},
    };

    let status = lock(&status).clone();
    log_dropped_packets(&status.counters);
    if options.ends_by_itself() {
        let time = first_heard.get().map(Instant::elapsed);
        tracing::info!("{}", summary(&status.counters, time));
    }
    if outcome != Outcome::Complete && status.resumable_bytes > 0 {
        let kept = text::size(status.resumable_bytes);
        tracing::info!("{kept} of unfinished downloads is kept; the same command will resume");
    }
    let is_standing = !options.ends_by_itself() && options.pcap.is_none();
    Ok(Exit::of(outcome, is_standing))
}

fn show_recv_event(event: &recv::Event, options: &recv::Options, format: Format) {
    let recv::Event::Delivered { name, sha256, check, .. } = event else {
        if format == Format::Json {
            output::print(json::line(event));
        }
        event.log();
        return;
    };
    let is_unverified = *check == Check::Unverified;
    if is_unverified {
        event.log();
    }
    let mut lines = Vec::new();
    if format == Format::Json {
        lines.extend(json::line(event).bytes());
    } else {
        let path = options.to.clone().unwrap_or_else(|| options.out.join(name.as_path()));
        if is_unverified {
            // `sha256sum --check` skips comments.
            lines.extend(format!("# unverified: {}\n", Printable::path(&path)).bytes());
        }
        lines.extend(console::checksum_line(*sha256, &path, format == Format::Terminal));
    }
    // The receiver tells of deliveries on a thread of their own, and forgets each when this returns.
    output::print_and_wait(lines);
}

fn log_dropped_packets(counters: &recv::Counters) {
    let recv::Counters { malformed, invalid, duplicates, unauthentic, .. } = counters;
    if malformed + invalid + unauthentic > 0 {
        tracing::info!(
            "dropped {malformed} malformed, {invalid} out-of-range, {unauthentic} unauthentic and {duplicates} duplicate packets"
        );
    }
}

/// What a run has brought. `time` counts from when a sender was first heard, if one was.
fn summary(counters: &recv::Counters, time: Option<Duration>) -> String {
    let files = text::count(counters.delivered, "file");
    let size = text::size(counters.delivered_bytes);
    let mut line = format!("received {files} ({size})");
    if let Some(time) = time {
        line += &format!(" in {}", text::duration(time));
    }
    let symbols_sent = counters.lost + counters.symbols;
    if symbols_sent > 0 {
        line += &format!(", with {:.1}% loss", 100.0 * counters.lost as f64 / symbols_sent as f64);
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    fn confirmed(this_host: bool, omitted: u64) -> send::Event {
        let address = [192, 0, 2, 7].into();
        let host = "lab-7".into();
        send::Event::Confirmed {
            address,
            host,
            this_host,
            omitted,
            confirmed: 2,
            expected: Some(3),
        }
    }

    #[test]
    fn a_host_is_listed_only_if_it_has_everything_and_is_marked_if_it_is_ours() {
        let line = |event| confirmation_line(&event, Format::Plain);
        assert_eq!(line(confirmed(false, 0)).unwrap(), "192.0.2.7  lab-7\n");
        assert_eq!(line(confirmed(true, 0)).unwrap(), "192.0.2.7  lab-7  (this host)\n");
        assert_eq!(line(confirmed(false, 1)), None);
    }
}
