//! Writes generated functions and stored cases as test vectors.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    time::Instant,
};

use winunwind_checker::{
    proof::{Proof, Scope, Verdict},
    table::Table,
};
use winunwind_judge::unwinders::builtin::meets_version_3;
use winunwind_judge::{Candidate, vector};
use winunwind_model::{Arch, Severity, Subject, vector::header};
use winunwind_reports::Counts;

use crate::{
    binary, case,
    focus::Focus,
    interrupt,
    machine::Machines,
    progress::Progress,
    replay::judge_subject,
    run,
    sweep::source::{self, Amount, Selection, Source},
    trace::Trace,
};

/// What the names of the families and spaces of x64 version 3 have in common.
pub(crate) const VERSION_3: &str = "version-3";

/// What an export holds, and what it does not.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub(crate) cases: u64,
    pub(crate) boundaries: u64,
    pub(crate) left_out: Counts,
}

pub(crate) struct Exporter<W> {
    out: W,
    /// Where each image is also written as a PE file.
    pe_folder: Option<PathBuf>,
    /// A reader that was written for versions 1 and 2 would fail on version 3, and on r16 to r31.
    with_version_3: bool,
    machines: Machines,
    summary: Summary,
}

impl<W: Write> Exporter<W> {
    pub(crate) fn new(
        out: W,
        pe_folder: Option<PathBuf>,
        with_version_3: bool,
    ) -> Result<Self, String> {
        let mut exporter = Self {
            out,
            pe_folder,
            with_version_3,
            machines: Machines::default(),
            summary: Summary::default(),
        };
        exporter.write(&header())?;
        Ok(exporter)
    }

    pub(crate) fn finish(mut self) -> Result<Summary, String> {
        self.out.flush().map_err(unwritable)?;
        Ok(self.summary)
    }

    /// Adds the very functions that a sweep of `selection` would run.
    pub(crate) fn add_generated(&mut self, selection: &Selection) -> Result<(), String> {
        let is_wanted = |it: &Source| self.with_version_3 || !it.name().contains(VERSION_3);
        let (sources, started) = (selection.sources_among(is_wanted)?, Instant::now());
        let progress = match selection.amount {
            Amount::Time(time) => Progress::timed(time, "functions"),
            _ => Progress::counting(sources.iter().map(|it| it.count).sum(), "functions"),
        };
        for (source, index, drawn) in source::generate(&sources) {
            if matches!(selection.amount, Amount::Time(time) if started.elapsed() >= time) {
                break;
            }
            let (family, seed) = (source.name(), selection.seed);
            let name = format!("{family}, seed {seed}, case {index}");
            match drawn {
                Ok(built) => {
                    self.add_paths(&name, &built.map_err(|why| format!("{name}: {why}"))?)?;
                }
                Err(reason) => self.summary.left_out.add(reason.0, 1),
            }
            progress.advance(1);
        }
        Ok(())
    }

    /// Adds the case in a file, if it is for one of `archs`.
    pub(crate) fn add_case(&mut self, path: &Path, archs: &[Arch]) -> Result<(), String> {
        let name = path.display().to_string();
        let subject = case::read_text(path).and_then(|text| case::parse(&text));
        let subject = subject.map_err(|why| format!("{name}: {why}"))?;
        let mut faults = subject.expected.iter();
        if !archs.contains(&subject.arch) {
            Ok(())
        } else if faults.any(|fault| fault.kind.severity() == Severity::Error) {
            let reason = "a case that records a fault of its own code or table";
            self.summary.left_out.add(reason, 1);
            Ok(())
        } else if let Some(problem) = problem_of(&name, &subject) {
            Err(format!("{name}: {problem}"))
        } else if subject.paths.is_empty() {
            self.add_analysed(&name, &subject)
        } else {
            self.add_paths(&name, &subject)
        }
    }

    fn add_paths(&mut self, name: &str, subject: &Subject) -> Result<(), String> {
        let run = run::run(subject, &mut self.machines).map_err(|error| error.to_string())?;
        match run.breach {
            Some(breach) => Err(format!("{name}: the code is not valid: {}", breach.rule)),
            None => self.add_trace(name, subject, &run.trace),
        }
    }

    /// One vector for each function, with every frame state that it has.
    fn add_analysed(&mut self, name: &str, subject: &Subject) -> Result<(), String> {
        for module in binary::modules_of(name, subject) {
            let table = Table::of(&module);
            let proof = Proof::new(&module, &table, Scope::WHOLE, 1);
            let mut examiner = proof.examiner();
            for (index, function) in proof.program.functions().iter().enumerate() {
                if examiner.examine(index).verdict() != Verdict::Proved {
                    self.summary
                        .left_out
                        .add("a function that `check` does not prove", 1);
                    continue;
                }
                for trace in examiner
                    .traces(function)
                    .iter()
                    .filter(|it| !it.boundaries.is_empty())
                {
                    self.add_trace(name, subject, trace)?;
                }
            }
        }
        Ok(())
    }

    fn add_trace(&mut self, name: &str, subject: &Subject, trace: &Trace) -> Result<(), String> {
        if !self.with_version_3 && meets_version_3(trace) {
            self.summary
                .left_out
                .add("x64 version 3, without --x64-version-3", 1);
            return Ok(());
        }
        if interrupt::requested() {
            return Err("interrupted".to_owned());
        }
        let mut case = vector::case(trace);
        (case.name, case.title) = (name.to_owned(), subject.title.clone());
        case.images = trace.process.images.iter().map(vector::image).collect();
        self.summary.cases += 1;
        if let Some(folder) = &self.pe_folder {
            for (number, image) in trace.process.images.iter().enumerate() {
                let path = folder.join(format!("{:06}-{number}.dll", self.summary.cases));
                let written = fs::create_dir_all(folder)
                    .and_then(|()| vector::image_in_file(case.arch, image, &path));
                case.images[number] =
                    written.map_err(|error| format!("{}: {error}", path.display()))?;
            }
        }
        self.summary.boundaries += case.boundaries.len() as u64;
        self.write(&case.to_line())
    }

    fn write(&mut self, line: &str) -> Result<(), String> {
        self.out.write_all(line.as_bytes()).map_err(unwritable)
    }
}

fn unwritable(error: std::io::Error) -> String {
    format!("the vectors cannot be written: {error}")
}

/// What keeps a case from running. It is tried as `replay` does, where a crash costs nothing.
fn problem_of(name: &str, subject: &Subject) -> Option<String> {
    match judge_subject(subject, name, &Candidate::winunwind(), &Focus::default()) {
        Ok(report) => report.problems.into_iter().next().map(|it| it.message),
        Err(problem) => Some(problem),
    }
}
