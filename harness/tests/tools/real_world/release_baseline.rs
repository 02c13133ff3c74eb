//! `release-baseline.toml` is what release 0.1.0 wrote for 14 shipped DLLs, with
//! `harness check files --write-baseline`. A user who keeps such a file must not see its errors come
//! back as new, under another cause or fingerprint.

use std::{collections::BTreeSet, path::Path};

use winunwind_model::{Kind, Severity};

use crate::support_check::check;

#[test]
fn each_error_in_the_releases_baseline_still_matches() {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let baseline = package.join("tests/tools/real_world/release-baseline.toml");
    let text = std::fs::read_to_string(&baseline).unwrap();
    let files = text.lines().filter_map(|line| line.strip_prefix("file = "));
    let mut arguments = vec!["--baseline", baseline.to_str().unwrap()];
    arguments.extend(BTreeSet::from_iter(files.map(|it| it.trim_matches('"'))));
    let report = check(&package.join("../target/real-world/files"), &arguments).report;
    assert_eq!(report.problems, []);

    let errors = Kind::ALL
        .iter()
        .filter(|it| it.severity() == Severity::Error);
    let mut stale = report.stale_baseline;
    stale.retain(|entry| errors.clone().any(|kind| entry.contains(kind.name())));
    let expected = [
        // The release filed this fault under the function before its own, which it had not found.
        "cryptography-x64.pyd: x64: fingerprint 2013147acde919a8: missing-entry (rsi,rdi)",
        // It was labelled deliberate, and is now a listed private convention.
        "cryptography-x64.pyd: x64: fingerprint 341bd96b478df47d: unsaved-register (rdi)",
    ];
    assert_eq!(stale, expected);
    let mut places = report
        .findings
        .iter()
        .map(|it| (it.rva, it.offset, &*it.cause));
    assert!(places.any(|it| it == (Some(0x38_7400), 0x1A, "rsi,rdi")));
}
