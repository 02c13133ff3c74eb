//! The unwinder's own reading of PE images.
#![no_main]

use winunwind_fuzz::exercise::pe;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    pe(input);
    // Chance seldom finds both signatures and the offset that joins them.
    pe(&[b"MZ", &[0; 0x3a][..], b"\x40\0\0\0PE\0\0", input].concat());
});
