use winunwind_model::{Arch, Kind, Region};
use winunwind_reports::{
    Bytes, CaseFile, Cell, Command, Exhaustive, Finding, Note, Report, Row, Score, Status, Totals,
};

pub fn totals(functions: u64, wrong: u64) -> Totals {
    let mut totals = Totals::default();
    (totals.functions, totals.boundaries, totals.wrong) = (functions, 25 * functions, wrong);
    totals
}

/// A part of a sweep in which case `index` fails.
pub fn sweep(index: u64) -> Report {
    let mut report = Report::new(Command::Sweep);
    report.repeat = "harness sweep --seed 7".into();
    (report.seed, report.job, report.seconds) = (Some(7), report.repeat.clone(), 1.5);
    for (arch, family, wrong) in [(Arch::X64, "x64::pushes", 3), (Arch::Arm, "arm::packed", 0)] {
        let mut row = Row::for_family("winunwind", arch, family);
        row.totals = totals(1000, wrong);
        report.rows.push(row);
    }
    report.contracts.add("runtime helper", 12);
    let mut space = Exhaustive::new(Arch::Arm, "arm::exhaustive::packed");
    space.ran = 2000;
    space.left_out.add("invalid", 48);
    report.exhaustive.push(space);
    let mut cell = Cell::new(Arch::X64, "PUSH_NONVOL", Region::Prolog);
    (cell.count, cell.example) = (40, format!("harness replay x64::pushes@7:{index}"));
    let empty = Cell::new(Arch::X64, "PUSH_NONVOL", Region::Epilog);
    report.coverage = vec![cell, empty];
    let mut score = Score::new("winunwind", Arch::X64, "PUSH_NONVOL");
    (score.right, score.wrong) = (37, 3);
    report.scoreboard.push(score);
    let mut finding = Finding::new(Arch::X64, Kind::WrongRegisters, "subject", 1);
    (finding.family, finding.case_index) = ("x64::pushes".into(), Some(index));
    (finding.boundaries, finding.registers) = (3, vec!["rbx".into()]);
    finding.set_case(CaseFile::new(
        format!("corpus/case{index:03}"),
        "arch = 'x64'\n",
    ));
    report.findings.push(finding);
    report.tidy();
    report
}

/// A check with one of everything.
pub fn check() -> Report {
    let mut report = Report::new(Command::Check);
    report.repeat = "harness check build --min-coverage 95".into();
    report.min_coverage = Some(95.0);
    for (file, judged, wrong) in [("build/a.dll", 9900, 2), ("build/b.dll", 900, 0)] {
        let mut bytes = Bytes::default();
        bytes.judged = judged;
        bytes.not_reached.add("no path reaches it", 100);
        bytes.data.add("jump table", 64);
        let mut row = Row::for_file("winunwind", Arch::Arm64, file);
        (row.totals, row.bytes) = (totals(100, wrong), Some(bytes));
        row.totals.unchecked = 25;
        report.rows.push(row);
    }
    report.unchecked.add("no path reaches it", 50);
    for (kind, status) in [
        (Kind::UnsavedRegister, Status::New),
        (Kind::MissingProbe, Status::New),
        (Kind::StaleRead, Status::Baselined),
    ] {
        let mut finding = Finding::new(Arch::Arm64, kind, "parse", 0x24);
        (finding.file, finding.status) = ("build/a.dll".into(), status);
        finding.path = vec!["0x8 taken".into(), "0x14 not taken".into()];
        finding.set_case(CaseFile::new("", "arch = 'arm64'\n"));
        report.findings.push(finding);
    }
    report
        .problems
        .push(Note::new("build/c.dll", "it is cut off"));
    report
        .skipped
        .push(Note::new("build/notes.txt", "not a binary"));
    report
        .stale_baseline
        .push("a.dll: print: stale-read".into());
    report.tidy();
    report
}
