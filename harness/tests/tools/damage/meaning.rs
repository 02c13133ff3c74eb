//! Whether damaged unwind data still means the same. The check has no part in this.

use winunwind_checker::binary::Module;
use winunwind_judge::{
    PcKind,
    unwinders::builtin::{Native, unwinder, with_native},
};
use winunwind_model::{RegisterSet, Registers};

use super::{
    victim::Victim,
    walk::{Function, State, first_instruction, walk},
};

/// Whether unwinding gives the same with both tables, at each instruction that a walk finds in the
/// function, and in any code that the entry has come to cover. Its own literals are no code.
pub fn is_same(victim: &Victim<'_>, damaged: &Module) -> bool {
    let (module, mut is_same) = (victim.module, true);
    let compared = module.arch.non_volatile() | RegisterSet::PC_AND_SP;
    let mut compare = |state: &State| {
        is_same = is_same
            && (unwind(module, state).zip(unwind(damaged, state)))
                .is_some_and(|(old, new)| old.differences(&new, compared).is_empty());
    };
    let (old, new) = (&victim.entry.range, &victim.range);
    walk(module, &victim.function, |_, state| compare(state));
    for gained in [new.start..old.start, old.end..new.end] {
        let is_literal = |rva: u32| victim.steps.iter().any(|step| step.literal == Some(rva));
        // A pool of literals starts at a multiple of 4, after any padding.
        let first = first_instruction(module, gained.clone());
        if let Some(start) = first.filter(|&rva| !is_literal(rva.next_multiple_of(4))) {
            let function = Function {
                start,
                code: vec![gained],
                has_handler: false,
            };
            walk(module, &function, |_, state| compare(state));
        }
    }
    is_same
}

fn unwind(module: &Module, state: &State) -> Option<Registers> {
    let mut registers = state.registers.clone();
    let mut memory = |address: u64, bytes: &mut [u8]| {
        state.read(address, bytes);
        true
    };
    with_native!(module.arch, A => {
        let mut context = A::context(&registers, PcKind::Interrupted);
        unwinder::<A>(&module.process).step(&mut context, &mut memory).ok()?;
        A::store(&context, &mut registers);
    });
    Some(registers)
}
