//! The whole check, on any code with any unwind data.
#![no_main]

use winunwind_checker::{Arch, Jit, JitUnwind};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, [u8; 24], &[u8])| {
    let (arch, split, unwind, code) = input;
    let arch = Arch::ALL[usize::from(arch) % Arch::ALL.len()];
    let (split, end) = (u32::from(split) * 4, code.len() as u32 & !3);
    let jit = Jit::new(arch, code, &unwind)
        .function("described", 0..split, JitUnwind::Record(0))
        .function("leaf", split..end, JitUnwind::None);
    if let Ok(report) = jit.check() {
        assert!(report.totals.proved <= report.totals.functions);
    }
});
