//! Clocks, and the figures that are made of their times.

use std::time::{Duration, Instant};

/// Each row is measured for at least this long, and at least so many times.
const MIN_TIME: Duration = Duration::from_secs(2);
const MIN_TRIALS: usize = 5;

/// Says whether a row that began at `start` needs another trial.
pub(crate) fn needs_another_trial(start: Instant, trials: usize) -> bool {
    trials < MIN_TRIALS || start.elapsed() < MIN_TIME
}

/// Adds up the time of some steps, so that results can be checked between them.
#[derive(Default)]
pub(crate) struct Stopwatch(Duration);

impl Stopwatch {
    pub(crate) fn time<R>(&mut self, step: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        let result = step();
        self.0 += start.elapsed();
        result
    }

    pub(crate) fn total(self) -> Duration {
        self.0
    }
}

/// Returns the median speed, in MB/s, of work on so many bytes.
pub(crate) fn median_speed(bytes: usize, times: impl Iterator<Item = Duration>) -> f64 {
    let mut times: Vec<Duration> = times.collect();
    times.sort();
    bytes as f64 / times[times.len() / 2].as_secs_f64() / 1e6
}

/// Prints the names of the columns, of which the first is the peer that the others are measured by.
pub(crate) fn print_heading(names: &[&str]) {
    let others: String = names[1..].iter().map(|name| format!("{name:>19}")).collect();
    println!("\n{:<40}{:>12}{others}", "", names[0]);
}

/// Prints the speeds under such a heading.
pub(crate) fn print_row(name: &str, speeds: &[f64]) {
    let peer = speeds[0];
    let cell = |speed: &f64| format!("{speed:>12.0} {:>5.1}x", speed / peer);
    let others: String = speeds[1..].iter().map(cell).collect();
    println!("{name:<40}{peer:>12.0}{others}");
}
