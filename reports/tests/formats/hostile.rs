//! Users' text stays text.

use serde_json::Value;
use winunwind_reports::{
    Report,
    text::{self, Colour},
};

use crate::samples::{check, proof, sweep};

const HOSTILE: &str = "</script><img onerror=x>]]>|\n```\n# *h* \x1b[31m\0\u{9b}\u{202e}\u{ffff}";

/// Adds the hostile text to every string that is not a name from a fixed list.
fn poison(value: &mut Value, key: &str) {
    let fixed = [
        "arch", "kind", "severity", "status", "region", "verdict", "command",
    ];
    match value {
        Value::String(text) if !fixed.contains(&key) => *text += HOSTILE,
        Value::Array(items) => items.iter_mut().for_each(|item| poison(item, key)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, it)| poison(it, key)),
        _ => {}
    }
}

fn poisoned() -> Report {
    let mut report = Report::from_json(include_str!("schema-1.json")).unwrap();
    report.add(sweep(1));
    report.add(check());
    report.add(proof());
    report.narrowings.push("flag".into());
    let mut json = serde_json::to_value(report).unwrap();
    poison(&mut json, "");
    let mut report: Report = serde_json::from_value(json).unwrap();
    report.unchecked.add(HOSTILE, 1);
    report
}

#[test]
fn no_format_holds_a_hidden_character() {
    let report = poisoned();
    let (viewer, case) = (&report.viewers[0], report.findings[0].case.as_ref());
    let mut grouped = report.clone();
    grouped.viewers.clear();
    for output in [
        text::report(&report, Colour::Off),
        text::report(&grouped, Colour::Off),
        text::problems(&report, Colour::Off),
        text::finding(&report.findings[0]),
        text::unsaved_case(case.unwrap()),
        text::boundary(viewer, "0xc", Colour::Off).unwrap(),
        text::boundary(viewer, "0xd", Colour::Off)
            .unwrap_err()
            .to_string(),
        report.to_json(),
        report.to_html(),
        report.to_junit(),
        report.to_sarif(),
        report.to_markdown(),
    ] {
        assert!(output.contains("onerror"));
        assert!(!output.contains(['\x1b', '\0', '\u{9b}', '\u{202e}', '\u{ffff}']));
    }
    assert_eq!(Report::from_json(&report.to_json()).unwrap(), report);
}

#[test]
fn markup_gains_no_element() {
    let (html, xml) = (poisoned().to_html(), poisoned().to_junit());
    assert_eq!(html.matches("</script>").count(), 2);
    assert!(!html.contains("<img") && !xml.contains("<img") && !xml.contains("]]>"));
}

#[test]
fn markdown_keeps_its_tables_and_fences() {
    let markdown = poisoned().to_markdown();
    let (mut fence, mut columns) = (None, None);
    for line in markdown.lines() {
        let ticks = line.len() - line.trim_start_matches('`').len();
        if let Some(opening) = fence {
            fence = fence.filter(|_| ticks < opening);
        } else if ticks > 0 {
            fence = Some(ticks);
        } else {
            let pieces = line.replace(r"\\", "");
            let bare = |c| pieces.matches(c).count() - pieces.matches(&format!("\\{c}")).count();
            assert_eq!(bare('<') + bare('`') + bare(']'), 0, "{line}");
            assert!(!line.starts_with("# "), "{line}");
            columns = line.starts_with('|').then(|| columns.unwrap_or(bare('|')));
            assert_eq!(bare('|'), columns.unwrap_or(0), "{line}");
        }
    }
    assert_eq!(fence, None);
}
