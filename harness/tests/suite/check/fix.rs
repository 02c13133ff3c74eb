//! `harness fix`, on files that need no outside tool.

use std::{fs, path::Path, process::Command};

use proptest::{
    collection::vec,
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed},
};
use winunwind_checker::{
    binary::load_bytes,
    fix::{Options, Syntax, fix},
};

use super::files::{Folder, image, library, object, right, wrong};

fn inputs() -> [Vec<u8>; 3] {
    let routines = [right("a"), wrong("b"), right("c")];
    let member = object(&routines);
    let library = library(&[
        ("one.obj", &member),
        ("notes.txt", b"odd"),
        ("two.obj", &member),
    ]);
    [member, image(&routines, 0), library]
}

/// The exit status, and all that was printed.
fn run(folder: &Folder, arguments: &[&str]) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_harness"));
    let output = command
        .current_dir(folder.0.path())
        .arg("fix")
        .args(arguments)
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn names_in(folder: &Folder) -> Vec<String> {
    let entries = fs::read_dir(folder.0.path()).unwrap();
    entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

#[test]
fn the_input_changes_only_if_it_is_named_as_the_output() {
    for input in inputs() {
        let folder = Folder::with(&[("in", &input)]);
        let read = |name| fs::read(folder.0.path().join(name)).unwrap();
        let (status, printed) = run(&folder, &["in"]);
        assert!(
            status == 0 && printed.contains(".seh_pushreg rbx"),
            "{printed}"
        );
        assert_eq!(names_in(&folder), ["in"]);

        assert_eq!(run(&folder, &["in", "-o", "out"]).0, 0);
        assert!(read("in") == input);
        assert_eq!(
            (folder.check(&["in"]).status, folder.check(&["out"]).status),
            (1, 0)
        );
        assert_eq!(run(&folder, &["in", "-o", "in"]).0, 0);
        assert!(read("in") == read("out"));
    }
}

#[test]
fn a_finding_says_what_the_table_should_be() {
    let report = Folder::with(&[("in.obj", &object(&[wrong("f")]))])
        .check(&["in.obj"])
        .report;
    assert!(
        report.findings[0]
            .help
            .contains("after `push rbx`: .seh_pushreg rbx"),
        "{}",
        report.findings[0].help
    );
}

#[test]
fn bad_input_or_usage_gives_no_output() {
    let [object, image, library] = inputs();
    let cases: [(&[u8], &[&str], &str); 8] = [
        (&object[..object.len() / 2], &[], "cut off"),
        (&image[..image.len() / 2], &[], "cut off"),
        (&library[..library.len() - 30], &[], "cut off"),
        (b"", &[], "another kind"),
        (b"\x7FELF\x02\x01\x01\0\0\0\0\0\0\0\0\0", &[], "ELF"),
        (&object, &["--function", "z*"], "matches no function"),
        (
            &object,
            &["--convention", "z: helper"],
            "matches no function",
        ),
        (&object, &["--syntax", "armasm"], "use gas, masm or nasm"),
    ];
    for (input, flags, message) in cases {
        let folder = Folder::with(&[("in", input)]);
        let (status, printed) = run(&folder, &[&["in", "-o", "out"], flags].concat());
        assert!(
            status == 2 && printed.contains(message),
            "{message}: {printed}"
        );
        assert_eq!(names_in(&folder), ["in"]);
    }
    let folder = Folder::with(&[("in", &object)]);
    for output in ["no/such/folder", "."] {
        let (status, printed) = run(&folder, &["in", "-o", output]);
        assert!(
            status == 2 && printed.contains("cannot write it"),
            "{printed}"
        );
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(14),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_damaged_file_is_refused_or_fixed_for_good(
        which in 0..3_usize,
        changes in vec((any::<Index>(), any::<u8>()), 1..4),
    ) {
        let (path, mut file) = (Path::new("in"), inputs()[which].clone());
        // Most of an image is zeros that nothing reads.
        let places: Vec<usize> = (0..file.len()).filter(|&at| file[at & !3..].iter().take(4).any(|&it| it != 0)).collect();
        for (place, byte) in changes {
            file[*place.get(&places)] = byte;
        }
        let usable = |file: &[u8]| load_bytes(path, file).iter().filter(|it| it.is_ok()).count();
        if let Ok(fixed) = fix(path, &file, &Options::default()) {
            fixed.source(Syntax::Gas);
            if let Some(copy) = fixed.bytes {
                prop_assert!(usable(&file) > 0 && usable(&copy) == usable(&file));
                prop_assert!(fix(path, &copy, &Options::default()).unwrap().bytes.is_none());
            }
        }
    }
}
