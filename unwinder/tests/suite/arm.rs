use winunwind::arm::{Context, Packed};
use winunwind::xdata::{PackedFault, WindowsDifference};
use winunwind::{Arm, Error, PcKind, Region, Register, Registers};

use crate::fixture::{Junk, SP, context, hex, run};

type Module = crate::fixture::Module<Arm>;

/// Past the prolog of any `function`.
const BODY: u64 = 0x100;

const H: u32 = 1 << 15;
const R: u32 = 1 << 19;
const L: u32 = 1 << 20;
const C: u32 = 1 << 21;

/// A function with these codes, an end, and no epilog.
fn function(codes: &str) -> Module {
    Module::xdata(&[0x4000_0200], &format!("{codes} {}", "ff ".repeat(16)))
}

fn word(ret: u32, reg: u32, flags: u32, stack_adjust: u32) -> u32 {
    1 | 0x40 << 2 | ret << 13 | reg << 16 | flags | stack_adjust << 22
}

#[test]
fn each_code_undoes_an_instruction_of_its_width() {
    // r7 is SP + 32768.
    for (codes, width, undone) in [
        ("7f", 2, "sp+508"),
        ("b0 03", 4, "sp+16 g0-1@0 g12@8 g14@12"),
        ("c7", 2, "sp+32768"),
        ("d0", 2, "sp+4 g4@0"),
        ("d7", 2, "sp+20 g4-7@0 g14@16"),
        ("d8", 4, "sp+20 g4-8@0"),
        ("df", 4, "sp+36 g4-11@0 g14@32"),
        ("e7", 4, "sp+64 v8-15@0"),
        ("eb ff", 4, "sp+4092"),
        ("ec 81", 2, "sp+8 g0@0 g7@4"),
        ("ed 00", 2, "sp+4 g14@0"),
        ("ef 0f", 4, "sp+60 g14@0"),
        ("f5 07", 4, "sp+64 v0-7@0"),
        ("f6 ff", 4, "sp+8 v31@0"),
        ("f7 ff fe", 2, "sp+262136"),
        ("f8 ff ff fe", 2, "sp+67108856"),
        ("f9 01 02", 4, "sp+1032"),
        ("fa 01 02 03", 4, "sp+264204"),
        ("fb", 2, "sp+0"),
        ("fc", 4, "sp+0"),
    ] {
        let module = function(codes);
        assert_eq!(module.at(width - 2), "prolog sp+0", "{codes}");
        assert_eq!(module.at(width), format!("body {undone}"), "{codes}");
    }
}

#[test]
fn an_end_code_has_a_width_only_in_an_epilog() {
    for (end, width) in [("fd", 2), ("fe", 4), ("ff", 0)] {
        let module = Module::xdata(&[0x1020_0020], &format!("04 dc {end} 01"));
        assert_eq!(module.at(6), "body sp+40 g4-8@16 g14@36");
        let start = 0x40 - 6 - width;
        assert_eq!(module.run(start - 2).step.unwrap().region, Region::Body);
        assert_eq!(module.at(start + 2), "epilog sp+24 g4-8@0 g14@20");
        // The middle of an instruction counts as after it, and no code past the end is run.
        assert_eq!(module.at(0x3e), "epilog sp+0");
        assert_eq!(module.run(0x3e).actions(), "-0 -1 2");
    }
}

#[test]
fn a_conditional_epilog_is_body_unless_the_flags_agree() {
    // For each condition, bit n is set if it holds with n as NZCV.
    #[rustfmt::skip]
    let truth: [u16; 16] = [
        0xf0f0, 0x0f0f, 0xcccc, 0x3333, 0xff00, 0x00ff, 0xaaaa, 0x5555,
        0x0c0c, 0xf3f3, 0xaa55, 0x55aa, 0x0a05, 0xf5fa, 0xffff, 0x0000,
    ];
    for (condition, holds) in (0..).zip(truth) {
        let module = Module::xdata(&[0x1080_0020, condition << 20 | 8], "01 d4 ff ff");
        for flags in 0..16 {
            let mut context = context::<Arm>(18);
            context.cpsr = flags << 28;
            let step = run(&module.unwinder(), context, Junk::default())
                .step
                .unwrap();
            assert_eq!(step.region == Region::Epilog, holds >> flags & 1 == 1);
        }
    }
}

#[test]
fn special_frames_have_no_width() {
    let trap = |at: u32| {
        let [ip, sp, lr, fp, pc, flags] = [16, 20, 24, 28, 32, 36].map(|offset| at + offset);
        format!("g0-3@{at} g12@{ip} sp@{sp} g14@{lr} g11@{fp} pc@{pc} flags@{flags}")
    };
    let whole = "g0-12@4 sp@56 g14@60 pc@64 flags@68 fpcontrol@72 v0-31@80";
    let pointing = Junk::default().word(SP + 0x14, SP + 0x1000);
    let old = format!("fpcontrol@92 v0-7@96 {} interrupted", trap(0xa0));
    let floats = format!("{} fpcontrol@4100 v0-31@4112 interrupted", trap(0x60));
    let no_floats = format!("{} interrupted", trap(0x60));
    for (code, memory, undone) in [
        ("ee 00", Junk::default(), old),
        ("ee 01", Junk::default(), "sp@0 pc@4 interrupted".into()),
        (
            "ee 02",
            Junk::default().word(SP, 0),
            format!("{whole} interrupted"),
        ),
        ("ee 02", Junk::default().word(SP, 0x2000_0000), whole.into()),
        ("ee 03", pointing.clone(), floats),
        (
            "ee 03",
            pointing.with(SP + 0x1004, &[0xff; 4]),
            no_floats.clone(),
        ),
        ("ee 03", Junk::default().word(SP + 0x14, 0), no_floats),
    ] {
        let module = function(code);
        let mut outcome = run(&module.unwinder(), context::<Arm>(0), memory);
        assert_eq!(outcome.account(), format!("body {undone}"));
    }
    assert_eq!(function("01 ee 01").at(0), "prolog sp@0 pc@4 interrupted");
}

#[test]
fn the_red_zone_code_returns_before_it_reloads_lr() {
    let module = function("ee 04");
    let outcome = run(
        &module.unwinder(),
        context::<Arm>(0),
        Junk::default().word(SP - 8, 7),
    );
    let caller = outcome.after;
    assert_eq!(
        caller.r[13..],
        [SP as u32, 7, outcome.before.r[Context::LR]]
    );
    assert_eq!(caller.pc_kind(), PcKind::ReturnAddress);
}

#[test]
fn damaged_codes_are_named() {
    for code in ["ee 05", "ee ff", "ef 10", "f0", "f4", "f5 10", "f6 fe"] {
        let error = Error::InvalidCode {
            index: 2,
            opcode: hex(code)[0],
        };
        assert_eq!(function(&format!("e0 d4 {code}")).error_at(BODY), error);
    }
    let cut = Module::xdata(&[0x1000_0200], "01 01 f7 00");
    assert_eq!(
        cut.error_at(BODY),
        Error::TruncatedCode {
            index: 2,
            opcode: 0xf7
        }
    );
    let module = function("e1");
    let outcome = run(
        &module.unwinder(),
        context::<Arm>(BODY),
        Junk::default().ending_at(SP + 8),
    );
    assert_eq!(
        outcome.step,
        Err(Error::UnreadableMemory { address: SP + 8 })
    );
}

#[test]
fn packed_words_expand_to_their_canonical_prologs_and_epilogs() {
    for (word, codes) in [
        (0x0001_20c5, "ec 30 ff  ec 30 fd"),
        (0x00d3_00d5, "03 ed f0 ff  03 ed f0 ff"),
        (0x0012_80a9, "ed 70 04 ff  ec 70 ef 05 ff"),
        (0x005f_002d, "01 ed 00 ff  01 ed 00 ff"),
        (word(1, 7, R, 0), "ff  fd"),
        (word(3, 7, L, 127), "7f af f0 ff"),
        (word(3, 4, 0, 0), "81 f0 ff"),
        (
            word(2, 0, L | H, 128),
            "e8 80 ed 10 04 ff  e8 80 a0 10 04 fe",
        ),
        (
            word(0, 2, R | L | C, 0x3f3),
            "eb f3 e2 fb a8 00 ff  eb f3 e2 a8 00 ff",
        ),
        (word(0, 0, L | C, 0), "fc a8 10 ff  a8 10 ff"),
        (word(0, 7, R | L | C, 0x3f4), "fc a8 08 ff  01 a8 00 ff"),
        (word(0, 0, L, 0x3fa), "03 ed 10 ff  ed 1e ff"),
        (word(0, 0, L, 0x3ff), "ed 1f ff  ed 1f ff"),
    ] {
        assert_eq!(Packed::new(word).expand().record().code_bytes(), hex(codes));
        assert_eq!(Packed::new(word).validate(), Ok(()));
    }
    let locals = |stack_adjust| Packed::new(word(0, 0, L, stack_adjust)).locals_size();
    assert_eq!([0x3f3, 0x3f4, 0x3fe].map(locals), [4044, 4, 12]);
}

#[test]
fn folded_registers_are_only_stepped_over() {
    assert_eq!(
        Module::packed(word(0, 0, L, 0x3fe)).at(2),
        "body sp+20 g4@12 g14@16"
    );
    assert_eq!(
        Module::packed(word(0, 0, L | R, 0x3fd)).at(6),
        "body sp+20 v8@0 g14@16"
    );
}

#[test]
fn a_packed_fragment_keeps_its_epilog() {
    let module = Module::packed(0x00d3_00d6);
    assert_eq!(module.at(0), "body sp+32 g4-7@12 g14@28");
    assert_eq!(module.at(0x68), "epilog sp+20 g4-7@0 g14@16");
}

#[test]
fn impossible_packed_words_are_named_but_still_unwound() {
    let with_length = |word: u32, bytes: u32| word - (0x40 << 2) + (bytes << 1);
    for (word, fault) in [
        (word(1, 0, C, 0), PackedFault::ChainWithoutLr),
        (word(0, 0, 0, 0), PackedFault::ReturnWithoutLr),
        (word(0, 7, L | C, 0), PackedFault::R11SavedTwice),
        (with_length(word(0, 0, L, 1), 6), PackedFault::TooShort),
    ] {
        assert_eq!(
            Packed::new(word).validate(),
            Err(Error::InvalidPacked { word, fault })
        );
        assert!(Module::packed(word).run(4).step.is_ok());
    }
    assert_eq!(
        Packed::new(with_length(word(0, 0, L, 1), 8)).validate(),
        Ok(())
    );
    assert_eq!(
        Module::packed(word(0, 7, L | C, 0)).at(8),
        "body sp+36 g4-11@0 g14@32"
    );
}

#[test]
fn windows_differs_in_two_packed_forms() {
    let lr = Some(WindowsDifference::LrNotPopped);
    let folded = Some(WindowsDifference::FoldedWithDRegisters);
    for (word, difference) in [
        (word(1, 0, L, 1), lr),
        (word(2, 0, L | R, 0), lr),
        (word(1, 0, L, 0x3f4), lr),
        (word(1, 0, L, 0x3f8), None),
        (word(1, 0, L, 0), None),
        (word(1, 0, 0, 1), None),
        (word(0, 0, L, 1), None),
        (word(3, 0, L, 1), None),
        (word(0, 0, L | R, 0x3fc), folded),
        (word(0, 7, L | R, 0x3fc), None),
    ] {
        assert_eq!(Packed::new(word).windows_differs(), difference, "{word:#x}");
    }
}

#[test]
fn a_new_context_holds_its_pc_and_sp() {
    let context = Context::new(1, 2);
    let names = [Register::Pc, Register::Sp, Register::FpStatus];
    assert_eq!(
        names.map(|name| context.get(name)),
        [Some(1), Some(2), None]
    );
}
