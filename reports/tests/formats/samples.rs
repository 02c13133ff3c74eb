use winunwind_model::{Arch, Kind, Region};
use winunwind_reports::{
    Bytes, CaseFile, Caveat, Cell, Command, Culprit, Exhaustive, Finding, Note, Report, Row, Score,
    Source, SourceLine, Status, Totals, UnjudgedRange,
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

/// A check of one file in which all is proved.
pub fn clean() -> Report {
    let mut report = Report::new(Command::Check);
    let mut row = Row::for_file("winunwind", Arch::Arm64, "build/a.dll");
    row.totals = totals(100, 0);
    row.totals.proved = 100;
    row.bytes.get_or_insert_default().judged = 10_000;
    report.rows.push(row);
    report.tidy();
    report
}

/// A finding with a listing, whose boundary is at 0xc.
pub fn listed(function: &str, group: &str, at_call: Option<bool>) -> Finding {
    let mut stored = Report::from_json(include_str!("schema-1.json")).unwrap();
    let mut finding = stored.findings.remove(0);
    finding.viewer.as_mut().unwrap().listings[0].function = function.into();
    (finding.file, finding.function) = ("build/a.dll".into(), function.into());
    (finding.group, finding.at_call) = (group.into(), at_call);
    finding
}

/// A check with all that a proof can add.
pub fn proof() -> Report {
    let mut report = clean();
    let (file, arch) = ("build/a.dll", Arch::Arm64);
    let row = &mut report.rows[0];
    (row.totals.proved, row.totals.wrong) = (90, 8);
    let bytes = row.bytes.as_mut().unwrap();
    bytes.not_reached.add("nothing leads there", 32);
    let mut range = UnjudgedRange::new(file, arch, 0x2000..0x2020, "nothing leads there");
    range.place = "tail+0x10".into();
    report.not_judged.push(range);
    for (function, offset) in [("dispatch", 0x10), ("dispatch", 0x40), ("resume", 4)] {
        let mut caveat = Caveat::new(file, arch, function, "a jump cannot be resolved");
        caveat.offset = Some(offset);
        report.not_proved.push(caveat);
    }
    let mut assumption = Caveat::new(file, arch, "fail", "a call never returns");
    assumption.detail = "abort".into();
    report.assumptions.push(assumption);
    for number in 0..6 {
        let mut finding = listed(&format!("mild{number}"), "a late restore", Some(false));
        finding.viewer = finding.viewer.filter(|_| number == 2);
        report.findings.push(finding);
    }
    let mut grave = listed("grave", "a code gives the wrong size", Some(true));
    grave.help = "Write `.seh_stackalloc 48`.\nOr take only 32 bytes.".into();
    grave.culprit = Some(Culprit::new(0x1008, "takes 48 bytes, and its code says 32"));
    let mut source = Source::new("src/grave.s", 9);
    source.excerpt = vec![
        SourceLine::new(9, "\tsub sp, sp, #48"),
        SourceLine::new(10, "\t.seh_stackalloc 32"),
    ];
    grave.source = Some(source);
    report.findings.push(grave);
    report.settings_file = "winunwind.toml".into();
    report.tidy();
    report
}
