//! `fix` on any bytes: what it writes loads, and needs no second run.
#![no_main]

use std::path::Path;

use winunwind_checker::fix::{Options, Syntax, fix};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let path = Path::new("input.obj");
    let Ok(fixed) = fix(path, data, &Options::default()) else {
        return;
    };
    for syntax in [Syntax::Gas, Syntax::Masm, Syntax::Armasm, Syntax::Nasm] {
        fixed.source(syntax);
    }
    if let Some(copy) = fixed.bytes {
        assert!(
            fix(path, &copy, &Options::default())
                .unwrap()
                .bytes
                .is_none()
        );
    }
});
