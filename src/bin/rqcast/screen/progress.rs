//! Progress: bars on a terminal, and a line now and then elsewhere.

use std::convert::Infallible;
use std::time::Duration;

use console::Term;
use rqcast::internals::text;
use rqcast::{HostState, HostStatus, ReceiveStatus, ReportSummary, SendStatus};

use super::bars::{self, Row};
use crate::output::BARS;

/// Bars look alive at this pace, and a log stays readable at the next.
const REDRAW: Duration = Duration::from_millis(200);
const LINE_EVERY: Duration = Duration::from_secs(5);

/// More bars than this would push the log off a small terminal.
const MAX_BARS: usize = 6;

/// The rows for hosts leave so many lines of the terminal to the log.
const LINES_FOR_LOG: usize = 5;

/// How progress is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Bars,
    /// Lines in the log, which `--quiet` filters out.
    Lines,
}

impl Style {
    /// Call it before anything is written, as it takes the lock that a write to a terminal holds.
    pub(crate) fn choose(is_quiet: bool) -> Self {
        if is_quiet || BARS.is_hidden() { Self::Lines } else { Self::Bars }
    }
}

/// One row for the whole offer, and one for each host that there is room for, the worst first.
pub(crate) fn sending(status: &SendStatus, style: Style) -> Vec<Row> {
    if status.offering.is_empty() {
        return Vec::new();
    }
    let rate = text::rate(status.bits_per_second);
    let receivers = status.receivers.as_ref().filter(|receivers| receivers.count > 0);
    let host_rows = host_rows(status, style);
    let mut detail = if status.bits_per_second == 0 && !status.down.is_empty() {
        "waiting for the link".to_owned()
    } else if let Some(receivers) = receivers {
        format!("{rate}, {}", summarize(receivers))
    } else if status.unsent_bytes == 0 {
        format!("{rate}, repair only, {} sent", text::size(status.bytes))
    } else {
        match status.unsent_bytes.saturating_mul(8).checked_div(status.bits_per_second) {
            Some(seconds) => format!("{rate}, ETA {}", eta(seconds)),
            None => rate,
        }
    };
    if let Some(expected) = status.expected {
        // It goes first, since a narrow terminal cuts the end off.
        detail = format!("{} of {expected} confirmed, {detail}", status.confirmed.len());
    }
    let total = status.offered_bytes;
    let name = status.offering.join(", ");
    let Some(receivers) = receivers else {
        let is_moving = status.unsent_bytes > 0 && status.bits_per_second > 0;
        let done = total.saturating_sub(status.unsent_bytes);
        return std::iter::once(Row { name, done, total, detail, is_moving })
            .chain(host_rows)
            .collect();
    };
    let done = (total as f64 * receivers.median_progress) as u64;
    std::iter::once(Row { name, done, total, detail, is_moving: false }).chain(host_rows).collect()
}

fn host_rows(status: &SendStatus, style: Style) -> Vec<Row> {
    let mut hosts: Vec<&HostStatus> = status.hosts.iter().collect();
    hosts.sort_by(|a, b| a.state.cmp(&b.state).then(a.progress.total_cmp(&b.progress)));
    match style {
        Style::Bars => {
            hosts.truncate(usize::from(Term::stderr().size().0).saturating_sub(LINES_FOR_LOG))
        }
        Style::Lines => {
            hosts.retain(|host| host.state != HostState::Ok);
            hosts.truncate(MAX_BARS - 1);
        }
    }
    let total = status.offered_bytes;
    let row = |host: &HostStatus| {
        let is_moving = host.state == HostState::Incomplete && host.bits_per_second > 0;
        let mut detail =
            if is_moving { text::rate(host.bits_per_second) } else { host.state.to_string() };
        if let Some(reason) = &host.reason {
            detail += &format!(", {reason}");
        }
        let name =
            host.address.map_or(host.host.clone(), |address| format!("{address} ({})", host.host));
        Row { name, done: (total as f64 * host.progress) as u64, total, detail, is_moving }
    };
    hosts.into_iter().map(row).collect()
}

fn summarize(receivers: &ReportSummary) -> String {
    let count = text::count(receivers.count, "receiver");
    match &receivers.limited_by {
        Some(host) => format!("{count}, held back by {host}"),
        None => format!("{count}, worst loss {:.1}%", 100.0 * receivers.worst_loss),
    }
}

/// One row for each file or tree that is on its way.
pub(crate) fn receiving(status: &ReceiveStatus) -> Vec<Row> {
    let rate = text::rate(status.bits_per_second);
    let loss = 100.0 * status.loss;
    let mut rows = Vec::new();
    for item in status.totals.iter().take(MAX_BARS) {
        let total = item.size.unwrap_or(item.received);
        let has_all = item.size.is_some_and(|size| item.received >= size);
        let detail = match status.eta_seconds {
            _ if has_all => "decoding and verifying".into(),
            Some(seconds) => format!("{rate}, loss {loss:.1}%, ETA {}", eta(seconds)),
            None => "waiting for the sender".into(),
        };
        let is_moving = item.received < total && status.eta_seconds.is_some();
        rows.push(Row { name: item.name.clone(), done: item.received, total, detail, is_moving });
    }
    rows
}

fn eta(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.saturating_add(1))).to_string()
}

/// Shows the rows as they are at each moment, until it is dropped.
pub(crate) async fn show(style: Style, current_rows: impl Fn() -> Vec<Row>) -> Infallible {
    match style {
        Style::Bars => show_bars(current_rows).await,
        Style::Lines => show_lines(current_rows).await,
    }
}

async fn show_bars(current_rows: impl Fn() -> Vec<Row>) -> Infallible {
    struct ClearOnDrop;

    impl Drop for ClearOnDrop {
        fn drop(&mut self) {
            bars::show(Vec::new());
        }
    }

    let _clear = ClearOnDrop;
    loop {
        tokio::time::sleep(REDRAW).await;
        bars::show(current_rows());
    }
}

async fn show_lines(current_rows: impl Fn() -> Vec<Row>) -> Infallible {
    let mut idle_ticks = 0u32;
    loop {
        tokio::time::sleep(LINE_EVERY).await;
        let rows = current_rows();
        // Endless repair, and waiting, can go on for days, so they are logged ever more rarely.
        idle_ticks = if rows.iter().any(|row| row.is_moving) { 0 } else { idle_ticks + 1 };
        if idle_ticks == 0 || idle_ticks.is_power_of_two() {
            for Row { name, done, total, detail, .. } in rows {
                let percent = u128::from(done) * 100 / u128::from(total.max(1));
                tracing::info!("{name}: {percent}% of {}, {detail}", text::size(total));
            }
        }
    }
}
