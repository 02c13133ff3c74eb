//! Both passes of exception dispatch, from every boundary of generated stacks, against the labels.

use winunwind::{
    Registers as _,
    dispatch::{CScopeKind, DispatcherContext},
};
use winunwind_model::{Arch, Register, RegisterSet, Registers, Scope, Subject};

use crate::{
    ActiveHandler, Memory,
    machine::Machines,
    run::{self, InstructionSite, RecordedRun},
};
use winunwind_judge::unwinders::builtin::{self, Native};

/// A frame whose handler is active, as the emulator and the labels know it.
struct Handled {
    handler: ActiveHandler,
    establisher: u64,
    /// The frame's own registers, and those of them that are known.
    registers: (Registers, RegisterSet),
    scopes: Option<Vec<Scope>>,
}

/// `None` where a helper that moves SP leaves its caller's place open.
fn handled_frames(subject: &Subject, run: &RecordedRun, index: usize) -> Option<Vec<Handled>> {
    let boundary = &run.trace.boundaries[index];
    let mut registers = (boundary.registers.clone(), RegisterSet::ALL);
    let mut frames = Vec::new();
    for depth in 0..run.trace.steps(boundary).count() {
        let (step, site) = run.step(index, depth);
        if let Some(handler) = step.facts.handler? {
            frames.push(Handled {
                handler,
                establisher: step.facts.establisher?,
                registers,
                scopes: scopes_at(subject, site?),
            });
        }
        registers = (run.trace.caller(step).clone(), step.compared);
    }
    Some(frames)
}

fn scopes_at(subject: &Subject, site: InstructionSite) -> Option<Vec<Scope>> {
    let (function, instruction) = site.of(subject);
    let scopes = &function.handler.as_ref()?.scopes;
    let rva = (function.rva + instruction.offset) | subject.arch.thumb_bit() as u32;
    let covering = scopes.iter().filter(|it| (it.begin..it.end).contains(&rva));
    (!scopes.is_empty()).then(|| covering.copied().collect())
}

/// Gives how many scopes it compared.
fn compare<A: Native>(actual: &DispatcherContext<'_, A>, truth: &Handled) -> usize {
    let (expected, known) = &truth.registers;
    assert_eq!(actual.handler_address(), truth.handler.address);
    assert_eq!(actual.handler_data_address(), truth.handler.data);
    assert_eq!(actual.establisher_frame, truth.establisher);
    assert_eq!(u128::from(actual.control_pc), expected.get(Register::Pc));
    let mut registers = expected.clone();
    A::store(&actual.context, &mut registers);
    assert_eq!(registers.differences(expected, *known), RegisterSet::EMPTY);
    let Some(scopes) = &truth.scopes else {
        return 0;
    };
    let routines = actual.c_scopes().unwrap().map(|scope| match scope.kind {
        CScopeKind::Except { filter, target } => (filter.unwrap_or(1), target),
        CScopeKind::Finally { handler } => (handler, 0),
    });
    assert!(routines.eq(scopes.iter().map(|it| (it.handler, it.target))));
    scopes.len()
}

fn dispatch_follows_the_labels<A: Native>(arch: Arch) {
    let (mut machines, mut handlers, mut scopes) = (Machines::default(), 0, 0);
    for subject in super::subjects(arch, "*::stacks", 60) {
        let run = run::run(&subject, &mut machines).unwrap();
        let unwinder = builtin::unwinder::<A>(&run.trace.process);
        for (index, boundary) in run.trace.boundaries.iter().enumerate() {
            let Some(frames) = handled_frames(&subject, &run, index) else {
                continue;
            };
            let memory = Memory::at(&run.trace, boundary);
            let mut reader = builtin::reader(&memory);
            let context = A::context(&boundary.registers, boundary.pc_kind);
            let depth = run.trace.steps(boundary).count();

            // Past the subject's frames the stack is junk, and the limit ends the search.
            let search = unwinder
                .search(context.clone(), &mut reader)
                .max_frames(depth);
            let found: Vec<_> = search.map_while(Result::ok).collect();
            let asked: Vec<_> = frames.iter().filter(|it| it.handler.search).collect();
            assert_eq!(found.len(), asked.len());
            scopes += found
                .iter()
                .zip(asked)
                .map(|(it, truth)| compare(it, truth))
                .sum::<usize>();

            let Some(target) = frames.get(index % frames.len().max(1)) else {
                continue;
            };
            let passed = frames
                .iter()
                .position(|it| it.establisher == target.establisher);
            let passed = &frames[..=passed.unwrap()];
            let mut unwind = unwinder.unwind_to(context, &mut reader, target.establisher);
            for truth in passed.iter().filter(|it| it.handler.unwind) {
                let called = unwind.next().unwrap().unwrap();
                compare(&called, truth);
                assert_eq!(called.is_target, truth.establisher == target.establisher);
                handlers += 1;
            }
            assert!(unwind.next().is_none());
            let resumes_at = unwind.target_context().unwrap().pc();
            assert_eq!(resumes_at, passed[passed.len() - 1].registers.0.pc);
        }
    }
    assert!(
        handlers > 1000 && scopes > 100,
        "{handlers} handlers, {scopes} scopes"
    );
}

#[test]
fn on_x64() {
    dispatch_follows_the_labels::<winunwind::X64>(Arch::X64);
}

#[test]
fn on_arm64() {
    dispatch_follows_the_labels::<winunwind::Arm64>(Arch::Arm64);
}

#[test]
fn on_arm() {
    dispatch_follows_the_labels::<winunwind::Arm>(Arch::Arm);
}
