//! What a hundred times as long a sweep costs in memory. It takes some twenty minutes.

use std::time::Instant;

use crate::{HARNESS, row, run_quietly};

pub fn measure() {
    let peak = |functions: u64| {
        let cases = functions.div_ceil(3).to_string();
        run_quietly(
            HARNESS,
            &[
                "sweep",
                "--jobs",
                "2",
                "--cases",
                &cases,
                "--corpus",
                "target/bench",
            ],
        )
    };
    let (short, started) = (peak(100_000), Instant::now());
    let long = peak(10_000_000);
    let seconds = started.elapsed().as_secs();
    let what =
        format!("Peak memory of a sweep of 10 million functions ({seconds} s), against 100,000");
    row(&what, long, short, "MB", "at most 1.2, and under 300 MB");
}
