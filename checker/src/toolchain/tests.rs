//! The toolchains' lists, written out small, and damaged.

use object::pe;
use winunwind_analysis::PadKind;
use winunwind_model::Register;

use super::*;
use crate::{
    binary::sample::*,
    proof::{Proof, Scope, Verdict},
    table::Table,
};

const RBX: Register = Register::Int(3);

fn with_profile(sample: &Sample) -> Module {
    let mut module = sample.load();
    apply_profile(&mut module);
    module
}

/// Each function takes 0x20 bytes.
fn go_program() -> Sample {
    let mut sample = Sample::new();
    let (header, names, rows) = (CONSTANTS, CONSTANTS + 0x100, CONSTANTS + 0x200);
    // A name, the offsets of `deferreturn` and of the table of SPs, and flags.
    let functions = [
        ("go:buildid", 0, 0, 0),
        ("main.main", 9, 1, 0),
        ("runtime.gopanic", 0, 1, 0),
        ("runtime.morestack", 0, 1, 6),
        ("runtime.goexit", 0, 1, 5),
        ("x_cgo_init", 0, 0, 0),
    ];
    sample.words(header, &[0xFFFF_FFF1, 0x0801_0000, functions.len() as u32]);
    sample.words(header + 32, &[names - header]);
    sample.words(header + 64, &[rows - header]);
    for (index, (name, defer_return, sp_table, flags)) in (0..).zip(functions) {
        let (code, record) = (0x20 * index, 0x100 + 0x40 * index);
        sample.put(names + code, name.as_bytes());
        sample.words(rows + 8 * index, &[code, record, code + 0x20]);
        sample.words(rows + record, &[code, code, 0, defer_return, sp_table]);
        sample.put(rows + record + 41, &[flags]);
    }
    sample.pointers(VARIABLES, &[header, names]);
    sample.pointers(VARIABLES + 22 * 8, &[TEXT]);
    sample
}

#[test]
fn go_is_known_by_its_function_table() {
    let module = with_profile(&go_program());
    let [main, gopanic, morestack, goexit, foreign] = [1, 2, 3, 4, 5].map(|n| TEXT + 0x20 * n);
    assert_eq!(
        module.entry_points,
        [main, gopanic, morestack, goexit, foreign]
    );
    assert_eq!(module.function_name(main), "main.main");
    assert_eq!(module.data, std::slice::from_ref(&(TEXT..main)));
    let noreturn = module.contracts.iter().filter(|(_, it)| it.noreturn);
    assert!(noreturn.map(|(&rva, _)| rva).eq([gopanic, goexit]));
    assert_eq!(module.resumed, [morestack]);
    assert_eq!(module.pads[&main][0].target, main + 9);
    let profile = module.profile.unwrap();
    assert_eq!(profile.code, std::slice::from_ref(&(main..foreign)));
    assert!(profile.function.changes.contains(RBX));
    assert!(!profile.function.changes.contains(Register::Int(5)));
}

#[test]
fn a_program_that_only_carries_a_go_program_is_not_one() {
    let mut sample = go_program();
    sample.words(VARIABLES + 8, &[0x1234, 0]);
    assert_eq!(with_profile(&sample).profile, None);
}

const METHOD: u32 = TEXT + 0x100;
const FILTER: u32 = TEXT + 0x120;
const CATCH: u32 = TEXT + 0x130;
const THUNKS: u32 = TEXT + 0x200;

fn ready_to_run_assembly() -> Sample {
    let mut sample = Sample::new();
    let [clr, header, table, clauses, imports, methods, root] =
        [0, 1, 2, 3, 4, 5, 6].map(|n| CONSTANTS + 0x100 * n);
    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_COM_DESCRIPTOR, clr, 72);
    sample.words(clr + 8, &[root]);
    sample.words(clr + 64, &[header]);
    sample.put(header, b"RTR");
    let sections = [
        [101, imports, 20],
        [102, table, 36],
        [103, methods, 4],
        [104, clauses, 16],
        [106, THUNKS, 0x10],
    ];
    sample.words(header + 12, &[&[5], sections.as_flattened()].concat());

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION, table, 36);
    let entries = [METHOD, FILTER, CATCH].map(|start| [start, start + 0x10, table + 0x80]);
    sample.words(table, entries.as_flattened());
    sample.words(table + 0x80, &[1]);
    sample.words(clauses, &[METHOD, clauses + 16, u32::MAX, clauses + 40]);
    sample.words(clauses + 16, &[1, 4, 9, 0x30, 0x40, 0x20]);

    sample.words(imports, &[VARIABLES, 24, 0x0800_0001, imports + 0x20]);
    sample.words(imports + 0x20, &[0x40, 0x44, 0x48].map(|it| imports + it));
    sample.words(imports + 0x40, &[0x20_1A, 0x54_1A, 0x11_81_1A]);

    // One element, alone in its block, which is function 0.
    sample.put(methods, &[4 << 1, 1, 0, 0]);
    sample.put(root, b"BSJB");
    sample.put(
        root + 18,
        b"\x02\0\x40\0\0\0\0\0\0\0#~\0\0\xC0\0\0\0\0\0\0\0#Strings",
    );
    // One row of TypeDef, and one of MethodDef.
    sample.words(root + 0x48, &[0x44, 0, 0, 0, 1, 1, 0, 0x1_0008, 0x1_0000]);
    sample.words(root + 0x6C, &[1, 0, 0xD_0000]);
    sample.put(root + 0xC0, b"\0System\0Math\0Abs");
    sample
}

#[test]
fn ready_to_run_is_known_by_its_header() {
    let module = with_profile(&ready_to_run_assembly());
    assert_eq!(module.function_name(METHOD), "System.Math.Abs");
    let data = [TEXT..METHOD, CATCH + 0x10..THUNKS, THUNKS + 0x10..CONSTANTS];
    assert_eq!(module.data, data);
    let pads = module.pads[&METHOD]
        .iter()
        .map(|pad| (pad.target, pad.kind));
    assert!(pads.eq([(CATCH, PadKind::Catch), (FILTER, PadKind::Funclet)]));
    assert!(module.imports.keys().eq(&[VARIABLES, VARIABLES + 16]));
    assert!(module.contracts[&VARIABLES].noreturn);
    assert!(module.contracts[&(VARIABLES + 16)].helper);
    let profile = module.profile.unwrap();
    assert_eq!(profile.funclets, [FILTER, CATCH]);
    assert!(profile.funclet.changes.contains(RBX) && profile.function.changes.is_empty());
}

#[test]
fn a_method_that_calls_its_funclet_saves_what_that_changes() {
    // `xor eax, eax` or `xor ebx, ebx`, and `ret`.
    for (operands, verdict) in [(0xC0, Verdict::Proved), (0xDB, Verdict::Wrong)] {
        let mut sample = ready_to_run_assembly();
        let (table, record) = (CONSTANTS + 0x200, CONSTANTS + 0x290);
        // `sub rsp, 40; call FILTER; nop; add rsp, 40; ret`
        sample.put(
            METHOD,
            b"\x48\x83\xEC\x28\xE8\x17\0\0\0\x90\x48\x83\xC4\x28\xC3",
        );
        sample.words(table + 8, &[record]);
        sample.words(record, &[0x1_0401, 0x4204]);
        sample.put(FILTER, &[0x31, operands, 0xC3]);
        let module = with_profile(&sample);
        let table = Table::of(&module);
        let proof = Proof::new(&module, &table, Scope::WHOLE, 1);
        assert_eq!(proof.program.functions()[0].start, METHOD);
        assert_eq!(proof.examiner().examine(0).verdict(), verdict);
    }
}

#[test]
fn damaged_lists_give_a_sound_module() {
    for sample in [go_program(), ready_to_run_assembly()] {
        for_any_damage(|damage| {
            let sample = sample.damaged(CONSTANTS, damage);
            let module = with_profile(&sample);
            let funclets = module.profile.iter().flat_map(|it| &it.funclets);
            let pads = module.pads.values().flatten().map(|pad| &pad.target);
            let mut code = (module.entry_points.iter().chain(funclets)).chain(pads);
            assert!(code.all(|&rva| module.is_executable(rva)));
            assert!(module.entry_points.is_sorted() && module.resumed.is_sorted());
            assert!(module.data.is_sorted_by(|one, next| one.end <= next.start));
            let fixed = TEXT as usize..VARIABLES as usize;
            assert!(module.bytes()[fixed.clone()] == sample.0[fixed]);
        });
    }
}
