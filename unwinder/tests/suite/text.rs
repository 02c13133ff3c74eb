//! How codes and errors are shown.

use winunwind::pe::PeError;
use winunwind::x64::EpilogInstruction;
use winunwind::xdata::{PackedFault, Record, WindowsDifference, XdataArch};
use winunwind::{Arm, Arm64, Callback, Error, Image, X64, x64};

use crate::fixture::{Junk, Module, context, hex, words};

fn shown<A: XdataArch>(code: &str) -> String {
    let bytes = [words(&[0, 0x0002_0000]), hex(code), vec![0; 8]].concat();
    let record = Record::<A>::parse(&Image::mapped(&bytes), 0).unwrap();
    let decoded = record.codes(0).next().unwrap().unwrap();
    assert_eq!(decoded.len, hex(code).len(), "{code}");
    decoded.code.to_string()
}

#[test]
fn x64_codes() {
    let list = |slots: &str| {
        let slots = hex(slots);
        let bytes = [vec![2, 0, slots.len() as u8 / 2, 0], slots].concat();
        let record = x64::Record::parse(&Image::mapped(&bytes), 0).unwrap();
        record
            .codes()
            .map(|code| code.unwrap().code.to_string())
            .collect::<Vec<_>>()
            .join("; ")
    };
    for (slots, text) in [
        (
            "04 16 38 16",
            "EPILOG size 4, one at the end; EPILOG at end - 312",
        ),
        ("04 06 00 06", "EPILOG size 4; EPILOG padding"),
        ("01 c0 02 03", "0x01: PUSH_NONVOL r12; 0x02: SET_FPREG"),
        (
            "01 01 20 00 02 12",
            "0x01: ALLOC_LARGE 256; 0x02: ALLOC_SMALL 16",
        ),
        (
            "01 64 01 00 02 75 09 00 00 00",
            "0x01: SAVE_NONVOL rsi, 8; 0x02: SAVE_NONVOL_FAR rdi, 9",
        ),
        ("01 68 01 00", "0x01: SAVE_XMM128 xmm6, 16"),
        ("01 79 20 00 00 00", "0x01: SAVE_XMM128_FAR xmm7, 32"),
        (
            "00 0a 00 1a",
            "0x00: PUSH_MACHFRAME; 0x00: PUSH_MACHFRAME with error code",
        ),
        ("01 07 00 00 00 00", "0x01: OBSOLETE opcode 7"),
    ] {
        assert_eq!(list(slots), text);
    }
    let lea = EpilogInstruction::LeaRsp {
        register: 5,
        displacement: -8,
    };
    assert_eq!(lea.to_string(), "lea rsp, [rbp-8]");
    assert_eq!(EpilogInstruction::IndirectJump.to_string(), "jmp indirect");
}

#[test]
fn arm64_codes() {
    for (code, text) in [
        ("02", "alloc_s 32"),
        ("22", "save_r19r20_x x19, x20, [sp, #-16]!"),
        ("41", "save_fplr x29, lr, [sp, #8]"),
        ("91", "save_fplr_x x29, lr, [sp, #-144]!"),
        ("c0 81", "alloc_m 2064"),
        ("c8 82", "save_regp x21, x22, [sp, #16]"),
        ("cc 01", "save_regp_x x19, x20, [sp, #-16]!"),
        ("d0 41", "save_reg x20, [sp, #8]"),
        ("d5 61", "save_reg_x lr, [sp, #-16]!"),
        ("d6 40", "save_lrpair x21, lr, [sp, #0]"),
        ("d8 01", "save_fregp d8, d9, [sp, #8]"),
        ("da 01", "save_fregp_x d8, d9, [sp, #-16]!"),
        ("dc 01", "save_freg d8, [sp, #8]"),
        ("de 21", "save_freg_x d9, [sp, #-16]!"),
        ("df 02", "alloc_z 2 * VL"),
        ("e0 00 01 00", "alloc_l 4096"),
        ("e2 02", "add_fp 16"),
        ("e7 66 89", "save_any_reg q6, q7, [sp, #-160]!"),
        ("e7 61 c8", "save_zreg z9, [sp, #200, mul vl]"),
        ("e7 35 c1", "save_preg p5, [sp, #65, mul vl]"),
        ("ed", "invalid 0xed"),
        ("fb 00 00 00 00", "reserved 0xfb"),
    ] {
        assert_eq!(shown::<Arm64>(code), text);
    }
    assert_eq!(
        "e1 e3 e4 e5 e6 e8 e9 ea eb ec fc"
            .split(' ')
            .map(shown::<Arm64>)
            .collect::<Vec<_>>()
            .join(" "),
        "set_fp nop end end_c save_next trap_frame machine_frame context ec_context \
         clear_unwound_to_call pac_sign_lr"
    );
}

#[test]
fn arm_codes() {
    for (code, text) in [
        ("04", "add sp, #16"),
        ("e8 01", "add.w sp, #4"),
        ("b8 f5", "pop.w {r0, r2, r4-r7, r11-r12, lr}"),
        ("ec 03", "pop {r0-r1}"),
        ("c7", "mov sp, r7"),
        ("e0", "vpop {d8}"),
        ("f6 02", "vpop {d16-d18}"),
        ("ef 05", "ldr.w lr, [sp], #20"),
        ("ee 00", "old_trap_frame"),
        ("ee 01", "machine_frame"),
        ("ee 02", "context"),
        ("ee 03", "trap_frame"),
        ("ee 04", "red_zone"),
        ("ee 05", "invalid 0xee05"),
        ("fb", "nop"),
        ("fc", "nop.w"),
        ("fd", "end + nop"),
        ("fe", "end + nop.w"),
        ("ff", "end"),
    ] {
        assert_eq!(shown::<Arm>(code), text);
    }
}

#[test]
fn errors_show_their_values() {
    let version = Error::UnsupportedVersion {
        rva: 0x10,
        version: 3,
    };
    assert_eq!(
        version.to_string(),
        "unsupported version 3 of the record at RVA 0x10"
    );
    let packed = Error::InvalidPacked {
        word: 0x31,
        fault: PackedFault::R11SavedTwice,
    };
    assert_eq!(
        packed.to_string(),
        "invalid packed word 0x00000031: it saves r11 twice"
    );
    let machine = PeError::OtherMachine { machine: 0x14c };
    assert_eq!(machine.to_string(), "the image is for machine 0x014c");
    assert!(
        WindowsDifference::LrNotPopped
            .to_string()
            .starts_with("Windows fails to pop lr")
    );
}

#[test]
fn debug_output_leaves_out_the_images_bytes() {
    let module = Module::<X64>::record("01 00 01 00  00 30");
    let (unwinder, table) = (module.unwinder(), module.table());
    assert_eq!(format!("{table:?}"), "Table { image_base: 4194304, .. }");
    assert_eq!(format!("{:?}", table.image()), "Image { .. }");
    assert_eq!(
        format!("{:?}", Callback::new(|_| Some(table))),
        "Callback { .. }"
    );
    assert_eq!(
        format!("{:?}", module.run(0).step.unwrap().restored),
        "{Pc, General(3)}"
    );
    let mut memory = Junk::default();
    let search = format!("{:?}", unwinder.search(context::<X64>(0), &mut memory));
    assert_eq!(search, "Handlers { target: None, .. }");
    let walk = format!("{:?}", unwinder.walk(context::<X64>(0), &mut memory));
    assert!(walk.starts_with("Walk { context: Context { rip: 4198400"));
}

#[test]
fn a_register_that_x64_lacks_has_no_name() {
    let pushed = |number| x64::Operation::PushNonvol(number).to_string();
    assert_eq!([31, 32].map(pushed), ["PUSH_NONVOL r31", "PUSH_NONVOL ?"]);
}

#[test]
fn a_context_error_says_what_is_missing() {
    let error = x64::Context::from_bytes(&[0; 8]).unwrap_err();
    assert_eq!(error.to_string(), "the CONTEXT has fewer than 1232 bytes");
}
