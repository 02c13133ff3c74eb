//! Causes that lie in which entry covers the code, or in how an entry starts.

use winunwind_analysis::decode::{Flow, Unit};
use winunwind_model::{Arch, PcKind, Register};

use super::{Diagnosis, Instruction, Scene, advice};
use crate::{binary::Form, lint::Rule, table::TableEntry};

pub(super) fn trailing_call(scene: &Scene<'_>) -> Option<Diagnosis> {
    let call = scene.last_step()?.instruction;
    let ends_entry = scene.entry_at(call.rva)?.end == scene.rva;
    let is_in_call = scene.boundary.pc_kind == PcKind::ReturnAddress;
    if !(scene.arch == Arch::X64 && call.is_call() && ends_entry && is_in_call) {
        return None;
    }
    let owner = match scene.entry() {
        Some(_) => "the next function",
        None => "no function",
    };
    let message = format!(
        "`{}` is the last instruction of its entry, so its return address belongs to {owner}",
        scene.text(&call)
    );
    let help = "Put an `int3` after the call, before `.seh_endproc`. Windows looks up the return \
                address, even of a call that never returns.";
    let diagnosis = Diagnosis::new("A call ends its function", message, help);
    Some(diagnosis.blaming(&call, "an `int3` must follow this call"))
}

pub(super) fn missing_entry(scene: &Scene<'_>) -> Option<Diagnosis> {
    if scene.entry().is_some() {
        return None;
    }
    let entries = &scene.path.table.entries;
    if entries.at(scene.rva).is_some() {
        let (group, help) = advice::heading_and_help(Rule::EntryOrder);
        let message = "the function has a table entry, but a search of the table does not find it";
        return Some(Diagnosis::new(group, message.to_owned(), help));
    }
    let last = scene.last_step().map(|step| step.instruction);
    let mut steps = scene.steps_back();
    if let Some(covered) = steps.find(|step| scene.entry_at(step.instruction.rva).is_some()) {
        return Some(past_the_entry(scene, &covered.instruction));
    }
    let changed = scene.mismatch.wrong.iter().find(|&it| it != Register::Pc);
    let deed = match (&last, changed) {
        (Some(last), _) if last.is_call() => "makes a call".to_owned(),
        (_, Some(Register::Sp)) => "moves SP".to_owned(),
        (_, Some(register)) => format!("changes {}", scene.name(register)),
        (_, None) => "moves its return address".to_owned(),
    };
    let message = format!("the function {deed}, so it needs a table entry, and it has none");
    let help = "Put the function between `.seh_proc` and `.seh_endproc` (`PROC FRAME` in MASM), \
                and describe its prolog. Only a leaf may go without: one that calls nothing, and \
                leaves SP and the non-volatile registers alone.";
    let diagnosis = match entries.is_empty() && scene.path.module.form == Form::Image {
        true => Diagnosis::new(
            "The image has no function table",
            message,
            "Build with unwind tables, and let the linker keep `.pdata` and name it in the \
             exception directory. In assembly, put each function between `.seh_proc` and \
             `.seh_endproc`, and describe its prolog.",
        ),
        false => Diagnosis::new("Functions that need a table entry have none", message, help),
    };
    Some(match last {
        Some(last) => diagnosis.blaming(&last, format!("{deed}, which a leaf may not")),
        None => diagnosis,
    })
}

/// `last` is the last instruction that had an entry.
fn past_the_entry(scene: &Scene<'_>, last: &Instruction) -> Diagnosis {
    let message = "the function goes on, with its frame, in code that has no table entry".into();
    let (help, remark) = match last.flow {
        Flow::Jump(_) | Flow::Branch(..) | Flow::IndirectJump if last.bytes().end != scene.rva => (
            "Move this code before the function's `.seh_endproc`, or give it an entry that \
             describes the same frame. If the jump is a tail call, release the frame first.",
            "leaves the entry while the frame stands",
        ),
        _ => (
            "Move `.seh_endproc`, or the entry's end, past the function's last instruction.",
            "the entry ends after this",
        ),
    };
    Diagnosis::new("A function reaches past its table entry", message, help).blaming(last, remark)
}

fn table_entry<'a>(scene: &Scene<'a>) -> Option<&'a TableEntry> {
    scene.path.table.entries.starting_at(scene.entry()?.begin)
}

pub(super) fn handler_without_codes(scene: &Scene<'_>) -> Option<Diagnosis> {
    table_entry(scene).filter(|entry| entry.has_only_a_handler())?;
    let last = scene.last_step()?.instruction;
    let message = "the function makes a frame, but its record has a handler and no unwind codes";
    let help = "Describe the prolog, with a directive after each instruction that moves SP or \
                saves a register. A language's handler unwinds nothing, and profilers and \
                debuggers call no handler at all.";
    let group = "A record has a handler in place of unwind codes";
    let diagnosis = Diagnosis::new(group, message.to_owned(), help);
    Some(diagnosis.blaming(&last, "has no unwind code"))
}

pub(super) fn frame_before_start(scene: &Scene<'_>) -> Option<Diagnosis> {
    if scene.rva != scene.path.function || scene.last_step().is_some() {
        return None;
    }
    let entry = table_entry(scene)?;
    let (message, help) = if entry.range.start != scene.rva {
        (
            "the function starts in the middle of another's table entry",
            "End that entry before this function, and give this one its own.",
        )
    } else if entry.claims.frame.is_some() {
        (
            "the function is entered by a call, but its codes say that an interrupt entered it",
            "Drop the code for the machine frame or context (`.seh_pushframe`).",
        )
    } else if entry.claims.is_fragment() {
        (
            "the codes say that part of the frame stands before the first instruction has run",
            "Put each directive after the instruction that it describes, not before it. Only a \
             fragment that its parent jumps to may start inside a frame.",
        )
    } else {
        return None;
    };
    let group = "A function's entry does not start as the function does";
    Some(Diagnosis::new(group, message.to_owned(), help))
}

pub(super) fn jump_to_other_frame(scene: &Scene<'_>) -> Option<Diagnosis> {
    let last = scene.last_step()?.instruction;
    let (from, to) = (scene.entry_at(last.rva), scene.entry()?);
    if from == Some(to) || last.writes(Unit::SP) {
        return None;
    }
    let message = "control passes into another table entry, which describes another frame".into();
    let help = "Give that entry the codes of the frame as it stands here, by chaining it or by \
                repeating them. If this is a tail call, release the frame first.";
    let diagnosis = Diagnosis::new("Two entries of one function disagree", message, help);
    Some(diagnosis.blaming(&last, "leads into the other entry"))
}

/// A branch changes no frame, so the table must describe its two ends differently.
pub(super) fn branch_past_prolog(scene: &Scene<'_>) -> Option<Diagnosis> {
    let last = scene.last_step()?.instruction;
    let is_branch = matches!(last.flow, Flow::Jump(_) | Flow::Branch(..));
    if !is_branch || last.bytes().end == scene.rva {
        return None;
    }
    let message = format!(
        "`{}` leads to code for which the table describes another frame than the one that stands",
        scene.text(&last)
    );
    let help = "Give this code an entry of its own, or build the whole frame before the branch. All \
                the code under one entry, past its prolog and outside its epilogs, must have it.";
    let diagnosis = Diagnosis::new(
        "A branch leads into the body without its frame",
        message,
        help,
    );
    Some(diagnosis.blaming(&last, "is taken while the frame is not whole"))
}
