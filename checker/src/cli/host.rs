//! The command `host`.

use std::path::{Path, PathBuf};

use winunwind_judge::baseline::Baseline;
use winunwind_reports::{Command, Report, Status};

use super::flags::{JudgeFlags, KnownFlags, OutputFlags};
use crate::{
    check::Frontend,
    host::{self, Replay},
    inputs, interrupt, settle,
};

/// On Windows: judge the system's own unwinder, by vectors from `harness export`
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness host vectors.jsonl --report report
  harness host vectors.jsonl --baseline windows-gaps.toml")]
#[command(mut_arg("unwinder", |it| it.help("Judge this unwinder in place of the system's; may be repeated")))]
pub struct Arguments {
    /// Files that `harness export` wrote
    #[arg(required = true)]
    vectors: Vec<PathBuf>,
    /// Only the case of this name
    #[arg(long, value_name = "NAME")]
    case: Option<String>,
    #[command(flatten)]
    judge: JudgeFlags,
    #[command(flatten)]
    known: KnownFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub fn run(self, frontend: Frontend) -> Result<u8, String> {
        let candidates = match &self.judge.unwinder[..] {
            [] => vec![host::system_unwinder()?],
            _ => self.judge.candidates(&frontend)?,
        };
        let baseline = self
            .known
            .baseline
            .as_deref()
            .map(Baseline::read)
            .transpose();
        let baseline = baseline.map_err(|note| note.to_string())?;
        let (focus, files) = (self.judge.focus()?, inputs::expand_wildcards(&self.vectors));
        let unwinders = self
            .judge
            .unwinder
            .iter()
            .flat_map(|name| ["--unwinder", name]);
        let flags = Vec::from_iter(unwinders.map(str::to_owned).chain(focus.arguments()));
        let command_line = |files: &[PathBuf], case: Option<&str>| {
            let case = case
                .into_iter()
                .flat_map(|name| ["--case".to_owned(), name.to_owned()]);
            frontend.command_line("host", files, &Vec::from_iter(case.chain(flags.clone())))
        };
        interrupt::listen();
        let mut report = Report::new(Command::Host);
        report.repeat = command_line(&self.vectors, self.case.as_deref());
        for candidate in &candidates {
            let replay = Replay {
                candidate,
                focus: &focus,
                only: self.case.as_deref(),
                command_line: &|file: &Path, name| command_line(&[file.to_owned()], Some(name)),
            };
            report.add(replay.run(&files));
        }
        report.narrowings.extend(focus.narrowings());
        for finding in report
            .findings
            .iter_mut()
            .filter(|it| self.known.allow.contains(&it.kind))
        {
            finding.status = Status::Allowed;
        }
        settle::require_boundaries(&mut report);
        let is_whole = focus.is_whole() && self.case.is_none();
        if let Some(baseline) = &baseline {
            baseline.apply(&mut report, is_whole);
        }
        self.known
            .write_baseline(&mut report, baseline.as_ref(), is_whole);
        Ok(self.output.finish(report))
    }
}
