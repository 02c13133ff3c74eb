//! `winunwind.toml`, `--config` and `--exclude`.

use super::files::{Folder, leaf, object, right, wrong};

const SETTINGS: &str = r#"# Ours.
conventions = ["vm_*: changes=rsi", "in_another_dll: pops=8"]
allow = ["stale-read"]
baseline = 'ci\known.toml'
min-coverage = 95
exclude = ["Vendor", "build/*_test.obj"]
"#;

fn project() -> Folder {
    // xor esi, esi; ret
    let private = leaf("vm_add", &[0x31, 0xF6, 0xC3]);
    let folder = Folder::with(&[
        ("p/build/a.obj", &object(&[wrong("f"), private])),
        ("p/build/a_test.obj", &object(&[wrong("t")])),
        ("p/build/x/vendor/v.obj", &object(&[wrong("v")])),
        ("p/winunwind.toml", SETTINGS.as_bytes()),
        ("p/ci/README", b""),
    ]);
    folder.run("p/build --config p/winunwind.toml --write-baseline p/ci/known.toml");
    folder
}

#[test]
fn each_key_counts_from_any_folder_and_the_report_names_the_file() {
    let folder = project();
    let named = folder.run("p/build --config p/winunwind.toml");
    let found = crate::support_check::check(&folder.path("p"), &["build"]);
    for (checked, file) in [(named, "p/winunwind.toml"), (found, "winunwind.toml")] {
        assert_eq!(checked.status, 0, "{}", checked.stderr);
        assert_eq!(checked.findings(), ["f+0x1 wrong-registers"]);
        let report = checked.report;
        assert_eq!((report.min_coverage, report.skipped.len()), (Some(95.0), 2));
        assert_eq!(report.settings_file, file);
        assert!(report.repeat.ends_with(&format!("--config {file}")));
    }
    assert_eq!(folder.run("p/build").report.findings.len(), 4);
}

#[test]
fn flags_override_the_file() {
    let folder = project();
    folder.write("none.toml", b"format = 1");
    let run = |flags: &str| folder.run(&format!("p/build --config p/winunwind.toml {flags}"));
    assert_eq!(run("--min-coverage 10").report.min_coverage, Some(10.0));
    assert_eq!(run("--baseline none.toml").status, 1);
    assert_eq!(
        run("--exclude a.obj --exclude x").files(),
        ["p/build/a_test.obj"]
    );
    assert_eq!(run("--convention vm_add:changes=rdi").status, 1);
    assert_eq!(run("--convention typo:changes=rdi").status, 2);
    folder.write(
        "p/winunwind.toml",
        b"allow = 'wrong-registers, unsaved-register'",
    );
    assert_eq!((run("").status, run("--allow stale-read").status), (0, 1));
}

#[test]
fn it_reads_the_same_however_it_was_saved() {
    let folder = project();
    let crlf = format!("\u{FEFF}{}", SETTINGS.replace('\n', "\r\n"));
    let respelt = SETTINGS
        .replace("min-coverage = 95", "Min_Coverage = '95%'")
        .replace("conventions", "convention")
        .replace("build/", r".\\build\\");
    let utf16 = crlf.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, crlf.into_bytes(), respelt.into_bytes()] {
        folder.write("p/winunwind.toml", &bytes);
        let checked = folder.run("p/build --config p/winunwind.toml");
        assert_eq!(
            (checked.status, checked.report.min_coverage),
            (0, Some(95.0))
        );
    }
}

#[test]
fn a_mistake_is_an_error_that_names_it() {
    let folder = Folder::with(&[("a.obj", &object(&[right("f")]))]);
    for (text, complaint) in [
        ("\nexclued = []", "line 2: unknown field `exclued`"),
        ("[check]\nallow = []", "`check`"),
        ("allow = ['wrong-register']", "wrong-register"),
        ("allow = 3", "a list of strings"),
        ("min-coverage = 101", "min-coverage"),
        ("conventions = 'f: keps=rbx'", "keps"),
        ("exclude = 'a[b'", "a[b"),
        ("exclude = '!keep.obj'", "!keep.obj"),
        (r#"exclude = "build\tests""#, "single quotes"),
        (r#"baseline = "ci\known.toml""#, "single quotes"),
        ("format = 2", "format 2"),
    ] {
        folder.write("winunwind.toml", text.as_bytes());
        let checked = folder.run("a.obj");
        assert_eq!(checked.status, 2, "{text}");
        let names = |part: &str| checked.stderr.contains(part);
        assert!(
            names("winunwind.toml") && names(complaint),
            "{}",
            checked.stderr
        );
    }
    folder.write("winunwind.toml", b"exclude = '*.obj'");
    assert!(folder.run("a.obj").stderr.contains("nothing to check"));
}

#[test]
fn a_glob_does_not_match_the_folders_that_the_project_lies_in() {
    let folder = Folder::with(&[
        ("vendor/p/a.obj", &object(&[wrong("f")])),
        ("vendor/p/winunwind.toml", b"exclude = ['vendor', 'p']"),
    ]);
    let absolute = folder.path("vendor/p").display().to_string();
    assert_eq!(
        folder
            .check(&[&absolute, "--config", "vendor/p/winunwind.toml"])
            .status,
        1
    );
}

#[test]
fn any_text_gives_settings_or_an_error() {
    use proptest::{prelude::*, test_runner::TestRunner};
    use winunwind_checker::settings_file::SettingsFile;

    let line = r"(allow|exclude|conventions|baseline|min-coverage) = \[?'[*/\\{}\[\]:=,!%a-c0-9é ]{0,12}'\]?";
    let outcome =
        TestRunner::deterministic().run(&prop::string::string_regex(line).unwrap(), |text| {
            match SettingsFile::parse("p/winunwind.toml".as_ref(), text) {
                Ok(file) => prop_assert!(!file.exclude.holds("p".as_ref())),
                Err(message) => prop_assert!(!message.is_empty()),
            }
            Ok(())
        });
    outcome.unwrap();
}
