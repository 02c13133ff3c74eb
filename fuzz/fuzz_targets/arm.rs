//! The ARM decoders and step.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    winunwind_fuzz::exercise::arm_record(input);
});
