use winunwind::x64::{Chain, Context, Record};
use winunwind::{Entry, Error, Image, Register, Registers, X64};

use crate::fixture::{BASE, CODE, Junk, RECORD, SP, context, hex, run, words};

type Module = crate::fixture::Module<X64>;

/// `push r12; push rbx; sub rsp, 40`
const PUSHES: &str = "01 07 03 00  07 42  03 30  02 c0  00 00";

#[test]
fn a_leaf_pops_its_return_address() {
    let mut outcome = Module::default().run(0);
    assert_eq!(outcome.account(), "leaf sp+8 pc@0");
    let step = outcome.step.unwrap();
    assert_eq!(
        (step.entry, step.handler, step.establisher_frame),
        (None, None, SP)
    );
    assert_eq!((step.handler_address(), step.assumed_body), (None, false));
}

#[test]
fn a_prolog_is_undone_as_far_as_it_has_run() {
    let module = Module::record(PUSHES);
    assert_eq!(module.at(0), "prolog sp+8 pc@0");
    assert_eq!(module.at(2), "prolog sp+16 g12@0 pc@8");
    assert_eq!(module.at(3), "prolog sp+24 g3@0 g12@8 pc@16");
    assert_eq!(module.at(7), "body sp+64 g3@40 g12@48 pc@56");
    assert_eq!(module.run(2).actions(), "-0 -2 4");
    let (code, _) = module.run(2).trace.codes[2];
    assert_eq!((code.record, code.position, code.len), (Some(RECORD), 8, 2));
}

#[test]
fn operands_are_scaled_unless_they_are_far() {
    let at_body = |slots: u8, codes| Module::record(&format!("01 01 {slots:02x} 00 {codes}")).at(1);
    assert_eq!(at_body(1, "01 f2"), "body sp+136 pc@128");
    assert_eq!(at_body(2, "01 01 ff ff"), "body sp+524288 pc@524280");
    assert_eq!(
        at_body(3, "01 11 f8 ff ff ff"),
        "body sp+4294967296 pc@4294967288"
    );
    assert_eq!(at_body(3, "01 21 10 00 00 00"), "body sp+24 pc@16");
    assert_eq!(at_body(2, "01 f4 03 00"), "body sp+8 pc@0 g15@24");
    assert_eq!(at_body(3, "01 65 08 00 01 00"), "body sp+8 pc@0 g6@65544");
    assert_eq!(at_body(2, "01 f8 03 00"), "body sp+8 pc@0 v15@48");
    assert_eq!(at_body(3, "01 69 10 00 01 00"), "body sp+8 pc@0 v6@65552");
}

#[test]
fn obsolete_codes_are_stepped_over() {
    let module = Module::record("01 01 06 00  01 06 01 30  01 07 01 30 01 30  01 50");
    assert_eq!(module.at(1), "body sp+16 g5@0 pc@8");
    assert_eq!(
        Module::record("02 01 04 00  01 07 01 30 01 30  01 50").at(1),
        module.at(1)
    );
}

#[test]
fn saves_count_from_the_frame_register_once_it_is_set() {
    // push rbp; sub rsp, 64; mov [rsp+8], rsi; lea rbp, [rsp+32]; rbp is SP + 0x6000.
    let module = Module::record("01 14 05 25  0f 03  0a 64 01 00  05 72  01 50");
    let framed = "sp+24624 g6@24552 g5@24608 pc@24616";
    assert_eq!(module.at(0x0e), "prolog sp+80 g6@8 g5@64 pc@72");
    assert_eq!(module.at(0x0f), format!("prolog {framed}"));
    assert_eq!(module.at(0x14), format!("body {framed}"));
    let establisher = |module: &Module, at| module.run(at).step.unwrap().establisher_frame;
    assert_eq!(establisher(&module, 0x0e), SP);
    assert_eq!(establisher(&module, 0x0f), SP + 0x6000 - 32);

    let never_set = Module::record("01 04 00 25");
    assert_eq!(establisher(&never_set, 3), SP);
    assert_eq!(establisher(&never_set, 4), SP + 0x6000 - 32);
}

#[test]
fn a_machine_frame_replaces_the_return() {
    assert_eq!(
        Module::record("01 00 01 00  00 0a").at(0),
        "body pc@0 sp@24 interrupted"
    );
    let with_error_code = Module::record("01 01 02 00  01 50  00 1a");
    assert_eq!(with_error_code.at(1), "body g5@0 pc@16 sp@40 interrupted");
}

#[test]
fn the_handler_is_active_only_in_the_body() {
    for (first, search, unwind) in [("09", true, false), ("11", false, true), ("19", true, true)] {
        let module = Module::record(&format!("{first} 01 01 00  01 30 00 00  00 20 00 00"));
        let module = module.code(8, "5b c3");
        let step = module.run(1).step.unwrap();
        let handler = step.handler.unwrap();
        assert_eq!((handler.on_search, handler.on_unwind), (search, unwind));
        assert_eq!(step.handler_address(), Some(BASE + 0x2000));
        assert_eq!(
            step.handler_data_address(),
            Some(BASE + u64::from(RECORD) + 12)
        );
        assert_eq!(module.run(0).step.unwrap().handler, None);
        assert_eq!(module.run(8).step.unwrap().handler, None);
    }
    assert_eq!(Module::record(PUSHES).run(8).step.unwrap().handler, None);
}

/// A fragment at `CODE` that saves rsi, whose parent lies above it.
fn fragment() -> Module {
    Module::record("21 05 02 05  05 64 02 00")
        .bytes(RECORD + 8, &words(&[CODE + 0x200, CODE + 0x300, 0x200]))
        .bytes(0x200, &hex("19 04 02 05  04 03  01 50  00 20 00 00"))
}

#[test]
fn a_fragment_has_its_parents_frame_and_handler() {
    let module = fragment();
    assert_eq!(module.at(0), "prolog sp+24592 g5@24576 pc@24584");
    assert_eq!(module.at(5), "body sp+24592 g5@24576 pc@24584 g6@24592");
    let step = module.run(0).step.unwrap();
    assert_eq!(step.establisher_frame, SP + 0x6000);
    assert_eq!(step.handler.map(|handler| handler.data_rva), Some(0x20c));
}

#[test]
fn a_chain_can_be_read_link_by_link() {
    let module = fragment();
    let table = module.table();
    let mut chain = Chain::new(table.image(), table.lookup(CODE).unwrap().unwrap()).unwrap();
    let parent = Entry {
        begin: CODE + 0x200,
        end: CODE + 0x300,
        unwind_data: 0x200,
    };
    assert_eq!(chain.primary(), Ok(parent));
    let record = chain.record();
    assert_eq!(
        (record.rva(), record.size(), record.handler()),
        (RECORD, 20, Ok(None))
    );
    assert_eq!((chain.advance(), chain.entry()), (Ok(true), parent));
    assert_eq!((chain.record().size(), chain.advance()), (12, Ok(false)));

    let size = |bytes| {
        Record::parse(&Image::mapped(&hex(bytes)), 0)
            .unwrap()
            .size()
    };
    assert_eq!((size("01 00 00 00"), size(PUSHES)), (4, 12));
    let both = hex("29 00 00 00  01 00 00 00");
    assert_eq!(
        Record::parse(&Image::mapped(&both), 0).unwrap().handler(),
        Ok(None)
    );
}

#[test]
fn a_chain_may_have_32_links() {
    let chain = |links: u32| {
        let linked = (0..links).fold(Module::record(""), |module, link| {
            let rva = RECORD + 16 * link;
            module.bytes(rva, &words(&[0x21, CODE, CODE + 1, rva + 16]))
        });
        linked.bytes(RECORD + 16 * links, &hex("01 00 01 00  00 30"))
    };
    assert_eq!(chain(32).at(0), "body sp+16 g3@0 pc@8");
    assert_eq!(
        chain(33).error_at(0),
        Error::ChainTooLong {
            rva: RECORD + 16 * 32
        }
    );
    let cycle = Module::record("").bytes(RECORD, &words(&[0x21, CODE, CODE + 1, RECORD]));
    assert_eq!(cycle.error_at(0), Error::ChainTooLong { rva: RECORD });
}

#[test]
fn an_indirect_entry_is_replaced_by_its_target() {
    let hops = |count: u32| {
        let module = Module::record(PUSHES).entry(&[CODE + 0x200, CODE + 0x210, 0x201]);
        let module = (1..count).fold(module, |module, hop| {
            module.bytes(0x200 + 12 * (hop - 1), &words(&[0, 0, 0x201 + 12 * hop]))
        });
        module.bytes(
            0x200 + 12 * (count - 1),
            &words(&[CODE, CODE + 0x200, RECORD]),
        )
    };
    assert_eq!(hops(1).at(0x200), "body sp+64 g3@40 g12@48 pc@56");
    assert_eq!(hops(32).run(0x200).step.unwrap().entry.unwrap().begin, CODE);
    assert_eq!(hops(1).at(0x210), "leaf sp+8 pc@0");
    assert_eq!(
        hops(33).error_at(0x200),
        Error::ChainTooLong {
            rva: 0x200 + 12 * 32
        }
    );
    let nowhere = Module::default().entry(&[CODE, CODE + 1, 0x201]);
    assert_eq!(nowhere.error_at(0), Error::TruncatedRecord { rva: 0x200 });
}

#[test]
fn other_versions_are_unsupported() {
    for version in [0, 4, 7] {
        // In another version the third byte need be no slot count, so the record must not count as cut off.
        let module = Module::default()
            .entry(&[CODE, CODE + 1, 0])
            .bytes(0, &[version, 0, 0xff, 0]);
        assert_eq!(
            module.error_at(0),
            Error::UnsupportedVersion { rva: 0, version }
        );
    }
}

#[test]
fn a_record_that_is_cut_off_anywhere_is_an_error() {
    let chained = "22 00 01 00  00 30 00 00  00 10 00 00  01 10 00 00  00 00 00 00";
    for record in [
        "0a 00 01 00  00 30 00 00  00 20 00 00",
        chained,
        "02 00 01 00  00 30",
    ] {
        let record = hex(record);
        let module = Module::default()
            .entry(&[CODE, CODE + 1, RECORD])
            .bytes(0, &[2]);
        assert!(module.clone().bytes(RECORD, &record).run(0).step.is_ok());
        for len in 0..record.len() {
            let cut = module.clone().bytes(RECORD, &record[..len]);
            assert_eq!(cut.error_at(0), Error::TruncatedRecord { rva: RECORD });
        }
    }
}

#[test]
fn damaged_codes_are_named() {
    for opcode in 0x1b..=0x1f {
        let module = Module::record(&format!("01 09 03 00  09 30  09 {opcode:02x}  09 30"));
        assert_eq!(module.error_at(0), Error::InvalidCode { index: 2, opcode });
        let record = Record::parse(&module.table().image(), RECORD).unwrap();
        assert_eq!(record.codes().take(9).count(), 2);
    }
    let short = [
        (0x01, 1),
        (0x11, 2),
        (4, 1),
        (5, 2),
        (6, 1),
        (7, 2),
        (8, 1),
        (9, 2),
    ];
    for (opcode, slots) in short {
        let module = Module::record(&format!("01 00 {slots:02x} 00  00 {opcode:02x}"));
        assert_eq!(
            module.error_at(0),
            Error::TruncatedCode { index: 0, opcode }
        );
    }
    let no_frame_register = Module::record("01 00 02 00  00 30  00 13");
    assert_eq!(
        no_frame_register.error_at(0),
        Error::InvalidCode {
            index: 2,
            opcode: 0x13
        }
    );
}

#[test]
fn a_cut_off_stack_leaves_every_register_alone() {
    let module = Module::record("01 00 06 00  00 68 00 00  00 78 01 00  00 32  00 30");
    for (end, address) in [(SP + 31, SP + 16), (SP + 39, SP + 32), (SP + 47, SP + 40)] {
        let outcome = run(
            &module.unwinder(),
            context::<X64>(0),
            Junk::default().ending_at(end),
        );
        assert_eq!(outcome.step, Err(Error::UnreadableMemory { address }));
    }
}

#[test]
fn a_context_has_only_its_own_registers() {
    let mut context = Context::new(1, 2);
    assert_eq!((context.pc(), context.gpr[Context::RSP]), (1, 2));
    assert_eq!(
        [Register::Pc, Register::Sp].map(|name| context.get(name)),
        [Some(1), Some(2)]
    );
    for absent in [Register::General(32), Register::Vector(16), Register::Flags] {
        context.set(absent, 3);
        assert_eq!((context.get(absent), &context), (None, &Context::new(1, 2)));
    }
}
