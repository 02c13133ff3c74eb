//! The x64 decoder and step.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    winunwind_fuzz::exercise::x64_record(input);
});
