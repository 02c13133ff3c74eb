//! Causes that lie in an epilog, or in what is taken for one.

use winunwind::{Image, x64};
use winunwind_analysis::decode::{Flow, Unit};
use winunwind_model::{Arch, Region, Register};

use super::{Diagnosis, Instruction, Scene};

/// The record at the wrong boundary, if it is x64's and of version 1 or 2.
fn x64_record<'a>(scene: &Scene<'a>) -> Option<x64::Record<'a>> {
    let entry = scene.entry().filter(|_| scene.arch == Arch::X64)?;
    let image = Image::mapped(scene.path.module.bytes());
    x64::Record::parse(&image, entry.unwind_data).ok()
}

fn is_in_epilog(scene: &Scene<'_>) -> bool {
    scene.mismatch.region == Some(Region::Epilog)
}

/// The bytes between SP and the caller's SP.
fn frame_size(scene: &Scene<'_>) -> i64 {
    let size = scene.mismatch.expected.sp.wrapping_sub(scene.live().sp);
    size.cast_signed()
}

fn is_plain_pop(scene: &Scene<'_>, instruction: &Instruction) -> bool {
    matches!(
        scene.code_at(instruction.rva),
        [0x58..=0x5F, ..] | [0x40..=0x4F, 0x58..=0x5F, ..]
    )
}

fn has_rex_w(scene: &Scene<'_>, jump: &Instruction) -> bool {
    matches!(
        scene.code_at(jump.rva),
        [0x48..=0x4F, ..] | [0xF2, 0x48..=0x4F, ..]
    )
}

pub(super) fn flags_only(scene: &Scene<'_>) -> Option<Diagnosis> {
    let record = x64_record(scene).filter(|record| record.version() == 2)?;
    let pop = scene.instruction_at(scene.rva)?;
    let mut operations = record.codes().flatten().map(|code| code.code.operation);
    let pushes = operations.any(|it| matches!(it, x64::Operation::PushNonvol(_)));
    if pushes || !is_in_epilog(scene) || !is_plain_pop(scene, &pop) || scene.sp_error() != Some(-8)
    {
        return None;
    }
    let message = "a version 2 epilog undoes an 8-byte allocation only after a pushed register, \
                   and this function pushes none";
    let help = "Let the listed epilog start after this pop, or use version 1 of the record.";
    let group = "A version 2 epilog starts with the pop of the flags";
    let diagnosis = Diagnosis::new(group, message.to_owned(), help);
    Some(diagnosis.blaming(&pop, "version 2 takes these 8 bytes to be gone already"))
}

pub(super) fn jump_taken_for_tail_call(scene: &Scene<'_>) -> Option<Diagnosis> {
    x64_record(scene).filter(|record| record.version() == 1 && is_in_epilog(scene))?;
    let jump = scene.instruction_at(scene.rva)?;
    let (why, remark, help) = match jump.flow {
        Flow::IndirectJump if has_rex_w(scene, &jump) => (
            "has the prefix REX.W",
            "REX.W makes this read as the end of an epilog",
            "Drop the prefix (`rex64`) from a jump that stays in the function. If it is a tail \
             call, release the frame first.",
        ),
        Flow::IndirectJump => (
            "goes through a pointer beside the code",
            "this form reads as the end of an epilog",
            "Load the target into a register, and jump through that. If it is a tail call, release \
             the frame first.",
        ),
        Flow::Jump(_) => (
            "leaves the function's entry, or goes to its start",
            "a jump out of the entry reads as the end of an epilog",
            "Chain the target's entry to this one, or keep the target in this entry. If it is a \
             tail call, release the frame first.",
        ),
        _ => return None,
    };
    let text = scene.text(&jump);
    let message = format!(
        "`{text}` {why}, so Windows reads it as an epilog's tail call, but the frame still stands"
    );
    let diagnosis = Diagnosis::new("A jump inside a frame reads as a tail call", message, help);
    Some(diagnosis.blaming(&jump, remark))
}

/// The frame is on its way out, but unwinding takes the boundary for the body.
pub(super) fn unrecognised(scene: &Scene<'_>) -> Option<Diagnosis> {
    if scene.mismatch.region != Some(Region::Body) {
        return None;
    }
    let rest = scene.run_to_exit(scene.rva)?;
    let return_address = if scene.arch == Arch::X64 { 8 } else { 0 };
    let freed: Option<i64> = rest.iter().map(Instruction::raises_sp_by).sum();
    let is_jump = rest.last()?.flow != Flow::Return;
    let leaves = freed.map(|freed| freed + if is_jump { return_address } else { 0 });
    let mut straight = scene
        .steps_back()
        .take_while(|it| it.instruction.flow == Flow::Next);
    let release = straight.find(|step| step.after.registers.sp != step.before.registers.sp);
    let release = release.filter(|step| step.after.registers.sp > step.before.registers.sp);
    if leaves != Some(frame_size(scene)) {
        return None;
    }
    let release = release?.instruction;
    let is_yet_to_load = |&(register, slot): &(Register, u64)| {
        let is_loaded_later = rest.iter().any(|it| it.loads() && it.writes(register));
        slot < scene.live().sp && is_loaded_later && scene.sp_error().is_none()
    };
    match x64_record(scene) {
        Some(record) if record.version() == 1 => Some(misshapen(scene, &rest)),
        // No directive mends a restore from below SP.
        _ if scene.mismatch.loads.iter().any(is_yet_to_load) => None,
        _ => {
            let message = "the frame is being released, but the unwind data lists no epilog here";
            let help = "Put the epilog between `.seh_startepilogue` and `.seh_endepilogue`, with a \
                        directive for each instruction. Every way out of the function needs them.";
            let group = "An epilog is not described";
            let diagnosis = Diagnosis::new(group, message.to_owned(), help);
            Some(diagnosis.blaming(&release, "releases the frame outside any listed epilog"))
        }
    }
}

/// Version 1 knows an epilog only by its bytes, and `rest` does not have them.
fn misshapen(scene: &Scene<'_>, rest: &[Instruction]) -> Diagnosis {
    let (last, before) = rest.split_last().expect("a run ends with its exit");
    let Some(stranger) = before.iter().find(|it| !is_plain_pop(scene, it)) else {
        return unmarked_exit(scene, last);
    };
    let text = scene.text(stranger);
    let mnemonic = text.split(' ').next().unwrap_or_default();
    let (name, help) = match scene.code_at(stranger.rva) {
        [0x62 | 0xD5, ..] if stranger.writes(Unit::SP) => (
            "An APX pop".to_owned(),
            "Use plain `pop`, or a version 3 record, which describes its epilogs.".to_owned(),
        ),
        _ if stranger.writes(Unit::SP) => (
            "A second move of SP".to_owned(),
            "Release the stack with one `add rsp` or `lea rsp`, before the pops.".to_owned(),
        ),
        _ => (
            format!("`{mnemonic}`"),
            format!("Move `{text}` above the instruction that starts to release the frame."),
        ),
    };
    let message = format!(
        "`{text}` stands inside the epilog, where Windows accepts only pops, so it does not see one"
    );
    let diagnosis = Diagnosis::new(format!("{name} stands inside an epilog"), message, help);
    diagnosis.blaming(stranger, "may not stand between the release and the return")
}

fn unmarked_exit(scene: &Scene<'_>, exit: &Instruction) -> Diagnosis {
    let (why, help) = match exit.flow {
        Flow::IndirectJump => (
            "lacks the prefix REX.W, which marks a tail call",
            "Write the jump with the prefix: `rex64 jmp` for GNU and LLVM, `rex_jmp_reg` in MASM.",
        ),
        Flow::Jump(_) => (
            "stays in the function, so it is no tail call",
            "Jump before the frame is released, or end this path with its own `ret`.",
        ),
        _ => (
            "has a prefix that Windows does not expect of a return",
            "End the epilog with a plain `ret`.",
        ),
    };
    let message = format!("`{}` {why}, so Windows sees no epilog", scene.text(exit));
    Diagnosis::new(
        "An epilog ends in a way that Windows does not know",
        message,
        help,
    )
    .blaming(exit, why)
}

/// The instructions themselves free another amount than the frame has.
pub(super) fn unbalanced(scene: &Scene<'_>) -> Option<Diagnosis> {
    let error = scene.sp_error().filter(|_| is_in_epilog(scene))?;
    let rest = scene.run_to_exit(scene.rva)?;
    let by_callee = match (scene.arch, rest.last()?.flow) {
        (Arch::X64, Flow::Jump(_) | Flow::IndirectJump) => 8,
        _ => 0,
    };
    let freed: Option<i64> = rest.iter().map(Instruction::raises_sp_by).sum();
    // Codes can do no harm at the last instruction, so what is wrong there is the code's doing.
    let stays_wrong = scene.path.spoiled.contains(&rest.last()?.rva);
    let excess = freed.map(|freed| freed + by_callee - frame_size(scene));
    let excess = excess.or(stays_wrong.then_some(error))?;
    // A frame of variable size is another fault, which shows in the body first.
    if excess == 0 || excess.unsigned_abs() > 1 << 24 {
        return None;
    }
    let movers = || rest.iter().filter(|it| it.writes(Unit::SP));
    let is_addition = |it: &&Instruction| !it.loads() && it.raises_sp_by().is_some();
    let culprit = movers().find(is_addition).or(movers().next_back())?;
    let (amount, direction) = (excess.abs(), if excess > 0 { "many" } else { "few" });
    let remark = format!("frees {amount} bytes too {direction}");
    let message = format!("the epilog {remark}, so the function returns with the wrong SP");
    let help = match culprit.raises_sp_by().map(|amount| amount - excess) {
        Some(right @ 1..) if !culprit.loads() => format!(
            "The code is at fault, not only its unwind data. Let `{}` free {right} bytes \
             ({right:#x}), and its directive say so if it has one.",
            scene.text(culprit)
        ),
        _ => "The code is at fault, not only its unwind data. Let the epilog undo all that the \
              function has done to SP, and no more."
            .to_owned(),
    };
    let diagnosis = Diagnosis::new("An epilog does not free its frame", message, help);
    Some(diagnosis.blaming(culprit, remark))
}

/// A listed epilog is wrong until the instruction whose code is at fault has run.
pub(super) fn wrong_code(scene: &Scene<'_>) -> Option<Diagnosis> {
    let rest = scene
        .run_to_exit(scene.rva)
        .filter(|_| is_in_epilog(scene))?;
    let is_spoiled = |it: &&Instruction| scene.path.spoiled.contains(&it.rva);
    let culprit = rest.iter().take_while(is_spoiled).last()?;
    let (text, codes) = (scene.text(culprit), scene.codes_for(culprit)?);
    let message = format!("the epilog has `{text}`, but its unwind code for that is `{codes}`");
    let help = "Give each instruction of the epilog the directive that says what it does. Packed \
                data allows only the standard epilog, in the standard order.";
    let diagnosis = Diagnosis::new("An epilog's codes do not match it", message, help);
    Some(diagnosis.blaming(culprit, "its unwind code says something else"))
}
