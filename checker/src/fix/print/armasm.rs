//! The macros of the Windows SDK's `kxarm64.h` and `kxarm.h`. armasm has no directives for unwind
//! data: each macro assembles one instruction, and notes its code.

use winunwind_encoder::xdata::ALWAYS;
use winunwind_model::{Arch, Register};

use super::{Directive, Listing, Side};
use crate::fix::{
    choose::xdata::{Step, Undo},
    entry::{NewEntry, Unwinding},
};

/// The macros keep the codes of no more.
const MOST_EPILOGS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Prolog,
    Epilog,
    /// The last instruction of an epilog.
    Exit,
}

pub(super) fn directives(listing: &Listing<'_>, entry: &NewEntry) -> Option<Vec<Directive>> {
    let Unwinding::Xdata(description) = &entry.unwinding else {
        return None;
    };
    let (start, name) = (entry.range.start, listing.symbol());
    let is_whole =
        description.inherited.is_empty() && listing.instructions.last()?.end <= entry.range.end;
    let is_conditional = description.epilogs.iter().any(|it| it.condition != ALWAYS);
    if !is_whole || is_conditional || description.epilogs.len() > MOST_EPILOGS {
        return None;
    }
    let mut all = vec![Directive::before(start, format!("NESTED_ENTRY {name}"))];
    let epilogs = description
        .epilogs
        .iter()
        .map(|it| (it.rva, &it.steps, Part::Epilog));
    for (mut rva, steps, part) in [(start, &description.prolog, Part::Prolog)]
        .into_iter()
        .chain(epilogs)
    {
        for (index, &step) in steps.iter().enumerate() {
            let part = if part == Part::Epilog && index + 1 == steps.len() {
                Part::Exit
            } else {
                part
            };
            let instruction = listing.text(rva);
            let text = match listing.module.arch {
                Arch::Arm64 => arm64_macro(step.undo, part, &instruction)?,
                _ => arm_macro(step, part, &instruction)?,
            };
            all.push(Directive {
                rva,
                side: Side::Instead,
                text,
            });
            rva += u32::from(step.width);
        }
    }
    all.push(Directive::last(
        listing,
        entry.range.end,
        format!("NESTED_END {name}"),
    ));
    Some(all)
}

/// `None` if no macro assembles this very instruction with this code.
fn arm64_macro(undo: Undo, part: Part, instruction: &str) -> Option<String> {
    let is_prolog = part == Part::Prolog;
    let either = |prolog, epilog| if is_prolog { prolog } else { epilog };
    let is = |prolog, epilog| instruction.starts_with(either(prolog, epilog));
    Some(match undo {
        Undo::Nop if part == Part::Exit && instruction == "ret" => "EPILOG_RETURN".into(),
        Undo::Nop if part == Part::Exit => format!("EPILOG_END {instruction}"),
        Undo::Nop => format!("{}_NOP {instruction}", either("PROLOG", "EPILOG")),
        Undo::Unsign if is("pacibsp", "autibsp") => either(
            "PROLOG_SIGN_RETURN_ADDRESS",
            "EPILOG_AUTHENTICATE_RETURN_ADDRESS",
        )
        .into(),
        Undo::Free(bytes) if is("sub sp, sp, #", "add sp, sp, #") => {
            format!(
                "{} {bytes}",
                either("PROLOG_STACK_ALLOC", "EPILOG_STACK_FREE")
            )
        }
        Undo::SpFrom { offset: 0, .. } if !is_prolog && instruction == "mov sp, x29" => {
            "EPILOG_STACK_RESTORE".into()
        }
        Undo::Load {
            registers,
            offset,
            frees,
        } if is("st", "ld") && instruction.contains("[sp") => {
            let name = |it: Register| {
                if it == Register::Int(29) {
                    "fp".into()
                } else {
                    it.name(Arch::Arm64)
                }
            };
            let names: Vec<String> = registers.iter().map(name).collect();
            let is_pair = is("stp", "ldp");
            let suffix = match &names[..] {
                [_] if !is_pair => "",
                // The plain macro would also set x29.
                [first, _] if is_pair && is_prolog && first == "fp" => "_PAIR_NO_FP",
                [_, _] if is_pair => "_PAIR",
                _ => return None,
            };
            let amount = match frees {
                0 => format!("#{offset}"),
                _ => format!("#{}{frees}!", either("-", "")),
            };
            format!(
                "{}_REG{suffix} {}, {amount}",
                either("PROLOG_SAVE", "EPILOG_RESTORE"),
                names.join(", ")
            )
        }
        _ => return None,
    })
}

fn arm_macro(step: Step, part: Part, instruction: &str) -> Option<String> {
    let is_prolog = part == Part::Prolog;
    let either = |prolog, epilog| if is_prolog { prolog } else { epilog };
    let (mnemonic, operands) = instruction.split_once(' ')?;
    let side = either("PROLOG", "EPILOG");
    Some(match (step.undo, mnemonic.trim_end_matches(".w")) {
        (Undo::Nop, "bx") if part == Part::Exit && operands == "lr" => "EPILOG_RETURN".into(),
        (Undo::Nop, _) if part != Part::Exit => format!("{side}_NOP {instruction}"),
        (Undo::Free(bytes), "sub" | "add") if operands.contains('#') && step.width == 2 => {
            format!(
                "{} {bytes}",
                either("PROLOG_STACK_ALLOC", "EPILOG_STACK_FREE")
            )
        }
        (Undo::SpFrom { register, .. }, "mov") => {
            format!(
                "{} r{register}",
                either("PROLOG_STACK_SAVE", "EPILOG_STACK_RESTORE")
            )
        }
        // A push of r11 would also set it.
        (Undo::Load { .. } | Undo::Free(_), name @ ("push" | "pop" | "vpush" | "vpop"))
            if !(is_prolog && operands.contains("r11")) =>
        {
            format!("{side}_{} {operands}", name.to_ascii_uppercase())
        }
        _ => return None,
    })
}
