//! Progress: bars on a terminal, and a line now and then elsewhere.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::console::BARS;
use crate::base::{lock, text};
use crate::{recv, send};

const REDRAW: Duration = Duration::from_millis(200);
const LINE_EVERY: Duration = Duration::from_secs(5);
const MAX_BARS: usize = 6;

pub(super) struct Row {
    name: String,
    done: u64,
    total: u64,
    detail: String,
    is_moving: bool,
}

pub(super) fn sending(status: &send::Status) -> Vec<Row> {
    let name = match &status.transfers[..] {
        [] => return Vec::new(),
        [only] => only.to_string(),
        _ => format!("{} files and bundles", status.transfer_count),
    };
    let (total, rate) = (status.offered_bytes, text::rate(status.bits_per_second));
    let detail = match (status.unsent_bytes, status.bits_per_second) {
        (0, _) => format!("{rate}, repair only, {} sent", text::size(status.bytes)),
        (_, 0) => rate,
        (unsent, bits) => format!("{rate}, ETA {}", eta(unsent.saturating_mul(8) / bits)),
    };
    let is_moving = status.unsent_bytes > 0 && status.bits_per_second > 0;
    vec![Row { name, done: total.saturating_sub(status.unsent_bytes), total, detail, is_moving }]
}

pub(super) fn receiving(status: &recv::Status) -> Vec<Row> {
    let row = |transfer: &recv::TransferStatus| {
        let total = transfer.size.unwrap_or(transfer.received);
        let (rate, loss) = (text::rate(status.bits_per_second), 100.0 * status.loss);
        let detail = match status.eta_seconds {
            _ if transfer.size.is_some_and(|size| transfer.received >= size) => {
                "decoding and verifying".into()
            }
            Some(seconds) => format!("{rate}, loss {loss:.1}%, ETA {}", eta(seconds)),
            None => "waiting for the sender".into(),
        };
        let is_moving = transfer.received < total && status.eta_seconds.is_some();
        Row { name: transfer.name.to_string(), done: transfer.received, total, detail, is_moving }
    };
    status.transfers.iter().take(MAX_BARS).map(row).collect()
}

fn eta(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.saturating_add(1))).to_string()
}

/// Shows the rows that `rows` makes of the status, until it is dropped.
pub(super) async fn show<S>(
    status: &Mutex<S>,
    rows: fn(&S) -> Vec<Row>,
) -> std::convert::Infallible {
    let is_terminal = std::io::stderr().is_terminal() && !BARS.is_hidden();
    let (mut bars, mut quiet_lines) = (Bars(Vec::new()), 0u32);
    loop {
        tokio::time::sleep(if is_terminal { REDRAW } else { LINE_EVERY }).await;
        let rows = rows(&lock(status));
        if is_terminal {
            bars.draw(rows);
            continue;
        }
        // Endless repair, and waiting, can go on for days.
        quiet_lines = if rows.iter().any(|row| row.is_moving) { 0 } else { quiet_lines + 1 };
        if quiet_lines == 0 || quiet_lines.is_power_of_two() {
            for Row { name, done, total, detail, .. } in rows {
                let percent = u128::from(done) * 100 / u128::from(total.max(1));
                tracing::info!("{name}: {percent}% of {}, {detail}", text::size(total));
            }
        }
    }
}

struct Bars(Vec<ProgressBar>);

impl Bars {
    fn draw(&mut self, rows: Vec<Row>) {
        self.0.drain(rows.len().min(self.0.len())..).for_each(|bar| remove(&bar));
        while self.0.len() < rows.len() {
            let style = ProgressStyle::with_template("{prefix:20!} {wide_bar} {percent:>3}% {msg}");
            self.0.push(
                BARS.add(
                    ProgressBar::no_length().with_style(style.expect("the template is valid")),
                ),
            );
        }
        for (bar, Row { name, done, total, detail, .. }) in self.0.iter().zip(rows) {
            bar.update(|state| {
                state.set_len(total);
                state.set_pos(done);
            });
            bar.set_prefix(name);
            bar.set_message(detail);
        }
    }
}

fn remove(bar: &ProgressBar) {
    bar.finish_and_clear();
    BARS.remove(bar);
}

impl Drop for Bars {
    fn drop(&mut self) {
        self.0.iter().for_each(remove);
    }
}
