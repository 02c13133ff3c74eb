//! MASM's directives for x64.

use winunwind_encoder::x64::{self, Op};
use winunwind_model::{Arch, Register};

use super::{Directive, Listing, gas::x64_codes};
use crate::fix::entry::{NewEntry, Unwinding};

pub(super) fn directives(listing: &Listing<'_>, entry: &NewEntry) -> Option<Vec<Directive>> {
    let Unwinding::X64(record) = &entry.unwinding else {
        return None;
    };
    let (start, name) = (entry.range.start, listing.symbol());
    // `ENDP` ends the entry and the procedure alike, so no code may follow it.
    if listing.instructions.last()?.end > entry.range.end {
        return None;
    }
    let codes = x64_codes(record, directive)?
        .into_iter()
        .chain([(record.prolog_size, ".endprolog".into())]);
    let mut all = vec![Directive::before(start, format!("{name} PROC FRAME"))];
    all.extend(codes.map(|(offset, text)| Directive::at(listing, start, start + offset, text)));
    all.push(Directive::last(
        listing,
        entry.range.end,
        format!("{name} ENDP"),
    ));
    Some(all)
}

fn directive(op: Op, (frame, frame_offset): (u8, u32)) -> Option<String> {
    Some(match op {
        Op::Push(register) => format!(".pushreg {}", x64::name(register)),
        Op::Allocate { size, .. } => format!(".allocstack {size}"),
        Op::SetFrame { .. } => format!(".setframe {}, {frame_offset}", x64::name(frame)),
        Op::Save {
            register: Register::Int(number),
            offset,
            ..
        } => {
            format!(".savereg {}, {offset}", x64::name(number))
        }
        Op::Save {
            register, offset, ..
        } => format!(".savexmm128 {}, {offset}", register.name(Arch::X64)),
        _ => return None,
    })
}
