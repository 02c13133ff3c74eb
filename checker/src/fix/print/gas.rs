//! The `.seh_*` directives of GNU as and LLVM.

use winunwind_encoder::{
    arm64::code::{Save, SaveCode},
    x64::{self, Op},
};
use winunwind_model::{Arch, Register};

use super::{Directive, Listing};
use crate::fix::{
    choose::xdata::{Description, Step, Undo, arm::Pop, arm64::save_of},
    entry::{NewEntry, Unwinding},
};

const CONDITIONS: [&str; 14] = [
    "eq", "ne", "hs", "lo", "mi", "pl", "vs", "vc", "hi", "ls", "ge", "lt", "gt", "le",
];

pub(super) fn directives(listing: &Listing<'_>, entry: &NewEntry) -> Option<Vec<Directive>> {
    let start = entry.range.start;
    let mut all = vec![Directive::before(
        start,
        format!(".seh_proc {}", quoted(&listing.symbol())),
    )];
    match &entry.unwinding {
        Unwinding::X64(record) => {
            let codes = x64_codes(record, x64_directive)?;
            let codes = codes
                .into_iter()
                .chain([(record.prolog_size, ".seh_endprologue".into())]);
            all.extend(
                codes.map(|(offset, text)| Directive::at(listing, start, start + offset, text)),
            );
        }
        Unwinding::Xdata(description) => xdata(listing, start, description, &mut all)?,
    }
    all.push(Directive::last(listing, entry.range.end, ".seh_endproc"));
    Some(all)
}

pub(super) fn quoted(name: &str) -> String {
    let is_plain = name
        .chars()
        .all(|it| it.is_ascii_alphanumeric() || "_.$".contains(it));
    if is_plain {
        name.to_owned()
    } else {
        format!("\"{name}\"")
    }
}

/// Each code's offset with its directive, if GNU as and MASM can make this record.
pub(super) fn x64_codes(
    record: &x64::Record,
    directive: fn(Op, (u8, u32)) -> Option<String>,
) -> Option<Vec<(u32, String)>> {
    let is_refused =
        |op| matches!(op, Op::Save { register: Register::Quad(_), offset, .. } if offset % 16 != 0);
    let code = |&(offset, op): &(u32, Op)| {
        let text = directive(op, record.frame.unwrap_or_default())?;
        (!is_refused(op)).then_some((offset, text))
    };
    record
        .codes
        .iter()
        .map(code)
        .collect::<Option<_>>()
        .filter(|_| !record.version2)
}

fn x64_directive(op: Op, (frame, frame_offset): (u8, u32)) -> Option<String> {
    Some(match op {
        Op::Push(register) => format!(".seh_pushreg {}", x64::name(register)),
        Op::Allocate { size, .. } => format!(".seh_stackalloc {size}"),
        Op::SetFrame { .. } => format!(".seh_setframe {}, {frame_offset}", x64::name(frame)),
        Op::Save {
            register: Register::Int(number),
            offset,
            ..
        } => {
            format!(".seh_savereg {}, {offset}", x64::name(number))
        }
        Op::Save {
            register, offset, ..
        } => format!(".seh_savexmm {}, {offset}", register.name(Arch::X64)),
        _ => return None,
    })
}

fn xdata(
    listing: &Listing<'_>,
    start: u32,
    description: &Description,
    all: &mut Vec<Directive>,
) -> Option<()> {
    let arch = listing.module.arch;
    let text = |step: Step| match arch {
        Arch::Arm64 => arm64_directive(step.undo),
        // LLVM would pack such an instruction as if it were the narrow one.
        _ if description.packed.is_none() && is_needlessly_wide(step) => None,
        _ => arm_directive(step),
    };
    let add = |all: &mut Vec<Directive>, mut position: u32, steps: &[Step]| {
        for &step in steps {
            position += u32::from(step.width);
            all.push(Directive::at(listing, start, position, text(step)?));
        }
        Some(position)
    };
    if description.inherited.is_empty() {
        let end = add(all, start, &description.prolog)?;
        all.push(Directive::at(listing, start, end, ".seh_endprologue"));
    } else if arch == Arch::Arm {
        for &step in description.inherited.iter().rev() {
            all.push(Directive::before(start, text(step)?));
        }
        all.push(Directive::before(start, ".seh_endprologue_fragment"));
    } else {
        // No directive gives `end_c`.
        return None;
    }
    for epilog in &description.epilogs {
        all.push(Directive::before(
            epilog.rva,
            match CONDITIONS.get(usize::from(epilog.condition)) {
                Some(condition) => format!(".seh_startepilogue_cond {condition}"),
                None => ".seh_startepilogue".into(),
            },
        ));
        let steps = &epilog.steps[..epilog.steps.len() - usize::from(arch == Arch::Arm64)];
        let end = add(all, epilog.rva, steps)?;
        all.push(Directive::at(listing, epilog.rva, end, ".seh_endepilogue"));
    }
    Some(())
}

fn arm64_directive(undo: Undo) -> Option<String> {
    Some(match undo {
        Undo::Nop => ".seh_nop".into(),
        Undo::Unsign => ".seh_pac_sign_lr".into(),
        Undo::Free(bytes) => format!(".seh_stackalloc {bytes}"),
        Undo::SpFrom { offset: 0, .. } => ".seh_set_fp".into(),
        Undo::SpFrom { offset, .. } => format!(".seh_add_fp {offset}"),
        Undo::Load { .. } => {
            let Save {
                code,
                first,
                offset,
                pre_indexed,
            } = save_of(undo)?;
            let name = match code {
                SaveCode::Reg => "reg",
                SaveCode::RegPair => "regp",
                SaveCode::FpLr => "fplr",
                SaveCode::R19R20 => "r19r20",
                SaveCode::LrPair => "lrpair",
                SaveCode::FReg => "freg",
                SaveCode::FRegPair => "fregp",
                SaveCode::Any(_) => "any_reg",
                SaveCode::AnyPair(_) => "any_reg_p",
            };
            let suffix = match (pre_indexed, code) {
                (false, _) => "",
                (true, SaveCode::AnyPair(_)) => "x",
                (true, _) => "_x",
            };
            let register = match code {
                SaveCode::FpLr | SaveCode::R19R20 => String::new(),
                _ => code.bank().register(first).name(Arch::Arm64) + ", ",
            };
            format!(".seh_save_{name}{suffix} {register}{offset}")
        }
    })
}

fn arm_directive(step: Step) -> Option<String> {
    let wide = if step.width == 4 { "_w" } else { "" };
    Some(match step.undo {
        Undo::Nop => format!(".seh_nop{wide}"),
        Undo::Unsign => return None,
        Undo::Free(bytes) => format!(".seh_stackalloc{wide} {bytes}"),
        Undo::SpFrom { register, .. } => format!(".seh_save_sp r{register}"),
        Undo::Load { registers, .. } => match Pop::of(step)? {
            Pop::Integers(_) => format!(
                ".seh_save_regs{wide} {{{}}}",
                registers.names(Arch::Arm).join(", ")
            ),
            Pop::Doubles { first, last } if first == last => {
                format!(".seh_save_fregs {{d{first}}}")
            }
            Pop::Doubles { first, last } => format!(".seh_save_fregs {{d{first}-d{last}}}"),
            Pop::Link(bytes) => format!(".seh_save_lr {bytes}"),
        },
    })
}

fn is_needlessly_wide(step: Step) -> bool {
    let has_narrow_form = matches!(step.undo, Undo::Free(..=508))
        || matches!(Pop::of(step), Some(Pop::Integers(mask)) if mask & 0x1F00 == 0);
    step.width == 4 && has_narrow_form
}
