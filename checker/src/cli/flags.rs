//! The flags that several commands share.

use std::{fs::File, num::NonZero, path::PathBuf};

use clap::Args;
use winunwind_judge::{
    Candidate,
    baseline::{Baseline, Renewal},
    files,
    focus::Focus,
};
use winunwind_model::Kind;
use winunwind_reports::{Note, Report, Shard, Status};

use crate::{
    check::Frontend,
    interrupt,
    output::{self, Format},
    threads,
};

/// More threads than this would only use up memory on emulators.
const MOST_JOBS: usize = 256;

#[derive(Args)]
#[command(next_help_heading = "What to judge")]
pub struct JudgeFlags {
    /// winunwind, pe-unwind-info, framehop, exec:COMMAND or ntdll:PATH; may be repeated
    #[arg(long, value_name = "U")]
    pub unwinder: Vec<String>,
    /// Compare only these registers, such as pc,sp,rbp
    #[arg(long, value_name = "NAME,…")]
    registers: Vec<String>,
    /// Judge only where a callee could throw: not enough for hardware faults or sampling
    #[arg(long)]
    at_calls_only: bool,
    /// Judge only steps from return addresses, for an unwinder that handles no other pc
    #[arg(long)]
    return_addresses_only: bool,
    /// Write every line to and from the exec: programs here
    #[arg(long, value_name = "FILE")]
    exec_log: Option<PathBuf>,
}

impl JudgeFlags {
    /// Never empty.
    pub fn candidates(&self, frontend: &Frontend) -> Result<Vec<Candidate>, String> {
        let log = self.create_exec_log()?;
        // A program that mounts an unwinder of this name means its own, with the flag or without.
        let default = self.unwinder.is_empty().then_some(Candidate::OWN_NAME);
        let mut candidates: Vec<Candidate> = Vec::new();
        for name in self.unwinder.iter().map(String::as_str).chain(default) {
            let mut candidate = (frontend.unwinder)(name, log.as_ref())?;
            if self.return_addresses_only {
                candidate = candidate.at_return_addresses();
            }
            if candidates.iter().all(|it| it.name() != candidate.name()) {
                candidates.push(candidate);
            }
        }
        Ok(candidates)
    }

    fn create_exec_log(&self) -> Result<Option<File>, String> {
        let Some(path) = &self.exec_log else {
            return Ok(None);
        };
        if !self.unwinder.iter().any(|name| name.starts_with("exec:")) {
            return Err("--exec-log needs an --unwinder exec:COMMAND".to_owned());
        }
        let unwritable = |error| format!("--exec-log {}: {error}", path.display());
        File::create(path).map(Some).map_err(unwritable)
    }

    pub fn focus(&self) -> Result<Focus, String> {
        let mut focus = Focus::default();
        focus.at_calls_only = self.at_calls_only;
        if self.return_addresses_only {
            focus.keep_return_addresses();
        }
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
pub struct KnownFlags {
    /// Do not fail on this kind of finding; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',')]
    pub allow: Vec<Kind>,
    /// Fail only on findings that this file does not hold
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,
    /// Record the findings in this baseline, which keeps its reasons and comments
    #[arg(long, value_name = "FILE")]
    pub write_baseline: Option<PathBuf>,
}

impl KnownFlags {
    /// Carries out `--write-baseline`. `earlier` is what the run was held against, and `whole` says
    /// that no flag narrowed it.
    pub fn write_baseline(&self, report: &mut Report, earlier: Option<&Baseline>, whole: bool) {
        let Some(path) = &self.write_baseline else {
            return;
        };
        let written = Renewal::new(path, earlier, report, whole)
            .map_err(|why| format!("the baseline: {why}; it was left as it is"))
            .and_then(|Renewal { bytes, dropped }| {
                let written = bytes.map_or(Ok(()), |bytes| write(path.clone(), bytes));
                written.map_err(|error| format!("cannot write the baseline: {error}"))?;
                Ok(dropped)
            });
        match written {
            Ok(dropped) => report.stale_baseline = dropped,
            Err(message) => return report.problems.push(Note::new(path.display(), message)),
        }
        for finding in report
            .findings
            .iter_mut()
            .filter(|it| it.status == Status::New)
        {
            finding.status = Status::Baselined;
        }
    }
}

fn write(path: PathBuf, bytes: Vec<u8>) -> std::io::Result<()> {
    let is_pipe = path.exists() && !path.is_file();
    let write = move || files::write_atomically(&path, &bytes);
    match is_pipe {
        true => interrupt::unless_requested(write)
            .unwrap_or(Err(std::io::ErrorKind::Interrupted.into())),
        false => write(),
    }
}

#[derive(Args)]
#[command(next_help_heading = "Threads and machines")]
pub struct WorkFlags {
    /// Threads; the results are the same [default: one for each core]
    #[arg(long, short, value_name = "J")]
    jobs: Option<NonZero<usize>>,
    /// Run part K of N, counted from 1; `merge` joins the parts
    #[arg(long, value_name = "K/N")]
    pub shard: Option<Shard>,
}

impl WorkFlags {
    pub fn jobs(&self) -> usize {
        self.jobs
            .map_or_else(threads::cores, NonZero::get)
            .min(MOST_JOBS)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// What to print
    #[arg(long, value_enum, default_value = "text")]
    pub format: Format,
    /// Write index.html, report.json, report.sarif, junit.xml, summary.md and the failing cases here
    #[arg(long, value_name = "DIR")]
    pub report: Option<PathBuf>,
}

impl OutputFlags {
    /// Whether nothing but the text on the terminal comes of the run.
    pub fn is_terminal_only(&self) -> bool {
        self.format == Format::Text && self.report.is_none()
    }

    /// Prints and writes `report`, and gives the exit status.
    pub fn finish(&self, report: Report) -> u8 {
        output::finish(report, self.format, self.report.as_deref())
    }
}
