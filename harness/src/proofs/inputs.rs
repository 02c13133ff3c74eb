//! A path steers by setting registers, which no real run does. What the code says of those registers
//! no longer holds from there on.

use winunwind_analysis::decode::{Decoder, Flow, Unit};
use winunwind_model::{Arch, Register, RegisterSet, Subject};

use crate::run::RecordedRun;

/// The registers that a path's inputs set at a boundary, and SP if it moves by one that held a size.
pub(crate) fn overridden_at(run: &RecordedRun, subject: &Subject, index: usize) -> RegisterSet {
    let (function, instruction) = run.visits[index].site.of(subject);
    let inputs = subject.paths.iter().flat_map(|path| &path.inputs);
    let inputs =
        inputs.filter(|it| it.offset == instruction.offset && *it.function == *function.name);
    let [before, now] =
        [index.saturating_sub(1), index].map(|at| &run.trace.boundaries[at].registers);
    let overridden = before.differences(now, inputs.map(|input| input.register).collect());
    // Junk has 64 bits, and the size that a prolog has left in the register at most 32.
    let held_size = subject.arch != Arch::Arm
        && overridden
            .iter()
            .any(|it| before.get(it) <= u32::MAX.into());
    let mut operations = Vec::new();
    let allocates = held_size
        && Decoder::new(subject.arch)
            .decode(&instruction.bytes, 0, &mut operations)
            .is_some_and(|decoded| {
                matches!(decoded.flow, Flow::Call(_))
                    || operations.iter().any(|it| it.writes().contains(Unit::SP))
            });
    if allocates {
        overridden | Register::Sp
    } else {
        overridden
    }
}

/// Gives each register that pointed into the stack until an input set it that pointer back, for as
/// long as the code leaves it alone. A table may name it as its frame register.
pub(crate) fn undo_inputs_over_pointers(run: &mut RecordedRun, subject: &Subject) {
    let mut replaced = Vec::new();
    for index in 1..run.trace.boundaries.len() {
        let before = &run.trace.boundaries[index - 1].registers;
        let overridden = overridden_at(run, subject, index) - Register::Sp;
        let values = overridden.iter().map(|it| (index, it, before.get(it)));
        replaced.extend(values.filter(|it| run.layout.stack.contains(&(it.2 as u64))));
    }
    for (index, register, pointer) in replaced {
        let mut values = run.trace.boundaries[index..]
            .iter()
            .map(|it| it.registers.get(register));
        let input = values.next();
        let count = 1 + values.take_while(|&it| Some(it) == input).count();
        for boundary in &mut run.trace.boundaries[index..][..count] {
            boundary.registers.set(register, pointer);
        }
    }
}
