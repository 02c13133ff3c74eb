//! What the findings of the wrong inputs tell a reader: the fact that matters, the instruction at
//! fault, and what to change.

use std::{fmt::Write, fs};

use winunwind_reports::{Finding, Report, text};

use super::workshop::{HERE, Workshop};

/// Assembles the files, each given by its path under this folder, and checks them in one run.
fn report_of(paths: &[String]) -> Report {
    let shop = Workshop::new();
    for path in paths {
        let name = path.rsplit('/').next().unwrap();
        let arch = match name.split('-').next().unwrap() {
            "arm" => "thumbv7",
            "arm64" => "aarch64",
            "arm64ec" => "arm64ec",
            _ => "x86_64",
        };
        let object = format!("{}.obj", name.split('.').next().unwrap());
        shop.assemble(
            &format!("{arch}-pc-windows-msvc"),
            &format!("{HERE}/{path}"),
            &object,
        );
    }
    let mut report = shop.check(&["."]).report;
    report
        .findings
        .sort_by(|a, b| (&a.file, a.rva, a.offset).cmp(&(&b.file, b.rva, b.offset)));
    report
}

fn stem(finding: &Finding) -> &str {
    finding
        .file
        .trim_start_matches("./")
        .trim_end_matches(".obj")
}

/// The culprit as the finding's listing has it, and the remark on it.
fn culprit(finding: &Finding) -> Option<String> {
    let culprit = finding.culprit.as_ref()?;
    let listings = &finding.viewer.as_ref()?.listings;
    let line = listings.iter().find_map(|listing| {
        let mut lines = listing.lines.iter();
        lines.find(|line| listing.rva + line.offset == culprit.rva)
    });
    let line = line.expect("the listing has the culprit");
    Some(format!(
        "{:#x} `{}`: {}",
        line.offset, line.text, culprit.remark
    ))
}

#[test]
fn each_shows_the_fact_that_matters() {
    let paths = [
        "pairs/arm-epilog-condition.bad.s",
        "pairs/arm-push-width.bad.s",
        "pairs/arm64-epilog-frees-more.bad.s",
        "pairs/x64-no-table-entry.bad.s",
        "pairs/x64-rex-jump-in-body.bad.s",
        "pairs/x64-save-in-callee-home.bad.s",
        "sources/vzeroupper.s",
        "verdicts/arm64-pac-undescribed.bad.s",
        "verdicts/x64-trailing-call.bad.s",
        "verdicts/x64-v2-flags-only-epilog.bad.s",
        "verdicts/x64-xmm-half-restored.bad.s",
    ];
    let report = report_of(&paths.map(str::to_owned));
    let (page, mut all) = (report.to_html(), String::new());
    for finding in &report.findings {
        let Finding {
            message,
            group,
            help,
            ..
        } = finding;
        let remark = &finding.culprit.as_ref().unwrap().remark;
        let terminal = text::finding(finding);
        for fact in [message, remark, help].iter().flat_map(|it| it.lines()) {
            assert!(terminal.contains(fact), "{fact} is not in {terminal}");
            // The page escapes quotes, so it is searched for what lies between them.
            assert!(fact.split('\'').all(|part| page.contains(part)), "{fact}");
        }
        let (name, offset, culprit) = (stem(finding), finding.offset, culprit(finding).unwrap());
        writeln!(all, "{name}, at {offset:#x}: {message}").unwrap();
        writeln!(
            all,
            "  group: {group}\n  at fault: {culprit}\n  help: {help}\n"
        )
        .unwrap();
    }
    insta::assert_snapshot!(all);
}

/// With the pairs, these show each cause that is told apart, and their wording is pinned.
const PINNED: [&str; 16] = [
    "arm64-call-on-stack-frees-less",
    "arm64-fourth-arm",
    "arm64-sve-as-fixed",
    "arm64ec-thunk-q6",
    "x64-alloca-size-after-join",
    "x64-apx-pop2-epilog",
    "x64-computed-goto-unreached",
    "x64-counted-push-loop",
    "x64-entry-ends-after-call",
    "x64-false-machine-frame",
    "x64-frame-pointer-overwritten",
    "x64-handler-no-codes",
    "x64-offset-zero-not-run",
    "x64-realign-no-frame",
    "x64-switch-hides-save",
    "x64-ymm-spill-over-save",
];

#[test]
fn each_wrong_input_says_what_to_change() {
    let wrong_inputs = |folder: &'static str| {
        let files = fs::read_dir(format!("{HERE}/{folder}")).unwrap();
        let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
        let names = names.filter(|name| name.ends_with(".bad.s"));
        names.map(move |name| format!("{folder}/{name}"))
    };
    let paths: Vec<String> = wrong_inputs("pairs")
        .chain(wrong_inputs("verdicts"))
        .collect();
    let mut all = String::new();
    for finding in &report_of(&paths).findings {
        let (name, group) = (stem(finding), &finding.group);
        assert!(!finding.help.is_empty() && !group.is_empty(), "{name}");
        let is_pinned = PINNED.contains(&name) || paths.contains(&format!("pairs/{name}.bad.s"));
        if !is_pinned || !finding.fails() {
            continue;
        }
        writeln!(all, "{name}: {group}\n    {}", finding.message).unwrap();
        all.extend(culprit(finding).map(|culprit| format!("    {culprit}\n")));
    }
    insta::assert_snapshot!(all);
}
