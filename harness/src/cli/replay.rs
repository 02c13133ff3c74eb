//! `harness replay`.

use std::path::PathBuf;

use winunwind_checker::settle;
use winunwind_reports::{Command, Report};

use super::{
    HARNESS,
    flags::{JudgeFlags, OutputFlags},
};
use crate::{
    output::{self, Format},
    replay::replay_with,
};

/// Run one case, and show each instruction beside its unwind code and its verdict
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness replay corpus/case123
  harness replay corpus/case123 --at 0x4
  harness replay corpus/case123 --report report")]
pub(super) struct Arguments {
    /// The case file, whose .toml is optional, or a generated case as FAMILY@SEED:NUMBER
    case: PathBuf,
    /// Show one boundary in full, with its stack: 0x1c, 28 or function+0x1c
    #[arg(long, value_name = "OFFSET")]
    at: Option<String>,
    #[command(flatten)]
    judge: JudgeFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub(super) fn run(self) -> Result<u8, String> {
        let focus = self.judge.focus()?;
        let mut report = Report::new(Command::Replay);
        for candidate in self.judge.candidates(&HARNESS)? {
            report.add(replay_with(&self.case, &candidate, &focus));
        }
        settle::require_boundaries(&mut report);
        Ok(match &self.at {
            Some(at) if self.output.format == Format::Text && report.problems.is_empty() => {
                output::finish_at(report, self.output.report.as_deref(), at)
            }
            _ => self.output.finish(report),
        })
    }
}
