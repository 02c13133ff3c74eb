//! One test for each way in which the oracle could pass for the wrong reason. Each plants a fault
//! that only its rule catches; where a case can switch the rule off, the fault then passes.

use std::sync::{Arc, Mutex};

use winunwind_harness::{
    Arch, Candidate, Facts, Kind, PcKind, Refusal, Region, Register, Report, Sweep,
};
use winunwind_model::{Role, case};

use crate::support::{Stepped, faulty, findings, replay_bytes, right_step};

const NONE: [&str; 0] = [];

fn ours(case: &str) -> Vec<String> {
    findings(case, &Candidate::winunwind())
}

/// A case of one function and one path. `rows` are `assembly | labels`.
fn case_of(arch: &str, rows: &[&str], unwind: &str) -> String {
    let rows = rows.iter().map(|row| match row.split_once('|') {
        Some((text, labels)) => format!("{{ asm = '{text}', {labels} }},\n"),
        None => format!("{{ asm = '{row}' }},\n"),
    });
    let rows: String = rows.collect();
    format!("arch = '{arch}'\n[[path]]\n[[function]]\ncode = [\n{rows}]\n{unwind}\n")
}

/// The findings with the labels of `rows`; without the labels there must be none.
fn only_with_labels(arch: &str, rows: &[&str], unwind: &str) -> Vec<String> {
    let bare: Vec<&str> = rows
        .iter()
        .map(|row| row.split('|').next().unwrap())
        .collect();
    assert_eq!(ours(&case_of(arch, &bare, unwind)), NONE);
    ours(&case_of(arch, rows, unwind))
}

/// The findings when `case` calls an ordinary function; with a helper there must be none.
fn only_after_a_call(case: &str, returns: &str) -> Vec<String> {
    let case = format!("{case}[[function]]\nname = 'callee'\nasm = '{returns}'\n");
    assert_eq!(ours(&format!("{case}contract = {{ helper = true }}")), NONE);
    ours(&case)
}

fn sweep(unwinder: Candidate, family: &str) -> Report {
    let report = Sweep::new(unwinder).family(family).cases(60).run();
    assert_eq!(report.problems, []);
    report
}

fn kinds(report: &Report) -> Vec<Kind> {
    let mut kinds: Vec<Kind> = report.findings.iter().map(|it| it.kind).collect();
    kinds.dedup();
    kinds
}

#[test]
fn every_register_has_a_value_of_its_own() {
    // The codes name the two pushes in the opposite order, and nothing is overwritten.
    let rows = ["push rsi", "push rdi", "pop rdi", "pop rsi", "ret"];
    let case = case_of("x64", &rows, "unwind = '01 02 02 00 02 60 01 70'");
    assert_eq!(ours(&case), ["wrong-registers subject+0x1 rdi"]);
}

#[test]
fn unwritten_stack_is_junk() {
    let mixes_in_a_local = faulty(|registers, kind, memory| {
        let above = memory.read_pointer(registers.sp + 8).unwrap();
        let facts = right_step(registers, kind, memory);
        registers.pc ^= above;
        facts
    });
    let found = findings(&case_of("x64", &["ret"], ""), &mixes_in_a_local);
    assert_eq!(found, ["wrong-registers subject+0x0 pc"]);
}

#[test]
fn what_a_path_wrote_is_gone_before_the_next() {
    // Only the path that falls through zeroes the slot, which the unwinder trusts at the `ret`.
    let rows = [
        "test ecx, ecx",
        "jnz done",
        "mov qword ptr [rsp+8], 0",
        "done: ret",
    ];
    let trusts_the_slot = faulty(|registers, kind, memory| {
        let at_ret = registers.pc & 0xFFF == 0xD;
        let slot = memory.read_pointer(registers.sp + 8).unwrap();
        let facts = right_step(registers, kind, memory);
        registers.pc ^= if at_ret { slot } else { 0 };
        facts
    });
    let path =
        |rcx| format!("[[path]]\ninputs = [{{ offset = 0, register = 'rcx', value = {rcx} }}]\n");
    let writes = case_of("x64", &rows, "").replace("[[path]]\n", &path(0));
    assert_eq!(findings(&writes, &trusts_the_slot), NONE);
    let found = findings(&(writes + &path(1)), &trusts_the_slot);
    assert_eq!(found, ["wrong-registers subject+0xd pc"]);
}

#[test]
fn a_frame_of_four_gibibytes_needs_no_filling() {
    let rows = [
        "mov eax, 0xfffffff8",
        "sub rsp, rax",
        "mov [rsp], rax",
        "add rsp, rax",
        "ret",
    ];
    let unwind = |size| format!("unwind = '01 08 03 00 08 11 {size} 00 00'");
    assert_eq!(ours(&case_of("x64", &rows, &unwind("f8 ff ff ff"))), NONE);
    let found = ours(&case_of("x64", &rows, &unwind("f8 ff ff 7f")));
    assert_eq!(found, ["wrong-registers subject+0x8 pc,sp"]);
}

#[test]
fn addresses_lie_above_four_gibibytes() {
    for family in ["x64::pushes", "arm64::packed::chained"] {
        for register in [Register::Pc, Register::Sp] {
            let cuts_to_32_bits = faulty(move |registers, kind, memory| {
                registers.set(register, registers.get(register) & 0xFFFF_FFFF);
                right_step(registers, kind, memory)
            });
            assert!(sweep(cuts_to_32_bits, family).totals.wrong > 0);
        }
    }
}

#[test]
fn image_base_and_sp_vary() {
    for family in ["x64::pushes", "arm64::packed::chained", "arm::packed::pop"] {
        let seen = Arc::new(Mutex::new([vec![], vec![]]));
        let noted = seen.clone();
        let takes_note = faulty(move |registers, kind, memory| {
            let [bases, stacks] = &mut *noted.lock().unwrap();
            bases.push(memory.process().images()[0].base());
            stacks.push(registers.sp >> 16);
            right_step(registers, kind, memory)
        });
        sweep(takes_note, family);
        for values in &mut *seen.lock().unwrap() {
            values.sort_unstable();
            values.dedup();
            assert!(values.len() > 50, "{family}: {} values", values.len());
        }
    }
}

#[test]
fn decoys_catch_a_lookup_that_is_one_entry_off() {
    // At a function's first instruction, it takes the entry that ends there.
    let end_is_inclusive = faulty(|registers, kind, memory| {
        let image = memory.process().image_at(registers.pc).unwrap();
        let rva = ((registers.pc - image.base()) as u32).to_le_bytes();
        if image.table().chunks(8).any(|entry| entry[..4] == rva) {
            registers.pc -= 4;
        }
        right_step(registers, kind, memory).map(|_| Facts::default())
    });
    let report = sweep(end_is_inclusive.clone(), "arm64::packed::chained");
    let text = &report.findings[0].case.as_ref().unwrap().text;
    assert_ne!(findings(text, &end_is_inclusive), NONE);
    let mut alone = case::parse(text, &mut case::NoAssembler).unwrap();
    alone.functions.retain(|it| it.role != Role::Decoy);
    assert_eq!(findings(&case::write(&alone), &end_is_inclusive), NONE);
}

#[test]
fn a_generated_body_moves_sp() {
    let ignores_the_frame_pointer = faulty(|registers, kind, memory| {
        let facts = right_step(&mut registers.clone(), kind, memory)?;
        if facts.region == Some(Region::Body) {
            registers.int[29] = registers.sp;
        }
        right_step(registers, kind, memory)
    });
    assert!(
        sweep(ignores_the_frame_pointer, "arm64::packed::chained")
            .totals
            .wrong
            > 0
    );
}

#[test]
fn a_saved_register_is_scrambled() {
    // The save code counts one instruction late.
    let rows = [
        "mov [rsp+8], rbx | saves = 'rbx'",
        "nop",
        "xor ebx, ebx",
        "mov rbx, [rsp+8] | restores = 'rbx'",
        "ret",
    ];
    let found = only_with_labels("x64", &rows, "unwind = '01 06 02 00 06 34 01 00'");
    assert_eq!(found, ["wrong-registers subject+0x5 rbx"]);
}

#[test]
fn a_spent_slot_is_scrambled() {
    // The epilog's scope starts after its first restore, which the body's codes then repeat.
    let rows = [
        "sub sp, sp, #16",
        "str x19, [sp] | saves = 'x19'",
        "mov x19, #0",
        "ldr x19, [sp] | restores = 'x19', spends_slots = true",
        "nop",
        "add sp, sp, #16",
        "ret",
    ];
    let unwind = "unwind = [{ word = 0x08a00007 }, { hex = 'd0 00 01 e4' }]";
    let found = only_with_labels("arm64", &rows, unwind);
    assert_eq!(found, ["wrong-registers subject+0x10 x19"]);

    // Here the slot is still in the red zone.
    let rows = [
        "push {r7}",
        "push {r4} | saves = 'r4'",
        "mov r7, sp",
        "movs r4, #0",
        "pop {r4} | restores = 'r4', spends_slots = true",
        "pop {r7}",
        "bx lr",
    ];
    let unwind = "unwind = [{ word = 0x22200007 }, { hex = 'c7 d0 ec 80 fd ff ff ff' }]";
    let found = only_with_labels("arm", &rows, unwind);
    assert_eq!(found, ["wrong-registers subject+0xa r4"]);
}

#[test]
fn a_saved_volatile_register_is_compared() {
    // The push is described as an allocation.
    let rows = [
        "push rcx | saves = 'rcx'",
        "xor ecx, ecx",
        "pop rcx | restores = 'rcx'",
        "ret",
    ];
    let found = only_with_labels("x64", &rows, "unwind = '01 01 01 00 01 02 00 00'");
    assert_eq!(found, ["wrong-registers subject+0x1 rcx"]);
}

#[test]
fn a_saved_register_is_compared_at_full_width() {
    // All of q8 is saved, and the code describes d8.
    let rows = [
        "str q8, [sp, #-16]! | saves = 'q8'",
        "movi v8.2d, #0",
        "ldr q8, [sp], #16 | restores = 'q8'",
        "ret",
    ];
    let unwind = "unwind = [{ word = 0x08200004 }, { hex = 'de 01 e4 e3' }]";
    let found = only_with_labels("arm64", &rows, unwind);
    assert_eq!(found, ["wrong-registers subject+0x4 q8"]);
}

#[test]
fn a_call_junks_the_volatile_registers() {
    // r10 is the frame register.
    let rows = [
        "sub rsp, 40",
        "mov r10, rsp",
        "call callee",
        "nop",
        "add rsp, 40",
        "ret",
    ];
    let case = case_of("x64", &rows, "unwind = '01 07 02 0a 07 03 04 42'");
    assert_eq!(
        only_after_a_call(&case, "ret"),
        ["unwind-failed subject+0xc"]
    );
}

#[test]
fn a_call_junks_the_home_area() {
    let rows = [
        "sub rsp, 40",
        "mov [rsp+24], rbx",
        "call callee",
        "nop",
        "add rsp, 40",
        "ret",
    ];
    let case = case_of(
        "x64",
        &rows,
        "unwind = '01 09 03 00 09 34 03 00 04 42 00 00'",
    );
    assert_eq!(
        only_after_a_call(&case, "ret"),
        ["wrong-registers subject+0xe rbx"]
    );
}

#[test]
fn a_call_junks_the_stack_below_sp() {
    let rows = [
        "str lr, [sp, #-16]!",
        "stur x19, [sp, #-8]",
        "bl callee",
        "ldur x19, [sp, #-8]",
        "ldr lr, [sp], #16",
        "ret",
    ];
    let case = case_of("arm64", &rows, "packed = 0x00a00019");
    assert_eq!(
        only_after_a_call(&case, "ret")[0],
        "wrong-registers subject+0x10 x19"
    );
}

#[test]
fn a_call_junks_the_flags() {
    // r4 is lost unless Z outlives each of the calls.
    let mut rows = vec!["push {r3, lr}", "cmp r0, r0"];
    (0..12).for_each(|_| rows.extend(["bl callee", "it ne", "movne r4, #0"]));
    rows.push("pop {r3, pc}");
    let unwind = "unwind = [{ word = 0x10000033 }, { hex = 'ed 08 ff ff' }]";
    let found = only_after_a_call(&case_of("arm", &rows, unwind), "bx lr");
    assert!(found.iter().all(|finding| finding.ends_with("r4")) && !found.is_empty());
}

#[test]
fn a_read_below_the_red_zone_is_a_fault() {
    for (arch, returns, red_zone) in [("x64", "ret", 0), ("arm64", "ret", 16), ("arm", "bx lr", 8)]
    {
        let peeks = |distance: u64| {
            let unwinder = faulty(move |registers, kind, memory| {
                memory.read(registers.sp - distance, &mut [0]).unwrap();
                right_step(registers, kind, memory)
            });
            findings(&case_of(arch, &[returns], ""), &unwinder)
        };
        assert_eq!(peeks(red_zone), NONE);
        assert_eq!(peeks(red_zone + 1), ["stale-read subject+0x0"]);
    }
}

#[test]
fn skipped_it_instructions_are_boundaries() {
    // The scope says "always", which is wrong only where the condition fails.
    let rows = [
        "push {r4, lr}",
        "sub sp, #8",
        "cmp r0, #0",
        "itt eq",
        "addeq sp, #8",
        "popeq {r4, pc}",
        "add sp, #8",
        "pop {r4, pc}",
    ];
    let run = |condition: &str, r0: u32| {
        let scopes = format!("{{ word = 0x00{condition}00004 }}, {{ word = 0x00e00006 }}");
        let unwind =
            format!("unwind = [{{ word = 0x11000008 }}, {scopes}, {{ hex = '02d4ffff' }}]");
        let input = format!("[[path]]\ninputs = [{{ offset = 4, register = 'r0', value = {r0} }}]");
        ours(&case_of("arm", &rows, &unwind).replace("[[path]]", &input))
    };
    assert_eq!([run("0", 0), run("0", 1), run("e", 0)], [NONE; 3]);
    assert_eq!(run("e", 1), ["wrong-registers subject+0xa pc,sp,r4"]);
}

#[test]
fn labels_are_the_truth_for_handlers_and_regions() {
    type Twist = fn(&mut Facts);
    let twists: [(Twist, Kind); 5] = [
        (|facts| facts.handler = Some(None), Kind::WrongHandler),
        (
            |facts| {
                facts
                    .handler
                    .iter_mut()
                    .flatten()
                    .for_each(|it| it.data += 4)
            },
            Kind::WrongHandler,
        ),
        (
            |facts| facts.establisher = facts.establisher.map(|it| it + 16),
            Kind::WrongHandler,
        ),
        (|facts| facts.region = Some(Region::Body), Kind::WrongRegion),
        (
            |facts| facts.pc_kind = Some(PcKind::Interrupted),
            Kind::WrongPcKind,
        ),
    ];
    for family in [
        "x64::handlers",
        "arm64::xdata::handler",
        "arm::xdata::handler",
    ] {
        for (twist, kind) in twists {
            let twisted = faulty(move |registers, kind, memory| {
                let mut facts = right_step(registers, kind, memory)?;
                twist(&mut facts);
                Ok(facts)
            });
            assert_eq!(kinds(&sweep(twisted, family)), [kind], "{family}");
        }
    }
}

#[test]
fn no_handler_is_the_truth_outside_the_body() {
    for family in [
        "x64::handlers",
        "arm64::xdata::handler",
        "arm::xdata::handler",
    ] {
        for region in [Region::Prolog, Region::Epilog] {
            let too_eager = faulty(move |registers, kind, memory| {
                let mut facts = right_step(registers, kind, memory)?;
                if facts.region == Some(region) && facts.handler == Some(None) {
                    facts.handler = Some(Some(winunwind_harness::ActiveHandler {
                        address: 0,
                        data: 0,
                        search: true,
                        unwind: true,
                    }));
                }
                Ok(facts)
            });
            assert_eq!(kinds(&sweep(too_eager, family)), [Kind::WrongHandler]);
        }
    }
}

#[test]
fn every_field_of_an_interrupted_context_is_compared() {
    for (family, field) in [
        ("arm64::xdata::custom-frame", Register::Int(3)),
        ("arm64::xdata::custom-frame", Register::FpStatus),
        ("arm::xdata::custom-frame", Register::Flags),
        ("arm::xdata::custom-frame", Register::Double(2)),
    ] {
        let leaves_a_field = faulty(move |registers, kind, memory| {
            let before = registers.get(field);
            let facts = right_step(registers, kind, memory)?;
            if facts.pc_kind == Some(PcKind::Interrupted) {
                registers.set(field, before);
            }
            Ok(facts)
        });
        assert_eq!(
            kinds(&sweep(leaves_a_field, family)),
            [Kind::WrongRegisters]
        );
    }
}

#[test]
fn return_addresses_are_really_signed() {
    let signs_again = faulty(|registers, kind, memory| {
        let signature = registers.int[30] & memory.process().signature_mask();
        let is_signed = signature != 0 && memory.process().image_at(registers.pc).is_some();
        let was = registers.int[30] & !signature;
        let facts = right_step(registers, kind, memory);
        if is_signed && registers.pc == was {
            registers.pc |= signature;
        }
        facts
    });
    assert!(sweep(signs_again, "arm64::packed::signed").totals.wrong > 0);
}

#[test]
fn an_invalid_function_is_the_generators_fault() {
    let breach = |arch: &str, rows: &[&str]| {
        let rows = rows.iter().map(|row| match row.contains('|') {
            true => format!("{row}, region = 'leaf'"),
            false => format!("{row} | region = 'leaf'"),
        });
        let rows: Vec<String> = rows.collect();
        let case = case_of(arch, &Vec::from_iter(rows.iter().map(String::as_str)), "");
        let report = replay_bytes(
            format!("strict = true\n{case}").as_bytes(),
            &Candidate::winunwind(),
        );
        let mut faults = report
            .findings
            .into_iter()
            .filter(|it| it.kind == Kind::GeneratorFault);
        faults
            .next()
            .map(|finding| finding.message)
            .unwrap_or_default()
    };
    assert_eq!(
        breach("x64", &["mov [rsp+32], rax", "movaps [rsp+8], xmm0", "ret"]),
        ""
    );
    for (arch, rows, rule) in [
        (
            "x64",
            &["movaps [rsp+16], xmm0", "ret"][..],
            "an aligned move is misaligned",
        ),
        (
            "x64",
            &["call here", "ret", "here: ret"],
            "SP is misaligned at a call",
        ),
        (
            "arm64",
            &["sub sp, sp, #8", "add sp, sp, #8", "ret"],
            "SP is misaligned",
        ),
        (
            "x64",
            &["mov [rsp+40], rax", "ret"],
            "it writes to its caller's frame",
        ),
        (
            "arm",
            &["str r0, [sp]", "bx lr"],
            "it writes to its caller's frame",
        ),
        (
            "x64",
            &["mov rax, [rcx]", "ret"],
            "it touches memory outside the stack",
        ),
        (
            "x64",
            &["inc rbx", "ret"],
            "it returns without its caller's registers: rbx",
        ),
        ("x64", &["ret", "ret"], "no path reaches it"),
        (
            "x64",
            &["ud2"],
            "the instruction faults, or the emulator lacks it",
        ),
        (
            "x64",
            &["again: jmp again"],
            "the path does not end within 100,000 instructions",
        ),
        (
            "x64",
            &[
                "mov [rsp+8], rbx | saves = 'rbx'",
                "nop | restores = 'rbx'",
                "ret",
            ],
            "a saved register is never overwritten: rbx",
        ),
        (
            "x64",
            &["inc rcx", "push rcx | saves = 'rcx'", "pop rcx", "ret"],
            "a register has lost its first value when its save counts: rcx",
        ),
    ] {
        assert_eq!(breach(arch, rows), rule);
    }
}

#[test]
fn what_is_not_checked_is_counted_and_is_no_pass() {
    let case = case_of("x64", &["ret", "nop", "ret"], "");
    let report = replay_bytes(case.as_bytes(), &Candidate::winunwind());
    assert_eq!((report.totals.boundaries, report.totals.unchecked), (1, 2));
    assert_eq!(report.unchecked.get("no path reaches it"), 2);

    let declines = faulty(|_, _, _| -> Stepped { Err(Refusal::Unsupported("everything".into())) });
    let report = Sweep::new(declines).archs(&[Arch::X64]).cases(20).run();
    assert_eq!((report.totals.boundaries, report.totals.wrong), (0, 0));
    assert!(report.totals.unsupported > 0);
    assert!(report.coverage.iter().all(|cell| cell.count == 0));
    assert_eq!(report.exit_status(), 2);
}

#[test]
fn an_expected_finding_must_be_there() {
    let expect = "[[expect]]\nkind = 'wrong-registers'\nfunction = 'subject'\noffset = 1";
    let status = |unwind: &str| {
        let case = case_of("x64", &["push rbx", "nop", "pop rbx", "ret"], unwind) + expect;
        let report = replay_bytes(case.as_bytes(), &Candidate::winunwind());
        (report.exit_status(), kinds(&report))
    };
    assert_eq!(
        status("unwind = '01 01 01 00 01 60 00 00'"),
        (0, vec![Kind::WrongRegisters])
    );
    assert_eq!(
        status("unwind = '01 01 01 00 01 30 00 00'"),
        (1, vec![Kind::ExpectedFindingGone])
    );
}

#[test]
fn an_entry_thunk_is_judged_on_all_of_q6_to_q15() {
    // The codes restore the low half of q8, which is all that an ordinary function owes.
    let rows = [
        "str q8, [sp, #-16]!",
        "mvn v8.16b, v8.16b",
        "ldr q8, [sp], #16",
        "ret",
    ];
    let case = case_of("arm64", &rows, "unwind = '04 00 20 08  de 01 e4 e3'");
    assert_eq!(ours(&case), NONE);
    let thunk = format!("{case}contract = {{ also_keeps = 'q6-q15' }}");
    assert_eq!(ours(&thunk), ["wrong-registers subject+0x8 q8"]);
}

#[test]
fn what_an_ec_context_has_no_place_for_comes_back_as_zero() {
    let keeps_x23 = faulty(|registers, kind, memory| {
        let x23 = registers.int[23];
        let facts = right_step(registers, kind, memory);
        registers.int[23] = x23;
        facts
    });
    let table = "unwind = '01 00 00 08  eb e4 e3 e3'\ncontract = { frame = 'ec-context' }";
    let case = case_of("arm64", &["brk #0 | stop = true"], table);
    assert_eq!(ours(&case), NONE);
    assert_eq!(
        findings(&case, &keeps_x23),
        ["wrong-registers subject+0x0 x23"]
    );
}
