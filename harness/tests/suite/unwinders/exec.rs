//! `exec:COMMAND`, with the example and with programs that misbehave.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Stdio},
};

use winunwind_harness::{Arch, Candidate, Kind, Report, Sweep};

use crate::support::{command, harness, workspace};

const GREETING: &str = r#"print('{"protocol": 1, "restores": {"x64": "pc sp"}}', flush=True)"#;

/// Does `misdeed` on the third question that any of its processes is asked, and otherwise gives
/// `step` for every boundary.
fn program(greeting: &str, misdeed: &str, step: &str) -> String {
    format!(
        "import json, os, sys, time
{greeting}
for line in sys.stdin:
    question = json.loads(line)
    open('asked', 'a').write('.')
    if os.path.getsize('asked') == 3:
        {misdeed}
        continue
    print(json.dumps({{'walks': [[{step}] for _ in question['boundaries']]}}), flush=True)"
    )
}

fn sweep(folder: &Path, program: &str) -> std::process::Output {
    fs::write(folder.join("a program.py"), program).unwrap();
    let mut command = command(folder);
    command.args("sweep --family x64::pushes --cases 6 --jobs 1 --format json".split(' '));
    command.args(["--unwinder", "exec:python3 'a program.py'"]);
    command
        .env("WINUNWIND_EXEC_TIMEOUT", "3s")
        .output()
        .unwrap()
}

fn report(program: &str) -> Report {
    let output = sweep(tempfile::tempdir().unwrap().path(), program);
    let complaint = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{complaint}"))
}

#[test]
fn the_example_is_right_wherever_it_answers() {
    let example = workspace().join("harness/examples/exec/unwind_x64.py");
    let name = format!(
        "exec:python3 {}",
        shlex::try_quote(example.to_str().unwrap()).unwrap()
    );
    let report = Sweep::new(Candidate::named(&name).unwrap())
        .archs(&[Arch::X64])
        .cases(200)
        .run();
    assert_eq!((report.exit_status(), report.totals.wrong), (0, 0));
    assert!(report.totals.boundaries > 3000);
    assert!(
        report
            .unsupported
            .get(&format!("{name}: records of a version other than 1"))
            > 0
    );
    assert_eq!(report.unsupported.total(), report.totals.unsupported);
}

fn only_that_case_fails(misdeed: &str, cause: &str) {
    let report = report(&program(GREETING, misdeed, "{'unsupported': 'everything'}"));
    let [finding] = &report.findings[..] else {
        panic!("{:?}", report.findings)
    };
    assert_eq!(
        (finding.kind, finding.functions),
        (Kind::UnwinderCrashed, 1)
    );
    assert!(finding.cause.contains(cause), "{}", finding.cause);
    assert_eq!((report.totals.functions, report.exit_status()), (6, 1));
    assert_eq!(report.totals.wrong, finding.boundaries);
    assert!(report.totals.unsupported > 0);
}

#[test]
fn a_crash_is_a_finding_and_the_sweep_goes_on() {
    only_that_case_fails("os._exit(3)", "it ended with no answer");
}

#[test]
fn a_hang_is_a_finding_and_the_sweep_goes_on() {
    only_that_case_fails("time.sleep(600)", "it hung");
}

#[test]
fn nonsense_is_a_finding_and_the_sweep_goes_on() {
    only_that_case_fails("print('hello', flush=True)", "breaks the protocol");
    only_that_case_fails(r#"print('{"walks": []}', flush=True)"#, "walks for");
}

#[test]
fn wrong_answers_are_judged_on_the_declared_registers() {
    let step = "{'registers': {'rbx': '1'}}";
    let report = report(&program(GREETING, "os._exit(0)", step).replace("== 3", "== 0"));
    assert_eq!(report.totals.wrong, report.totals.boundaries);
    assert!(!report.findings.is_empty());
    for finding in &report.findings {
        assert_eq!(finding.registers, ["pc", "sp"]);
        assert!(finding.case.is_some());
    }
}

#[test]
fn a_program_can_ask_for_pe_files() {
    let greeting = GREETING.replace(r#""protocol""#, r#""pe": true, "protocol""#);
    let step = "{'unsupported': open(question['images'][0]['file'], 'rb').read(2).decode()}";
    let report = report(&program(&greeting, "pass", step).replace("== 3", "== 0"));
    let reasons = Vec::from_iter(report.unsupported.iter().map(|(reason, _)| reason));
    assert_eq!(reasons, ["exec:python3 'a program.py': MZ"]);
}

#[test]
fn a_program_that_cannot_greet_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for (greeting, complaint) in [
        ("pass", "did not greet"),
        ("print('hello')", "the line starts \"hello\""),
        (&*GREETING.replace(": 1", ": 2"), "it speaks protocol 2"),
        (&*GREETING.replace("pc sp", "x19"), "no register \"x19\""),
    ] {
        let output = sweep(folder.path(), greeting);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2));
        assert!(stderr.contains(complaint), "{stderr}");
    }
    let output = harness(folder.path(), ["sweep", "--unwinder", "exec:./missing"]);
    assert_eq!(output.status, 2);
    assert!(output.stderr.contains("cannot run ./missing"));
}

#[test]
fn the_exchange_can_be_logged() {
    let folder = tempfile::tempdir().unwrap();
    let source = program(GREETING, "os._exit(3)", "{'unsupported': 'all'}");
    fs::write(folder.path().join("u.py"), source).unwrap();
    let line = "sweep --family x64::pushes --cases 3 --jobs 1 --exec-log log".split(' ');
    assert_eq!(harness(folder.path(), line.clone()).status, 2);
    harness(
        folder.path(),
        line.chain(["--unwinder", "exec:python3 u.py"]),
    );
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    let lines = log.lines().map(|line| line.split_once(' ').unwrap().1);
    let starts = Vec::from_iter(lines.map(|line| &line[..9]).take(8));
    let (greeting, question, answer) = (r#"< {"proto"#, r#"> {"arch""#, r#"< {"walks"#);
    assert_eq!(starts[..2], [greeting; 2]);
    assert_eq!(
        starts[2..],
        [question, answer, question, answer, question, "! it ende"]
    );
}

#[test]
fn the_time_limit_grows_with_the_boundaries() {
    let folder = tempfile::tempdir().unwrap();
    let source = program(GREETING, "time.sleep(600)", "").replace("== 3", "> 0");
    fs::write(folder.path().join("u.py"), source).unwrap();
    let code = "{ hex = '90' },".repeat(199) + "{ hex = 'c3' }";
    let case = format!("arch = 'x64'\n[[function]]\ncode = [{code}]\n[[path]]");
    fs::write(folder.path().join("case.toml"), case).unwrap();
    let mut replay = command(folder.path());
    replay.args(["replay", "case", "--unwinder", "exec:python3 u.py"]);
    let output = replay.env("WINUNWIND_EXEC_TIMEOUT", "100ms").output();
    let printed = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(printed.contains("no answer in 300ms"), "{printed}");
}

/// Starts a sweep of a shell script that greets, and then does `then`. Each process that is
/// started holds the sweep's standard error open for as long as it lives.
fn start_script(folder: &Path, then: &str) -> Child {
    let greeting = r#"echo '{"protocol": 1, "restores": {"x64": "all"}}'"#;
    fs::write(folder.join("u.sh"), format!("{greeting}\n{then}")).unwrap();
    let mut sweep = command(folder);
    sweep.args("sweep --family x64::pushes --cases 1 --jobs 1".split(' '));
    sweep.args(["--unwinder", "exec:sh u.sh"]);
    let sweep = sweep.stdout(Stdio::null()).stderr(Stdio::piped());
    sweep.spawn().unwrap()
}

/// A process that outlives the harness says so, long after it should have been killed.
const SURVIVOR: &str = "(sleep 60; echo survived >&2) </dev/null >/dev/null &";

#[test]
fn the_children_of_a_program_end_with_it() {
    let folder = tempfile::tempdir().unwrap();
    let sweep = start_script(folder.path(), &format!("{SURVIVOR} read -r _; exit 3"));
    let output = sweep.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(!String::from_utf8_lossy(&output.stderr).contains("survived"));
}

#[test]
fn a_hung_program_ends_with_a_harness_that_is_killed() {
    let folder = tempfile::tempdir().unwrap();
    let script = format!("{SURVIVOR} read -r _ && echo asked >&2; wait");
    let mut sweep = start_script(folder.path(), &script);
    let mut lines = BufReader::new(sweep.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "asked"));
    sweep.kill().unwrap();
    sweep.wait().unwrap();
    assert!(!lines.any(|line| line.unwrap() == "survived"));
}
