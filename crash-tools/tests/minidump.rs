//! The example, on dumps that a program writes of itself under Wine. `./run minidump` runs this.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/crasher");

fn run(folder: &Path, program: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(program);
    let output = command.current_dir(folder).args(arguments).output();
    let output = output.unwrap_or_else(|error| panic!("{program}: {error}; use `./run minidump`"));
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {stderr}");
    String::from_utf8(output.stdout).unwrap()
}

fn compile(folder: &Path, source: &str, flags: &str) {
    let source = format!("{SOURCES}/{source}");
    let mut arguments = vec![
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wl,--pdb=unused.pdb",
        &source,
    ];
    arguments.extend(flags.split(' '));
    run(folder, "x86_64-w64-mingw32-gcc", &arguments);
    // The PDB is asked for only to give the binary a debug identifier.
    fs::remove_file(folder.join("unused.pdb")).unwrap();
}

/// The lines under the heading of `thread`.
fn stack<'a>(printed: &'a str, thread: &str) -> Vec<&'a str> {
    let is_heading = |line: &&str| line.split([' ', ',']).take(2).eq(["thread", thread]);
    let lines = printed.lines().skip_while(|line| !is_heading(line)).skip(1);
    lines.map_while(|line| line.strip_prefix("  ")).collect()
}

fn addresses<'a>(frames: &[&'a str]) -> Vec<&'a str> {
    frames
        .iter()
        .filter_map(|it| it.split(' ').next())
        .collect()
}

#[test]
fn the_stacks_are_those_that_the_program_recorded() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let prefix = PathBuf::from(env::var_os("WINEPREFIX").expect("use `./run minidump`"));
    let system = prefix.join("drive_c/windows/system32");
    let system = system.to_str().unwrap();
    compile(folder, "library.c", "-O2 -shared -o library.dll");
    compile(
        folder,
        "program.c",
        "-O2 -o program.exe library.dll -ldbghelp",
    );
    let recorded = run(folder, "wine", &["program.exe"]);
    let recorded = Vec::from_iter(recorded.lines().map(|line| {
        let (thread, return_addresses) = line.split_once(' ').unwrap();
        (thread, Vec::from_iter(return_addresses.split(' ')))
    }));
    assert_eq!(Vec::from_iter(recorded.iter().map(|it| it.1.len())), [8, 6]);
    let print = |arguments| run(folder, env!("CARGO_BIN_EXE_minidump-stacks"), arguments);

    // The full dump has the modules in its own memory.
    let with_binaries = ["small.dmp", ".", system];
    for printed in [print(&with_binaries), print(&["full.dmp"])] {
        assert!(printed.contains(&format!("thread {}, crashed\n", recorded[0].0)));
        for (thread, return_addresses) in &recorded {
            let [innermost, callers @ .., outermost] = &stack(&printed, thread)[..] else {
                panic!("{printed}")
            };
            assert!(innermost.contains(" program.exe+"), "{printed}");
            assert_eq!(&addresses(callers), return_addresses, "{printed}");
            assert!(outermost.contains(" ntdll.dll+"), "{printed}");
        }
    }

    // Another build of the DLL is as good as none: the stack ends in it, with no frame invented.
    fs::remove_file(folder.join("library.dll")).unwrap();
    let missing = print(&with_binaries);
    compile(folder, "library.c", "-O0 -shared -o library.dll");
    assert_eq!(print(&with_binaries), missing);
    for (thread, return_addresses) in &recorded {
        let [_, callers @ .., end] = &stack(&missing, thread)[..] else {
            panic!("{missing}")
        };
        assert_eq!(addresses(callers), return_addresses[..2], "{missing}");
        assert!(callers[1].contains(" library.dll+"), "{missing}");
        assert!(end.ends_with("whose table is missing"), "{missing}");
    }
}
