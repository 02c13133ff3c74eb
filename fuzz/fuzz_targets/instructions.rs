//! The analysis's decoders of instructions.
#![no_main]

#[path = "../../analysis/tests/decode/exercise.rs"]
mod exercise;

use winunwind_analysis::decode::Decoder;
use winunwind_model::Arch;

libfuzzer_sys::fuzz_target!(|input: (u32, &[u8])| {
    let (rva, bytes) = input;
    for arch in Arch::ALL {
        exercise::decode(&mut Decoder::new(arch), arch, bytes, rva);
    }
});
