//! Causes for which unwinding, in the prolog or the body, does not find the caller's SP.

use winunwind_analysis::decode::{Operation, Operator, Unit};
use winunwind_model::{Arch, Region, Register, Registers};

use super::{Diagnosis, Instruction, Scene, scene::Step};

pub(super) fn diagnose(scene: &Scene<'_>) -> Option<Diagnosis> {
    if scene.mismatch.actual.is_none() {
        return lost_frame_register(scene);
    }
    let error = scene.sp_error()?;
    if scene.mismatch.region == Some(Region::Epilog) {
        return None;
    }
    let step = scene.last_step()?;
    let (before, after) = (&step.before.registers, &step.after.registers);
    let lowered = before.sp.wrapping_sub(after.sp).cast_signed();
    let instruction = &step.instruction;
    if instruction.raises_sp_by().is_none() {
        return Some(variable_move(scene, instruction, lowered, error));
    }
    if lowered != 0 {
        return Some(fixed_move(scene, instruction, lowered, error));
    }
    frame_register(scene, &step).or_else(|| code_of_another(scene, instruction))
}

/// How to keep a frame register on `arch`.
fn frame_register_help(arch: Arch) -> String {
    let how = match arch {
        Arch::X64 => "`mov rbp, rsp` with `.seh_setframe rbp, 0`",
        Arch::Arm64 => "`mov x29, sp` with `.seh_set_fp`",
        Arch::Arm => "`mov r11, sp` with `.seh_save_sp r11`",
    };
    format!("Set up a frame register in the prolog, once its old value is saved: {how}.")
}

fn fixed_move(scene: &Scene<'_>, instruction: &Instruction, lowered: i64, error: i64) -> Diagnosis {
    let text = scene.text(instruction);
    let verb = if lowered > 0 { "lowers" } else { "raises" };
    let deed = format!("{verb} SP by {} bytes", lowered.abs());
    if let Some(codes) = scene.codes_for(instruction) {
        let claimed = lowered + error;
        let (message, remark) = match claimed.unsigned_abs() < 1 << 32 {
            true => (
                format!(
                    "`{text}` {deed}, but with its unwind code, `{codes}`, the codes count {claimed}"
                ),
                format!("{deed}, and not by {claimed}"),
            ),
            false => (
                format!("`{text}` {deed}, but its unwind code is `{codes}`"),
                "its unwind code says something else".to_owned(),
            ),
        };
        let help = format!(
            "Make the directive after this instruction say what it does: that it {deed}. A store \
             that also moves SP needs the form of its directive that says so."
        );
        let diagnosis = Diagnosis::new("An unwind code has the wrong size", message, help);
        return diagnosis.blaming(instruction, remark);
    }
    let message = format!("`{text}` {deed}, and no unwind code says so");
    let follows_prolog = scene
        .steps_back()
        .skip(1)
        .all(|step| !step.instruction.is_call() && step.instruction.bytes().end <= instruction.rva);
    let (group, help) = match lowered > 0 && follows_prolog {
        true => (
            "A move of SP has no unwind code",
            format!(
                "If this is part of the prolog, give it a directive, before `.seh_endprologue`. If \
                 not, the body may move SP only under a frame register.\n{}",
                frame_register_help(scene.arch)
            ),
        ),
        false => (
            "The body moves SP, and there is no frame register",
            format!(
                "{}\nOr make this room in the prolog, and leave SP alone in the body.",
                frame_register_help(scene.arch)
            ),
        ),
    };
    Diagnosis::new(group, message, help).blaming(instruction, format!("{deed}, undescribed"))
}

fn variable_move(
    scene: &Scene<'_>,
    instruction: &Instruction,
    lowered: i64,
    error: i64,
) -> Diagnosis {
    let has = |test: &dyn Fn(&Operation) -> bool| instruction.operations.iter().any(test);
    let is_scalable = has(&|it| {
        matches!(
            it,
            Operation::Compute {
                left: Unit::PREDICATE_SIZE,
                ..
            }
        )
    });
    let realigns = has(&|it| {
        matches!(
            it,
            Operation::Compute {
                operator: Operator::And,
                ..
            }
        )
    });
    let text = scene.text(instruction);
    let (deed, help) = if is_scalable {
        let help =
            "Describe it with `.seh_allocz`, which counts in vectors, or keep a frame register.";
        (
            "moves SP by a multiple of the vector length",
            help.to_owned(),
        )
    } else if realigns {
        (
            "realigns SP, by an amount that depends on the caller",
            frame_register_help(scene.arch),
        )
    } else if scene.codes_for(instruction).is_some() {
        return fixed_move(scene, instruction, lowered, error);
    } else {
        (
            "moves SP by an amount that the table cannot know",
            frame_register_help(scene.arch),
        )
    };
    let message = format!("`{text}` {deed}, and the unwind data has no frame register to go by");
    let group = "SP moves by a variable amount, and there is no frame register";
    Diagnosis::new(group, message, help).blaming(instruction, deed)
}

/// The last instruction changed the register that unwinding takes SP from.
fn frame_register(scene: &Scene<'_>, step: &Step<'_>) -> Option<Diagnosis> {
    let instruction = &step.instruction;
    let (before, after) = (&step.before.registers, &step.after.registers);
    let actual = scene.mismatch.actual.as_ref()?.sp;
    let is_near = |address: u64| address.abs_diff(actual) < 1 << 20;
    let mut changed = (0..32)
        .map(Register::Int)
        .filter(|&it| before.get(it) != after.get(it));
    let register = changed.find(|&it| is_near(after.get(it) as u64))?;
    let (name, text) = (scene.name(register), scene.text(instruction));
    if let Some(codes) = scene
        .codes_for(instruction)
        .filter(|_| !instruction.is_call())
    {
        let offset = (after.get(register) as u64)
            .wrapping_sub(after.sp)
            .cast_signed();
        let message = format!("`{text}` does not set the frame register as `{codes}` says");
        let help = format!("Make the directive name {name}, and say that it is SP plus {offset}.");
        let diagnosis = Diagnosis::new("A frame register is described wrongly", message, help);
        return Some(diagnosis.blaming(instruction, format!("sets {name} to SP plus {offset}")));
    }
    Some(overwritten_frame_register(scene, instruction, register))
}

/// Unwinding fails, since the last instruction has left a register that pointed into the frame
/// pointing nowhere.
fn lost_frame_register(scene: &Scene<'_>) -> Option<Diagnosis> {
    let step = scene.last_step()?;
    let is_in_frame = |registers: &Registers, register| {
        (registers.get(register) as u64).abs_diff(registers.sp) < 1 << 20
    };
    let register = (0..32).map(Register::Int).find(|&it| {
        is_in_frame(&step.before.registers, it) && !is_in_frame(&step.after.registers, it)
    })?;
    Some(overwritten_frame_register(
        scene,
        &step.instruction,
        register,
    ))
}

fn overwritten_frame_register(
    scene: &Scene<'_>,
    instruction: &Instruction,
    register: Register,
) -> Diagnosis {
    let (name, text) = (scene.name(register), scene.text(instruction));
    let verb = if instruction.is_call() {
        "may overwrite"
    } else {
        "overwrites"
    };
    let message = format!("`{text}` {verb} {name}, which the unwind data takes SP from");
    let help = format!(
        "Keep {name} as it is until the epilog, or take another register for the frame: a \
         non-volatile one that the body leaves alone."
    );
    let diagnosis = Diagnosis::new("The frame register is overwritten", message, help);
    diagnosis.blaming(instruction, format!("{verb} the frame register"))
}

/// The last instruction left SP alone, but its code does not.
fn code_of_another(scene: &Scene<'_>, instruction: &Instruction) -> Option<Diagnosis> {
    let (text, codes) = (scene.text(instruction), scene.codes_for(instruction)?);
    let message = format!("the unwind code for `{text}` is `{codes}`, which is not what it does");
    let help = "Make the directive after this instruction name the register and the amount that it \
                has. Each directive follows its own instruction, in the same order.";
    let diagnosis = Diagnosis::new("An unwind code is not its instruction's", message, help);
    Some(diagnosis.blaming(instruction, "its unwind code says something else"))
}
