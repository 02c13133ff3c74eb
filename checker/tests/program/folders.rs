//! What lies in a folder is checked, or else the run says that it was not.

use super::files::{Folder, library, object, right, wrong};

fn folder() -> Folder {
    Folder::with(&[("d/good.obj", &object(&[right("f")]))])
}

#[test]
fn a_file_that_lacks_the_code_that_its_name_promises_fails_the_run() {
    let pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n";
    let contents: [(&[u8], &str); 6] = [
        (b"", "empty"),
        (&[0; 4096], "zeros"),
        (pointer, "Git LFS"),
        (b"../real/a.lib", "corrupt"),
        (b"<html>\n<h1>404</h1>\n</html>\n", "corrupt"),
        (b"\x99\x01 scrambled \x02\x03 beyond any header", "corrupt"),
    ];
    let names = [
        "a.lib", "a.a", "a.obj", "a.o", "a.SYS", "a.efi", "a.node", "a.dll", "a.whl",
    ];
    for (bytes, complaint) in contents {
        let folder = folder();
        names
            .iter()
            .for_each(|it| folder.write(&format!("d/{it}"), bytes));
        folder.write("d/in.lib", &library(&[("member.obj", bytes)]));
        let checked = folder.run("d");
        let problems = &checked.report.problems;
        assert_eq!(
            (checked.status, problems.len()),
            (2, names.len() + 1),
            "{problems:?}"
        );
        assert!(
            problems.iter().all(|it| it.message.contains(complaint)),
            "{problems:?}"
        );
        assert_eq!(checked.report.totals.functions, 1);
    }
}

#[test]
fn other_things_with_such_names_are_skipped() {
    let folder = folder();
    folder.write("d/teapot.obj", b"# A model\nv 0 0 0\nv 1 0 0\nf 1 2 1\n");
    folder.write("d/config.sys", b"FILES=30\r\nBUFFERS=20\r\n");
    folder.write("d/empty.lib", b"!<arch>\n");
    folder.write("d/empty.txt", b"");
    folder.write(
        "d/itanium.obj",
        &[&[0, 2], &object(&[wrong("f")])[2..]].concat(),
    );
    let checked = folder.run("d");
    assert_eq!(
        (checked.status, checked.report.skipped.len()),
        (0, 5),
        "{}",
        checked.stderr
    );
}

#[test]
fn a_library_that_was_cut_between_members_is_refused() {
    let (good, bad) = (object(&[right("f")]), object(&[wrong("g")]));
    let with_index = |offsets: [usize; 2]| {
        let words = [2, offsets[0] as u32, offsets[1] as u32].map(u32::to_be_bytes);
        let index = [words.as_flattened(), b"f\0g\0"].concat();
        library(&[("", &index), ("good.obj", &good), ("bad.obj", &bad)])
    };
    let first = 8 + 60 + 16;
    let second = first + 60 + good.len().next_multiple_of(2);
    let whole = with_index([first, second]);
    let folder = Folder::with(&[("whole.lib", &whole), ("cut.lib", &whole[..second])]);
    assert_eq!(folder.run("whole.lib").status, 1);
    let cut = folder.run("cut.lib");
    assert_eq!((cut.status, cut.report.totals.functions), (2, 1));
    assert!(
        cut.stderr.contains("defines g lies past its end"),
        "{}",
        cut.stderr
    );
}

#[cfg(unix)]
#[test]
fn links_are_followed_once_and_a_dangling_one_is_named() {
    use std::os::unix::fs::symlink;

    let folder = folder();
    folder.write("real/bad.obj", &object(&[wrong("g")]));
    for (link, target) in [
        ("d/Release", "../real"),
        ("d/again", "../real"),
        ("real/back", "../d"),
    ] {
        symlink(target, folder.path(link)).unwrap();
    }
    let checked = folder.run("d");
    assert_eq!(
        (checked.status, checked.files()),
        (1, vec!["d/Release/bad.obj".into()])
    );
    symlink("../gone", folder.path("d/Debug")).unwrap();
    symlink("self", folder.path("d/self")).unwrap();
    let checked = folder.run("d");
    assert_eq!((checked.status, checked.report.problems.len()), (2, 2));
    assert!(checked.stderr.contains("d/Debug: it is a link to ../gone"));
}

#[cfg(unix)]
#[test]
fn a_folder_that_cannot_be_entered_or_listed_is_named() {
    use std::{
        fs,
        os::unix::{
            fs::{MetadataExt, PermissionsExt},
            process::CommandExt,
        },
        process::Command,
    };

    let folder = folder();
    folder.write("d/sub/bad.obj", &object(&[wrong("g")]));
    let chmod =
        |name, mode| fs::set_permissions(folder.path(name), PermissionsExt::from_mode(mode));
    chmod("", 0o755).unwrap();
    // Root may enter anything, so the check then runs as nobody, from a copy that nobody can reach.
    let is_root = fs::metadata(folder.path("")).unwrap().uid() == 0;
    let program = folder.path("program");
    let copy = Command::new("cp")
        .arg(crate::support_check::PROGRAM)
        .arg(&program)
        .status();
    assert!(copy.unwrap().success());
    for mode in [0o644, 0o311] {
        chmod("d/sub", mode).unwrap();
        let mut command = Command::new(&program);
        if is_root {
            command.uid(65534).gid(65534);
        }
        command
            .current_dir(folder.path(""))
            .args(["check", "d", "--format", "json"]);
        let checked = crate::support_check::outcome_of(&mut command);
        chmod("d/sub", 0o755).unwrap();
        assert_eq!(checked.status, 2);
        assert!(
            checked.report.problems[0].file.starts_with("d/sub"),
            "{}",
            checked.stderr
        );
    }
}

#[test]
fn wildcards_that_no_shell_expanded_are_expanded() {
    let folder = folder();
    folder.write("d [1]/bad.obj", &object(&[wrong("g")]));
    assert_eq!(folder.run("*/*.ob?").report.totals.functions, 2);
    assert_eq!(folder.check(&["d [1]/*"]).status, 1);
    let checked = folder.run("d/*.obj d/*.dll");
    assert_eq!(
        (checked.status, &*checked.report.problems[0].file),
        (2, "d/*.dll")
    );
}

#[test]
fn registers_that_no_function_keeps_are_refused() {
    let folder = Folder::with(&[("a.obj", &object(&[wrong("f")]))]);
    // r8 and x19 are kept, but on other architectures.
    for list in ["rax", "rcx,xmm0", "r8", "x19"] {
        let checked = folder.run(&format!("a.obj --registers {list}"));
        assert_eq!(checked.status, 2, "{list}");
        assert!(checked.stderr.contains("must keep"), "{}", checked.stderr);
    }
    assert_eq!(folder.run("a.obj --registers rax,rsi").status, 1);
}
