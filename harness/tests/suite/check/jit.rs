use winunwind_harness::{Arch, Jit, JitUnwind};

/// `stp x29, lr, [sp, #-16]!; mov x29, sp; ldp x29, lr, [sp], #16; ret`, and then a lone `ret`.
fn code() -> Vec<u8> {
    let words = [
        0xA9BF_7BFD_u32,
        0x9100_03FD,
        0xA8C1_7BFD,
        0xD65F_03C0,
        0xD65F_03C0,
    ];
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

#[test]
fn packed_words_and_leaves_are_checked() {
    let code = code();
    let status = |unwind| {
        let jit = Jit::new(Arch::Arm64, &code, &[]).function("leaf", 16..20, JitUnwind::None);
        let report = jit.function("framed", 0..16, unwind).check().unwrap();
        assert_eq!(report.totals.boundaries, 5);
        report.exit_status()
    };
    assert_eq!(status(JitUnwind::Packed(0x00E0_0011)), 0);
    assert_eq!(status(JitUnwind::Packed(0x0160_0011)), 1);
    assert_eq!(status(JitUnwind::None), 1);
}

#[test]
fn offsets_that_make_no_sense_are_errors() {
    let code = code();
    let jit = Jit::new(Arch::Arm64, &code, &[0; 8]);
    let one = |range, unwind| jit.clone().function("f", range, unwind);
    for (jit, complaint) in [
        (jit.clone(), "no function"),
        (one(0..24, JitUnwind::None), "outside the code"),
        (one(0..16, JitUnwind::Record(8)), "unwind bytes"),
        (one(0..16, JitUnwind::Packed(0)), "no packed word"),
        (
            one(0..16, JitUnwind::None).function("g", 12..20, JitUnwind::None),
            "overlaps",
        ),
    ] {
        let error = jit.check().unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
