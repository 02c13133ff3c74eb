//! x64 records of version 3: what the sweep cannot reach, and the rules that are only inferred.

use winunwind::x64::v3::{self, Chain, PayloadFault, Record};
use winunwind::{Action, Decoded, Error, Image, Observer, Region, Register, Registers, Slots, X64};

use crate::fixture::{BASE, CODE, Junk, Module, RECORD, SP, context, hex, words};

const PARENT_RECORD: u32 = 0x180;
const PARENT: u32 = CODE + 0x200;

/// `push rbx; sub rsp, 32; nop; add rsp, 32; pop rbx; ret`.
const SIMPLE: &str = "03 05 06 22  01 00  10 06 00 00 00 05 00 04  38 1c";

/// A fragment at `CODE` whose record is `own` and then the parent's entry.
fn chained(own: &str, parent: &str) -> Module<X64> {
    let trailer = RECORD + hex(own).len() as u32;
    Module::record(own)
        .bytes(trailer, &words(&[PARENT, PARENT + 0x40, PARENT_RECORD]))
        .bytes(PARENT_RECORD, &hex(parent))
}

fn with_record<T>(record: &str, read: impl FnOnce(Record<'_>) -> T) -> T {
    read(Record::parse(&Image::mapped(&hex(record)), 0).unwrap())
}

/// The one operation of a prolog whose pool is `pool`.
fn operation(pool: &[u8]) -> Result<(String, usize), Error> {
    let mut bytes = [&[3, 1, pool.len().div_ceil(2) as u8, 1, 0], pool].concat();
    bytes.truncate(4 + 2 * usize::from(bytes[2]));
    let record = Record::parse(&Image::mapped(&bytes), 0)?;
    let code = record.codes().next().unwrap()?;
    Ok((code.code.operation.to_string(), code.len))
}

#[test]
fn each_boundary_of_a_simple_function() {
    let module = Module::record(SIMPLE);
    let accounts = [0, 1, 5, 6, 7, 10, 11, 12].map(|offset| module.at(offset));
    let expected = [
        "prolog sp+8 pc@0",
        "prolog sp+16 g3@0 pc@8",
        "body sp+48 g3@32 pc@40",
        "epilog sp+48 g3@32 pc@40",
        "epilog sp+16 g3@0 pc@8",
        "epilog sp+16 g3@0 pc@8",
        "epilog sp+8 pc@0",
        "body sp+48 g3@32 pc@40",
    ];
    assert_eq!(accounts, expected);
}

#[test]
fn a_step_reads_no_code() {
    let module = Module::<X64>::default()
        .entry(&[CODE, CODE + 0x2_0000, RECORD])
        .bytes(RECORD, &hex(SIMPLE));
    assert_eq!(module.at(11), "epilog sp+8 pc@0");
    // Offsets are not cut to the 16 bits that a record holds.
    for offset in [0x1_0000, 0x1_000b] {
        assert_eq!(module.at(offset), "body sp+48 g3@32 pc@40");
    }
}

#[test]
fn every_operation_reads_with_its_length() {
    let cases = [
        ("fc", "PUSH r31", 1),
        ("8d 78 56 34 12", "SAVE_NONVOL_FAR r17, 305419896", 5),
        ("f6 01 02", "SAVE_NONVOL r30, 4104", 3),
        ("f7", "PUSH_CONSECUTIVE_2 r30, r31", 1),
        ("7f", "PUSH_CONSECUTIVE_2 r15, r16", 1),
        ("08", "ALLOC_SMALL 8", 1),
        ("f8", "ALLOC_SMALL 128", 1),
        ("f9 08 00 00 01", "SAVE_XMM128_FAR xmm15, 16777224", 5),
        ("6a ff ff", "SAVE_XMM128 xmm6, 1048560", 3),
        ("e0 73", "PUSH2 r15, r14", 2),
        ("20 fc", "PUSH2 r16, r31", 2),
        ("60 18", "PUSH2 rcx, rbx", 2),
        ("a0 00", "PUSH2 rdx, rax", 2),
        ("00 fd", "SET_FPREG r13, 240", 2),
        ("01 f8 ff ff ff", "ALLOC_HUGE 4294967288", 5),
        ("02 ff ff", "ALLOC_LARGE 524280", 3),
        ("03 01", "PUSH_CANONICAL_FRAME type 1", 2),
    ];
    for (bytes, text, len) in cases {
        let pool = hex(&format!("{bytes} 00"));
        assert_eq!(operation(&pool), Ok((text.to_owned(), len)));
        let (index, opcode) = (0, pool[0]);
        if len > 1 {
            let cut_off = Err(Error::TruncatedCode { index, opcode });
            assert_eq!(
                operation(&pool[..if len == 5 { 3 } else { 1 }]),
                cut_off,
                "{text}"
            );
        }
    }
}

#[test]
fn seventy_three_first_bytes_are_invalid() {
    let is_invalid = |&opcode: &u8| {
        operation(&[opcode, 0, 0, 0, 0]) == Err(Error::InvalidCode { index: 0, opcode })
    };
    let invalid: Vec<u8> = (0..=255).filter(is_invalid).collect();
    // The 72 that match no operation, and a pair that starts at r31.
    assert_eq!(invalid.len(), 73);
    assert!(
        [0x0b, 0x10, 0x21, 0xf3, 0xff]
            .iter()
            .all(|it| invalid.contains(it))
    );
    let damaged = "03 02 03 03  01 00 00  1c 0b 1c";
    assert_eq!(with_record(damaged, |record| record.codes().count()), 2);
    let error = Error::InvalidCode {
        index: 1,
        opcode: 0x0b,
    };
    assert_eq!(Module::record(damaged).error_at(9), error);
}

#[test]
fn extended_registers_are_their_own() {
    // push r16; push2 r31, r19; mov [rsp], r30 into the slot of an allocation.
    let module = Module::record("03 20 06 04  10 09 03 00  f6 00 00 08 e0 9f 84 00");
    assert_eq!(
        module.at(0x20),
        "body sp+40 g30@0 g19@8 g31@16 g16@24 pc@32"
    );
    let after = module.run(0x20).after;
    assert_eq!(
        after.get(Register::General(31)),
        Some(after.egpr[15].into())
    );
    assert_eq!(after.get(Register::General(32)), None);
}

#[test]
fn a_failed_step_puts_the_extended_registers_back() {
    let module = Module::record("03 03 01 01  00 fc");
    let (before, mut memory) = (context::<X64>(8), Junk::default().ending_at(SP + 8));
    let mut after = before.clone();
    let error = module.unwinder().step(&mut after, &mut memory).unwrap_err();
    assert_eq!(error, Error::UnreadableMemory { address: SP + 8 });
    assert_eq!(after, before);
}

#[test]
fn epilogs_count_from_either_end_and_inherit_from_the_nearest() {
    let read = |record: &str| {
        with_record(record, |record| {
            let describe = |epilog: v3::Epilog<'_>| {
                let code = epilog.codes().next().unwrap().unwrap().code;
                let flags = (epilog.flags(), epilog.stored_flags(), epilog.inherits());
                let place = (epilog.start(), epilog.position(), epilog.last_instruction());
                format!("{place:?} {flags:?} {code}")
            };
            record.epilogs(0x400).map(describe).collect::<Vec<_>>()
        })
    };
    let ascending = "03 00 0c 80  08 00 00 00 00 01 00  0b 10 00 01 00 02 01 01 01  00 00 02  \
                     01 08 00  1c 34";
    assert_eq!(
        read(ascending),
        [
            "(0, 0, 1) (0, 0, false) 0x00: PUSH rbx",
            "(16, 16, 258) (3, 3, false) 0x101: PUSH rsi",
            "(528, 512, 258) (3, 0, true) 0x101: PUSH rsi",
            "(536, 8, 258) (3, 1, true) 0x101: PUSH rsi",
        ]
    );
    assert_eq!(
        read("03 00 06 40  08 fe ff 00 00 01 00  00 f0 ff  1c 00"),
        [
            "(1022, -2, 1) (0, 0, false) 0x00: PUSH rbx",
            "(1006, -16, 1) (0, 0, true) 0x00: PUSH rbx",
        ]
    );
}

#[test]
fn an_epilog_may_start_inside_another_operation() {
    // The prolog allocates 0x1c * 8 bytes, and the epilog reads that operand as `PUSH rbx`.
    let module = Module::record("03 07 06 21  00  08 10 00 01 00 01 00  02 1c 00 00");
    assert_eq!(module.at(8), "body sp+232 pc@224");
    assert_eq!(module.at(0x10), "epilog sp+16 g3@0 pc@8");
}

#[test]
fn saves_count_from_the_frame_register_from_its_setting_to_its_pop() {
    // push rbp; lea rbp, [rsp+16]; mov [rsp+24], rbx. The epilog pops rbp, and then reloads rbx.
    let module = Module::record(
        "03 0b 0c 23  06 01 00  18 20 00 06 00 0a 00 04 05  1e 03 00 00 15 2c  \
         00 15 2c 1e 02 00",
    );
    let base = 0x6000 - 16;
    let (slot, top) = (base + 24, base + 16);
    let establisher = |offset| module.run(offset).step.unwrap().establisher_frame - SP;
    assert_eq!(
        [1, 6, 0x10, 0x24, 0x25].map(establisher),
        [0, base, base, base, 0]
    );
    let framed = format!("sp+{top} g5@{base} pc@{}", base + 8);
    assert_eq!(module.at(6), format!("prolog {framed}"));
    assert_eq!(module.at(0x10), format!("body {framed} g3@{slot}"));
    assert_eq!(module.at(0x25), "epilog sp+8 pc@0 g3@16");
}

#[test]
fn a_fragment_may_set_a_frame_register_of_its_own() {
    // The parent allocates 16 bytes and saves rbx in them. The fragment: push rbp; mov rbp, rsp.
    let module = chained(
        "23 04 03 02  01 00  00 05 2c 00  00 00",
        "03 09 03 02  04 00  1e 01 00 18",
    );
    assert_eq!(module.at(1), "prolog sp+32 g5@0 g3@16 pc@24");
    assert_eq!(module.at(8), "body sp+24608 g5@24576 g3@24592 pc@24600");
    assert_eq!(module.run(8).step.unwrap().establisher_frame, SP + 0x6008);
}

#[test]
fn only_an_epilog_that_goes_back_follows_the_chain() {
    let module = |flags: u8| {
        let own = format!(
            "23 01 05 21  00  {:02x} 10 00 00 00 01 00  34 00  00 00",
            8 + flags
        );
        chained(&own, "1b 01 01 01  00 1c 00 00  00 20 00 00")
    };
    assert_eq!(module(0).at(0x10), "epilog sp+16 g6@0 pc@8");
    assert_eq!(module(1).at(0x10), "epilog sp+24 g6@0 g3@8 pc@16");
    assert_eq!(module(1).at(0x11), "epilog sp+16 g3@0 pc@8");
    let handler = |offset| module(1).run(offset).step.unwrap().handler_address();
    let active = Some(BASE + 0x2000);
    assert_eq!(
        [0, 8, 0x10, 0x11].map(handler),
        [active, active, None, None]
    );
}

#[test]
fn the_trailer_follows_the_payload_on_a_multiple_of_four() {
    let read = |record: &str| {
        with_record(record, |record| {
            let handler = record.handler().unwrap();
            let handler = handler.map(|it| (it.rva, it.data_rva, it.on_search, it.on_unwind));
            let parent = record.parent().unwrap().map(|entry| entry.begin);
            (record.flags(), record.size(), handler, parent)
        })
    };
    assert_eq!(read("03 01 01 01  00 1c"), (0, 8, None, None));
    let trailer = "44 00 00 00  55 00 00 00  66 00 00 00";
    assert_eq!(
        read(&format!("0b 01 01 01  00 1c 00 00  {trailer}")),
        (1, 12, Some((0x44, 12, true, false)), None)
    );
    assert_eq!(
        read(&format!("13 00 00 00  {trailer}")),
        (2, 8, Some((0x44, 8, false, true)), None)
    );
    assert_eq!(
        read(&format!("3b 00 00 00  {trailer}")),
        (7, 16, None, Some(0x44))
    );
}

#[test]
fn a_record_that_is_cut_off_anywhere_is_an_error() {
    let chained = "23 00 01 01  00 1c 00 00  00 10 00 00  01 10 00 00  00 00 00 00";
    for record in ["0b 00 01 01  00 1c 00 00  00 20 00 00", chained, SIMPLE].map(hex) {
        let module = Module::<X64>::default()
            .entry(&[CODE, CODE + 1, RECORD])
            .bytes(0, &[3]);
        assert!(module.clone().bytes(RECORD, &record).run(0).step.is_ok());
        for len in 0..record.len() {
            let cut = module.clone().bytes(RECORD, &record[..len]);
            assert_eq!(cut.error_at(0), Error::TruncatedRecord { rva: RECORD });
        }
    }
}

#[test]
fn a_payload_that_does_not_fit_its_header_is_an_error() {
    let error = |record| Module::record(record).error_at(0);
    let invalid = |fault| Error::InvalidPayload { rva: RECORD, fault };
    for record in [
        "43 00 00 00",
        "03 00 01 03",
        "43 00 01 01",
        "03 00 01 20  08 00",
        "03 00 03 20  08 00 00 00 00 00",
        "03 00 04 20  0a 00 00 00 00 00 00 00",
    ] {
        assert_eq!(error(record), invalid(PayloadFault::TooShort), "{record}");
    }
    let first_inherits = error("03 00 02 20  00 08 00 00");
    assert_eq!(first_inherits, invalid(PayloadFault::NothingToInherit));
    assert!(!first_inherits.is_unsupported());
    assert!(
        first_inherits
            .to_string()
            .ends_with("0x100: its first epilog has no operations, and cannot inherit any")
    );
}

#[test]
fn a_machine_frame_is_undone_from_the_first_byte_on() {
    let frame = |frame_type: u8| Module::record(&format!("03 04 02 01  00 03 {frame_type:02x} 00"));
    assert_eq!(frame(0).at(0), "prolog pc@0 sp@24 interrupted");
    assert_eq!(frame(1).at(0), "prolog pc@8 sp@32 interrupted");
    let error = frame(2).error_at(0);
    assert_eq!(error, Error::UnsupportedFrame { frame_type: 2 });
    assert!(error.is_unsupported());
}

#[test]
fn a_chain_of_mixed_versions_is_unsupported() {
    let mixed = Error::MixedChain { rva: RECORD };
    for (own, parent) in [(3, 1), (3, 2), (1, 3), (2, 3)] {
        let module = chained(&format!("2{own} 00 00 00"), &format!("0{parent} 00 00 00"));
        assert_eq!(module.error_at(0), mixed);
    }
    assert!(mixed.is_unsupported());
    let undefined = Error::UnsupportedVersion {
        rva: PARENT_RECORD,
        version: 4,
    };
    assert_eq!(chained("23 00 00 00", "04 00 00 00").error_at(0), undefined);
}

#[test]
fn a_chain_has_at_most_32_links() {
    let chain_of = |links: u32| {
        let mut module = Module::record("");
        for link in 0..links {
            let rva = RECORD + 16 * link;
            module = module.bytes(rva, &words(&[0x23, PARENT + link, PARENT + 0x40, rva + 16]));
        }
        module.bytes(RECORD + 16 * links, &[3, 0, 0, 0])
    };
    let longest = chain_of(32);
    let table = longest.table();
    let chain = Chain::new(table.image(), table.lookup(CODE).unwrap().unwrap()).unwrap();
    assert_eq!(chain.primary().unwrap().begin, PARENT + 31);
    assert_eq!(longest.at(0), "body sp+8 pc@0");
    let rva = RECORD + 16 * 32;
    assert_eq!(chain_of(33).error_at(0), Error::ChainTooLong { rva });
}

#[test]
fn version_1_code_can_jump_to_a_version_3_fragment_as_a_tail_call() {
    let fragment = [0x23, PARENT + 0x40, PARENT + 0x80, PARENT_RECORD + 16, 3];
    let module = Module::record("01 01 01 00  01 30")
        .entry(&[PARENT, PARENT + 0x40, PARENT_RECORD])
        .bytes(PARENT_RECORD, &words(&fragment))
        .code(8, "e9 f7 01 00 00");
    assert_eq!(module.run(8).step.unwrap().region, Region::Epilog);
}

#[test]
fn an_observer_hears_of_each_code() {
    struct Codes<'a>(&'a mut Vec<(usize, usize, Action)>);

    impl Observer<X64> for Codes<'_> {
        fn version3_code(&mut self, code: Decoded<v3::Code>, action: Action) {
            assert_eq!(code.record, Some(RECORD));
            self.0.push((code.index, code.position, action));
        }
    }

    let (module, mut first, mut second) = (Module::record(SIMPLE), Vec::new(), Vec::new());
    let observer = &mut (Codes(&mut first), (Slots::default(), Codes(&mut second)));
    let (context, memory) = (&mut context::<X64>(10), &mut Junk::default());
    let step = module.unwinder().step_observed(context, memory, observer);
    assert!(step.is_ok());
    assert_eq!(first, [(0, 14, Action::Skipped), (1, 15, Action::Ran)]);
    assert_eq!(first, second);
}

#[test]
fn each_decoder_refuses_the_other_s_records() {
    let bytes = hex(&format!("{SIMPLE} 01 00 00 00"));
    let image = Image::mapped(&bytes);
    assert_eq!(
        [0, 16, 20].map(|rva| v3::is_at(&image, rva)),
        [true, false, false]
    );
    let refused = |rva, version| Error::UnsupportedVersion { rva, version };
    assert_eq!(
        winunwind::x64::Record::parse(&image, 0).unwrap_err(),
        refused(0, 3)
    );
    assert_eq!(Record::parse(&image, 16).unwrap_err(), refused(16, 1));
    assert_eq!(Record::parse(&image, 0).unwrap().code_bytes(), [0x38, 0x1c]);
}
