//! The case parser. A case that it accepts must read the same after it is written.
#![no_main]

use winunwind_model::case::{NoAssembler, parse, write};
use winunwind_model::text::decode;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(subject) = decode(input).and_then(|text| parse(&text, &mut NoAssembler)) {
        let text = write(&subject);
        let again = parse(&text, &mut NoAssembler).expect(&text);
        assert_eq!(write(&again), text);
    }
});
