//! Replays a case that gives no paths, by the frame states of its code.

use winunwind_judge::{Candidate, explain::ViewerBuilder, focus::Focus, judge::Judge};
use winunwind_model::Subject;
use winunwind_reports::{Command, Report, Viewer};

use super::{Frontend, Settings, check_subject};
use crate::{
    binary,
    proof::{Proof, Scope},
    table::Table,
    threads,
};

/// The report on a valid `subject`, with one viewer that shows all of it.
pub fn replay(
    frontend: Frontend,
    name: &str,
    subject: &Subject,
    candidate: &Candidate,
    focus: &Focus,
) -> Report {
    let settings = Settings {
        candidates: vec![candidate.clone()],
        focus: focus.clone(),
        ..Settings::new(frontend)
    };
    let mut report = check_subject(name, subject, settings);
    report.command = Command::Replay;
    // The check has already reported whatever keeps the case from being judged.
    report.viewers.extend(
        threads::alone(|| view(subject, candidate, focus))
            .ok()
            .flatten(),
    );
    report
}

fn view(subject: &Subject, candidate: &Candidate, focus: &Focus) -> Option<Viewer> {
    let modules = binary::modules_of("", subject);
    let mut builder =
        ViewerBuilder::of_subject(subject, modules.first()?.process.clone(), candidate.name());
    let mut walker = candidate.start().ok()?;
    let scope = Scope::of(focus, subject.arch);
    for module in &modules {
        let table = Table::of(module);
        let proof = Proof::unscreened(module, &table, scope, 1);
        let mut examiner = proof.examiner();
        for trace in proof
            .program
            .functions()
            .iter()
            .flat_map(|function| examiner.traces(function))
        {
            builder.observe(
                &trace,
                &mut Judge::new(&trace, &mut *walker, scope.registers),
            );
        }
    }
    Some(builder.finish())
}
