//! SARIF 2.1.0, which code scanning services and editors read. Sections are those of the OASIS
//! standard.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use winunwind_model::Kind;

use crate::{
    Finding, Report, Source, Status,
    groups::{Harm, groups},
    identity::FindingIds,
    json,
    overview::{Overview, Reservations},
    text,
    words::{clip, count, is_hidden, visible},
};

/// GitHub refuses a run that has more.
const MOST_RESULTS: usize = 25_000;

/// All but `/` and the unreserved characters of RFC 3986.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

impl Report {
    /// The findings as SARIF 2.1.0, the worst first. Known findings are marked as suppressed.
    pub fn to_sarif(&self) -> String {
        let ids = FindingIds::of(self);
        let findings = groups(self).into_iter().flat_map(|group| group.findings);
        let results = findings.take(MOST_RESULTS).map(|f| result(f, &ids.get(f)));
        let log = json!({
            "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": { "driver": {
                    "name": "winunwind",
                    "version": self.version,
                    "rules": Vec::from_iter(Kind::ALL.iter().copied().map(rule)),
                }},
                "invocations": [invocation(self)],
                "results": Vec::from_iter(results),
            }],
        });
        json::write(&log, is_hidden) + "\n"
    }
}

fn rule(kind: Kind) -> Value {
    let meaning = message(kind.meaning());
    json!({
        "id": kind.name(),
        "shortDescription": meaning,
        "fullDescription": meaning,
        "help": meaning,
        "defaultConfiguration": { "level": kind.severity() },
    })
}

/// All that a list of results cannot say, so that an empty one does not pass for a proof.
fn invocation(report: &Report) -> Value {
    let overview = Overview::of(report);
    let mut notifications = Vec::new();
    let mut notify = |level: &str, text: &str| {
        notifications.push(json!({ "level": level, "message": message(text) }));
    };
    for problem in &report.problems {
        notify("error", &problem.to_string());
    }
    if report.interrupted {
        notify("error", "the run was interrupted");
    }
    for row in &report.rows {
        if let Some(shortfall) = text::shortfall(report, row) {
            notify("warning", &format!("{}: {shortfall}", row.file));
        }
    }
    if let Some(cut @ 1..) = report.findings.len().checked_sub(MOST_RESULTS) {
        let cut = count(cut as u64, "more finding");
        notify("warning", &format!("see report.json for {cut}"));
    }
    let unproved = Reservations::of([], &report.not_proved, &report.rows).phrases();
    for gap in unproved.iter().chain(&overview.narrowings) {
        notify("note", gap);
    }
    json!({
        "commandLine": overview.repeat,
        "exitCode": report.exit_status(),
        "executionSuccessful": report.exit_status() < 2,
        "toolExecutionNotifications": notifications,
    })
}

fn result(finding: &Finding, id: &str) -> Value {
    let mut text = format!("{}: {}", text::location(finding), finding.message);
    let help = Some(finding.help.as_str()).filter(|help| !help.is_empty());
    for (label, line) in [("Harm", Harm::of(finding).consequence()), ("Help", help)] {
        if let Some(line) = line {
            text = format!("{}. {label}: {line}", text.trim_end_matches('.'));
        }
    }
    let mut result = json!({
        "ruleId": finding.kind,
        "level": finding.severity,
        "message": message(&text),
        "locations": [location(finding)],
        "partialFingerprints": { "winunwindFinding/v1": id },
        "properties": { "arch": finding.arch, "unwinder": finding.unwinder },
    });
    if let Some(at_call) = finding.at_call {
        result["properties"]["atCall"] = at_call.into();
    }
    if !finding.group.is_empty() {
        result["properties"]["group"] = finding.group.as_str().into();
    }
    if finding.status != Status::New {
        // Not every reader honours a suppression, and a known finding must fail none of them.
        result["level"] = "note".into();
        result["suppressions"] = json!([{ "kind": "external", "justification": finding.status }]);
    }
    result
}

/// The line of source, or else the place in the binary.
fn location(finding: &Finding) -> Value {
    let function = json!({ "name": finding.function, "kind": "function" });
    let mut location = json!({ "logicalLocations": [function] });
    if let Some(source) = &finding.source {
        location["physicalLocation"] = json!({
            "artifactLocation": { "uri": uri(&source.file) },
            "region": region(source),
        });
    } else if !finding.file.is_empty() {
        let file = json!({ "uri": uri(container(&finding.file)) });
        location["physicalLocation"] = json!({ "artifactLocation": file });
        if let Some(start) = finding.rva {
            let rva = start.wrapping_add(finding.offset);
            location["physicalLocation"]["address"] = json!({ "relativeAddress": rva });
        }
    }
    location
}

fn region(source: &Source) -> Value {
    let mut region = json!({ "startLine": source.line.max(1) });
    if let Some(own) = source.excerpt.iter().find(|it| it.line == source.line) {
        region["snippet"] = json!({ "text": own.text });
    }
    region
}

/// The file on disk: `library` of `library(member)`. A folder's name may have brackets too.
fn container(file: &str) -> &str {
    let mut depth = 0;
    for (at, c) in file.char_indices().rev() {
        depth += i32::from(c == ')') - i32::from(c == '(');
        match (depth, c) {
            (0, '(') if at > 0 => return &file[..at],
            (..=0, _) => break,
            _ => {}
        }
    }
    file
}

/// A relative path stays relative, so that a service can find it in its checkout (3.4.3).
fn uri(path: &str) -> String {
    let path = path
        .strip_prefix(r"\\?\")
        .unwrap_or(path)
        .replace('\\', "/");
    let encoded = |path| utf8_percent_encode(path, ESCAPED_IN_PATH);
    match path.as_bytes() {
        [drive, b':', b'/', ..] if drive.is_ascii_alphabetic() => {
            format!("file:///{}{}", &path[..2], encoded(&path[2..]))
        }
        [b'/', b'/', ..] => format!("file:{}", encoded(&path)),
        [b'/', ..] => format!("file://{}", encoded(&path)),
        _ => encoded(path.trim_start_matches("./")).to_string(),
    }
}

/// Braces would be placeholders (3.11.5), and `[text](target)` a link (3.11.6).
fn message(text: &str) -> Value {
    let text = visible(&clip(text, 2000)).replace("](", "] (");
    json!({ "text": text.replace('{', "{{").replace('}', "}}") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_of_every_host_become_uris() {
        for (path, expected) in [
            ("./src/a b#1.s", "src/a%20b%231.s"),
            (r"src\é.c", "src/%C3%A9.c"),
            ("a:b.c", "a%3Ab.c"),
            (r"C:\src\a.c", "file:///C:/src/a.c"),
            (r"\\?\C:\src\a.c", "file:///C:/src/a.c"),
            (r"\\server\share\a.c", "file://server/share/a.c"),
            ("/src/a.c", "file:///src/a.c"),
        ] {
            assert_eq!(uri(path), expected);
        }
    }

    #[test]
    fn a_member_is_located_in_its_library() {
        assert_eq!(container("x (86)/a.lib(b (1).obj)"), "x (86)/a.lib");
        assert_eq!(container("x (86)/a.dll"), "x (86)/a.dll");
    }
}
