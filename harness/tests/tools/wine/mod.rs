//! Wine's `RtlVirtualUnwind` as a witness: it does not share our reading of the format, and must
//! agree with the generated cases everywhere but in the gaps that `gaps.toml` names.

use std::{path::Path, process::Command};

use winunwind_model::Arch;

use crate::support_check::outcome_of;

const CASES: u64 = 20_000;

/// The least share of a family's boundaries, in percent, at which Wine must agree.
fn least_agreement(family: &str) -> u64 {
    match family {
        // Most or all functions of these have a code that Wine lacks.
        "arm64::xdata::reserved" | "arm::xdata::custom-frame" => 30,
        _ => 50,
    }
}

#[test]
fn wine_agrees_outside_its_named_gaps() {
    let mut sweep = Command::new(env!("CARGO_BIN_EXE_harness"));
    sweep
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
        .args(["sweep", "--format", "json", "--cases", &CASES.to_string()])
        .args(["--unwinder", "ntdll:target/wine-10"])
        .args(["--baseline", "harness/tests/tools/wine/gaps.toml"])
        .args(["--report", "target/wine-10/report"]);
    let swept = outcome_of(&mut sweep);
    let report = &swept.report;
    let new = report.findings.iter().filter(|finding| finding.fails());
    let new: String = new.map(winunwind_reports::text::finding).collect();
    assert_eq!(swept.status, 0, "{}{new}", swept.stderr);
    assert_eq!(report.stale_baseline, [""; 0], "these gaps no longer show");

    for arch in Arch::ALL {
        let mut sum = winunwind_reports::Totals::default();
        for row in report.rows.iter().filter(|row| row.arch == arch) {
            let totals = row.totals;
            sum += totals;
            if row.family.starts_with("x64::version-3::") {
                assert_eq!(totals.boundaries, 0, "Wine refuses version 3");
                continue;
            }
            assert_eq!(totals.unsupported, 0);
            let agreed = 100 * (totals.boundaries - totals.wrong) / totals.boundaries;
            assert!(
                agreed >= least_agreement(&row.family),
                "the gaps swallow {}: Wine agrees at {agreed}%",
                row.family
            );
        }
        assert_eq!(sum.functions, CASES);
        println!(
            "{arch}: {} boundaries, {} in named gaps",
            sum.boundaries, sum.wrong
        );
    }
}
