//! `harness export`, and the PE files that it writes.

use std::{collections::BTreeSet, fs};

use winunwind::pe::Pe;
use winunwind_harness::{Arch, Candidate, Sweep};
use winunwind_model::vector::{Case, Image};

use super::export;
use crate::support::{harness, workspace};

#[test]
fn the_vectors_hold_every_boundary_of_the_sweep() {
    let folder = tempfile::tempdir().unwrap();
    let cases = export(
        folder.path(),
        &["--cases", "40", "--seed", "9", "--x64-version-3"],
    );
    let addresses =
        |case: &Case| BTreeSet::from_iter(case.boundaries.iter().map(|it| it.registers.pc));
    let exported: usize = cases.iter().map(|case| addresses(case).len()).sum();
    let swept = Sweep::new(Candidate::winunwind()).cases(40).seed(9).run();
    assert_eq!(cases.len() as u64, swept.totals.functions);
    assert_eq!(exported as u64, swept.totals.boundaries);

    let boundaries = || cases.iter().flat_map(|case| &case.boundaries);
    assert!(boundaries().any(|it| it.steps.len() > 2), "no whole walk");
    assert!(boundaries().any(|it| matches!(it.steps[0].facts.handler, Some(Some(_)))));
    for case in &cases {
        for boundary in &case.boundaries {
            let floor = boundary.registers.sp - case.arch.red_zone();
            assert!(boundary.stack.iter().all(|&(address, _)| address >= floor));
        }
    }
}

#[test]
fn a_saved_register_is_scrambled_until_it_is_overwritten() {
    let (folder, case) = (
        tempfile::tempdir().unwrap(),
        workspace().join("corpus/case001"),
    );
    let cases = export(folder.path(), &["--corpus", case.to_str().unwrap()]);
    assert_eq!(cases.len(), 1);
    // The sample's first instruction is `push rbp`.
    let [before, after, ..] = &cases[0].boundaries[..] else {
        panic!()
    };
    let rbp = before.registers.int[5];
    assert_ne!(after.registers.int[5], rbp);
    assert_eq!(after.steps[0].caller.int[5], rbp);
    assert!(after.stack.contains(&(after.registers.sp, rbp)));
}

#[test]
fn a_pe_file_has_the_table_and_the_bytes_of_its_image() {
    fn compare<A: winunwind::Arch>(image: &Image) {
        let file = fs::read(image.file.as_ref().unwrap()).unwrap();
        let pe = Pe::from_file(&file).unwrap();
        let table = pe.table::<A>().unwrap();
        let in_memory = Pe::from_mapped(&image.bytes).unwrap();
        let in_memory = in_memory.table::<A>().unwrap();
        assert_eq!(pe.size() as usize, image.bytes.len());
        assert!(table.raw_entries().eq(in_memory.raw_entries()));
        assert_eq!(pe.image().bytes_at(image.table.start), image.table_bytes());
        let mapped = winunwind::Image::mapped(&image.bytes);
        let expected = winunwind::Table::<A>::new(image.base, image.table_bytes(), mapped);
        assert_eq!(table.image_base(), image.base);
        assert!(table.raw_entries().eq(expected.raw_entries()));
        let mut rva = 0x1000;
        while rva < image.bytes.len() {
            let section = table.image().bytes_at(rva as u32);
            // The loader fills the gap between two sections with zeros.
            let section = if section.is_empty() { &[0] } else { section };
            assert!(image.bytes[rva..].starts_with(section));
            rva += section.len();
        }
    }
    let folder = tempfile::tempdir().unwrap();
    for case in export(folder.path(), &["--cases", "30"]) {
        case.images.iter().for_each(match case.arch {
            Arch::X64 => compare::<winunwind::X64>,
            Arch::Arm64 => compare::<winunwind::Arm64>,
            Arch::Arm => compare::<winunwind::Arm>,
        });
    }
}

#[test]
fn an_export_that_fails_leaves_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("out.jsonl");
    fs::write(&out, "old").unwrap();
    for (flag, complaint) in [
        ("--corpus", "missing: cannot be read"),
        ("--family", "no family"),
    ] {
        let output = harness(folder.path(), ["export", "out.jsonl", flag, "missing"]);
        assert_eq!(output.status, 2);
        assert!(output.stderr.contains(complaint), "{}", output.stderr);
        assert_eq!(fs::read_to_string(&out).unwrap(), "old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
