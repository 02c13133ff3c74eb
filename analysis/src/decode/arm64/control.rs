//! ARM64's branches, exceptions and system instructions.

use super::{
    LR,
    integer::{sign, unsign},
};
use crate::decode::{
    Condition, Flow, Operator, Sum, Test, Unit, Units, Usage,
    emitter::{Emitter, T0, VECTORS, branch_target},
    word::{Word, require},
};

#[inline]
pub(super) fn decode(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let target = |low, width| branch_target(rva, 4 * word.signed(low, width));
    let (unit, bits) = (word.x(0), word.bits());
    out.flow = match word.field(24, 8) {
        0x14..=0x17 => Flow::Jump(target(0, 26)),
        0x94..=0x97 => Flow::Call(target(0, 26)),
        0x54 if word.field(0, 4) >= 14 => Flow::Jump(target(5, 19)),
        0x54 => {
            out.read(Unit::FLAGS);
            Flow::Branch(
                target(5, 19),
                Test::Flags(Condition(word.field(0, 4) as u8)),
            )
        }
        0x34 | 0xB4 => {
            out.read(unit);
            Flow::Branch(target(5, 19), Test::Zero { unit, bits })
        }
        0x35 | 0xB5 => {
            out.read(unit);
            Flow::Branch(target(5, 19), Test::NotZero { unit, bits })
        }
        0x36 | 0x37 | 0xB6 | 0xB7 => {
            out.read(unit);
            Flow::Branch(target(5, 14), Test::Other)
        }
        // `retaasppc` and `retabsppc`.
        0x55 if word.matches(0x00C0_001F, 0x1F) => through(LR, true, Flow::Return, out),
        0xD4 => exception(word, out)?,
        0xD5 => return system(word, out),
        0xD6 | 0xD7 => indirect(word, out)?,
        _ => return None,
    };
    Some(())
}

fn through(register: Unit, authenticates: bool, flow: Flow, out: &mut Emitter) -> Flow {
    out.copy(Unit::TARGET, register);
    if authenticates {
        unsign(Unit::TARGET, out);
    }
    flow
}

fn indirect(word: Word, out: &mut Emitter) -> Option<Flow> {
    let (register, authenticates) = (word.x(5), word.bit(11));
    require(word.field(12, 9) == 0x1F0 && (authenticates || word.matches(0x41F, 0)))?;
    let has_no_modifier = !authenticates || word.number(0) == 31;
    let (register, flow) = match word.field(21, 4) {
        0 if has_no_modifier => (register, Flow::IndirectJump),
        1 if has_no_modifier => (register, Flow::IndirectCall),
        2 if !authenticates => (register, Flow::Return),
        2 if register == Unit::ZERO => (LR, Flow::Return),
        4 if register == Unit::ZERO && has_no_modifier => {
            out.clobber(Units::of(Unit::TARGET) | Unit::FLAGS);
            return Some(Flow::ReturnFromInterrupt);
        }
        kind @ (8 | 9) if authenticates => {
            out.read(word.x_or_sp(0));
            (
                register,
                if kind == 8 {
                    Flow::IndirectJump
                } else {
                    Flow::IndirectCall
                },
            )
        }
        _ => return None,
    };
    Some(through(register, authenticates, flow, out))
}

fn exception(word: Word, out: &mut Emitter) -> Option<Flow> {
    const BREAKPOINT: u32 = 0xF000;
    const DEBUG_SERVICE: u32 = 0xF002;
    Some(match (word.field(21, 3), word.field(0, 5)) {
        // `svc`, `hvc` and `smc`: what answers may change any volatile integer register.
        (0, 1..=3) => {
            out.clobber((0..18).map(Unit::int).collect::<Units>() | Unit::FLAGS);
            Flow::Next
        }
        (1, 0) => {
            out.usage = Usage::Padding;
            match word.field(5, 16) {
                BREAKPOINT..=DEBUG_SERVICE => Flow::Breakpoint,
                _ => Flow::Trap,
            }
        }
        (2, 0) => Flow::Trap,
        _ => return None,
    })
}

fn system(word: Word, out: &mut Emitter) -> Option<()> {
    /// `dc zva` clears a block whose size is the processor's choice. This is the usual one.
    const ZERO_BLOCK: i64 = 64;
    require(word.field(22, 2) == 0)?;
    let register = word.x(0);
    match word.0 & !0x1F {
        0xD503_2000..0xD503_3000 if register == Unit::ZERO => hint(word.field(5, 7), out),
        0xD503_3000..0xD503_4000 if register == Unit::ZERO => {}
        0xD53B_4400 => out.set(register, Sum::of(Unit::FP_CONTROL), 32),
        0xD51B_4400 => out.set(Unit::FP_CONTROL, Sum::of(register), 32),
        // `dc zva` and `dc gzva`.
        0xD50B_7420 | 0xD50B_7480 => {
            out.compute(T0, Operator::And, register, -ZERO_BLOCK, 64);
            out.overwrite(Sum::of(T0), ZERO_BLOCK);
        }
        // The random numbers set the flags, and NZCV is the flags.
        0xD53B_2400 | 0xD53B_2420 => out.clobber(Units::of(register) | Unit::FLAGS),
        0xD51B_4200 => {
            out.read(register);
            out.clobber(Unit::FLAGS);
        }
        // `cfinv`, `xaflag` and `axflag`.
        0xD500_4000 | 0xD500_4020 | 0xD500_4040 => out.clobber(Unit::FLAGS),
        // SPSel chooses another stack pointer.
        0xD500_40A0 | 0xD500_41A0 | 0xD518_4200 => out.clobber(Unit::SP),
        // Entering or leaving streaming mode zeroes every vector register.
        0xD503_4260 | 0xD503_4360 | 0xD503_4660 | 0xD503_4760 | 0xD51B_4240 => out.clobber(VECTORS),
        _ if word.field(19, 2) == 0 => {
            require(word.matches(0x0020_F01F, 0x401F) || word.matches(0x003F_FFC0, 0x0003_1000))?
        }
        _ if word.bit(21) => out.clobber(register),
        _ => out.read(register),
    }
    Some(())
}

fn hint(number: u32, out: &mut Emitter) {
    let uses_key_b = number & 2 != 0;
    match number {
        0 => out.usage = Usage::Padding,
        7 | 28..32 => unsign(LR, out),
        8 | 10 => sign(Unit::int(17), uses_key_b, out),
        12 | 14 => unsign(Unit::int(17), out),
        24..28 => sign(LR, uses_key_b, out),
        // `chkfeat x16`.
        40 => out.clobber(Unit::int(16)),
        _ => {}
    }
}
