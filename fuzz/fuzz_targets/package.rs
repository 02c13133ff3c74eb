//! Zip, tar and gzip files, one inside another, on any bytes.
#![no_main]

use std::{io::Cursor, ops::ControlFlow};

use winunwind_checker::inputs::{
    Exclusions,
    package::{self, Limits},
};

/// Low enough for the fuzzer to reach them.
const LIMITS: Limits = Limits {
    members: 8,
    member_bytes: 1 << 16,
    unpacked_bytes: 1 << 20,
    depth: 3,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (name, excluded) = ("input.zip", Exclusions::default());
    package::load(name, Cursor::new(data), &excluded, LIMITS, &|loaded| {
        let member = loaded.map_or_else(|refusal| refusal.name, |module| module.name);
        assert!(member.starts_with(name) && !member.contains(char::is_control));
        ControlFlow::Continue(())
    });
});
