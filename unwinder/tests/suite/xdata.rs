//! The record that ARM64 and ARM share.

use winunwind::xdata::{Record, XdataArch};
use winunwind::{Arm, Arm64, Error, Image, PcKind, Region, Register, Registers};

use crate::fixture::{BASE, CODE, Junk, Module, RECORD, START, Target, context, hex, run, words};

#[test]
fn arm64_header_fields_are_read() {
    let bytes = [
        words(&[0x1050_003d, 0x013c_0038]),
        hex("e1 91 22 e4 e1 91 22 e4 01 20 00 00"),
    ];
    let bytes = bytes.concat();
    let record = Record::<Arm64>::parse(&Image::mapped(&bytes), 0).unwrap();
    assert_eq!(
        (record.rva(), record.extension(), record.is_fragment()),
        (Some(0), None, false)
    );
    assert_eq!((record.size(), record.single_epilog_index()), (20, None));
    let scope = record.scopes().next().unwrap();
    assert_eq!(
        (scope.start, scope.index, scope.condition, scope.reserved),
        (224, 4, 14, 15)
    );
    let handler = record.handler().unwrap().unwrap();
    assert_eq!((handler.rva, handler.data_rva), (0x2001, 20));
    assert!(handler.on_search && handler.on_unwind);
    let code = record.codes(4).nth(1).unwrap().unwrap();
    assert_eq!(
        (code.record, code.position, code.index, code.len),
        (Some(0), 13, 5, 1)
    );
    assert_eq!(record.codes(0).count(), 4);
}

#[test]
fn arm_header_fields_are_read() {
    let extension = 0xff01_0002;
    let bytes = [
        words(&[0x0040_0207, extension, 0x0108_00c6, 0x00e0_00d0]),
        hex("c6 dc 04 fd"),
    ];
    let bytes = bytes.concat();
    let moved = [&[0; 4], &bytes[..]].concat();
    let elsewhere = Record::<Arm>::parse(&Image::mapped(&moved), 4).unwrap();
    assert_eq!(elsewhere.rva(), Some(4));
    let record = Record::<Arm>::parse(&Image::mapped(&bytes), 0).unwrap();
    assert_eq!(
        (record.function_length(), record.extension()),
        (0x40e, Some(extension))
    );
    assert_eq!(
        (record.is_fragment(), record.prolog_size(), record.size()),
        (true, 0, 20)
    );
    let scope = record.scopes().next().unwrap();
    assert_eq!(
        (scope.start, scope.index, scope.condition, scope.reserved),
        (0x18c, 1, 0, 2)
    );
    let epilogs: Vec<_> = record
        .epilogs()
        .map(|epilog| (epilog.start, epilog.size))
        .collect();
    assert_eq!(epilogs, [(0x18c, 8), (0x1a0, 10)]);
    assert_eq!(record.codes(0).next().unwrap().unwrap().position, 16);
}

#[test]
fn the_extension_word_can_hold_the_index_of_the_one_epilog() {
    let codes = format!("01 e4 {} 02 e4", "e3 ".repeat(256));
    let module = Module::<Arm64>::xdata(&[0x0020_0010, 0x0041_0102], &codes);
    assert_eq!(module.at(52), "body sp+16");
    assert_eq!(module.at(56), "epilog sp+32");
}

#[test]
fn only_so_many_repeats_of_a_scope_are_tried() {
    // Epilogs of one instruction at offset 16, then one of two.
    let after = |repeats: u32| {
        let scopes = (0..repeats).map(|_| 0x0040_0004).chain([4]);
        let header: Vec<_> = [0x10, 0x1_0001 + repeats]
            .into_iter()
            .chain(scopes)
            .collect();
        Module::<Arm64>::xdata(&header, "01 e4 e4 e4").at(20)
    };
    assert_eq!([19, 20].map(after), ["epilog sp+0", "body sp+16"]);
}

fn damaged_records_are_named<A: Target + XdataArch>(end: &str) {
    // With X, an extension word, one scope and one word of codes.
    let whole = Module::<A>::xdata(
        &[0x0010_0010, 0x0001_0001, 8],
        &format!("{end} 0 0 0  1 2 0 0"),
    );
    assert_eq!(
        whole.run(0).step.unwrap().handler_address(),
        Some(BASE + 0x201)
    );
    for len in RECORD as usize..whole.image.len() {
        let mut cut = whole.clone();
        cut.image.truncate(len);
        assert_eq!(cut.error_at(0), Error::TruncatedRecord { rva: RECORD });
    }
    for version in 1..=3 {
        let module = Module::<A>::xdata(&[0x10 + (u32::from(version) << 18), 0], "");
        assert_eq!(
            module.error_at(0),
            Error::UnsupportedVersion {
                rva: RECORD,
                version
            }
        );
    }
    assert_eq!(
        Module::<A>::packed(0x103).error_at(0),
        Error::UnsupportedEntry { word: 0x103 }
    );
    // No codes at all, and an epilog whose index lies past them.
    assert_eq!(Module::<A>::xdata(&[0x0020_0010, 9], "").at(0), "body sp+0");
}

#[test]
fn damaged_arm64_records_are_named() {
    damaged_records_are_named::<Arm64>("e4");
}

#[test]
fn damaged_arm_records_are_named() {
    damaged_records_are_named::<Arm>("ff");
}

fn leaves_and_return_addresses<A: Target>(word: u32, length: u64, call: u64) {
    let module = Module::<A>::packed(word);
    let mut leaf = module.run(length);
    assert_eq!(leaf.account(), "leaf sp+0");
    assert_eq!(leaf.step.unwrap().establisher_frame, leaf.after.sp());

    let mut caller = context::<A>(length);
    caller.set_pc_kind(PcKind::ReturnAddress);
    assert_eq!(caller.lookup_address(), START + length - call);
    let step = run(&module.unwinder(), caller, Junk::default())
        .step
        .unwrap();
    assert_eq!(
        (step.region, step.entry.unwrap().begin),
        (Region::Epilog, CODE)
    );

    let mut stuck = context::<A>(length);
    stuck.set(Register::General(A::LR.unwrap()), stuck.pc().into());
    let outcome = run(&module.unwinder(), stuck, Junk::default());
    assert_eq!(
        outcome.step,
        Err(Error::MissingEntry { pc: START + length })
    );
}

#[test]
fn arm64_leaves_and_return_addresses() {
    leaves_and_return_addresses::<Arm64>(0x4161_01ed, 492, 4);
}

#[test]
fn arm_leaves_and_return_addresses() {
    leaves_and_return_addresses::<Arm>(0x0001_20c5, 0x62, 2);
}

#[test]
fn the_thumb_bit_is_no_part_of_an_address() {
    let module = Module::<Arm>::default().entry(&[CODE + 1, 0x0001_20c5]);
    assert_eq!(
        (module.at(0), module.at(1)),
        ("prolog sp+0".into(), "prolog sp+0".into())
    );
    assert_eq!(module.run(3).step.unwrap().entry.unwrap().end, CODE + 0x62);
    let leaf = |lr: u64| {
        let mut context = context::<Arm>(0x100);
        context.r[14] = lr as u32;
        run(&module.unwinder(), context, Junk::default())
            .step
            .is_ok()
    };
    assert_eq!((leaf(START + 0x101), leaf(START + 0x102)), (false, true));
}
