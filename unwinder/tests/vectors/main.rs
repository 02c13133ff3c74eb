//! Runs the unwinder on test vectors alone, with no emulator.
//!
//! `WINUNWIND_VECTORS` names a file that `harness export` wrote. The default is a small file in
//! format 1, which every later release must still read.

use std::{env, fs::File, io::BufReader, path::PathBuf};

use winunwind::{Arch, Callback, Image, Register, Registers, Table, Unwinder};
use winunwind_model::{
    self as model, ActiveHandler, Facts,
    vector::{Boundary, Case, Reader, Step},
};

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors/format1.jsonl");

#[test]
fn every_step_of_every_vector_is_right() {
    let path = env::var_os("WINUNWIND_VECTORS").map_or(FORMAT_1.into(), PathBuf::from);
    let file = File::open(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let mut boundaries = 0;
    for case in Reader::new(BufReader::new(file)) {
        let case = case.unwrap();
        for boundary in &case.boundaries {
            if let Err(why) = check(&case, boundary) {
                let pc = boundary.registers.pc;
                panic!("{} ({}), at {pc:#x}: {why}", case.name, case.title);
            }
            boundaries += 1;
        }
    }
    assert!(boundaries > 0, "the file holds no vector");
    println!("{boundaries} boundaries are right");
}

#[test]
fn a_vector_without_its_stack_fails() {
    for case in Reader::new(BufReader::new(File::open(FORMAT_1).unwrap())) {
        let mut case = case.unwrap();
        if case.boundaries.iter().all(|it| it.stack.is_empty()) {
            continue;
        }
        case.boundaries.iter_mut().for_each(|it| it.stack.clear());
        let mut verdicts = case.boundaries.iter().map(|it| check(&case, it));
        assert!(verdicts.any(|it| it.is_err()), "{}", case.name);
    }
}

fn check(case: &Case, boundary: &Boundary) -> Result<(), String> {
    match case.arch {
        model::Arch::X64 => walk::<winunwind::X64>(case, boundary),
        model::Arch::Arm64 => walk::<winunwind::Arm64>(case, boundary),
        model::Arch::Arm => walk::<winunwind::Arm>(case, boundary),
    }
}

fn walk<A: Arch>(case: &Case, boundary: &Boundary) -> Result<(), String> {
    let tables = Callback::new(|address| {
        let image = case.image_at(address)?;
        let bytes = Image::mapped(&image.bytes);
        Some(Table::<A>::new(image.base, image.table_bytes(), bytes))
    });
    let unwinder = Unwinder::new(tables)
        .pac_mask(case.signature_mask)
        .sve_vector_length(case.vector_length);
    let mut memory = |address: u64, bytes: &mut [u8]| case.read(boundary, address, bytes).is_some();
    let mut context = context_at::<A>(case.arch, boundary);

    if let [only] = &boundary.steps[..] {
        let step = unwinder.step(&mut context, &mut memory);
        return compare(only, &context, &step.map_err(|it| it.to_string())?);
    }
    let mut walk = unwinder.walk(context, &mut memory);
    for (depth, expected) in boundary.steps.iter().enumerate() {
        let frame = walk.next().ok_or("the walk ends too soon")?;
        let frame = frame.map_err(|error| error.to_string());
        let verdict = frame.and_then(|frame| compare(expected, walk.context(), &frame.step));
        verdict.map_err(|why| format!("step {depth}: {why}"))?;
    }
    Ok(())
}

fn context_at<A: Arch>(arch: model::Arch, boundary: &Boundary) -> A::Context {
    let mut context = A::Context::default();
    let all = model::RegisterSet::PC_AND_SP | arch.registers() | model::RegisterSet::STATUS;
    for register in all.iter() {
        context.set(native(register), boundary.registers.get(register));
    }
    context.set_pc_kind(match boundary.pc_kind {
        model::PcKind::Interrupted => winunwind::PcKind::Interrupted,
        model::PcKind::ReturnAddress => winunwind::PcKind::ReturnAddress,
    });
    context
}

fn native(register: model::Register) -> Register {
    match register {
        model::Register::Pc => Register::Pc,
        model::Register::Sp => Register::Sp,
        model::Register::Int(n) => Register::General(n),
        model::Register::Double(n) | model::Register::Quad(n) => Register::Vector(n),
        model::Register::Flags => Register::Flags,
        model::Register::FpControl => Register::FpControl,
        model::Register::FpStatus => Register::FpStatus,
    }
}

fn compare(
    expected: &Step,
    context: &impl Registers,
    step: &winunwind::Step,
) -> Result<(), String> {
    for register in expected.compared.iter() {
        let whole = context.get(native(register));
        let claim = match register {
            model::Register::Double(_) => whole.map(|value| u128::from(value as u64)),
            _ => whole,
        };
        let truth = expected.caller.get(register);
        if claim != Some(truth) {
            return Err(format!("{register:?} is {claim:x?}, and not {truth:x}"));
        }
    }
    let (claim, truth) = (facts(step, context.pc_kind()), expected.facts);
    let agrees = truth.region.is_none_or(|it| claim.region == Some(it))
        && truth.handler.is_none_or(|it| claim.handler == Some(it))
        && truth
            .establisher
            .is_none_or(|it| claim.establisher == Some(it))
        && truth.pc_kind.is_none_or(|it| claim.pc_kind == Some(it));
    match agrees {
        true => Ok(()),
        false => Err(format!("the step says {claim:x?}, and not {truth:x?}")),
    }
}

fn facts(step: &winunwind::Step, pc_kind: winunwind::PcKind) -> Facts {
    let mut facts = Facts::default();
    facts.region = Some(match step.region {
        winunwind::Region::Prolog => model::Region::Prolog,
        winunwind::Region::Body => model::Region::Body,
        winunwind::Region::Epilog => model::Region::Epilog,
        winunwind::Region::Leaf => model::Region::Leaf,
    });
    facts.handler = Some(step.handler.map(|handler| ActiveHandler {
        address: step.handler_address().unwrap(),
        data: step.handler_data_address().unwrap(),
        search: handler.on_search,
        unwind: handler.on_unwind,
    }));
    facts.establisher = Some(step.establisher_frame);
    let is_return = pc_kind == winunwind::PcKind::ReturnAddress;
    let kinds = [model::PcKind::Interrupted, model::PcKind::ReturnAddress];
    facts.pc_kind = Some(kinds[usize::from(is_return)]);
    facts
}
