use winunwind::x64::Record;
use winunwind::{Error, Image, PcKind, Region, Registers, Table, Unwinder, X64};

use crate::fixture::{BASE, CODE, Junk, RECORD, context, hex, run, words};

type Module = crate::fixture::Module<X64>;

/// `push rbx; sub rsp, 32`, with `frame` as the header's last byte and `code` at offset 0x10.
fn function(frame: &str, code: &str) -> Module {
    Module::record(&format!("01 05 02 {frame}  05 32  01 30")).code(0x10, code)
}

fn region(module: &Module, offset: u64) -> Region {
    module.run(offset).step.unwrap().region
}

#[test]
fn an_epilog_is_finished_from_its_bytes() {
    let module = function("00", "48 83 c4 28  5b  41 5f  48 5e  c3");
    assert_eq!(module.at(0x10), "epilog sp+72 g3@40 g15@48 g6@56 pc@64");
    assert_eq!(module.at(0x15), "epilog sp+24 g15@0 g6@8 pc@16");
    assert_eq!(
        module.run(0x10).trace.instructions,
        [
            "0x1010 add rsp, 40",
            "0x1014 pop rbx",
            "0x1015 pop r15",
            "0x1017 pop rsi",
            "0x1019 ret"
        ]
    );
    assert_eq!(
        function("00", "48 81 c4 00 01 00 00 c3").at(0x10),
        "epilog sp+264 pc@256"
    );
    assert_eq!(
        function("00", "48 83 c4 80 c3").at(0x10),
        "epilog sp-120 pc@-128"
    );
}

#[test]
fn lea_must_use_the_frame_register() {
    assert_eq!(
        function("05", "48 8d 65 f0 c3").at(0x10),
        "epilog sp+24568 pc@24560"
    );
    assert_eq!(
        function("0d", "49 8d a5 00 01 00 00 c3").at(0x10),
        "epilog sp+57608 pc@57600"
    );
    for (frame, code) in [
        ("00", "48 8d 60 00 c3"),
        ("05", "49 8d 65 00 c3"),
        ("05", "48 8d 6d 00 c3"),
        ("05", "4c 8d 65 00 c3"),
        ("05", "5b 48 8d 65 00 c3"),
        ("03", "48 8d 23 c3"),
    ] {
        assert_eq!(region(&function(frame, code), 0x10), Region::Body, "{code}");
    }
}

#[test]
fn every_ending_acts_as_a_plain_return() {
    let far = "e9 00 00 01 00";
    for ending in [
        "c3", "f3 c3", "c2 10 00", "ff 25", "48 ff e0", "49 ff 60", "4f ff 24", far,
    ] {
        for prefix in ["", "f2"] {
            let module = function("00", &format!("5b {prefix} {ending}"));
            assert_eq!(
                module.at(0x10),
                "epilog sp+16 g3@0 pc@8",
                "{prefix} {ending}"
            );
        }
    }
}

#[test]
fn other_instructions_are_body() {
    #[rustfmt::skip]
    let others = [
        "48 8b e5 c3", "c9 c3", "48 83 ec 80 c3", "49 83 c4 08 c3", "8f c3 c3", "9d c3", "48 c3",
        "48 cf", "ff e0", "41 ff e0", "48 ff d0", "48 ff e8", "f3 90", "f2 5b c3", "f2 f2 c3",
        "f2 48 90 e0", "f2 48 ff d0", "5b 48 83 c4 08 c3", "48 83 c4 08 48 83 c4 08 c3", "5b 90 c3",
    ];
    for code in others {
        assert_eq!(
            function("00", code).at(0x10),
            "body sp+48 g3@32 pc@40",
            "{code}"
        );
    }
}

#[test]
fn an_epilog_may_lie_in_the_prolog_or_cross_the_entrys_end() {
    assert_eq!(
        function("00", "").code(1, "5b c3").at(1),
        "epilog sp+16 g3@0 pc@8"
    );
    assert_eq!(
        function("00", "").code(0x1ff, "5b c3").at(0x1ff),
        "epilog sp+16 g3@0 pc@8"
    );
    assert_eq!(
        region(&Module::record("01 00 00 00").code(0, "c3"), 0),
        Region::Epilog
    );
}

#[test]
fn the_scan_gives_up_on_endless_pops() {
    let pops =
        |count| function("00", "").bytes(CODE + 5, &[vec![0x5b; count], vec![0xc3]].concat());
    assert_eq!(region(&pops(33 * 255), 5), Region::Epilog);
    assert_eq!(region(&pops(10_000), 5), Region::Body);
}

/// A primary entry, two fragments of it, another function, and one with a record of version 3.
fn family() -> Module {
    let entry = |module: Module, begin, record| module.entry(&[begin, begin + 0x10, record]);
    let module = function("00", "").bytes(0x200, &words(&[0x21, CODE, CODE + 0x200, RECORD]));
    let module = module.bytes(0x210, &words(&[0x21, CODE + 0x220, CODE + 0x230, RECORD]));
    [
        (0x200, 0x200),
        (0x210, 0x200),
        (0x220, RECORD),
        (0x230, 0x220),
        (0x240, 0x210),
    ]
    .into_iter()
    .fold(module.bytes(0x220, &[3]), |module, (at, record)| {
        entry(module, CODE + at, record)
    })
}

#[test]
fn a_jump_is_a_tail_call_unless_it_stays_in_the_function() {
    let is_tail_call = |from: u32, to: i32| {
        let jump = [
            &[0x5b, 0xf2, 0xe9][..],
            &(to - from as i32 - 7).to_le_bytes(),
        ]
        .concat();
        region(&family().bytes(CODE + from, &jump), from.into()) == Region::Epilog
    };
    for (to, from_primary, from_fragment) in [
        (-0x2000, true, true),
        (-1, true, true),
        (0, true, true),
        (1, false, false),
        (0x1ff, false, false),
        (0x200, false, false),
        (0x210, false, false),
        (0x220, true, true),
        (0x230, true, true),
        (0x240, true, true),
        (0x250, true, true),
    ] {
        assert_eq!(is_tail_call(0x10, to), from_primary, "{to:#x}");
        assert_eq!(is_tail_call(0x204, to), from_fragment, "{to:#x}");
    }
    assert_eq!(
        function("00", "eb ee").run(0x10).trace.instructions,
        ["0x1010 jmp $-16"]
    );
    assert_eq!(region(&function("00", "eb ef"), 0x10), Region::Body);
}

#[test]
fn a_jump_to_the_same_rva_of_another_image_is_a_tail_call() {
    let module = function("00", "e9 00 00 01 00");
    let other = Table::new(BASE + 0x1_0000, &module.pdata, Image::mapped(&module.image));
    let outcome = run(
        &Unwinder::new([module.table(), other]),
        context::<X64>(0x10),
        Junk::default(),
    );
    assert_eq!(outcome.step.unwrap().region, Region::Epilog);
}

#[test]
fn missing_code_is_an_error_unless_the_caller_opts_in() {
    for len in 0..=6 {
        let mut module = function("00", "48 83 c4 20 5b c3");
        module.image.truncate(CODE as usize + 0x10 + len);
        let lenient = module.unwinder().assume_body_without_code(true);
        let mut outcome = run(&lenient, context::<X64>(0x10), Junk::default());
        assert_eq!(outcome.step.unwrap().assumed_body, len < 6);
        if len < 6 {
            assert_eq!(
                module.error_at(0x10),
                Error::MissingCode { rva: CODE + 0x10 }
            );
            assert_eq!(outcome.account(), "body sp+48 g3@32 pc@40");
        }
    }
    assert!(!function("00", "").run(0x10).step.unwrap().assumed_body);
}

#[test]
fn a_return_address_is_not_moved_back() {
    let mut caller = context::<X64>(0x200);
    caller.set_pc_kind(PcKind::ReturnAddress);
    assert_eq!(caller.pc_kind(), PcKind::ReturnAddress);
    let module = function("00", "");
    assert_eq!(
        run(&module.unwinder(), caller, Junk::default()).account(),
        "leaf sp+8 pc@0"
    );
}

/// An entry of 0x143 bytes, in an image that has no code.
fn version_2(record: &str) -> Module {
    Module::default()
        .entry(&[CODE, CODE + 0x143, RECORD])
        .bytes(RECORD, &hex(record))
}

#[test]
fn version_2_lists_its_epilogs() {
    // push r12; push rbx; sub rsp, 40
    let module = version_2("02 07 05 00  04 16 38 16  07 42 03 30 02 c0  00 00");
    for start in [0xb, 0x13f] {
        assert_eq!(module.at(start - 1), "body sp+64 g3@40 g12@48 pc@56");
        assert_eq!(module.at(start), "epilog sp+24 g3@0 g12@8 pc@16");
        assert_eq!(module.at(start + 1), "epilog sp+16 g12@0 pc@8");
        assert_eq!(module.at(start + 3), "epilog sp+8 pc@0");
    }
    assert_eq!(region(&module, 0xf), Region::Body);
    assert_eq!(module.run(0xc).actions(), "-6 8");
}

#[test]
fn version_2_padding_ends_the_list() {
    let starts = |record| {
        let bytes = hex(record);
        let record = Record::parse(&Image::mapped(&bytes), 0).unwrap();
        record
            .epilogs(0x100)
            .map(|epilog| epilog.start)
            .collect::<Vec<_>>()
    };
    assert_eq!(starts("02 00 04 00  02 06  10 06  00 06  20 06"), [0xf0]);
    assert_eq!(starts("02 00 02 00  02 16  00 06"), [0xfe]);
    assert_eq!(starts("02 00 03 00  00 30  02 16  10 06"), []);
    assert_eq!(starts("01 00 02 00  02 16  10 06"), []);
}

#[test]
fn an_odd_number_of_epilog_slots_swallows_a_code() {
    assert_eq!(
        version_2("02 02 03 00  02 16  02 30  01 50").at(2),
        "body sp+16 g5@0 pc@8"
    );
}

#[test]
fn version_2_pops_the_flags_and_a_machine_frame() {
    // A machine frame with an error code; pushfq; push r8; push rdi.
    let module = version_2("02 04 06 00  05 16 00 06  04 70  03 80  01 02  00 1a");
    assert_eq!(module.at(0x13e), "epilog g7-8@0 pc@24 sp@48 interrupted");
    assert_eq!(module.at(0x13f), "epilog g8@0 pc@16 sp@40 interrupted");
    assert_eq!(module.at(0x141), "epilog pc@8 sp@32 interrupted");
    assert_eq!(module.at(0x142), "epilog pc@0 sp@24 interrupted");
    assert_eq!(module.run(0x142).actions(), "-4 -6 -8 10");
    let no_push = version_2("02 01 03 00  02 16 00 06  01 02");
    assert_eq!(no_push.at(0x141), "epilog sp+8 pc@0");
    let larger = version_2("02 01 04 00  02 16 00 06  01 30  00 12");
    assert_eq!(larger.at(0x141), "epilog sp+16 g3@0 pc@8");
}

#[test]
fn version_2_finds_the_pushes_up_the_chain() {
    let module = version_2("22 00 02 00  02 16 00 06")
        .bytes(RECORD + 8, &words(&[CODE - 0x10, CODE, 0x200]))
        .bytes(0x200, &hex("02 05 04 00  09 16 00 06  05 32  01 30"));
    assert_eq!(module.at(0x140), "body sp+48 g3@32 pc@40");
    assert_eq!(module.at(0x141), "epilog sp+16 g3@0 pc@8");
}
