//! What differs between hosts: paths, shells and terminals.

use std::process::Command;

use crate::{
    PROGRAM,
    files::{Folder, library, object, wrong},
    stored,
};

#[test]
fn a_baseline_from_linux_matches_and_is_written_the_same() {
    let known = String::from_utf8(stored("stripped.toml")).unwrap();
    let folder = Folder::with(&[
        ("Build Dir/stripped.dll", &stored("stripped.dll")),
        ("crlf.toml", known.replace('\n', "\r\n").as_bytes()),
    ]);
    // On Windows this has a drive letter and backslashes.
    let absolute = folder.path("Build Dir").display().to_string();
    let checked = folder.check(&[&absolute, "--baseline", "crlf.toml"]);
    assert_eq!((checked.status, checked.report.stale_baseline), (0, vec![]));
    folder.check(&[&absolute, "--write-baseline", "new.toml"]);
    let body = |text: &str| text.split_once('\n').unwrap().1.to_owned();
    assert_eq!(body(&folder.read("new.toml")), body(&known));
}

#[test]
fn a_members_name_keeps_its_own_separators() {
    let members = library(&[(r"x\a.obj", &object(&[wrong("f")]))]);
    let folder = Folder::with(&[("d/a.lib", &members)]);
    folder.run("d --write-baseline new.toml");
    assert!(
        folder
            .read("new.toml")
            .contains(r#"file = "a.lib(x\\a.obj)""#)
    );
}

#[test]
fn a_printed_command_is_for_this_program_and_this_hosts_shell() {
    let folder = Folder::with(&[("-it's.obj", &object(&[wrong("-[A b]")]))]);
    let report = folder.check(&["--report", "r", "--", "-it's.obj"]).report;
    let path = if cfg!(windows) {
        r"'.\-it''s.obj'"
    } else {
        r"'./-it'\''s.obj'"
    };
    assert_eq!(report.repeat, format!("winunwind check {path}"));
    assert_eq!(
        report.findings[0].replay,
        format!("{} '--function=-[A b]'", report.repeat)
    );
    assert_eq!(
        folder.check(&["./-it's.obj", "--function=-[A b]"]).status,
        1
    );
}

#[cfg(target_os = "linux")]
#[test]
fn the_command_for_a_name_that_is_no_text_can_be_pasted() {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

    let folder = Folder::with(&[]);
    let path = folder.path("").join(OsStr::from_bytes(b"caf\xE9'.obj"));
    std::fs::write(path, object(&[wrong("f")])).unwrap();
    let line = folder.run(".").report.findings[0]
        .replay
        .replacen("winunwind", "\"$0\"", 1);
    let mut bash = Command::new("bash");
    bash.current_dir(folder.path(""))
        .args(["-c", &line, PROGRAM]);
    assert_eq!(bash.output().unwrap().status.code(), Some(1), "{line}");
}

#[test]
fn colour_is_given_only_where_it_is_wanted() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    let is_coloured = |variables: &[&str]| {
        let mut check = Command::new(PROGRAM);
        check.current_dir(folder.path("")).args(["check", "a.obj"]);
        check.env_remove("NO_COLOR").env_remove("CLICOLOR_FORCE");
        check.envs(variables.iter().map(|name| (name, "1")));
        check.output().unwrap().stdout.contains(&0x1B)
    };
    assert!(!is_coloured(&[]) && is_coloured(&["CLICOLOR_FORCE"]));
    assert!(!is_coloured(&["CLICOLOR_FORCE", "NO_COLOR"]));
}

#[test]
fn what_needs_the_emulator_or_the_assembler_says_where_they_are() {
    let folder = Folder::with(&[
        ("assembly.toml", &stored("cases/assembly.toml")),
        ("paths.toml", &stored("cases/interrupt.toml")),
        ("hex.toml", &stored("cases/packed.toml")),
    ]);
    assert_eq!(folder.run("hex.toml").status, 0);
    for line in [
        "assembly.toml",
        "paths.toml",
        "hex.toml --unwinder framehop",
    ] {
        let checked = folder.run(line);
        assert_eq!(checked.status, 2);
        assert!(
            checked.stderr.contains("`harness check`"),
            "{}",
            checked.stderr
        );
    }
}
