//! The flags that several commands share.

use std::{num::NonZero, path::PathBuf, time::Duration};

use clap::Args;
use winunwind_model::{Arch, Kind};
use winunwind_reports::{Report, Shard};

use crate::{
    Candidate,
    focus::Focus,
    output::{self, Format},
    sweep::{
        DEFAULT_CASES, DEFAULT_SEED,
        source::{Amount, Selection},
    },
    threads,
};

/// More threads than this would only use up memory on emulators.
const MOST_JOBS: usize = 256;

#[derive(Args)]
#[command(next_help_heading = "Which functions")]
pub(super) struct SelectionFlags {
    /// Architectures: x64, arm64, arm [default: all]
    #[arg(long, value_delimiter = ',', value_name = "ARCH,…")]
    arch: Vec<Arch>,
    /// Only the families that match, such as 'arm64::packed::*'; may be repeated
    #[arg(long, value_name = "GLOB")]
    family: Vec<String>,
    /// Functions for each architecture [default: 20000]
    #[arg(long, value_name = "N", group = "amount", value_parser = count)]
    cases: Option<u64>,
    /// Go on for this long, such as 60s or 2h
    #[arg(long, value_name = "TIME", group = "amount", value_parser = duration)]
    time: Option<Duration>,
    /// Every packed word, and every operand of every short unwind code
    #[arg(long, group = "amount")]
    exhaustive: bool,
    /// The same seed gives the same functions
    #[arg(long, value_name = "S", default_value_t = DEFAULT_SEED, value_parser = number)]
    seed: u64,
}

impl SelectionFlags {
    /// Whether any flag says how many functions there are to be.
    pub(super) fn has_amount(&self) -> bool {
        self.cases.is_some() || self.time.is_some() || self.exhaustive
    }

    pub(super) fn selection(self) -> Selection {
        let all = self.arch.is_empty();
        let archs = Arch::ALL.into_iter();
        Selection {
            archs: archs
                .filter(|arch| all || self.arch.contains(arch))
                .collect(),
            families: self.family,
            amount: match (self.time, self.exhaustive) {
                (Some(time), _) => Amount::Time(time),
                (None, true) => Amount::Exhaustive,
                (None, false) => Amount::Cases(self.cases.unwrap_or(DEFAULT_CASES)),
            },
            seed: self.seed,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "What to judge")]
pub(super) struct JudgeFlags {
    /// winunwind, pe-unwind-info, framehop, exec:COMMAND or ntdll:PATH; may be repeated
    #[arg(long, value_name = "U")]
    unwinder: Vec<String>,
    /// Compare only these registers, such as pc,sp,rbp
    #[arg(long, value_name = "NAME,…")]
    registers: Vec<String>,
    /// Judge only where a callee could throw: not enough for hardware faults or sampling
    #[arg(long)]
    at_calls_only: bool,
}

impl JudgeFlags {
    /// Never empty.
    pub(super) fn candidates(&self) -> Result<Vec<Candidate>, String> {
        let mut candidates: Vec<Candidate> = Vec::new();
        for name in &self.unwinder {
            let candidate = Candidate::named(name)?;
            if candidates.iter().all(|it| it.name() != candidate.name()) {
                candidates.push(candidate);
            }
        }
        if candidates.is_empty() {
            candidates.push(Candidate::winunwind());
        }
        Ok(candidates)
    }

    pub(super) fn focus(&self) -> Result<Focus, String> {
        let mut focus = Focus::default();
        focus.at_calls_only = self.at_calls_only;
        if !self.registers.is_empty() {
            let list = self.registers.join(",");
            focus
                .set_registers(&list)
                .map_err(|why| format!("--registers: {why}"))?;
        }
        Ok(focus)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Known findings")]
pub(super) struct KnownFlags {
    /// Do not fail on this kind of finding; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    pub(super) allow: Vec<Kind>,
    /// Fail only on findings that this file does not hold
    #[arg(long, value_name = "FILE")]
    pub(super) baseline: Option<PathBuf>,
    /// Write the findings as a baseline
    #[arg(long, value_name = "FILE")]
    pub(super) write_baseline: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Threads and machines")]
pub(super) struct WorkFlags {
    /// Threads; the results are the same [default: one for each core]
    #[arg(long, short, value_name = "J")]
    jobs: Option<NonZero<usize>>,
    /// Run part K of N, counted from 1; `harness merge` joins the parts
    #[arg(long, value_name = "K/N")]
    pub(super) shard: Option<Shard>,
}

impl WorkFlags {
    pub(super) fn jobs(&self) -> usize {
        self.jobs
            .map_or_else(threads::cores, NonZero::get)
            .min(MOST_JOBS)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
    /// What to print
    #[arg(long, value_enum, default_value = "text")]
    pub(super) format: Format,
    /// Write index.html, report.json, junit.xml, summary.md and the failing cases here
    #[arg(long, value_name = "DIR")]
    pub(super) report: Option<PathBuf>,
}

impl OutputFlags {
    /// Prints and writes `report`, and gives the exit status.
    pub(super) fn finish(&self, report: Report) -> u8 {
        output::finish(report, self.format, self.report.as_deref())
    }
}

/// Decimal or hex, with any `_` between the digits.
pub(crate) fn number(text: &str) -> Result<u64, String> {
    let digits = text.trim().replace('_', "").to_ascii_lowercase();
    let (digits, radix) = digits
        .strip_prefix("0x")
        .map_or((&*digits, 10), |hex| (hex, 16));
    u64::from_str_radix(digits, radix).map_err(|_| "this is not a whole number below 2^64".into())
}

pub(crate) fn count(text: &str) -> Result<u64, String> {
    let count = Some(number(text)?).filter(|&count| count > 0);
    count.ok_or_else(|| "there would be nothing to check".to_owned())
}

/// A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().parse().map(Duration::from_secs);
    let time = seconds.or_else(|_| humantime::parse_duration(text));
    match time.map_err(|error| format!("{error}; write it as 60s, 5m or 2h"))? {
        Duration::ZERO => Err("there would be nothing to check".to_owned()),
        time => Ok(time),
    }
}
