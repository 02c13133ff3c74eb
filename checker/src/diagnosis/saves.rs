//! Causes for which unwinding finds the frame, but not the caller's value of some register.

use winunwind_analysis::decode::Operation;
use winunwind_judge::trace::Boundary;
use winunwind_model::{Arch, Region, Register};

use super::{Diagnosis, Scene, scene::Step};

/// The bytes above SP that an x64 callee may use as its own.
const HOME_AREA: u64 = 32;

pub(super) fn signature(scene: &Scene<'_>) -> Option<Diagnosis> {
    let pc = scene.mismatch.actual.as_ref()?.pc;
    if !scene.mismatch.wrong.contains(Register::Pc) || !scene.is_callers(Register::Pc, pc.into()) {
        return None;
    }
    let signs = |it: &Operation| matches!(it, Operation::Sign { .. });
    let mut instructions = scene.steps_back().map(|step| step.instruction);
    let signer = instructions.find(|it| it.operations.iter().any(signs))?;
    let message = format!(
        "`{}` signs the return address, but no unwind code strips the signature",
        scene.text(&signer)
    );
    let help = "Put `.seh_pac_sign_lr` after this instruction, and after the one in each epilog that \
                authenticates lr.";
    let diagnosis = Diagnosis::new("A signed return address is not described", message, help);
    Some(diagnosis.blaming(&signer, "puts a signature in the upper bits of lr"))
}

pub(super) fn diagnose(scene: &Scene<'_>) -> Option<Diagnosis> {
    if scene.sp_error().is_some() {
        return None;
    }
    let floor = scene.live().sp.saturating_sub(scene.arch.red_zone());
    let loads = &scene.mismatch.loads;
    let stale = loads.iter().find(|&&(_, address)| address < floor);
    let register = (scene.mismatch.wrong.iter().next()).or(stale.map(|&(register, _)| register))?;
    match loads.iter().find(|&&(loaded, _)| loaded == register) {
        Some(&(_, slot)) if slot < floor => {
            below_sp(scene, register, slot).or_else(|| wrong_slot(scene, register, slot))
        }
        Some(&(_, slot)) => {
            overwritten(scene, register, slot).or_else(|| wrong_slot(scene, register, slot))
        }
        None => not_restored(scene, register),
    }
}

/// Where the caller's `register` lies before it is saved.
fn home_of(scene: &Scene<'_>, register: Register) -> Register {
    let link = scene.arch.link_register();
    link.filter(|_| register == Register::Pc)
        .unwrap_or(register)
}

/// The instruction that put the caller's `register` at `slot`.
fn save_into<'a>(scene: &Scene<'a>, register: Register, slot: u64) -> Option<Step<'a>> {
    scene.step_that_ended(|boundary| !scene.slot_holds(boundary, slot, register))
}

fn below_sp(scene: &Scene<'_>, register: Register, slot: u64) -> Option<Diagnosis> {
    let is_in_frame = |boundary: &Boundary| slot >= boundary.registers.sp;
    let release = scene.step_that_ended(is_in_frame);
    let release = release.filter(|step| scene.slot_holds(step.before, slot, register))?;
    let (name, text) = (scene.name(register), scene.text(&release.instruction));
    let message = format!(
        "`{text}` frees the slot of {name} while unwinding still reads it, and an interrupt may \
         overwrite what lies below SP"
    );
    let help = format!("Restore {name} first, inside the epilog, and release its slot afterwards.");
    let diagnosis = Diagnosis::new("A save is freed too early", message, help);
    Some(diagnosis.blaming(
        &release.instruction,
        format!("leaves the slot of {name} below SP"),
    ))
}

fn overwritten(scene: &Scene<'_>, register: Register, slot: u64) -> Option<Diagnosis> {
    let step = scene.step_that_ended(|boundary| scene.slot_holds(boundary, slot, register))?;
    let (name, place) = (scene.name(register), scene.slot_name(slot));
    let instruction = &step.instruction;
    if is_in_home_area(scene, &step, slot) {
        return Some(home_area(scene, &step, register, slot));
    }
    let text = scene.text(instruction);
    let message = format!("`{text}` overwrites {place}, where unwinding looks for {name}");
    let help = format!(
        "Move this store, or the save of {name}, so that the two do not overlap. The slot must keep \
         {name} until the epilog, even if the register is restored before."
    );
    let diagnosis = Diagnosis::new("A saved register's slot is overwritten", message, help);
    Some(diagnosis.blaming(
        instruction,
        format!("overwrites the saved {}", name.trim_start_matches("the ")),
    ))
}

fn is_in_home_area(scene: &Scene<'_>, step: &Step<'_>, slot: u64) -> bool {
    let sp = step.before.registers.sp;
    scene.arch == Arch::X64 && step.instruction.is_call() && (sp..sp + HOME_AREA).contains(&slot)
}

fn home_area(scene: &Scene<'_>, call: &Step<'_>, register: Register, slot: u64) -> Diagnosis {
    let (name, offset) = (scene.name(register), slot - call.before.registers.sp);
    let message = format!(
        "{name} is kept at [rsp+{offset:#x}], in the 32-byte home area that belongs to the callee, \
         which may overwrite it"
    );
    let help = "The unwind codes are right. Allocate 32 more bytes at the bottom of the frame, and \
                keep nothing in them across a call. If this callee never writes its home area, say \
                so with `--convention 'NAME: no-home-area'`.";
    let diagnosis = Diagnosis::new("A save lies in a callee's home area", message, help);
    diagnosis.blaming(&call.instruction, "the callee owns [rsp] to [rsp+0x1f]")
}

/// The slot that unwinding reads has never held the register.
fn wrong_slot(scene: &Scene<'_>, register: Register, read: u64) -> Option<Diagnosis> {
    if scene.mismatch.region == Some(Region::Epilog) {
        return misordered_pop(scene, register, read);
    }
    let (name, read_name) = (scene.name(register), scene.slot_name(read));
    let Some(slot) = scene.slot_of(scene.boundary, register) else {
        let last = scene.last_step()?.instruction;
        let message =
            format!("unwinding reads {name} from {read_name}, but it has not been stored");
        let help = "Put each directive after the store that it describes, and name the register \
                    that is stored.";
        let diagnosis = Diagnosis::new("An unwind code describes no save", message, help);
        return Some(match scene.codes_for(&last) {
            Some(_) => diagnosis.blaming(&last, format!("does not save {name}")),
            None => diagnosis,
        });
    };
    let save = save_into(scene, register, slot)?.instruction;
    let place = scene.slot_name(slot);
    let message = format!("{name} is saved at {place}, but its unwind code reads {read_name}");
    let distance = slot.wrapping_sub(read).cast_signed();
    let is_realigned = scene
        .steps_back()
        .any(|it| it.instruction.raises_sp_by().is_none());
    let help = match (scene.arch, is_realigned) {
        (Arch::X64, true) => format!(
            "Save {name} before SP is realigned or moved by a variable amount. A save's offset \
             counts from the bottom of the fixed frame, not from where SP is now."
        ),
        (Arch::X64, false) => format!(
            "Make the directive for {name} name its slot, which is {distance:+} bytes from the one \
             that it names. Offsets count from SP as the prolog leaves it, never from the frame \
             register, and pushes are listed in the order in which they run."
        ),
        _ => format!(
            "Make the directive for {name} name its slot, which is {distance:+} bytes from the one \
             that it names. Packed data allows only the standard order of saves."
        ),
    };
    let diagnosis = Diagnosis::new("An unwind code names the wrong slot", message, help);
    Some(diagnosis.blaming(&save, format!("saves {name} at what is now {place}")))
}

/// An x64 epilog of version 1 is simulated, so it is the code that pops the wrong slot.
fn misordered_pop(scene: &Scene<'_>, register: Register, read: u64) -> Option<Diagnosis> {
    let rest = scene
        .run_to_exit(scene.rva)
        .filter(|_| scene.arch == Arch::X64)?;
    let pop = rest.iter().find(|it| it.writes(register))?;
    let (name, read) = (scene.name(register), scene.slot_name(read));
    let message = format!("the epilog loads {name} from {read}, which does not hold it");
    let help = "Pop the registers in the reverse order of their pushes.";
    let diagnosis = Diagnosis::new("An epilog restores from the wrong slot", message, help);
    Some(diagnosis.blaming(pop, format!("does not get the caller's {name}")))
}

/// Unwinding leaves the register as it is, and that is not the caller's value.
fn not_restored(scene: &Scene<'_>, register: Register) -> Option<Diagnosis> {
    let (name, home) = (scene.name(register), home_of(scene, register));
    let is_kept = |boundary: &Boundary| scene.is_callers(register, boundary.registers.get(home));
    let changer = scene.step_that_ended(is_kept);
    let reload = scene.steps_back().find(|it| it.instruction.writes(home));
    let reload = reload.filter(|step| step.instruction.loads());
    if let Some(diagnosis) = reload.and_then(|step| half_load(scene, &step, register)) {
        return Some(diagnosis);
    }
    let saved = scene
        .steps_back()
        .find_map(|step| scene.slot_of(step.after, register));
    if let Some(slot) = saved {
        return undescribed_save(scene, register, slot);
    }
    let changer = changer?.instruction;
    let verb = if changer.is_call() {
        "may change"
    } else {
        "changes"
    };
    let text = scene.text(&changer);
    let message =
        format!("`{text}` {verb} {name}, which the caller relies on, and which was never saved");
    let help = format!(
        "Save {} in the prolog, with a directive that says so, and restore it in the epilog. Or use \
         a volatile register in its place.",
        home.name(scene.arch)
    );
    let diagnosis = Diagnosis::new("A non-volatile register is changed unsaved", message, help);
    Some(diagnosis.blaming(&changer, format!("{verb} {name}")))
}

fn half_load(scene: &Scene<'_>, load: &Step<'_>, register: Register) -> Option<Diagnosis> {
    let Register::Quad(number) = register else {
        return None;
    };
    let low_half = Register::Double(number);
    if !scene.is_callers(low_half, load.after.registers.get(low_half)) {
        return None;
    }
    let (name, text) = (scene.name(register), scene.text(&load.instruction));
    let message = format!(
        "`{text}` loads only the low half of {name}, and the caller relies on all 128 bits"
    );
    let whole = if scene.arch == Arch::X64 {
        "`movaps`"
    } else {
        "its `q` form"
    };
    let help = format!("Save and restore all of {name}, with {whole}.");
    let diagnosis = Diagnosis::new("Half of a vector register is restored", message, help);
    Some(diagnosis.blaming(&load.instruction, "loads 64 of the 128 bits"))
}

/// The register was saved at `slot`, but no code that runs here restores it.
fn undescribed_save(scene: &Scene<'_>, register: Register, slot: u64) -> Option<Diagnosis> {
    let (name, home) = (scene.name(register), home_of(scene, register));
    let save = save_into(scene, register, slot)?.instruction;
    if scene.mismatch.region == Some(Region::Epilog) && scene.codes_for(&save).is_some() {
        let rest = scene.run_to_exit(scene.rva)?;
        let Some(load) = rest.iter().find(|it| it.writes(home)) else {
            let message = format!("the epilog starts, and {name} has not been restored");
            let help =
                format!("Load {name} from its slot on this path too, before the function leaves.");
            let diagnosis = Diagnosis::new("A saved register is not restored", message, help);
            return Some(
                diagnosis.blaming(rest.last()?, format!("leaves with another value in {name}")),
            );
        };
        let message = format!(
            "`{}` restores {name}, but no code of the epilog does",
            scene.text(load)
        );
        let help = "Give this instruction the same directive as the prolog gives the save.";
        let diagnosis = Diagnosis::new("An epilog's codes do not match it", message, help);
        return Some(diagnosis.blaming(load, format!("has no unwind code that restores {name}")));
    }
    let text = scene.text(&save);
    let message = format!("`{text}` saves {name}, but no unwind code says so before it is changed");
    let directive = match (scene.arch, register) {
        (Arch::X64, Register::Quad(_) | Register::Double(_)) => "`.seh_savexmm`",
        (Arch::X64, _) if save.raises_sp_by() == Some(-8) => "`.seh_pushreg`",
        (Arch::X64, _) => "`.seh_savereg`",
        (Arch::Arm64, Register::Quad(_)) => "`.seh_save_any_reg` or `.seh_save_any_reg_p`",
        (Arch::Arm64, Register::Double(_)) => "`.seh_save_freg` or `.seh_save_fregp`",
        (Arch::Arm64, _) => "`.seh_save_reg` or `.seh_save_regp`",
        (Arch::Arm, Register::Double(_)) => "`.seh_save_fregs`",
        (Arch::Arm, _) => "`.seh_save_regs`",
    };
    let help = format!(
        "Do this save in the prolog, and describe it with {directive} before {name} changes."
    );
    let diagnosis = Diagnosis::new("A save has no unwind code", message, help);
    Some(diagnosis.blaming(&save, format!("saves {name}, undescribed")))
}
