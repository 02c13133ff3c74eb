//! x64's version 3 and APX: LLVM 23's own records, the stand-in, and who is judged on them.

use std::fs;

use winunwind_harness::{
    Arch, Candidate, Kind, Memory, PcKind, RegisterSet, Registers, Report, Sweep, Unwinder,
};

use crate::{
    support::{Stepped, faulty, findings, harness, replay_bytes, right_step, workspace},
    support_version3::{KEPT, Sample},
};

const NONE: [&str; 0] = [];

fn sweep(unwinder: Candidate, family: &str) -> Report {
    let report = Sweep::new(unwinder).family(family).cases(60).run();
    assert!(report.totals.functions > 0);
    report
}

/// A case of one function and one path, with a row for each of `instructions`.
fn case_of(instructions: &[&str], unwind: &str) -> String {
    let rows = instructions
        .iter()
        .map(|hex| format!("{{ hex = '{hex}' }},"));
    let rows: String = rows.collect();
    format!("arch = 'x64'\n[[path]]\n[[function]]\ncode = [{rows}]\n{unwind}\n")
}

fn ours(case: &str) -> Vec<String> {
    findings(case, &Candidate::winunwind())
}

#[test]
fn llvm_s_kept_records_are_decoded_and_encoded_alike() {
    let samples = Sample::all_in(&fs::read_to_string(KEPT).unwrap());
    assert!(samples.len() > 40);
    for sample in samples {
        assert_eq!(sample.decoded(), sample.reading);
        assert_eq!(
            sample.encoded_again(),
            sample.bytes,
            "{:#?}",
            sample.reading
        );
    }
}

/// The corpus records these two faults. With them mended, nothing else is wrong.
#[test]
fn clang_s_two_faults_lie_in_its_records() {
    let corpus = fs::read_dir(workspace().join("corpus")).unwrap();
    let cases: Vec<String> = corpus
        .map(|it| fs::read_to_string(it.unwrap().path()).unwrap())
        .collect();
    for (title, wrong, right) in [
        ("clang 23: a pop2", "38 e0 f0 fc", "38 a0 1f fc"),
        ("clang 23: a probed", "03 0d 06 21 00", "03 0d 06 21 0a"),
    ] {
        let case = cases.iter().find(|case| case.contains(title)).unwrap();
        let (case, _) = case.split_once("[[expect]]").unwrap();
        assert_ne!(ours(case), NONE);
        assert_eq!(ours(&case.replace(wrong, right)), NONE);
    }
}

#[test]
fn r30_and_r31_must_be_kept_and_the_others_need_not() {
    // mov r29, rcx, and the same for r30 and r31.
    let changing = |register: &str| ours(&case_of(&[register, "c3"], ""));
    assert_eq!(changing("d5 19 89 cd"), NONE);
    for (bytes, name) in [("d5 19 89 ce", "r30"), ("d5 19 89 cf", "r31")] {
        let kinds = ["wrong-registers", "broken-contract"];
        assert_eq!(
            changing(bytes),
            kinds.map(|kind| format!("{kind} subject+0x4 {name}"))
        );
    }
}

#[test]
fn a_code_for_r14_does_not_restore_r30() {
    // push r30; mov r30, rcx; pop r30; ret
    let code = ["d5 11 56", "d5 19 89 ce", "d5 11 5e", "c3"];
    let with = |push| {
        let record = format!("unwind = '03 03 05 21  00  08 07 00 00 00 03 00  {push} 00'");
        ours(&case_of(&code, &record))
    };
    assert_eq!(with("f4"), NONE);
    assert_eq!(with("74"), ["wrong-registers subject+0x3 r14"]);
}

#[test]
fn a_misaligned_push2_faults() {
    let case = case_of(&["62 f4 64 18 ff f6", "c3"], "");
    let report = replay_bytes(case.as_bytes(), &Candidate::winunwind());
    assert!(report.findings[0].message.contains("multiple of 16"));
}

#[test]
fn an_unwinder_that_wraps_extended_registers_is_caught() {
    let wraps = faulty(|registers, kind, memory| {
        let before = registers.int[30];
        let facts = right_step(registers, kind, memory);
        if registers.int[30] != before {
            registers.int[14] = std::mem::replace(&mut registers.int[30], before);
        }
        facts
    });
    let report = sweep(wraps, "x64::version-3::pushes");
    assert_eq!(report.findings[0].kind, Kind::WrongRegisters);
    assert_eq!(report.findings[0].registers, ["r14", "r30"]);
}

#[test]
fn an_unwinder_that_does_not_know_version_3_is_not_judged_on_it() {
    /// It was written before r16 to r31, and makes them 0.
    struct Older;

    impl Unwinder for Older {
        fn restores(&self, _: Arch) -> RegisterSet {
            RegisterSet::ALL
        }

        fn step(&mut self, registers: &mut Registers, kind: PcKind, memory: &Memory) -> Stepped {
            let facts = right_step(registers, kind, memory);
            registers.int[16..].fill(0);
            facts
        }
    }

    let older = || Candidate::new("older", || Older);
    let report = sweep(older(), "x64::version-3::*");
    assert_eq!((report.totals.boundaries, report.findings.len()), (0, 0));
    assert_eq!(
        report.unsupported.get("older: x64 version 3"),
        report.totals.unsupported
    );
    // APX code that needs no record: mov r16, rcx; ret
    assert_eq!(
        findings(&case_of(&["d5 18 89 c8", "c3"], ""), &older()),
        NONE
    );
}

#[test]
fn a_program_is_asked_about_version_3_only_if_it_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let reasons = |more: &str| {
        let program = format!(
            "import json, sys
print('{{\"protocol\": 1, \"restores\": {{\"x64\": \"all\"}}{more}}}', flush=True)
for line in sys.stdin:
    walks = [[{{'unsupported': 'asked'}}] for _ in json.loads(line)['boundaries']]
    print(json.dumps({{'walks': walks}}), flush=True)"
        );
        fs::write(folder.path().join("p.py"), program).unwrap();
        let flags = "sweep --family x64::version-3::pushes --cases 3 --format json --unwinder";
        let output = harness(folder.path(), flags.split(' ').chain(["exec:python3 p.py"]));
        let report = output.report();
        Vec::from_iter(
            report
                .unsupported
                .iter()
                .map(|(reason, _)| reason.to_owned()),
        )
    };
    assert_eq!(reasons(""), ["exec:python3 p.py: x64 version 3"]);
    assert_eq!(
        reasons(", \"x64_version_3\": true"),
        ["exec:python3 p.py: asked"]
    );
}

#[test]
fn an_export_holds_version_3_only_if_asked() {
    let folder = tempfile::tempdir().unwrap();
    let export = |flags: &str| {
        let output = harness(
            folder.path(),
            ["export", "-"].into_iter().chain(flags.split(' ')),
        );
        assert_eq!(output.status, 0, "{}", output.stderr);
        (
            output.stdout.lines().count() - 1,
            output.stdout.contains("\"r31\""),
        )
    };
    assert_eq!(export("--arch x64 --cases 60"), (60, false));
    assert_eq!(export("--arch x64 --cases 60 --x64-version-3"), (60, true));
    assert_eq!(export("--family *version-3::pushes --cases 5"), (5, true));
}

#[test]
fn a_frame_of_an_unpublished_type_counts_as_unsupported() {
    let case = case_of(&["90", "c3"], "unwind = '03 00 02 01  00 03 02 00'");
    let report = replay_bytes(case.as_bytes(), &Candidate::winunwind());
    assert_eq!((report.totals.unsupported, report.totals.wrong), (2, 0));
    assert!(report.findings.iter().all(|finding| !finding.fails()));
}
