//! `llvm-readobj` takes the PE file of a case, and finds in it the functions that the case has.

use std::{fs::File, io::BufReader, process::Command};

use winunwind_model::{Arch, vector::Reader};

#[test]
fn llvm_reads_every_entry_of_the_exported_images() {
    let folder = tempfile::tempdir().unwrap();
    let mut export = Command::new(env!("CARGO_BIN_EXE_harness"));
    // LLVM 22 gives up on an indirect entry and on obsolete or reserved codes, in any file.
    let families = "{*::stacks,*::handler*,*::packed::*,*::fragments::*,x64::chained}";
    export.args([
        "export",
        "cases.jsonl",
        "--cases",
        "100",
        "--pe",
        "images",
        "--family",
        families,
    ]);
    assert!(export.current_dir(&folder).status().unwrap().success());

    let mut entries = [0; 3];
    let file = File::open(folder.path().join("cases.jsonl")).unwrap();
    for case in Reader::new(BufReader::new(file)).map(Result::unwrap) {
        for image in &case.images {
            let mut dump = Command::new("llvm-readobj-22");
            dump.args(["--file-headers", "--sections", "--unwind"]);
            let output = dump
                .arg(image.file.as_ref().unwrap())
                .current_dir(&folder)
                .output();
            let output = output.expect("this test needs llvm-readobj-22");
            let complaints = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.success() && complaints.is_empty(),
                "{}: {complaints}",
                case.name
            );

            let dump = String::from_utf8_lossy(&output.stdout);
            assert!(dump.contains(&format!("({:#X})", case.arch.machine())));
            let table = image.table_bytes().chunks(case.arch.table_entry_size());
            assert_eq!(dump.matches("\n  RuntimeFunction {").count(), table.len());
            for entry in table {
                let begin =
                    image.base + u64::from(u32::from_le_bytes(*entry.first_chunk().unwrap()));
                let line = match case.arch {
                    Arch::X64 => format!("StartAddress: ({begin:#X})"),
                    Arch::Arm64 | Arch::Arm => format!("Function: {begin:#X}"),
                };
                assert!(dump.contains(&line), "{}: no {line} in\n{dump}", case.name);
                entries[case.arch as usize] += 1;
            }
        }
    }
    assert!(entries.iter().all(|&count| count >= 100), "{entries:?}");
}
