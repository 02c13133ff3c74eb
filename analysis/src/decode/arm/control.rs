//! Thumb-2's 32-bit branches and system instructions.

use super::PC;
use crate::decode::{
    Condition, Flow, Test, Unit, Units, Usage,
    emitter::{Emitter, branch_target},
    word::{Word, require},
};

pub(super) fn decode(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (sign, j1, j2) = (
        word.signed(26, 1),
        word.unsigned(13, 1),
        word.unsigned(11, 1),
    );
    let low = word.unsigned(0, 11) << 1;
    let far = sign << 24
        | (!(j1 ^ sign) & 1) << 23
        | (!(j2 ^ sign) & 1) << 22
        | word.unsigned(16, 10) << 12
        | low;
    out.flow = match (word.bit(14), word.bit(12), word.field(22, 4)) {
        (false, true, _) => Flow::Jump(branch_target(rva, 4 + far)),
        (true, true, _) => Flow::Call(branch_target(rva, 4 + far)),
        // `blx`, which linkers turn into `bl`, since Windows runs no ARM-mode code.
        (true, false, _) if !word.bit(0) => Flow::Call(branch_target(rva & !3, 4 + far)),
        (true, false, _) => return None,
        (false, false, 14..) => return system(word, out),
        (false, false, condition) => {
            let near = sign << 20 | j2 << 19 | j1 << 18 | word.unsigned(16, 6) << 12 | low;
            out.read(Unit::FLAGS);
            Flow::Branch(
                branch_target(rva, 4 + near),
                Test::Flags(Condition(condition as u8)),
            )
        }
    };
    Some(())
}

fn system(word: Word, out: &mut Emitter) -> Option<()> {
    match word.0 {
        0xF3AF_8000 => out.usage = Usage::Padding,
        // The other hints, `clrex` and the barriers.
        0xF3AF_8001..=0xF3AF_80FF | 0xF3BF_8F20..=0xF3BF_8F6F => {}
        // `subs pc, lr`.
        0xF3DE_8F00..=0xF3DE_8FFF => {
            out.clobber(Units::of(Unit::TARGET) | Unit::FLAGS);
            out.flow = Flow::ReturnFromInterrupt;
        }
        // `msr` and `mrs`, but for the writes that can change the mode.
        _ if word.matches(0xFFF0_F3FF, 0xF380_8000) => {
            out.read(word.r_but_pc(16)?);
            out.clobber(Unit::FLAGS);
        }
        _ if word.matches(0xFFEF_F0FF, 0xF3EF_8000) => {
            out.read(Unit::FLAGS);
            out.clobber(word.r_but_pc(8)?);
        }
        _ if word.matches(0xFFF0_F000, 0xF7F0_A000) => out.flow = Flow::Trap,
        _ => return None,
    }
    Some(())
}

/// The moves to and from system registers, by which code finds its thread and the time.
pub(super) fn coprocessor(word: Word, out: &mut Emitter) -> Option<()> {
    require(word.field(8, 4) >= 14)?;
    let registers = if word.matches(0x0FE0_0000, 0x0C40_0000) {
        Units::of(word.r_but_pc(12)?) | word.r_but_pc(16)?
    } else {
        require(word.matches(0x0F00_0010, 0x0E00_0010))?;
        Units::of(if word.r(12) == PC {
            Unit::FLAGS
        } else {
            word.r(12)
        })
    };
    match word.bit(20) {
        true => out.clobber(registers),
        false => out.read(registers),
    }
    Some(())
}
