use winunwind::arm64::{Context, Packed, Record};
use winunwind::xdata::{PackedFault, WindowsDifference};
use winunwind::{Arm64, Error, PcKind, Region, Register, Registers};

use crate::fixture::{Junk, RECORD, SP, context, hex, run};

type Module = crate::fixture::Module<Arm64>;

/// Past the prolog of any `function`.
const BODY: u64 = 0x400;

/// A function with these codes, an `end`, and no epilog.
fn function(codes: &str) -> Module {
    Module::xdata(
        &[0x200, 0x0040_0000],
        &format!("{codes} {}", "e4 ".repeat(256)),
    )
}

fn word(reg_i: u32, reg_f: u32, h: u32, cr: u32, frame: u32) -> u32 {
    1 | 0x40 << 2 | reg_f << 13 | reg_i << 16 | h << 20 | cr << 21 | (frame / 16) << 23
}

#[test]
fn each_code_undoes_its_instruction() {
    // x29 is SP + 122880.
    for (codes, undone) in [
        ("1f", "sp+496"),
        ("3f", "sp+248 g19-20@0"),
        ("7f", "sp+0 g29-30@504"),
        ("bf", "sp+512 g29-30@0"),
        ("c7 ff", "sp+32752"),
        ("c8 82", "sp+0 g21-22@16"),
        ("ce 3f", "sp+512 g27-28@0"),
        ("d2 c3", "sp+0 g30@24"),
        ("d5 61", "sp+16 g30@0"),
        ("d6 c2", "sp+0 g25@16 g30@24"),
        ("d9 82", "sp+0 v14-15@16"),
        ("da 83", "sp+32 v10-11@0"),
        ("dd c1", "sp+0 v15@8"),
        ("de 21", "sp+16 v9@0"),
        ("de ff", "sp+256 v15@0"),
        ("e0 ff ff ff", "sp+268435440"),
        ("01 e1", "sp+122880"),
        ("e2 ff", "sp+120840"),
        ("e3 e5 01", "sp+16"),
        ("e7 66 89", "sp+160 v6-7@0"),
        ("e7 03 03", "sp+0 g3@24"),
        ("e7 43 02", "sp+0 g3-4@32"),
        ("e7 23 00", "sp+16 g3@0"),
        ("e7 1f 43", "sp+0 v31@24"),
        ("e7 1f 83", "sp+0 v31@48"),
        ("e7 35 c1", "sp+0"),
        ("f8 01 f9 01 01 fa 01 01 01 fb 01 01 01 01 fd fe ff", "sp+0"),
        ("e6 e6 26", "sp+48 g19-24@0"),
        ("e6 ca 02", "sp+0 g27-30@16"),
        ("e6 d8 01", "sp+0 v8-11@8"),
        ("e6 e7 66 89", "sp+160 v6-9@0"),
        ("e9", "sp@0 pc@8 interrupted"),
        ("01 ec", "sp+16 interrupted"),
    ] {
        assert_eq!(
            function(codes).at(BODY),
            format!("body {undone}"),
            "{codes}"
        );
    }
}

#[test]
fn prologs_and_epilogs_skip_one_code_for_each_instruction() {
    let module = Module::xdata(&[0x1040_003d, 0x0100_0038], "e1 91 22 e4 e1 91 22 e4");
    let whole = "sp+123040 g29-30@122880 g19-20@123024";
    assert_eq!(module.at(0), "prolog sp+0");
    assert_eq!(module.at(4), "prolog sp+16 g19-20@0");
    assert_eq!(module.at(8), "prolog sp+160 g29-30@0 g19-20@144");
    assert_eq!(module.at(12), format!("body {whole}"));
    assert_eq!(module.at(224), format!("epilog {whole}"));
    assert_eq!(module.at(232), "epilog sp+16 g19-20@0");
    assert_eq!(module.at(236), "epilog sp+0");
    assert_eq!(module.at(240), format!("body {whole}"));
    assert_eq!(module.run(232).actions(), "-4 -5 6 7");
    assert_eq!(module.run(12).step.unwrap().establisher_frame, SP + 123_040);
}

#[test]
fn a_sequence_may_fill_the_array_and_have_no_end() {
    let scoped = Module::xdata(&[0x0840_0020, 0x10], "01 01 01 01");
    let at_end = Module::xdata(&[0x0820_0020], "01 01 01 01");
    assert_eq!(scoped.at(12), "prolog sp+48");
    for (module, start) in [(scoped, 64), (at_end, 108)] {
        assert_eq!(module.at(start - 4), "body sp+64");
        assert_eq!(module.at(start), "epilog sp+64");
        assert_eq!(module.at(start + 16), "epilog sp+0");
    }
}

#[test]
fn the_parents_codes_always_run() {
    let module = Module::xdata(&[0x1020_0010], "c8 02 e5 81 01 e4 e3 e3");
    assert_eq!(module.at(0), "prolog sp+32 g29-30@0");
    assert_eq!(module.at(4), "body sp+32 g29-30@0 g19-20@16");
    assert_eq!(module.at(56), "epilog sp+32 g29-30@0 g19-20@16");
    assert_eq!(module.at(60), "epilog sp+32 g29-30@0");
    // An epilog that began in the fragment before.
    assert_eq!(
        Module::xdata(&[0x0860_0002], "e5 01 02 e4").at(0),
        "epilog sp+32"
    );
}

#[test]
fn a_custom_code_is_not_counted_but_is_skipped() {
    assert_eq!(function("01 e9").at(0), "prolog sp@0 pc@8 interrupted");
    assert_eq!(function("01 e9").at(4), "body sp@16 pc@24 interrupted");
    assert_eq!(function("ec 01").at(0), "prolog sp+16");
}

#[test]
fn the_signature_is_replaced_by_bit_55() {
    let module = function("fc");
    let stripped = |unwinder, lr| {
        let mut signed = context::<Arm64>(BODY);
        signed.x[Context::LR] = lr;
        let caller = run::<Arm64>(&unwinder, signed, Junk::default()).after;
        assert_eq!(caller.pc, caller.x[Context::LR]);
        caller.pc
    };
    assert_eq!(
        stripped(module.unwinder(), 0xab7f_ffff_1234_5678),
        0x7fff_1234_5678
    );
    assert_eq!(
        stripped(module.unwinder(), 0x1280_0000_1234_5678),
        0xffff_8000_1234_5678
    );
    let narrow = module.unwinder().pac_mask(0x007f_0000_0000_0000);
    assert_eq!(
        stripped(narrow, 0xab7f_ffff_1234_5678),
        0xab00_ffff_1234_5678
    );
}

#[test]
fn sve_codes_need_the_vector_length() {
    for (codes, undone) in [("df 03", "body sp+96"), ("e7 61 c8", "body sp+0 v9@6400")] {
        let module = function(codes);
        assert_eq!(module.error_at(BODY), Error::UnknownVectorLength);
        let unwinder = module.unwinder().sve_vector_length(32);
        assert_eq!(
            run(&unwinder, context::<Arm64>(BODY), Junk::default()).account(),
            undone
        );
    }
}

#[test]
fn a_trap_frame_may_point_to_floating_point_state() {
    let module = function("e8");
    let account = |memory| run(&module.unwinder(), context::<Arm64>(0), memory).account();
    let integers = "body flags@144 sp@152 g0-18@160 g30@312 g29@320 pc@328";
    let pointing = Junk::default().word(SP + 0x10, SP + 0x1000);
    assert_eq!(
        account(pointing.clone()),
        format!("{integers} fpcontrol@4104 fpstatus@4108 v0-31@4112 interrupted")
    );
    for memory in [
        Junk::default().word(SP + 0x10, 0),
        pointing.clone().with(SP + 0x1008, &[0xff; 4]),
        pointing.with(SP + 0x100c, &[0xff; 4]),
    ] {
        assert_eq!(account(memory), format!("{integers} interrupted"));
    }
}

#[test]
fn a_context_frame_says_what_its_pc_is() {
    let module = function("ea");
    let all = "body flags@4 g0-30@8 sp@256 pc@264 v0-31@272 fpcontrol@784 fpstatus@788";
    for (flags, kind) in [(0x2000_0000, ""), (0xdfff_ffff, " interrupted")] {
        let mut outcome = run(
            &module.unwinder(),
            context::<Arm64>(0),
            Junk::default().word(SP, flags),
        );
        assert_eq!(outcome.account(), format!("{all}{kind}"));
    }
    let cut = run(
        &module.unwinder(),
        context::<Arm64>(0),
        Junk::default().ending_at(SP + 791),
    );
    assert_eq!(cut.step, Err(Error::UnreadableMemory { address: SP + 788 }));
}

#[test]
fn an_ec_context_maps_the_x64_registers() {
    let module = function("eb");
    let unwind = |memory| run(&module.unwinder(), context::<Arm64>(0), memory).after;
    let mut memory = Junk::default().word(SP + 0x30, 0x2000_0000);
    let caller = unwind(memory.clone());
    let mut at = |offset: usize, size| memory.value(SP + offset as u64, size);
    let x = |number: usize| {
        u128::from(if number == 31 {
            caller.sp
        } else {
            caller.x[number]
        })
    };
    let integers = [8, 0, 1, 27, 31, 29, 25, 26, 2, 3, 4, 5, 19, 20, 21, 22];
    for (index, number) in integers.into_iter().enumerate() {
        assert_eq!(x(number), at(0x78 + 8 * index, 8));
    }
    for (index, number) in [30, 6, 7, 9, 10, 11, 12, 15].into_iter().enumerate() {
        assert_eq!(x(number), at(0x120 + 16 * index, 8));
        assert_eq!(
            x(16 + index / 4) >> (16 * (index % 4)) & 0xffff,
            at(0x128 + 16 * index, 2)
        );
    }
    assert_eq!(
        (caller.pc.into(), caller.pc_kind),
        (at(0xf8, 8), PcKind::ReturnAddress)
    );
    assert_eq!((caller.v[0], caller.v[15]), (at(0x1a0, 16), at(0x290, 16)));
    assert_eq!(caller.v[16..], [0; 16]);
    assert_eq!([13, 14, 18, 23, 24, 28].map(x), [0; 6]);
    for (eflags, nzcv) in [(0x80, 8), (0x40, 4), (1, 2), (0x800, 1), (!0x8c1, 0)] {
        assert_eq!(
            unwind(Junk::default().word(SP + 0x44, eflags)).cpsr,
            nzcv << 28
        );
    }
}

#[test]
fn damaged_codes_are_named() {
    #[rustfmt::skip]
    let invalid = [
        "ed", "f7", "e7 80 00", "e7 13 c0", "e7 1f 00", "e7 5e 00", "e7 5f 40", "d3 00", "ca c0",
        "d7 80",
    ];
    for code in invalid {
        let error = Error::InvalidCode {
            index: 1,
            opcode: hex(code)[0],
        };
        assert_eq!(function(&format!("01 {code}")).error_at(BODY), error);
    }
    assert_eq!(function("e7 14 c0").at(BODY), "body sp+0");
    assert_eq!(
        function("e6 e6 ca 00").error_at(BODY),
        Error::InvalidCode {
            index: 2,
            opcode: 0xca
        }
    );
    let long_run = function(&format!("{} 22", "e6 ".repeat(128)));
    assert_eq!(
        long_run.error_at(BODY),
        Error::InvalidCode {
            index: 128,
            opcode: 0x22
        }
    );
    for anchor in ["", "e5 22", "40", "d6 00", "d0 00", "e7 03 03", "e3 22"] {
        let module = function(&format!("01 e6 e6 {anchor}"));
        assert_eq!(module.error_at(BODY), Error::DanglingSaveNext { index: 3 });
    }
    let cut = Module::xdata(&[0x0800_0200], "01 e0 00 00");
    for offset in [0, BODY] {
        assert_eq!(
            cut.error_at(offset),
            Error::TruncatedCode {
                index: 1,
                opcode: 0xe0
            }
        );
    }
    let record = Record::parse(&cut.table().image(), RECORD).unwrap();
    assert_eq!(record.codes(0).take(9).count(), 2);
}

#[test]
fn packed_words_expand_to_their_canonical_prologs() {
    for (word, codes) in [
        (word(0, 0, 0, 0, 0), "e4"),
        (word(0, 0, 1, 0, 496), "1f e4"),
        (word(0, 0, 0, 0, 512), "c0 20 e4"),
        (word(0, 0, 0, 0, 8176), "c1 00 c0 ff e4"),
        (word(0, 0, 0, 1, 16), "d5 61 e4"),
        (word(1, 0, 0, 0, 32), "01 d4 01 e4"),
        (word(1, 1, 0, 1, 32), "d8 02 d6 00 02 e4"),
        (word(2, 0, 0, 1, 32), "d2 c2 cc 03 e4"),
        (word(5, 0, 0, 0, 48), "d1 04 c8 82 cc 05 e4"),
        (word(7, 0, 0, 1, 64), "d6 c6 c9 04 c8 82 cc 07 e4"),
        (word(0, 4, 0, 0, 48), "dd 04 d8 82 da 05 e4"),
        (word(0, 1, 0, 2, 528), "e1 bf da 01 fc e4"),
        (word(0, 0, 0, 3, 528), "e1 40 c0 21 e4"),
        (
            word(1, 0, 1, 3, 96),
            "e1 81 e3 e3 e3 e3 d4 09 e4 81 d4 09 e4",
        ),
        (word(0, 1, 1, 0, 80) + 1, "e3 e3 e3 e3 da 09 e4"),
    ] {
        assert_eq!(
            Packed::new(word).expand().unwrap().record().code_bytes(),
            hex(codes)
        );
        assert_eq!(Packed::new(word).validate(), Ok(()));
    }
}

#[test]
fn a_packed_epilog_lacks_set_fp_and_a_fragment_has_none() {
    let module = Module::packed(0x4161_01ed);
    assert_eq!(module.at(12), "prolog sp+2080 g29-30@0 g19@2064");
    assert_eq!(module.at(472), "body sp+124960 g29-30@122880 g19@124944");
    assert_eq!(module.at(476), "epilog sp+2080 g29-30@0 g19@2064");
    let (code, _) = module.run(476).trace.codes[1];
    assert_eq!((code.record, code.position, code.len), (None, 2, 2));
    for offset in [0, 488] {
        assert_eq!(
            Module::packed(0x4161_01ee).run(offset).step.unwrap().region,
            Region::Body
        );
    }
}

#[test]
fn every_packed_word_is_refused_or_frees_its_frame() {
    // Frames around each size at which the expansion changes, for all the other fields.
    for frame in [0, 16, 224, 240, 736, 752, 4080, 4320, 8176] {
        for fields in 0..1 << 10 {
            let word = word(0, 0, 0, 0, frame) | fields << 13;
            let mut context = Context::new(crate::fixture::START + 0x80, SP);
            context.x[Context::FP] = SP;
            let step = Module::packed(word)
                .unwinder()
                .step(&mut context, &mut |_, _: &mut [u8]| true);
            assert_eq!(step.map(|_| ()), Packed::new(word).validate());
            assert_eq!(context.sp - SP, if step.is_ok() { frame.into() } else { 0 });
        }
    }
}

#[test]
fn impossible_packed_words_are_named() {
    let with_length = |word: u32, instructions: u32| word - (0x40 << 2) + (instructions << 2);
    for (word, fault) in [
        (word(11, 0, 0, 0, 256), PackedFault::TooManyRegisters),
        (word(3, 0, 0, 0, 16), PackedFault::FrameTooSmall),
        (word(2, 0, 0, 2, 16), PackedFault::FrameTooSmall),
        (with_length(word(2, 0, 0, 3, 32), 5), PackedFault::TooShort),
        (
            with_length(word(0, 0, 0, 0, 0), 0) + 1,
            PackedFault::TooShort,
        ),
    ] {
        assert_eq!(
            Packed::new(word).validate(),
            Err(Error::InvalidPacked { word, fault })
        );
    }
    assert_eq!(
        Packed::new(with_length(word(2, 0, 0, 3, 32), 6)).validate(),
        Ok(())
    );
    assert_eq!(Packed::new(word(10, 0, 0, 0, 80)).validate(), Ok(()));
}

#[test]
fn windows_may_differ_over_4080_bytes_of_locals() {
    let differs = |frame| Packed::new(word(2, 0, 0, 0, frame)).windows_differs();
    assert_eq!(
        [0, 4096, 4112].map(differs),
        [None, None, Some(WindowsDifference::LargeLocals)]
    );
}

#[test]
fn a_new_context_holds_its_pc_and_sp() {
    let context = Context::new(1, 2);
    assert_eq!(
        [Register::Pc, Register::Sp].map(|name| context.get(name)),
        [Some(1), Some(2)]
    );
}

#[test]
fn records_that_windows_reads_otherwise_are_named() {
    use winunwind::xdata::WindowsDifference::{EpilogWithoutEnd, SaveNextAfterFloats};

    // Three instructions long, with one word of codes and one scope, or else the E bit.
    let scoped = |start: u32, index: u32| vec![0x0840_0003, start | index << 22];
    let cases = [
        (scoped(1, 3), "01 e4 e3 01", Some(EpilogWithoutEnd)),
        (vec![0x08e0_0003], "01 e4 e3 01", Some(EpilogWithoutEnd)),
        (scoped(2, 4), "01 e4 e3 e3", None),
        (scoped(1, 2), "01 e4 01 e4", None),
        (scoped(1, 2), "01 e4 c0 01", None),
        // The instruction that Windows misses lies past the entry, or has no codes to miss.
        (scoped(2, 3), "01 e4 e3 01", None),
        (vec![0x0040_0003, 2], "", None),
        (vec![0x0800_0003], "e6 da 03 e4", Some(SaveNextAfterFloats)),
        (
            vec![0x1040_0008, 4 | 2 << 22],
            "01 e4 e6 d8 00 e4 e3 e3",
            Some(SaveNextAfterFloats),
        ),
        (vec![0x1000_0008], "01 e4 e6 d8 00 e4 e3 e3", None),
        (vec![0x0800_0003], "d8 02 e6 24", None),
        (vec![0x0800_0003], "e6 cc 03 e4", None),
        (vec![0x0800_0003], "e6 e7 66 89", None),
    ];
    for (header, codes, expected) in cases {
        let module = Module::xdata(&header, codes);
        let record = Record::parse(&module.table().image(), RECORD).unwrap();
        assert_eq!(record.windows_differs(), expected, "{header:x?} {codes}");
    }
}
