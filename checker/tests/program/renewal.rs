//! `--write-baseline` on a file that people have kept by hand.

use std::fs;

use super::files::{Folder, image, leaf, object, right, wrong};

const KEPT: &str = r#"# Ours, since 2024.
format = 1

# Section: assembly

# About f.
[[finding]]
file     = "a.obj"   # lined up
arch     = "x64"
function = "f"
kind     = "wrong-registers"
cause    = "rsi"
reason   = 'TICKET-1'

[[finding]]
file = "b.obj"
arch = "x64"
function = "g"
kind = "unsaved-register"
cause = "rsi"
reason = "TICKET-2"  # ask the vendor
# The end.
"#;

fn folder() -> Folder {
    // xor esi, esi; ret
    let clobbers = leaf("g", &[0x31, 0xF6, 0xC3]);
    Folder::with(&[
        ("a.obj", &object(&[wrong("f")])),
        ("b.obj", &object(&[clobbers])),
        ("known.toml", KEPT.as_bytes()),
    ])
}

#[test]
fn a_run_that_shows_nothing_mended_leaves_every_byte() {
    let folder = folder();
    for line in [
        "a.obj b.obj",
        "a.obj",
        "a.obj b.obj --at-calls-only",
        "a.obj b.obj --registers pc,sp",
        "a.obj b.obj --allow unsaved-register",
        "a.obj b.obj --function f",
        "a.obj b.obj --shard 2/2",
        "a.obj b.obj missing.obj",
    ] {
        let written = folder.run(&format!("{line} --write-baseline known.toml"));
        assert_eq!(folder.read("known.toml"), KEPT, "{line}");
        assert_eq!(written.report.stale_baseline, [""; 0], "{line}");
    }
}

#[test]
fn a_narrowed_run_calls_no_entry_stale() {
    let folder = folder();
    for flags in ["--registers pc,sp", "--allow unsaved-register"] {
        let job = format!("a.obj b.obj --baseline known.toml {flags}");
        let job = Vec::from_iter(job.split(' '));
        let whole = folder.check_whole(&job);
        assert_eq!((whole.exit_status(), whole.stale_baseline.len()), (0, 0));
        assert_eq!(folder.check_in_shards(&job), whole);
    }
}

#[test]
fn a_mended_entry_goes_by_name_with_only_its_own_comment() {
    let folder = folder();
    folder.write("a.obj", &object(&[right("f"), wrong("h")]));
    let written = folder.run("a.obj b.obj --write-baseline known.toml");
    assert_eq!(written.status, 0);
    assert_eq!(
        written.report.stale_baseline,
        [r#"a.obj: x64: f: wrong-registers (rsi): dropped, with its reason "TICKET-1""#]
    );
    let (start, end) = (KEPT.find("# About f").unwrap(), KEPT.rfind("[[").unwrap());
    let new = "\n[[finding]]\nfile = \"a.obj\"\narch = \"x64\"\nfunction = \"h\"\n\
               kind = \"wrong-registers\"\ncause = \"rsi\"\n";
    assert_eq!(
        folder.read("known.toml"),
        [&KEPT[..start], &KEPT[end..], new].concat()
    );
}

#[test]
fn a_count_follows_the_findings_and_keeps_its_comment() {
    let folder = Folder::with(&[("a.dll", &image(&[wrong("f"), wrong("g")], 0))]);
    let write = || folder.run("a.dll --write-baseline known.toml").report;
    write();
    let text = folder
        .read("known.toml")
        .replace("count = 2", "Count = 2 # twins");
    folder.write("known.toml", text.as_bytes());
    folder.write("a.dll", &image(&[wrong("e"), wrong("f"), wrong("g")], 0));
    write();
    assert_eq!(folder.read("known.toml"), text.replace("= 2 #", "= 3 #"));
    folder.write("a.dll", &image(&[wrong("f")], 0));
    assert!(write().stale_baseline[0].ends_with("dropped 2 of 3"));
    assert_eq!(folder.read("known.toml"), text.replace("= 2 #", "= 1 #"));
}

#[test]
fn the_baseline_that_was_read_is_carried_into_the_one_that_is_written() {
    let folder = folder();
    folder.run("a.obj --baseline known.toml --write-baseline new.toml");
    assert_eq!(folder.read("new.toml"), KEPT);
    folder.run("a.obj --write-baseline other.toml");
    folder.run("a.obj --baseline known.toml --write-baseline other.toml");
    let other = folder.read("other.toml");
    assert_eq!(other.matches("[[finding]]").count(), 2);
    assert!(other.contains("TICKET-1") && other.contains("\"TICKET-2\"  # ask the vendor"));
}

#[test]
fn a_renamed_file_gets_the_reason_and_the_old_entry_stays() {
    let folder = folder();
    folder.write("c.obj", &object(&[wrong("f")]));
    folder.run("c.obj --write-baseline known.toml");
    let text = folder.read("known.toml");
    assert!(
        text.starts_with(KEPT) && text.ends_with("reason = \"TICKET-1\"\n"),
        "{text}"
    );
}

#[test]
fn the_file_keeps_its_encoding_and_line_ends() {
    let folder = folder();
    folder.write("c.obj", &object(&[wrong("h")]));
    let marked = format!("\u{FEFF}{}", KEPT.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    for saved in [&utf16, marked.as_bytes(), &marked.as_bytes()[3..]] {
        folder.write("known.toml", saved);
        folder.run("c.obj --write-baseline known.toml");
        let written = fs::read(folder.path("known.toml")).unwrap();
        assert!(written.starts_with(saved) && written.len() > saved.len());
        assert_eq!(folder.run("c.obj --baseline known.toml").status, 0);
    }
}

#[test]
fn entries_in_one_inline_list_are_kept() {
    let folder = folder();
    let inline = "format = 1\nFinding = [{ file = 'z.obj', arch = 'x64', function = 'z', \
                  kind = 'stale-read', cause = 'x', reason = 'TICKET-3' }]\n";
    folder.write("known.toml", inline.as_bytes());
    folder.run("a.obj --write-baseline known.toml");
    assert!(folder.read("known.toml").contains("TICKET-3"));
    assert_eq!(folder.run("a.obj --baseline known.toml").status, 0);
}

#[test]
fn a_name_that_reorders_text_is_spelt_out() {
    let folder = Folder::with(&[("r\u{202E}x.obj", &object(&[wrong("f")]))]);
    let report = folder
        .run(". --write-baseline known.toml --report r")
        .report;
    let case = &report.findings[0].case.as_ref().unwrap().text;
    for text in [&folder.read("known.toml"), case] {
        assert!(text.contains(r"r\u202Ex.obj"), "{text}");
    }
    let again = folder.run(". --baseline known.toml");
    assert_eq!((again.status, again.report.stale_baseline.len()), (0, 0));
}

#[cfg(unix)]
#[test]
fn a_link_a_pipe_and_permissions_stay_what_they_are() {
    use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};

    let folder = folder();
    folder.write("c.obj", &object(&[wrong("h")]));
    let private = fs::Permissions::from_mode(0o600);
    fs::set_permissions(folder.path("known.toml"), private).unwrap();
    for (link, target) in [("link", "known.toml"), ("dangling", "later.toml")] {
        symlink(target, folder.path(link)).unwrap();
        assert_eq!(
            folder.run(&format!("c.obj --write-baseline {link}")).status,
            0
        );
        assert!(folder.path(link).is_symlink());
        assert!(folder.read(target).contains("c.obj"));
    }
    let metadata = |name| fs::metadata(folder.path(name)).unwrap();
    assert_eq!(metadata("known.toml").permissions().mode() & 0o777, 0o600);

    let pipe = folder.path("pipe");
    std::process::Command::new("mkfifo")
        .arg(&pipe)
        .status()
        .unwrap();
    let reader = std::thread::spawn(|| fs::read_to_string(pipe).unwrap());
    assert_eq!(folder.run("c.obj --write-baseline pipe").status, 0);
    assert!(metadata("pipe").file_type().is_fifo());
    assert!(reader.join().unwrap().contains("c.obj"));
}
