//! The loaders and the table's rules, on any bytes.
#![no_main]

use winunwind_checker::{binary, lint};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // A thin library names other files to read.
    if data.starts_with(b"!<thin>") {
        return;
    }
    for module in binary::load_bytes("input.obj".as_ref(), data)
        .iter()
        .flatten()
    {
        let size = module.bytes().len();
        assert!(module.table().end as usize <= size);
        for ranges in [&module.executable, &module.read_only] {
            assert!(ranges.iter().all(|range| range.end as usize <= size));
            assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start));
        }
        lint::check_table(module);
        for symbol in module.symbols.iter() {
            symbol.demangled();
        }
    }
});
