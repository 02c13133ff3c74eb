//! Lookup, the walk and both passes of dispatch.
#![no_main]

use winunwind::{Arm, Arm64, X64};
use winunwind_fuzz::exercise::walk;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    walk::<X64>(input);
    walk::<Arm64>(input);
    walk::<Arm>(input);
});
