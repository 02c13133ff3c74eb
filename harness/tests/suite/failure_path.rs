//! A fault in the unwinder is found, shrunk, saved, replayed and reported, on each architecture.

use std::{fs, path::Path, thread};

use winunwind_harness::{Arch, Candidate, Kind, Region, Register, Report, Sweep, replay};
use winunwind_model::{Role, case};
use winunwind_reports::text;

use crate::support::{faulty, harness, right_step};

/// Forgets to restore one register in epilogs.
fn forgetful(register: Register) -> Candidate {
    faulty(move |registers, kind, memory| {
        let before = registers.get(register);
        let facts = right_step(registers, kind, memory)?;
        if facts.region == Some(Region::Epilog) {
            registers.set(register, before);
        }
        Ok(facts)
    })
}

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<String> = names.collect();
    names.sort();
    names
}

fn whole_path(arch: Arch, family: &str, register: &str) {
    let unwinder = forgetful(Register::parse(arch, register).unwrap());
    let corpus = tempfile::tempdir().unwrap();
    fs::write(corpus.path().join("case041.toml"), "# Someone else's case.").unwrap();
    let sweep = Sweep::new(unwinder.clone())
        .family(family)
        .cases(150)
        .corpus(corpus.path());

    let report = sweep.run();
    assert_eq!(report.exit_status(), 1);
    let [finding] = &report.findings[..] else {
        panic!("{} findings for one fault", report.findings.len());
    };
    assert_eq!((finding.arch, finding.kind), (arch, Kind::WrongRegisters));
    assert_eq!(finding.registers, [register]);
    assert!(finding.functions > 1);

    let saved = corpus.path().join("case042");
    let saved_text = fs::read_to_string(saved.with_extension("toml")).unwrap();
    let subject = case::parse(&saved_text, &mut case::NoAssembler).unwrap();
    let real = subject.functions.iter().filter(|it| it.role != Role::Decoy);
    let instructions: usize = real.map(|function| function.code.len()).sum();
    let average = report.totals.boundaries / report.totals.functions;
    assert!(
        instructions <= 6 && average >= 10,
        "{average}\n{saved_text}"
    );

    let command = format!("harness replay {}", saved.display());
    assert!(text::finding(finding).trim_end().ends_with(&command));
    assert_eq!(sweep.run().findings[0].replay, command);
    assert_eq!(names(corpus.path()), ["case041.toml", "case042.toml"]);

    let replayed = replay(&saved, &unwinder);
    let place = |report: &Report| {
        (
            report.findings[0].offset,
            report.findings[0].message.clone(),
        )
    };
    assert_eq!(place(&replayed), place(&report));
    assert_eq!(harness(corpus.path(), ["replay", "case042"]).status, 0);

    let html = report.to_html();
    assert!(html.contains(family) && html.contains("case042") && html.contains(&finding.cause));
}

#[test]
fn on_x64() {
    whole_path(Arch::X64, "x64::pushes", "rsi");
}

#[test]
fn on_arm64() {
    whole_path(Arch::Arm64, "arm64::packed::unchained", "x20");
}

#[test]
fn on_arm() {
    whole_path(Arch::Arm, "arm::packed::pop", "r5");
}

#[test]
fn a_panic_in_the_unwinder_is_a_finding() {
    let panics = faulty(|_, _, _| std::panic::resume_unwind(Box::new("on purpose")));
    let report = Sweep::new(panics).family("x64::pushes").cases(5).run();
    assert_eq!(report.totals.functions, 5);
    assert_eq!(report.findings[0].kind, Kind::UnwinderCrashed);
    assert!(report.findings[0].message.contains("on purpose"));
}

#[test]
fn runs_that_share_a_corpus_lose_nothing() {
    let corpus = tempfile::tempdir().unwrap();
    let registers = [3, 5, 6, 7, 12, 13, 3, 5].map(Register::Int);
    let reports = thread::scope(|scope| {
        let sweeps = registers.map(|register| {
            let sweep = Sweep::new(forgetful(register))
                .family("x64::pushes")
                .cases(60);
            scope.spawn(|| sweep.corpus(corpus.path()).jobs(1).run())
        });
        sweeps.map(|sweep| sweep.join().unwrap())
    });
    assert_eq!(names(corpus.path()).len(), 6);
    for report in reports {
        let finding = &report.findings[0];
        let saved = fs::read_to_string(&finding.file).unwrap();
        assert_eq!(saved, finding.case.as_ref().unwrap().text);
    }
}

#[test]
fn a_corpus_that_cannot_be_written_is_said_and_the_case_is_kept() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let sweep = Sweep::new(forgetful(Register::Int(6)))
        .family("x64::pushes")
        .cases(60);
    let report = sweep.corpus(file.path().join("corpus")).run();
    assert_eq!(report.exit_status(), 2);
    assert!(report.problems[0].message.contains("cannot be saved"));
    assert!(
        report.findings[0]
            .case
            .as_ref()
            .unwrap()
            .text
            .contains("[[function]]")
    );
}
