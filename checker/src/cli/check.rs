//! The command `check`.

use std::path::{Path, PathBuf};

use winunwind_judge::baseline::Baseline;

use super::flags::{JudgeFlags, KnownFlags, OutputFlags, WorkFlags};
use crate::{
    check::{self, Convention, Frontend, Pattern, Settings},
    inputs::{Exclusions, Search},
    interrupt,
    settings_file::{SettingsFile, percent},
};

/// Check that the unwind data of your binaries matches their code, at every instruction
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  harness check build/ --report report
  harness check crypto.lib --function 'aes_*'
  harness check app.dll --write-baseline unwind-baseline.toml
  harness check app.dll --baseline unwind-baseline.toml --min-coverage 95
  harness check vm.obj --convention 'vm_op_*: changes=rbx,rsi,rdi'")]
pub struct Arguments {
    /// DLLs, EXEs, objects, static libraries, cases, or folders and packages of these
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Only the functions that match, such as 'aes_*' or 0x1f40; may be repeated
    #[arg(long, value_name = "GLOB|RVA")]
    function: Vec<Pattern>,
    /// How these functions differ from ordinary ones; may be repeated. The terms are
    /// keeps=REGISTERS, changes=REGISTERS, pops=BYTES, frame=KIND, manages=STATE, helper, noreturn
    /// and no-home-area
    #[arg(long, value_name = "GLOB: TERM…")]
    convention: Vec<Convention>,
    /// Hold Go's and .NET's code to the platform's conventions, and not to their own
    #[arg(long)]
    no_profiles: bool,
    /// Fail if less than this share of a file's code is judged
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    min_coverage: Option<f64>,
    /// Leave out the files that match, such as 'vendor' or '*_test.exe'; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// The settings file [default: winunwind.toml, if this folder has one]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    judge: JudgeFlags,
    #[command(flatten)]
    known: KnownFlags,
    #[command(flatten)]
    work: WorkFlags,
    #[command(flatten)]
    output: OutputFlags,
}

impl Arguments {
    pub fn run(self, frontend: Frontend) -> Result<u8, String> {
        let file = SettingsFile::find(self.config.as_deref())?;
        let baseline = self.baseline(&file)?;
        let allowed = match self.known.allow.is_empty() {
            true => &file.allow,
            false => &self.known.allow,
        };
        let settings = Settings {
            frontend,
            candidates: self.judge.candidates(&frontend)?,
            focus: self.judge.focus()?,
            functions: self.function.clone(),
            conventions: [&file.conventions[..], &self.convention].concat(),
            conventions_from_file: file.conventions.len(),
            settings_file: file.path.clone(),
            allowed: allowed.clone(),
            baseline: baseline.clone(),
            search: Search {
                excluded: match self.exclude.is_empty() {
                    true => file.exclude.clone(),
                    false => Exclusions::new(Path::new(""), &self.exclude)
                        .map_err(|why| format!("--exclude: {why}"))?,
                },
                report_folder: self.output.report.clone(),
            },
            uses_profiles: !self.no_profiles,
            jobs: self.work.jobs(),
            shard: self.work.shard,
            makes_cases: self.output.report.is_some(),
            is_for_terminal_only: self.output.is_terminal_only(),
            renews_baseline: self.known.write_baseline.is_some(),
            shows_progress: true,
        };
        let (is_whole, repeat) = (settings.is_whole(), self.repeat(&settings));
        interrupt::listen();
        let mut report = check::check_paths(&self.paths, settings);
        report.min_coverage = self.min_coverage.or(file.min_coverage);
        (report.job, report.repeat) = (repeat.clone(), repeat);
        if let Some(path) = &file.path {
            report.settings_file = path.display().to_string();
            report.job += &format!("\n{}", file.text);
        }
        self.known
            .write_baseline(&mut report, baseline.as_ref(), is_whole);
        Ok(self.output.finish(report))
    }

    fn baseline(&self, file: &SettingsFile) -> Result<Option<Baseline>, String> {
        // The first `--write-baseline` makes the file that the settings name.
        let is_due = |path: &&PathBuf| self.known.write_baseline.is_none() || path.exists();
        let path = self
            .known
            .baseline
            .as_ref()
            .or(file.baseline.as_ref().filter(is_due));
        let baseline = path.map(|path| Baseline::read(path)).transpose();
        baseline.map_err(|note| note.to_string())
    }

    /// The command with all that decides its results, but for the shard.
    fn repeat(&self, settings: &Settings) -> String {
        let shown = |path: &PathBuf| path.display().to_string();
        let mut words = Vec::new();
        let mut add = |flag: &str, values: Vec<String>| {
            words.extend(
                values
                    .into_iter()
                    .flat_map(|value| [flag.to_owned(), value]),
            );
        };
        add("--function", strings(&self.function));
        add("--min-coverage", strings(self.min_coverage.as_slice()));
        add("--exclude", self.exclude.clone());
        add("--allow", strings(&self.known.allow));
        add(
            "--baseline",
            self.known.baseline.iter().map(shown).collect(),
        );
        match &settings.candidates[..] {
            [only] => words.extend(only.arguments()),
            all => add(
                "--unwinder",
                all.iter().map(|it| it.name().to_owned()).collect(),
            ),
        }
        words.extend(settings.judging_arguments());
        settings.frontend.command_line("check", &self.paths, &words)
    }
}

fn strings(values: &[impl ToString]) -> Vec<String> {
    values.iter().map(ToString::to_string).collect()
}
