//! Each `pairs/NAME.bad.s` holds one kind of fault in `subject`, and `NAME.good.s` corrects it.
//! `pairs/index.tsv` gives the lowest wrong offset and what is wrong there; it is model-labelled.

use std::{collections::BTreeSet, fs};

use winunwind_model::{Arch, Kind};

use super::workshop::{HERE, Workshop, triple};

struct Pair {
    name: String,
    arch: Arch,
    offset: u32,
    wrong: String,
}

fn pairs() -> Vec<Pair> {
    let index = fs::read_to_string(format!("{HERE}/pairs/index.tsv")).unwrap();
    let pair = |line: &str| {
        let [name, arch, _, offset, wrong] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        Pair {
            name: name.to_owned(),
            arch: arch.parse().unwrap(),
            offset: u32::from_str_radix(&offset[2..], 16).unwrap(),
            wrong: wrong.to_owned(),
        }
    };
    index.lines().skip(1).map(pair).collect()
}

/// Builds one twin, and gives the names of its object and its DLL.
fn build(shop: &Workshop, pair: &Pair, twin: &str) -> [String; 2] {
    let [object, dll] = ["obj", "dll"].map(|extension| format!("{}.{extension}", pair.name));
    let source = format!("{HERE}/pairs/{}.{twin}.s", pair.name);
    shop.assemble(triple(pair.arch), &source, &object);
    shop.link(pair.arch, &object, "/export:subject", &dll);
    [object, dll]
}

#[test]
fn each_good_twin_is_clean() {
    let shop = Workshop::new();
    for pair in pairs() {
        for file in build(&shop, &pair, "good") {
            shop.assert_clean(&[&file]);
        }
    }
}

#[test]
fn each_bad_twin_fails_at_its_offset() {
    let shop = Workshop::new();
    for pair in pairs() {
        for file in build(&shop, &pair, "bad") {
            let checked = shop.check(&[&file]);
            assert_eq!(checked.status, 1, "{file}: {}", checked.stderr);
            let errors = checked.report.findings.iter().filter(|f| f.fails());
            let first = errors.min_by_key(|finding| finding.offset).unwrap();
            assert_eq!(
                (&*first.function, first.offset),
                ("subject", pair.offset),
                "{file}"
            );
            if pair.wrong == "stale-read" {
                assert_eq!(first.kind, Kind::StaleRead, "{file}");
            } else {
                let found: BTreeSet<_> = first.registers.iter().map(String::as_str).collect();
                assert_eq!(found, pair.wrong.split(',').collect(), "{file}");
            }
        }
    }
}

#[test]
fn each_finding_replays_from_its_saved_case() {
    let shop = Workshop::new();
    for pair in pairs() {
        for file in build(&shop, &pair, "bad") {
            for finding in shop.check(&[&file, "--report", "report"]).report.findings {
                let case = finding.case.unwrap().path;
                let mut replay = std::process::Command::new(env!("CARGO_BIN_EXE_harness"));
                replay
                    .current_dir(shop.path())
                    .args(["replay", &case, "--format", "json"]);
                let again = crate::support_check::outcome_of(&mut replay);
                let wanted = format!("subject+{:#x} {}", finding.offset, finding.kind);
                assert!(
                    again.findings().contains(&wanted),
                    "{file}: {:?}",
                    again.findings()
                );
            }
        }
    }
}

#[test]
fn a_function_that_starts_inside_another_entry_replays_from_its_saved_case() {
    let bodies = [
        (Arch::X64, "pushq %rbx\n.seh_pushreg %rbx", "nop\nret"),
        (
            Arch::Arm64,
            "str x19, [sp, #-16]!\n.seh_save_reg_x x19, 16",
            "nop\nret",
        ),
    ];
    for (arch, prolog, inner) in bodies {
        let shop = Workshop::new();
        let trap = if arch == Arch::X64 { "ud2" } else { "brk #1" };
        let source = format!(
            ".text\n.globl outer, inner\n.seh_proc outer\nouter:\n{prolog}\n.seh_endprologue\n\
             {trap}\ninner:\n{inner}\n.seh_endproc\n"
        );
        fs::write(shop.path().join("inner.s"), source).unwrap();
        shop.assemble(triple(arch), "inner.s", "inner.obj");
        shop.link(arch, "inner.obj", "/export:inner", "inner.dll");
        let report = shop.check(&["inner.dll", "--report", "report"]).report;
        let finding = report.findings.iter().find(|it| it.fails()).unwrap();
        assert_eq!((&*finding.function, finding.offset), ("inner", 0));
        let mut replay = std::process::Command::new(env!("CARGO_BIN_EXE_harness"));
        let case = &finding.case.as_ref().unwrap().path;
        (replay.current_dir(shop.path())).args(["replay", case, "--format", "json"]);
        let again = crate::support_check::outcome_of(&mut replay).findings();
        assert!(
            again.contains(&format!("inner+0x0 {}", finding.kind)),
            "{again:?}"
        );
    }
}
