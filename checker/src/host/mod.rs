//! `host`: judges the unwinder of the Windows that this runs on, by vectors that an emulator wrote
//! elsewhere.

#[cfg(all(windows, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod system;

use std::{
    collections::BTreeMap,
    fs::File,
    io::BufReader,
    path::{Path, PathBuf},
    time::Instant,
};

use winunwind_judge::{
    Candidate,
    explain::{self, FindingLocation},
    focus::Focus,
    judge::{Fault, Judge, Verdict},
    trace::Trace,
    unwinders::{Walker, builtin},
    vector,
};
use winunwind_model::{
    Kind,
    vector::{Case, Reader},
};
use winunwind_reports::{Command, Finding, Note, Report, Row};

#[cfg(all(windows, any(target_arch = "x86_64", target_arch = "aarch64")))]
pub use self::system::candidate as system_unwinder;
use crate::{interrupt, threads};

#[cfg(not(all(windows, any(target_arch = "x86_64", target_arch = "aarch64"))))]
pub fn system_unwinder() -> Result<Candidate, String> {
    Err(
        "only Windows on x64 or ARM64 has an unwinder for `host` to judge; \
         elsewhere, name one with --unwinder"
            .to_owned(),
    )
}

/// Which vectors to replay, and through what.
pub struct Replay<'a> {
    pub candidate: &'a Candidate,
    pub focus: &'a Focus,
    /// The name of the only case that counts.
    pub only: Option<&'a str>,
    /// The command that replays the case of a name in a file.
    pub command_line: &'a (dyn Fn(&Path, &str) -> String + Sync),
}

impl Replay<'_> {
    /// The report on every case in `files`, with one finding for each cause.
    pub fn run(&self, files: &[PathBuf]) -> Report {
        let (started, mut report) = (Instant::now(), Report::new(Command::Host));
        let mut number = 0;
        for path in files {
            let replayed = threads::alone(|| self.file(path, &mut number, &mut report));
            let replayed = replayed.unwrap_or_else(|failure| Err(format!("its replay {failure}")));
            report
                .problems
                .extend(replayed.err().map(|why| Note::new(path.display(), why)));
        }
        report.interrupted = interrupt::requested();
        report.seconds = started.elapsed().as_secs_f64();
        report.tidy();
        report
    }

    fn file(&self, path: &Path, number: &mut u64, report: &mut Report) -> Result<(), String> {
        let file = File::open(path).map_err(|error| format!("cannot be read: {error}"))?;
        let mut walker = self.candidate.start()?;
        for case in Reader::new(BufReader::new(file)).take_while(|_| !interrupt::requested()) {
            let case = case.map_err(|error| error.to_string())?;
            if self.only.is_none_or(|name| name == case.name) {
                let mut part = self.case(&case, &mut *walker);
                for finding in &mut part.findings {
                    finding.file = path.display().to_string();
                    finding.case_index = Some(*number);
                    finding.replay = (self.command_line)(path, &case.name);
                }
                report.absorb(part);
            }
            *number += 1;
            // Findings with one cause fold into one, and so give back the memory of their listings.
            if number.is_multiple_of(256) {
                report.tidy();
            }
        }
        Ok(())
    }

    fn case(&self, case: &Case, walker: &mut dyn Walker) -> Report {
        let (trace, name) = (vector::trace(case), self.candidate.name());
        let mut judge = Judge::new(&trace, walker, self.focus.registers(case.arch));
        let mut report = Report::new(Command::Host);
        let mut row = Row::for_family(name, case.arch, family(case));
        let mut faults = BTreeMap::<(Kind, String), Vec<(usize, Fault)>>::new();
        row.totals.functions = 1;
        for (index, verdict) in self.worst_visits(&trace, &mut judge) {
            match verdict {
                None => {
                    row.totals.unchecked += 1;
                    report
                        .unchecked
                        .add("not at a call, with --at-calls-only", 1);
                }
                Some(Verdict::Unsupported(what)) => {
                    row.totals.unsupported += 1;
                    report.unsupported.add(&format!("{name}: {what}"), 1);
                }
                Some(Verdict::Right) => row.totals.boundaries += 1,
                Some(Verdict::Wrong(fault)) => {
                    row.totals.boundaries += 1;
                    row.totals.wrong += 1;
                    let cause = cause(case, &trace, index, &fault);
                    faults
                        .entry((fault.kind, cause))
                        .or_default()
                        .push((index, fault));
                }
            }
        }
        report.rows.push(row);
        for ((_, cause), faults) in faults {
            let mut finding = finding(case, &trace, &mut judge, name, &faults);
            finding.cause = cause;
            report.findings.push(finding);
        }
        report
    }

    /// For each address, the visit that went worst and its verdict, if any visit was judged.
    fn worst_visits(&self, trace: &Trace, judge: &mut Judge<'_>) -> Vec<(usize, Option<Verdict>)> {
        let gravity = |verdict: &Option<Verdict>| match verdict {
            None => 0,
            Some(Verdict::Right) => 1,
            Some(Verdict::Unsupported(_)) => 2,
            Some(Verdict::Wrong(_)) => 3,
        };
        let mut worst = BTreeMap::new();
        for (index, boundary) in trace.boundaries.iter().enumerate() {
            let counts = boundary.at_call || !self.focus.at_calls_only;
            let verdict = counts.then(|| judge.verdict(index));
            let kept = worst
                .entry(trace.address(boundary))
                .or_insert((index, None));
            if gravity(&verdict) > gravity(&kept.1) {
                *kept = (index, verdict);
            }
        }
        worst.into_values().collect()
    }
}

/// A generated case's family, or the name of a stored one's file.
fn family(case: &Case) -> &str {
    let origin = case.name.split(", ").next().unwrap_or_default();
    origin.rsplit(['/', '\\']).next().unwrap_or_default()
}

/// Baselines store it. A vector does not say which features its instructions have, so this is
/// coarser than a sweep's cause.
fn cause(case: &Case, trace: &Trace, index: usize, fault: &Fault) -> String {
    let step = trace.steps(&trace.boundaries[index]).nth(fault.depth);
    match step.and_then(|step| step.facts.region) {
        Some(region) => format!("{} in the {region}", family(case)),
        None => family(case).to_owned(),
    }
}

/// `faults` have one cause, and there is at least one.
fn finding(
    case: &Case,
    trace: &Trace,
    judge: &mut Judge<'_>,
    unwinder: &str,
    faults: &[(usize, Fault)],
) -> Finding {
    let address_of = |(index, _): &(usize, Fault)| trace.address(&trace.boundaries[*index]);
    // A wrong frame spoils the walks of its callees too, but is best shown in its own code.
    let shown = faults
        .iter()
        .min_by_key(|(_, fault)| fault.depth)
        .unwrap_or(&faults[0]);
    let (address, (index, fault)) = (address_of(shown), shown);
    let start = trace.process.image_at(address).and_then(|image| {
        let entry = builtin::entry_at(case.arch, image, (address - image.base) as u32);
        Some(image.base + u64::from(entry.ok()??.begin))
    });
    let function = start.unwrap_or(address);
    let mut finding = Finding::new(
        case.arch,
        fault.kind,
        &case.name,
        (address - function) as u32,
    );
    finding.unwinder = unwinder.to_owned();
    finding.family = family(case).to_owned();
    finding.registers = fault.registers.names(case.arch);
    finding.message = explain::cause(trace, judge, *index, unwinder);
    finding.boundaries = faults.len() as u64;
    finding.case_size = trace.boundaries.len() as u64;
    let location = FindingLocation {
        function,
        address,
        culprit: None,
        index: Some(*index),
        spoiled: &Vec::from_iter(faults.iter().map(address_of)),
        names: &|at| (at == function).then(|| case.name.clone()),
    };
    finding.viewer = Some(Box::new(explain::window(trace, judge, unwinder, &location)));
    finding
}
