//! Progress bars, laid out for the width of the terminal.

use std::sync::Mutex;

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};
use indicatif::{ProgressBar, ProgressStyle};

use crate::output;
use crate::output::BARS;
use crate::threads::lock;

const TEMPLATE: &str = "{prefix} {wide_bar} {percent:>3}% {msg}";

/// The columns of the template that the percentage and the spaces take.
const FIXED_COLUMNS: usize = 7;

/// A long name squeezes the bar down to this.
const MIN_BAR_COLUMNS: usize = 10;

/// On a narrow terminal the detail is cut, so that a name keeps this many columns.
const MIN_NAME_COLUMNS: usize = 16;

/// The bars on the screen. Only the thread that writes standard error touches them.
static SHOWN: Mutex<Vec<ProgressBar>> = Mutex::new(Vec::new());

/// One bar, or one line.
pub(crate) struct Row {
    pub(super) name: String,
    pub(super) done: u64,
    pub(super) total: u64,
    pub(super) detail: String,
    pub(super) is_moving: bool,
}

/// Replaces the bars on the screen with these. It never waits for the terminal.
pub(super) fn show(rows: Vec<Row>) {
    output::draw(move || draw(&rows));
}

fn draw(rows: &[Row]) {
    let mut bars = lock(&SHOWN);
    let kept = rows.len().min(bars.len());
    for bar in bars.drain(kept..) {
        bar.finish_and_clear();
        BARS.remove(&bar);
    }
    while bars.len() < rows.len() {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        bars.push(BARS.add(ProgressBar::no_length().with_style(style)));
    }
    let (_, terminal_width) = Term::stderr().size();
    let columns = Columns::share(terminal_width.into(), rows);
    for (bar, row) in bars.iter().zip(rows) {
        bar.update(|state| {
            state.set_len(row.total);
            state.set_pos(row.done);
        });
        bar.set_prefix(fit(&row.name, columns.name));
        bar.set_message(fit(&row.detail, columns.detail));
    }
}

/// The widths of the text on either side of the bars. The bars take what is left.
#[derive(Debug, PartialEq, Eq)]
struct Columns {
    name: usize,
    detail: usize,
}

impl Columns {
    fn share(terminal_width: usize, rows: &[Row]) -> Self {
        let longest_name = rows.iter().map(|row| measure_text_width(&row.name)).max().unwrap_or(0);
        let longest_detail =
            rows.iter().map(|row| measure_text_width(&row.detail)).max().unwrap_or(0);
        let room = terminal_width.saturating_sub(FIXED_COLUMNS + MIN_BAR_COLUMNS);
        let room_for_name = room.saturating_sub(longest_detail).max(MIN_NAME_COLUMNS).min(room);
        let name = longest_name.min(room_for_name);
        Self { name, detail: longest_detail.min(room - name) }
    }
}

/// Cuts or pads the text to exactly this many columns.
fn fit(text: &str, columns: usize) -> String {
    if columns == 0 {
        return String::new();
    }
    if measure_text_width(text) <= columns {
        return pad_str(text, columns, Alignment::Left, None).into_owned();
    }
    // A cut through a wide character leaves a column to fill.
    pad_str(&truncate_str(text, columns, "…"), columns, Alignment::Left, None).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_takes_the_room_that_the_terminal_has() {
        let rows = [Row {
            name: "n".repeat(70),
            done: 0,
            total: 1,
            detail: "d".repeat(30),
            is_moving: true,
        }];
        assert_eq!(Columns::share(200, &rows), Columns { name: 70, detail: 30 });
        assert_eq!(Columns::share(80, &rows), Columns { name: 33, detail: 30 });
        assert_eq!(Columns::share(40, &rows), Columns { name: 16, detail: 7 });
        assert_eq!(Columns::share(5, &rows), Columns { name: 0, detail: 0 });
    }

    #[test]
    fn text_is_fitted_by_its_width_on_the_screen() {
        assert_eq!(fit("abc", 3), "abc");
        assert_eq!(fit("abc", 5), "abc  ");
        assert_eq!(fit("abcdef", 4), "abc…");
        assert_eq!(fit("日本語の名前", 6), "日本… ");
    }
}
