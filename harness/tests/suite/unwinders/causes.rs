//! Causes, and baselines that are keyed by them.

use std::{collections::BTreeSet, fs};

use winunwind_harness::{
    Arch, Candidate, Memory, PcKind, Region, RegisterSet, Registers, Report, Sweep, Unwinder,
};

use crate::support::{Stepped, harness, right_step};

/// Wrong all through any epilog that ends in `rep ret`, and after pushes too if it is `broken`.
struct Planted {
    broken: bool,
}

impl Unwinder for Planted {
    fn restores(&self, _: Arch) -> RegisterSet {
        RegisterSet::ALL
    }

    fn step(&mut self, registers: &mut Registers, pc_kind: PcKind, memory: &Memory) -> Stepped {
        let (mut code, rbx) = ([0; 64], registers.int[3]);
        memory.read(registers.pc, &mut code).unwrap();
        let facts = right_step(registers, pc_kind, memory)?;
        let mut rest = code
            .iter()
            .skip_while(|it| matches!(it, 0x41 | 0x58..=0x5F));
        if facts.region == Some(Region::Epilog) && rest.next() == Some(&0xF3) {
            registers.sp += 8;
        }
        if self.broken {
            registers.int[3] = rbx;
        }
        Ok(facts)
    }
}

fn sweep(broken: bool, seed: u64) -> Sweep {
    let candidate = Candidate::new("planted", move || Planted { broken });
    Sweep::new(candidate)
        .family("x64::epilogs")
        .cases(300)
        .seed(seed)
}

fn failing(report: &Report) -> BTreeSet<&str> {
    let findings = report.findings.iter().filter(|it| it.fails());
    findings.map(|it| &*it.cause).collect()
}

#[test]
fn a_cause_names_the_ending_whatever_the_seed() {
    for seed in 1..4 {
        assert_eq!(
            failing(&sweep(false, seed).run()),
            ["ending/rep-ret"].into()
        );
    }
}

#[test]
fn a_known_gap_hides_no_new_fault() {
    let folder = tempfile::tempdir().unwrap();
    let baseline = folder.path().join("known.toml");
    let known = |kind: &str| {
        let entry = format!("arch = 'x64'\nunwinder = 'planted'\nkind = '{kind}'");
        let text = format!("format = 1\n[[finding]]\n{entry}\ncause = 'ending/rep-ret'\n");
        fs::write(&baseline, text).unwrap();
        &baseline
    };
    let run = |broken, cases, kind| sweep(broken, 7).cases(cases).baseline(known(kind)).run();

    // A run too small to show the ending alone is covered too.
    for cases in [10, 20, 300] {
        assert_eq!(run(false, cases, "wrong-registers").exit_status(), 0);
    }
    assert_eq!(run(false, 300, "wrong-handler").exit_status(), 1);
    let broken = run(true, 300, "wrong-registers");
    assert_eq!(
        failing(&broken),
        ["PUSH_NONVOL", "SAVE_NONVOL", "pop"].into()
    );
    assert!(broken.totals.wrong > 500 && broken.findings.len() < 20);
}

/// Release 0.1 wrote the file, for these families.
#[test]
fn a_released_baseline_excuses_what_it_did() {
    let released = include_str!("framehop-0.1.toml");
    let folder = tempfile::tempdir().unwrap();
    let run = |baseline: &str| {
        let path = folder.path().join("known.toml");
        fs::write(&path, baseline).unwrap();
        let sweep = Sweep::new(Candidate::named("framehop").unwrap());
        let sweep = sweep.family("x64::{epilogs,pushes,frame*,saves}");
        sweep.cases(200).baseline(path).run()
    };
    let report = run(released);
    assert_eq!((failing(&report), report.exit_status()), ([].into(), 0));
    assert!(report.totals.wrong > 100);
    let without_one = released.replace("\"jump/inside-entry\"", "\"SAVE_XMM\"");
    assert_eq!(failing(&run(&without_one)), ["jump/inside-entry"].into());
}

#[test]
fn check_groups_by_the_causes_of_a_sweep() {
    let folder = tempfile::tempdir().unwrap();
    let function = |name: &str, ending: &str| {
        let code = format!("hex = '53 31 db 5b {ending}'");
        format!("[[function]]\nname = '{name}'\n{code}\nunwind = '01 01 01 00 01 30 00 00'\n")
    };
    let endings = [
        ("a", "f3 c3"),
        ("b", "c3"),
        ("c", "c2 00 00"),
        ("d", "f3 c3"),
    ];
    let functions = endings
        .map(|(name, ending)| function(name, ending))
        .concat();
    fs::write(
        folder.path().join("c.toml"),
        format!("arch = 'x64'\n{functions}"),
    )
    .unwrap();
    let line = "check c.toml --unwinder framehop --format json".split(' ');
    let report = harness(folder.path(), line).report();
    assert_eq!(
        Vec::from_iter(report.findings.iter().map(|it| (&*it.function, &*it.group))),
        [
            ("a", "ending/rep-ret"),
            ("c", "ending/ret-imm16"),
            ("d", "ending/rep-ret")
        ]
    );
}
