//! `check` against merely disassembling the same file, and against merely decoding it.

use std::{fs, hint::black_box};

use object::{Object, ObjectSection, SectionKind};
use winunwind_analysis::decode::Decoder;
use winunwind_checker::Arch;

use crate::{
    PROGRAM,
    support::{race, real_file, row, run_quietly},
};

pub fn measure() {
    for arch in [Arch::X64, Arch::Arm64] {
        let path = real_file(&format!("cryptography-{arch}.pyd"));
        let image = fs::read(&path).unwrap();
        let file = path.to_str().unwrap();
        let mut memory = 0.0;
        let mut one_thread = || memory = run_quietly(PROGRAM, &["check", "--jobs", "1", file]);
        let mut two_threads = || _ = run_quietly(PROGRAM, &["check", "--jobs", "2", file]);
        let mut objdump = || _ = run_quietly("llvm-objdump-22", &["-d", file]);
        let mut decoding = || decode_all(arch, &image);
        let [one, two, objdump, decoding] = race(
            3,
            [
                &mut one_thread,
                &mut two_threads,
                &mut objdump,
                &mut decoding,
            ],
        );
        let what = format!("`check` of `_rust.pyd`, {arch}, against `llvm-objdump`");
        row(&what, one, objdump, "s", "at most 0.3");
        row("The same, against decoding it", one, decoding, "s", "");
        row("One thread against two", one, two, "s", "at least 1.7");
        row(
            "Peak memory, against the limit",
            memory,
            100.0,
            "MB",
            "under 1",
        );
    }
}

/// Decodes the code sections from start to end, which is the least that any analysis must do.
fn decode_all(arch: Arch, image: &[u8]) {
    let image = object::File::parse(image).unwrap();
    let (mut decoder, mut operations) = (Decoder::new(arch), Vec::new());
    let shortest = if arch == Arch::X64 { 1 } else { 4 };
    for section in image.sections().filter(|it| it.kind() == SectionKind::Text) {
        let (code, mut offset) = (section.data().unwrap(), 0);
        while offset < code.len() {
            operations.clear();
            let instruction = decoder.decode(&code[offset..], offset as u32, &mut operations);
            offset += instruction.map_or(shortest, |it| it.length.into());
            black_box(&operations);
        }
    }
}
