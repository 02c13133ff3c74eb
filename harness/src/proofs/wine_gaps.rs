//! The gaps of Wine 10's unwinder, as they show under tables that `fix` wrote.
//!
//! `tests/tools/wine/gaps.toml` names them by the labels of generated code. Those labels are of the
//! stripped tables, so here each gap is told from the new entry and the bytes of the code.

use winunwind::{
    Arm, Arm64, Entry, Image, arm64, x64,
    xdata::{Record, UnwindData},
};
use winunwind_judge::unwinders::builtin::entry_at;
use winunwind_model::Arch;

use crate::{judge::Verdict, trace::Trace};

/// The gap that explains Wine's `verdict` on the boundary at `index`, if one does.
pub(super) fn name(trace: &Trace, index: usize, verdict: &Verdict) -> Option<&'static str> {
    let Verdict::Wrong(fault) = verdict else {
        return None;
    };
    let (arch, boundary) = (trace.process.arch, &trace.boundaries[index]);
    let callers = trace.steps(boundary).map(|step| trace.caller(step).pc);
    let pc = [boundary.registers.pc]
        .into_iter()
        .chain(callers)
        .nth(fault.depth)?;
    let image = trace.process.image_at(pc)?;
    let is_return_address = fault.depth > 0 || boundary.pc_kind == crate::PcKind::ReturnAddress;
    let back = if is_return_address && arch != Arch::X64 {
        arch.instruction_alignment()
    } else {
        0
    };
    let rva = ((pc & !arch.thumb_bit()) - image.base) as u32 - back;
    let entry = entry_at(arch, image, rva).ok()??;
    let mapped = Image::mapped(image.bytes());
    match arch {
        Arch::X64 => on_x64(mapped, entry, rva, &image.bytes()[rva as usize..]),
        Arch::Arm64 => on_arm64(mapped, entry),
        Arch::Arm => on_arm(mapped, entry, rva - entry.begin, is_return_address),
    }
}

fn on_x64(image: Image<'_>, entry: Entry, rva: u32, code: &[u8]) -> Option<&'static str> {
    let mut rest = match code {
        [0x48, 0x83, 0xC4, _, rest @ ..] | [0x48, 0x81, 0xC4, _, _, _, _, rest @ ..] => rest,
        [0x48 | 0x49, 0x8D, 0x60..=0x67, _, rest @ ..]
        | [0x48 | 0x49, 0x8D, 0xA0..=0xA7, _, _, _, _, rest @ ..] => rest,
        rest => rest,
    };
    while let [0x58..=0x5F, after @ ..] | [0x40..=0x4F, 0x58..=0x5F, after @ ..] = rest {
        rest = after;
    }
    let prolog = x64::Chain::new(image, entry).ok()?.record().prolog_size();
    match rest {
        [0xEB | 0xE9, ..] | [0xFF, 0x25, ..] | [0x48..=0x4F, 0xFF, ..] => Some("a tail jump"),
        [0xF2, ..] => Some("a bnd prefix"),
        [0xC2, ..] => Some("a return with an operand"),
        [0xC3, ..] | [0xF3, 0xC3, ..] if rva - entry.begin < prolog.into() => {
            Some("an epilog in the prolog's range")
        }
        _ => None,
    }
}

fn on_arm64(image: Image<'_>, entry: Entry) -> Option<&'static str> {
    let UnwindData::Record(rva) = UnwindData::new(entry.unwind_data).ok()? else {
        let word = arm64::Packed::new(entry.unwind_data);
        return match (word.cr(), word.reg_i()) {
            (2, _) => Some("packed, chained and signed"),
            (1, 1) => Some("packed, saving only x19 and lr"),
            _ => None,
        };
    };
    let record = Record::<Arm64>::parse(&image, rva).ok()?;
    let starts = [0]
        .into_iter()
        .chain(record.epilogs().map(|epilog| epilog.index));
    let mut codes = starts.flat_map(|start| record.codes(start)).flatten();
    const SAVE_FREG_X: u8 = 0xDE;
    codes
        .any(|code| record.code_bytes()[code.index] == SAVE_FREG_X)
        .then_some("save_freg_x")
}

fn on_arm(
    image: Image<'_>,
    entry: Entry,
    offset: u32,
    is_return_address: bool,
) -> Option<&'static str> {
    const ALWAYS: u8 = 14;
    let UnwindData::Record(rva) = UnwindData::new(entry.unwind_data).ok()? else {
        return None;
    };
    let record = Record::<Arm>::parse(&image, rva).ok()?;
    let in_epilog = record.epilogs().find_map(|epilog| {
        let start = epilog.start.cast_unsigned();
        let is_inside = (start..start + epilog.size).contains(&offset);
        if offset == start + epilog.size {
            Some("first instruction after an epilog scope")
        } else if is_inside && epilog.condition != ALWAYS {
            Some("epilog whose condition fails")
        } else {
            (is_inside && is_return_address).then_some("return address in a prolog or epilog")
        }
    });
    let is_in_prolog = is_return_address && offset < record.prolog_size();
    in_epilog.or(is_in_prolog.then_some("return address in a prolog or epilog"))
}
