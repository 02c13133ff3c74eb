use super::files::{Folder, image, object, right, with_name, wrong};

const WRITE: [&str; 2] = ["--write-baseline", "known.toml"];
const READ: [&str; 2] = ["--baseline", "known.toml"];

/// A file of the first format, for `wrong("f")` in an object and in a DLL with no names.
const FORMAT_1: &str = r#"format = 1

[[finding]]
file = "a.dll"
arch = "x64"
fingerprint = "5dad5ecc5aa115bc"
kind = "wrong-registers"
cause = "rsi"

[[finding]]
file = "a.obj"
arch = "x64"
function = "f"
kind = "wrong-registers"
cause = "rsi"
reason = "déjà vu"
"#;

fn with(flags: [&'static str; 2], more: &[&'static str]) -> Vec<&'static str> {
    [&flags, more].concat()
}

fn one_fault() -> Folder {
    Folder::with(&[
        ("a.obj", &object(&[wrong("f")])),
        ("a.dll", &image(&[wrong("f")], 0)),
    ])
}

#[test]
fn only_new_findings_fail_and_mended_ones_are_stale() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f"), wrong("g")]))]);
    assert_eq!(folder.check(&with(WRITE, &["a.obj"])).status, 0);
    folder.write("a.obj", &object(&[right("new"), right("g"), wrong("f")]));
    let mended = folder.check(&with(READ, &["a.obj"]));
    assert_eq!(mended.status, 0);
    assert_eq!(
        mended.report.stale_baseline,
        ["a.obj: x64: g: wrong-registers (rsi)"]
    );
    let part = folder.check(&with(READ, &["a.obj", "--function", "f"]));
    assert!(part.report.stale_baseline.is_empty());
    folder.write("a.obj", &object(&[wrong("new"), wrong("f")]));
    assert_eq!(folder.check(&with(READ, &["a.obj"])).status, 1);
}

#[test]
fn functions_with_no_names_may_move_but_not_multiply() {
    let folder = Folder::with(&[("old/a.dll", &image(&[wrong("f"), wrong("g")], 0))]);
    folder.check(&with(WRITE, &["old"]));
    folder.write(
        "new/b.dll",
        &image(&[right("e"), wrong("f"), wrong("g")], 5000),
    );
    let moved = folder.check(&with(READ, &["new"]));
    assert_eq!((moved.status, moved.report.stale_baseline.len()), (0, 0));
    folder.write(
        "new/b.dll",
        &image(&[wrong("e"), wrong("f"), wrong("g")], 0),
    );
    assert_eq!(folder.check(&with(READ, &["new"])).status, 1);
}

#[test]
fn an_entry_does_not_excuse_another_file_of_the_same_run() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    folder.check(&with(WRITE, &["a.obj"]));
    folder.write("a.obj", &object(&[right("f")]));
    folder.write("b.obj", &object(&[wrong("f")]));
    assert_eq!(folder.check(&with(READ, &["."])).status, 1);
}

#[test]
fn format_1_reads_the_same_however_it_was_saved() {
    let folder = one_fault();
    let crlf = FORMAT_1.replace('\n', "\r\n");
    let utf16 = format!("\u{FEFF}{crlf}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let shouted = FORMAT_1
        .replace("x64", "AMD64")
        .replace("a.obj", "A.OBJ")
        .replace("kind", "Kind");
    let marked = format!("\u{FEFF}{FORMAT_1}");
    for bytes in [
        FORMAT_1.into(),
        crlf.into_bytes(),
        utf16,
        marked.into_bytes(),
        shouted.into_bytes(),
    ] {
        folder.write("known.toml", &bytes);
        let checked = folder.check(&with(READ, &["a.obj", "a.dll"]));
        assert_eq!(
            (checked.status, checked.report.stale_baseline.len()),
            (0, 0),
            "{}",
            checked.stderr
        );
        assert_eq!(checked.report.findings[1].notes[1..], ["déjà vu"]);
    }
}

#[test]
fn a_faulty_baseline_is_refused_by_name_and_never_overwritten() {
    let folder = one_fault();
    for (from, to, complaint) in [
        ("function =", "funtcion =", "funtcion"),
        ("format = 1", "format = 2", "format 2"),
        ("wrong-registers", "wrong-register", "wrong-register"),
    ] {
        let text = FORMAT_1.replace(from, to);
        folder.write("known.toml", text.as_bytes());
        for flags in [READ, WRITE] {
            let checked = folder.check(&with(flags, &["a.obj"]));
            assert_eq!(checked.status, 2);
            assert!(checked.stderr.contains(complaint), "{}", checked.stderr);
        }
        assert_eq!(folder.read("known.toml"), text);
    }
}

#[test]
fn writing_keeps_reasons_and_what_a_part_could_not_find() {
    let folder = one_fault();
    folder.write("known.toml", FORMAT_1.as_bytes());
    for more in [&["a.obj", "--function", "f"][..], &["a.obj", "a.dll"]] {
        folder.check(&with(WRITE, more));
        assert!(
            folder.read("known.toml").ends_with(FORMAT_1),
            "{}",
            folder.read("known.toml")
        );
    }
}

#[test]
fn shards_share_an_entrys_count_and_find_the_stale_ones() {
    let folder = one_fault();
    folder.write("known.toml", FORMAT_1.as_bytes());
    folder.write("a.obj", &object(&[right("f")]));
    folder.write("a.dll", &image(&[wrong("f"), wrong("g")], 0));
    let job = with(READ, &["a.obj", "a.dll"]);
    let whole = folder.check_whole(&job);
    assert_eq!((whole.exit_status(), whole.stale_baseline.len()), (1, 1));
    assert_eq!(folder.check_in_shards(&job), whole);
}

#[test]
fn a_fingerprint_still_matches_when_its_function_has_got_a_name() {
    let folder = Folder::with(&[("a.dll", &image(&[wrong("f")], 0))]);
    folder.check(&with(WRITE, &["a.dll"]));
    let written = folder.read("known.toml");
    folder.write("a.dll", &with_name(image(&[wrong("f")], 0), "f"));
    let named = folder.check(&with(READ, &["a.dll"]));
    assert_eq!(named.report.findings[0].function, "f");
    assert_eq!((named.status, named.report.stale_baseline.len()), (0, 0));
    folder.check(&with(WRITE, &["a.dll"]));
    assert_eq!(folder.read("known.toml"), written);
}

#[test]
fn the_entry_of_a_nameless_function_that_is_not_proved_is_kept() {
    // push rbx; jmp +0; and then `pop rbx; ret`, or two bytes that are no instruction.
    let (name, _, record) = wrong("f");
    let dll = |code: &'static [u8]| image(&[(name, code, record)], 0);
    let folder = Folder::with(&[("a.dll", &dll(&[0x53, 0xEB, 0, 0x5B, 0xC3]))]);
    folder.check(&with(WRITE, &["a.dll"]));
    let written = folder.read("known.toml");
    let (name, _, record) = right("f");
    let unreadable = image(&[(name, &[0x53, 0xEB, 0, 0x06, 0x06], record)], 0);
    folder.write("a.dll", &unreadable);
    let renewed = folder.check(&with(WRITE, &["a.dll"]));
    assert_eq!(renewed.report.not_proved.len(), 1);
    assert_eq!(folder.read("known.toml"), written);
}
