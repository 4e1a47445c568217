//! `rqcast send` and `rqcast recv`.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rqcast::internals::text;
use rqcast::internals::text::Printable;
use rqcast::{
    Outcome, ReceiveConfig, ReceiveCounters, ReceiveEvent, ReceiveStatus, SendConfig, SendEvent,
    SendStatus,
};
use tokio_util::sync::CancellationToken;

use crate::exit::{Exit, Fatal};
use crate::flags::{ReceiveOptions, SendOptions, home};
use crate::output;
use crate::runtime::{Threads, block_on, until_stopped};
use crate::screen::{console, progress, receive_events, send_events, summary};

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

pub(crate) fn send(options: &SendOptions, style: progress::Style) -> Result<Exit, Fatal> {
    let format = Format::choose(options.json);
    let mut status = SendStatus::default();
    let mut is_endless = false;
    let ending = options
        .builder()
        .passphrase_prompt(ask_for_passphrase)
        .build()
        .map_err(Fatal::from)
        .and_then(|config| {
            is_endless = rqcast::internals::is_endless(&config);
            block_on(Threads::One, |stop| {
                run_sender(options, config, format, style, stop, &mut status)
            })
        });
    summary::log_compression(&status);
    if !options.hosts.is_empty() && !options.dry_run && format != Format::Json {
        output::print(summary::host_table(&status.hosts));
    } else if options.expect.is_some() || !options.hosts.is_empty() {
        summary::log_lacking_hosts(&status.hosts);
    }
    if format == Format::Json {
        summary::print_json_of_sender(ending.as_ref().copied().map_err(Fatal::message), &status);
    }
    ending.map(|outcome| Exit::of(outcome, is_endless))
}

fn ask_for_passphrase(key: &Path) -> io::Result<String> {
    rpassword::prompt_password(format!("Passphrase for {}: ", Printable::path(key)))
}

/// Leaves in `status` how the run has ended.
async fn run_sender(
    options: &SendOptions,
    config: SendConfig,
    format: Format,
    style: progress::Style,
    stop: CancellationToken,
    status: &mut SendStatus,
) -> Result<Outcome, Fatal> {
    let is_update = options.since.is_some();
    let has_list = !options.hosts.is_empty();
    let sender = config.start_with(move |event| match event {
        // Listed hosts are printed together at the end.
        SendEvent::Confirmed { .. } if has_list && format != Format::Json => {
            send_events::log(event, is_update)
        }
        _ => show_send_event(event, format, is_update),
    })?;
    let handle = sender.handle();
    let outcome = tokio::select! {
        outcome = until_stopped(sender.wait(), &stop, || handle.stop()) => outcome,
        never = progress::show(style, || progress::sending(&handle.status(), style)) => match never {},
    };
    *status = handle.status();
    Ok(outcome?)
}

fn show_send_event(event: &SendEvent, format: Format, is_update: bool) {
    if format == Format::Json {
        send_events::to_json(event).into_iter().for_each(output::print);
    } else if let SendEvent::WouldSend { file, .. } = event {
        output::print_and_wait(format!("{file}\n"));
    } else if let Some(line) = confirmation_line(event, format) {
        output::print(line);
        if format == Format::Terminal && io::stderr().is_terminal() {
            // The log would name the host a second time on the same screen.
            return;
        }
    }
    send_events::log(event, is_update);
}

/// The line for a host that has everything. No host has, if the sender left files out.
fn confirmation_line(event: &SendEvent, format: Format) -> Option<String> {
    let SendEvent::Confirmed { address, host, this_host, omitted: 0, confirmed, expected, .. } =
        event
    else {
        return None;
    };
    let mut line = format!("{address}  {host}");
    if *this_host {
        line += "  (this host)";
    }
    if format == Format::Terminal {
        line += &format!("  has everything ({})", send_events::tally(*confirmed, *expected));
    }
    Some(line + "\n")
}

pub(crate) fn recv(mut options: ReceiveOptions, style: progress::Style) -> Result<Exit, Fatal> {
    let mut status = ReceiveStatus::default();
    let config = receiver_config(&mut options);
    let format = Format::choose(options.json);
    let ending = config.and_then(|config| {
        block_on(Threads::One, |stop| {
            run_receiver(&options, config, format, style, stop, &mut status)
        })
    });
    if format == Format::Json {
        summary::print_json_of_receiver(ending.as_ref().copied().map_err(Fatal::message), &status);
    }
    let is_endless = !options.ends_by_itself() && options.pcap.is_none();
    ending.map(|outcome| Exit::of(outcome, is_endless))
}

fn receiver_config(options: &mut ReceiveOptions) -> Result<ReceiveConfig, Fatal> {
    // A shell leaves the `~` of `--out=~/x` as it is.
    if options.out.starts_with("~") {
        options.out =
            home::expand(&options.out).map_err(|error| Fatal::usage(format!("--out {error}")))?;
    }
    Ok(options.builder().map_err(Fatal::failed)?.build()?)
}

/// Leaves in `status` how the run has ended.
async fn run_receiver(
    options: &ReceiveOptions,
    config: ReceiveConfig,
    format: Format,
    style: progress::Style,
    stop: CancellationToken,
    status: &mut ReceiveStatus,
) -> Result<Outcome, Fatal> {
    let first_heard = Arc::new(OnceLock::new());
    let receiver = config.start_with({
        let first_heard = first_heard.clone();
        move |event| {
            if matches!(event, ReceiveEvent::Heard { .. }) {
                first_heard.get_or_init(Instant::now);
            }
            show_receive_event(event, format);
        }
    })?;
    let handle = receiver.handle();
    let outcome = tokio::select! {
        outcome = until_stopped(receiver.wait(), &stop, || handle.stop()) => outcome,
        never = progress::show(style, || progress::receiving(&handle.status())) => match never {},
    };

    *status = handle.status();
    let outcome = outcome?;
    log_dropped_packets(&status.counters);
    if options.ends_by_itself() {
        let time = first_heard.get().map(Instant::elapsed);
        tracing::info!("{}", totals(&status.counters, time));
    }
    if outcome != Outcome::Complete && status.resumable_bytes > 0 {
        let kept = text::size(status.resumable_bytes);
        tracing::info!("{kept} of unfinished downloads is kept; the same command will resume");
    }
    Ok(outcome)
}

fn show_receive_event(event: &ReceiveEvent, format: Format) {
    // A delivery is a result. It is logged as well if something is wrong with it, or to name its signer where that will not fill a screen.
    let is_only_a_result = matches!(event, ReceiveEvent::Delivered { is_verified: true, signer, .. } if signer.is_none() || format == Format::Terminal);
    if !is_only_a_result {
        receive_events::log(event);
    }
    if format == Format::Json {
        receive_events::print_json(event);
    } else if let ReceiveEvent::Delivered { path, sha256, is_verified, .. } = event {
        let mut lines = Vec::new();
        if !is_verified {
            // `sha256sum --check` skips comments.
            lines.extend(format!("# unverified: {}\n", Printable::path(path)).bytes());
        }
        lines.extend(console::checksum_line(sha256, path, format == Format::Terminal));
        // The receiver forgets the delivery when this returns.
        output::print_and_wait(lines);
    }
}

fn log_dropped_packets(counters: &ReceiveCounters) {
    let ReceiveCounters { malformed, invalid, duplicates, unauthentic, .. } = counters;
    if malformed + invalid + unauthentic > 0 {
        tracing::info!(
            "dropped {malformed} malformed, {invalid} out-of-range, {unauthentic} unauthentic and {duplicates} duplicate packets"
        );
    }
}

/// What a run has brought. `time` counts from when a sender was first heard, if one was.
fn totals(counters: &ReceiveCounters, time: Option<Duration>) -> String {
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
