use std::process::Command;

use super::files::{
    Folder, MACHINE, SECTION_SIZE, SIZE_OF_IMAGE, TABLE_SIZE, image, leaf, library, object, put,
    right, wrong,
};
use crate::support_check::outcome_of;

const ELF: &[u8] = b"\x7FELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn changed(mut file: Vec<u8>, at: usize, word: u32) -> Vec<u8> {
    put(&mut file, at, &[word]);
    file
}

fn x86_object() -> Vec<u8> {
    [&[0x4C, 0x01], &object(&[right("f")])[2..]].concat()
}

#[test]
fn a_stranger_is_an_error_when_named_and_skipped_in_a_folder() {
    let x86_image = changed(image(&[right("f")], 0), MACHINE, 0x1_014C);
    let strangers = [
        ("libc.so", ELF, "ELF"),
        ("old.obj", &x86_object(), "x86"),
        ("old.dll", &x86_image, "x86"),
        ("notes.txt", b"unwind later", "another kind"),
    ];
    let folder = Folder::with(&[]);
    assert!(folder.check(&["."]).stderr.contains("nothing to check"));
    for (name, bytes, kind) in strangers {
        folder.write(name, bytes);
        let checked = folder.check(&[name]);
        assert_eq!(checked.status, 2);
        assert!(checked.stderr.contains(kind), "{}", checked.stderr);
    }
    assert_eq!(folder.check(&["."]).status, 2);
    folder.write("mes données/Ma Bibliothèque.DLL", &image(&[right("f")], 0));
    let checked = folder.check(&["."]);
    assert_eq!((checked.status, checked.report.skipped.len()), (0, 4));
    assert_eq!(folder.check(&["mes données/Ma Bibliothèque.DLL"]).status, 0);
}

#[test]
fn each_cut_off_file_is_refused_and_the_rest_is_checked() {
    let folder = Folder::with(&[("whole.obj", &object(&[wrong("f")]))]);
    let mut count = 0;
    for (extension, file) in [
        ("dll", image(&[right("f")], 0)),
        ("obj", object(&[right("f")])),
    ] {
        for length in (0..file.len() - 4).step_by(7) {
            folder.write(&format!("{length}.{extension}"), &file[..length]);
            count += 1;
        }
    }
    let checked = folder.check(&[".", "missing.dll"]);
    assert_eq!(
        (checked.status, checked.report.problems.len()),
        (2, count + 1)
    );
    assert_eq!(checked.findings(), ["f+0x1 wrong-registers"]);
}

#[test]
fn a_damaged_member_costs_that_member_alone() {
    let whole = object(&[wrong("f")]);
    let members = [
        ("cut.obj", &whole[..70]),
        ("x86.obj", &x86_object()),
        ("whole.obj", &whole),
    ];
    let checked = Folder::with(&[("a.lib", &library(&members))]).check(&["a.lib"]);
    assert_eq!(checked.status, 2);
    assert_eq!(checked.report.problems[0].file, "a.lib(cut.obj)");
    assert_eq!(checked.report.skipped[0].file, "a.lib(x86.obj)");
    assert_eq!(checked.report.findings[0].file, "a.lib(whole.obj)");
}

#[cfg(unix)]
#[test]
fn claims_of_gigabytes_are_refused_under_a_cap_on_memory_and_time() {
    let (dll, obj) = (|| image(&[right("f")], 0), || object(&[right("f")]));
    let folder = Folder::with(&[
        ("image.dll", &changed(dll(), SIZE_OF_IMAGE, 0xF000_0000)),
        ("section.dll", &changed(dll(), SECTION_SIZE, 0xF000_0000)),
        ("table.dll", &changed(dll(), TABLE_SIZE, 0xF000_0000)),
        (
            "zeros.dll",
            &changed(
                changed(dll(), SIZE_OF_IMAGE, 0x800_0000),
                TABLE_SIZE,
                0x700_0000,
            ),
        ),
        ("symbols.obj", &changed(obj(), 12, 0xF000_0000)),
        ("section.obj", &changed(obj(), 36, 0xF000_0000)),
        ("huge.dll", &dll()),
    ]);
    let huge = std::fs::File::options()
        .write(true)
        .open(folder.0.path().join("huge.dll"));
    huge.unwrap().set_len(3 << 30).unwrap();
    let script = r#"ulimit -v 600000; ulimit -t 5; exec "$0" check . /dev/zero -j 1 --format json"#;
    let mut command = Command::new("sh");
    command
        .current_dir(folder.0.path())
        .args(["-c", script, env!("CARGO_BIN_EXE_harness")]);
    let checked = outcome_of(&mut command);
    assert_eq!(
        (checked.status, checked.report.problems.len()),
        (2, 8),
        "{}",
        checked.stderr
    );
    assert_eq!(
        checked.stderr.matches("the limit is").count(),
        2,
        "{}",
        checked.stderr
    );
    assert!(!checked.stderr.contains("abort"), "{}", checked.stderr);
}

#[test]
fn endless_code_ends() {
    // jmp $; and mov rcx, -1; rep lodsb; ret
    let spins = leaf("spins", &[0xEB, 0xFE]);
    let repeats = leaf("repeats", b"\x48\xC7\xC1\xFF\xFF\xFF\xFF\xF3\xAC\xC3");
    let folder = Folder::with(&[("a.obj", &object(&[spins, repeats]))]);
    let checked = folder.check(&["a.obj", "--registers", "pc,sp"]);
    assert_eq!((checked.status, checked.report.totals.boundaries), (0, 4));
}

#[test]
fn an_instruction_that_aborts_unicorn_is_no_matter_without_paths() {
    // An unassigned half-precision vector operation, and `ret`; then `mov x19, #0` and `ret`.
    let case = "arch = 'arm64'
        [[function]]
        name = 'aborts'
        hex = 'df 1e d0 4e  c0 03 5f d6'
        [[function]]
        name = 'after'
        hex = '13 00 80 d2  c0 03 5f d6'";
    let checked = Folder::with(&[("a.toml", case.as_bytes())]).check(&["a.toml", "--jobs", "1"]);
    assert_eq!(checked.status, 1);
    assert_eq!(checked.report.findings[0].function, "after");
}

#[cfg(unix)]
#[test]
fn each_command_survives_a_path_that_aborts_unicorn() {
    let case = "arch = 'arm64'
        path = [{}]
        [[function]]
        code = [{ hex = 'df 1e d0 4e' }, { hex = 'c0 03 5f d6' }]";
    let folder = Folder::with(&[("a.toml", case.as_bytes())]);
    for line in ["check a", "replay a", "export - --corpus a"] {
        let output = crate::support::harness(folder.0.path(), line.split(' '));
        assert_eq!(output.status, 2, "{line}");
        assert!(
            output.stderr.contains("a.toml: the emulator aborted"),
            "{line}"
        );
    }
}
