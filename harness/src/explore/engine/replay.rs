//! Replays a case that gives no paths, along those that the explorer finds.

use winunwind_checker::check::{Frontend, Settings, check_subject};
use winunwind_judge::Candidate;
use winunwind_model::Subject;
use winunwind_reports::{Command, Report, Viewer};

use crate::{
    binary,
    explain::ViewerBuilder,
    explore::{Explorer, Options, Survey},
    focus::Focus,
    isolate,
    judge::Judge,
};

/// The report on a valid `subject`, with one viewer that shows all of it.
pub(crate) fn replay(
    name: &str,
    subject: &Subject,
    candidate: &Candidate,
    focus: &Focus,
) -> Report {
    let settings = Settings {
        candidates: vec![candidate.clone()],
        focus: focus.clone(),
        ..Settings::new(Frontend::standalone(super::check_module))
    };
    let mut report = check_subject(name, subject, settings);
    report.command = Command::Replay;
    let (subject, candidate, focus) = (subject.clone(), candidate.clone(), focus.clone());
    let viewer = isolate::alone(move |answer| answer(view(&subject, &candidate, &focus)));
    // The check has already reported whatever keeps the case from running.
    report.viewers.extend(viewer.ok().flatten());
    report
}

fn view(subject: &Subject, candidate: &Candidate, focus: &Focus) -> Option<Viewer> {
    let modules = binary::modules_of("", subject);
    let mut builder =
        ViewerBuilder::of_subject(subject, modules.first()?.process.clone(), candidate.name());
    let mut walker = candidate.start().ok()?;
    let options = Options::new(focus, subject.arch);
    for module in &modules {
        let survey = Survey::new(module, 1);
        let mut explorer = Explorer::new(&survey, options).ok()?;
        for unit in survey.units() {
            explorer.run_observed(unit, None, &mut |trace| {
                builder.observe(
                    trace,
                    &mut Judge::new(trace, &mut *walker, options.registers),
                );
            });
        }
    }
    Some(builder.finish())
}
