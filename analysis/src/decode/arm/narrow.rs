//! Thumb's 16-bit instructions.

use super::{
    LR, PC, aligned_pc,
    integer::{Arithmetic, arithmetic, opaque, shift},
    memory::{Transfer, multiple},
    pc, register,
};
use crate::decode::{
    Condition, ExactFlags, Flow, ItBlock, Operand, Operator, Sum, Test, Unit, Units, Usage,
    emitter::{Emitter, branch_target},
    word::{Word, require},
};

#[inline]
pub(super) fn decode(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (low, middle, upper) = (word.low_r(0), word.low_r(3), word.low_r(8));
    let (byte, loads) = (word.unsigned(0, 8), word.bit(11));
    let mut with_byte =
        |operation, to, left| arithmetic(operation, to, left, byte.into(), true, out);
    match word.field(11, 5) {
        kind @ 0..3 => {
            shift(low, middle, kind, word.field(6, 5), out);
            out.test_result(low, 32, ExactFlags::ZeroAndSign);
            // Zeros fill gaps, and read as `movs r0, r0`.
            if word.0 == 0 {
                out.usage = Usage::Padding;
            }
        }
        3 => {
            let operation = if word.bit(9) {
                Arithmetic::Subtract
            } else {
                Arithmetic::Add
            };
            let right = match word.bit(10) {
                true => Operand::Constant(word.unsigned(6, 3)),
                false => Operand::Unit(word.low_r(6)),
            };
            arithmetic(operation, low, middle, right, true, out);
        }
        4 => with_byte(Arithmetic::Or, upper, Unit::ZERO),
        5 => with_byte(Arithmetic::Subtract, Unit::ZERO, upper),
        6 => with_byte(Arithmetic::Add, upper, upper),
        7 => with_byte(Arithmetic::Subtract, upper, upper),
        8 if word.bit(10) => return with_high_registers(word, rva, out),
        8 => with_low_registers(word, out),
        9 => out.load(upper, aligned_pc(rva).plus(4 * byte), 4),
        10 | 11 => {
            let transfer = match word.field(9, 3) {
                3 => Transfer::signed(1),
                7 => Transfer::signed(2),
                kind => Transfer::plain(4 >> (kind & 3), loads),
            };
            transfer.emit(low, Sum::indexed(middle, word.low_r(6), 0), out);
        }
        kind @ 12..18 => {
            let size = [4, 1, 2][(kind as usize - 12) / 2];
            let address = Sum::offset(middle, word.unsigned(6, 5) * i64::from(size));
            Transfer::plain(size, loads).emit(low, address, out);
        }
        18 | 19 => Transfer::plain(4, loads).emit(upper, Sum::offset(Unit::SP, 4 * byte), out),
        20 => out.set(upper, aligned_pc(rva).plus(4 * byte), 32),
        21 => out.set(upper, Sum::offset(Unit::SP, 4 * byte), 32),
        22 | 23 => return miscellaneous(word, rva, out),
        24 | 25 => {
            let writes_back = !(loads && word.bit(word.field(8, 3)));
            return multiple(upper, word.field(0, 8), loads, false, writes_back, out);
        }
        26 | 27 => branch_or_trap(word, rva, out),
        _ => out.flow = Flow::Jump(branch_target(rva, 4 + 2 * word.signed(0, 11))),
    }
    Some(())
}

fn with_low_registers(word: Word, out: &mut Emitter) {
    let (first, second) = (word.low_r(0), word.low_r(3));
    let (operation, to, left) = match word.field(6, 4) {
        0 => (Arithmetic::And, first, first),
        1 => (Arithmetic::Xor, first, first),
        5 | 6 => (Arithmetic::WithCarry, first, first),
        8 => (Arithmetic::And, Unit::ZERO, first),
        9 => (Arithmetic::Subtract, first, Unit::ZERO),
        10 => (Arithmetic::Subtract, Unit::ZERO, first),
        11 => (Arithmetic::Add, Unit::ZERO, first),
        12 => (Arithmetic::Or, first, first),
        13 => {
            out.compute(first, Operator::Multiply, first, second, 32);
            return out.test_result(first, 32, ExactFlags::ZeroAndSign);
        }
        14 => (Arithmetic::AndNot, first, first),
        15 => (Arithmetic::OrNot, first, Unit::ZERO),
        _ => {
            return opaque(
                Units::of(first) | Unit::FLAGS,
                Units::of(first) | second,
                out,
            );
        }
    };
    arithmetic(operation, to, left, second.into(), true, out);
}

/// `add`, `cmp` and `mov` of any registers, `bx` and `blx`.
fn with_high_registers(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    const MOV_R8_R8: u32 = 0x46C0;
    let (first, second) = (
        register(word.field(7, 1) << 3 | word.field(0, 3)),
        word.r(3),
    );
    let plus = |index, unit| match unit {
        PC => Sum { index, ..pc(rva) },
        _ if index == Unit::ZERO => Sum::of(unit),
        _ => Sum::indexed(index, unit, 0),
    };
    let (to, sum) = match word.field(8, 2) {
        0 if first == PC => (PC, plus(word.r_but_pc(3)?, PC)),
        0 => (first, plus(first, second)),
        1 => {
            require(first != PC && second != PC)?;
            out.compare(first, second, 32, ExactFlags::All);
            return Some(());
        }
        2 if word.0 == MOV_R8_R8 => {
            out.usage = Usage::Padding;
            return Some(());
        }
        2 => (first, plus(Unit::ZERO, second)),
        _ => {
            require(word.field(0, 3) == 0)?;
            (PC, Sum::of(word.r_but_pc(3)?))
        }
    };
    out.set(to, sum, 32);
    out.flow = match to {
        PC if word.field(7, 3) == 0b111 => Flow::IndirectCall,
        PC if sum == Sum::of(LR) => Flow::Return,
        PC => Flow::IndirectJump,
        _ => Flow::Next,
    };
    Some(())
}

fn miscellaneous(word: Word, rva: u32, out: &mut Emitter) -> Option<()> {
    let (low, middle, list) = (word.low_r(0), word.low_r(3), word.field(0, 8));
    match word.field(8, 4) {
        0 => {
            let bytes = 4 * word.unsigned(0, 7);
            out.set(
                Unit::SP,
                Sum::offset(Unit::SP, if word.bit(7) { -bytes } else { bytes }),
                32,
            );
        }
        1 | 3 | 9 | 11 => {
            let (unit, bits) = (low, 32);
            let test = match word.bit(11) {
                true => Test::NotZero { unit, bits },
                false => Test::Zero { unit, bits },
            };
            let distance = word.unsigned(9, 1) << 6 | word.unsigned(3, 5) << 1;
            out.read(unit);
            out.flow = Flow::Branch(branch_target(rva, 4 + distance), test);
        }
        2 => out.extend(low, middle, 16 >> word.field(6, 1), !word.bit(7), 32),
        4 | 5 => multiple(
            Unit::SP,
            word.field(8, 1) << 14 | list,
            false,
            true,
            true,
            out,
        )?,
        // `cps`. `setend`, beside it, would change what every load means.
        6 if word.matches(0xE8, 0x60) => out.usage = Usage::Unlikely,
        10 if word.field(6, 2) != 2 => opaque(low, middle.into(), out),
        12 | 13 => multiple(
            Unit::SP,
            word.field(8, 1) << 15 | list,
            true,
            false,
            true,
            out,
        )?,
        14 => out.flow = Flow::Breakpoint,
        15 if list == 0 => out.usage = Usage::Padding,
        15 if list & 0xF == 0 => {}
        15 if list < 0xF0 => {
            out.read(Unit::FLAGS);
            out.flow = Flow::IfThen(ItBlock(list as u8));
        }
        _ => return None,
    }
    Some(())
}

fn branch_or_trap(word: Word, rva: u32, out: &mut Emitter) {
    match (word.field(8, 4), word.field(0, 8)) {
        // The `udf` numbers that Windows resumes after: the cycle counter, an assertion, a debug
        // service, and a breakpoint.
        (14, 0xFA) => {
            out.clobber(Units::of(Unit::int(0)) | Unit::int(1));
            out.flow = Flow::Breakpoint;
        }
        (14, 0xFC | 0xFD) => out.flow = Flow::Breakpoint,
        (14, 0xFE) => (out.flow, out.usage) = (Flow::Breakpoint, Usage::Padding),
        (14, _) => (out.flow, out.usage) = (Flow::Trap, Usage::Padding),
        // `svc`: the kernel may change any volatile integer register.
        (15, _) => out.clobber(
            [0, 1, 2, 3, 12]
                .map(Unit::int)
                .into_iter()
                .collect::<Units>()
                | Unit::FLAGS,
        ),
        (condition, _) => {
            let target = branch_target(rva, 4 + 2 * word.signed(0, 8));
            out.read(Unit::FLAGS);
            out.flow = Flow::Branch(target, Test::Flags(Condition(condition as u8)));
        }
    }
}
