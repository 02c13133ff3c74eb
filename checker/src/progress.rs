//! A progress bar with the rate and the time left. It is drawn on standard error, and only if
//! that is a terminal.

use std::{fmt::Write, time::Duration};

use indicatif::{HumanCount, HumanDuration, ProgressBar, ProgressState, ProgressStyle};

/// A short run shows no bar at all.
const QUIET_START: Duration = Duration::from_millis(300);

/// Counts work from any thread. The bar is cleared when this is dropped.
pub struct Progress {
    bar: ProgressBar,
}

impl Progress {
    /// For `total` pieces of work. `unit` is their name, in the plural.
    pub fn counting(total: u64, unit: &'static str) -> Self {
        Self::new(unit, move |state| {
            let share = state.pos() as f64 / total.max(1) as f64;
            let left = state.elapsed().as_secs_f64() * (1.0 - share) / share;
            (share, Duration::try_from_secs_f64(left).unwrap_or_default())
        })
    }

    /// For work that goes on until `limit` has passed.
    pub fn timed(limit: Duration, unit: &'static str) -> Self {
        Self::new(unit, move |state| {
            let share = state.elapsed().div_duration_f64(limit);
            (share, limit.saturating_sub(state.elapsed()))
        })
    }

    /// `estimate` gives the share that is done and the time left.
    fn new(
        unit: &'static str,
        estimate: impl Fn(&ProgressState) -> (f64, Duration) + Clone + Send + Sync + 'static,
    ) -> Self {
        let line = move |state: &ProgressState, out: &mut dyn Write| {
            let (share, left) = estimate(state);
            let _ = out.write_str(&line(share, state.pos(), unit, state.elapsed(), left));
        };
        let style = ProgressStyle::with_template("{line}").expect("the template is valid");
        Self {
            bar: ProgressBar::no_length().with_style(style.with_key("line", line)),
        }
    }

    /// Counts `done` more pieces of work.
    pub fn advance(&self, done: u64) {
        if !self.bar.is_hidden() {
            self.bar.inc(done);
        }
    }

    /// Takes the line off the terminal.
    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}

fn line(share: f64, done: u64, unit: &str, elapsed: Duration, left: Duration) -> String {
    const WIDTH: usize = 20;
    if elapsed < QUIET_START {
        return String::new();
    }
    let share = share.clamp(0.0, 1.0);
    let filled = "=".repeat((share * WIDTH as f64) as usize);
    let rate = HumanCount((done as f64 / elapsed.as_secs_f64()) as u64);
    let (percent, done, left) = (
        (share * 100.0) as u32,
        HumanCount(done),
        HumanDuration(left),
    );
    format!("[{filled:WIDTH$}] {percent:3}%  {done} {unit}, {rate}/s, {left:#} left")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_gives_the_rate_and_the_time_left() {
        let seconds = Duration::from_secs;
        assert_eq!(
            line(0.25, 50_000, "functions", seconds(10), seconds(30)),
            "[=====               ]  25%  50,000 functions, 5,000/s, 30s left"
        );
        assert_eq!(line(0.5, 1, "functions", seconds(0), seconds(0)), "");
    }
}
