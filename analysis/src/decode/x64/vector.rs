//! The SSE, VEX and EVEX instructions that move whole halves of the low 128 bits of a vector
//! register, and so may save, copy or restore one.

use iced_x86::{Mnemonic as M, OpKind};

use super::general::Raw;
use crate::decode::{
    Sum, Unit,
    emitter::{Emitter, T0},
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Argument {
    Vector(u8),
    Integer(Unit),
    Memory,
}

/// Where 64 bits of a result come from.
#[derive(Clone, Copy)]
enum Source {
    Zero,
    Low(Argument),
    High(Argument),
}

use self::Source::{High, Low, Zero};

fn half(argument: Argument, is_high: bool) -> Source {
    if is_high {
        High(argument)
    } else {
        Low(argument)
    }
}

fn argument(raw: &Raw, operand: u32) -> Option<Argument> {
    let register = raw.iced.op_register(operand);
    match raw.iced.op_kind(operand) {
        OpKind::Memory => Some(Argument::Memory),
        OpKind::Register if register.is_vector_register() => {
            Some(Argument::Vector(register.number() as u8))
        }
        OpKind::Register if register.is_gpr() => Some(Argument::Integer(Raw::scalar(register))),
        _ => None,
    }
}

/// Emits such a move. `None` means that the instruction is something else, and nothing is emitted.
pub(super) fn emit(raw: &Raw, out: &mut Emitter) -> Option<()> {
    let iced = &raw.iced;
    if iced.mnemonic() == M::Vzeroupper {
        return Some(());
    }
    if iced.has_op_mask() || iced.is_broadcast() || iced.op_count() < 2 {
        return None;
    }
    // An SSE form's destination is also its first source.
    let has_immediate = iced.op_kind(iced.op_count() - 1) == OpKind::Immediate8;
    let last = iced.op_count() - 1 - u32::from(has_immediate);
    let (to, first) = (argument(raw, 0)?, argument(raw, last.checked_sub(1)?)?);
    let second = argument(raw, last)?;
    let selector = iced.immediate8();
    let lane = || {
        selector
            & (iced.op0_register().size().max(iced.op1_register().size()) / size_of_lane(iced) - 1)
                as u8
    };
    let is_load = matches!(to, Argument::Vector(_));
    let whole = |argument| [Low(argument), High(argument)];
    let sources = match iced.mnemonic() {
        M::Movaps
        | M::Movups
        | M::Movapd
        | M::Movupd
        | M::Movdqa
        | M::Movdqu
        | M::Lddqu
        | M::Movntps
        | M::Movntpd
        | M::Movntdq
        | M::Movntdqa
        | M::Vmovaps
        | M::Vmovups
        | M::Vmovapd
        | M::Vmovupd
        | M::Vmovdqa
        | M::Vmovdqu
        | M::Vlddqu
        | M::Vmovntps
        | M::Vmovntpd
        | M::Vmovntdq
        | M::Vmovntdqa
        | M::Vmovdqa32
        | M::Vmovdqa64
        | M::Vmovdqu8
        | M::Vmovdqu16
        | M::Vmovdqu32
        | M::Vmovdqu64
        | M::Vbroadcastf128
        | M::Vbroadcasti128 => whole(second),
        M::Movq | M::Vmovq => [Low(second), Zero],
        M::Movsd | M::Vmovsd if second == Argument::Memory => [Low(second), Zero],
        M::Movsd | M::Vmovsd | M::Movlps | M::Movlpd | M::Vmovlps | M::Vmovlpd => {
            [Low(second), High(first)]
        }
        M::Movhps | M::Movhpd | M::Vmovhps | M::Vmovhpd if !is_load => [High(second), Zero],
        M::Movhps
        | M::Movhpd
        | M::Vmovhps
        | M::Vmovhpd
        | M::Movlhps
        | M::Vmovlhps
        | M::Punpcklqdq
        | M::Vpunpcklqdq
        | M::Unpcklpd
        | M::Vunpcklpd => [Low(first), Low(second)],
        M::Punpckhqdq | M::Vpunpckhqdq | M::Unpckhpd | M::Vunpckhpd => [High(first), High(second)],
        M::Movhlps | M::Vmovhlps => [High(second), High(first)],
        M::Pextrq | M::Vpextrq => [half(second, selector & 1 == 1), Zero],
        M::Pinsrq | M::Vpinsrq if selector & 1 == 0 => [Low(second), High(first)],
        M::Pinsrq | M::Vpinsrq => [Low(first), Low(second)],
        M::Vinsertf128
        | M::Vinserti128
        | M::Vinsertf32x4
        | M::Vinserti32x4
        | M::Vinsertf64x2
        | M::Vinserti64x2
        | M::Vinsertf32x8
        | M::Vinserti32x8
        | M::Vinsertf64x4
        | M::Vinserti64x4 => whole(if lane() == 0 { second } else { first }),
        M::Vextractf128
        | M::Vextracti128
        | M::Vextractf32x4
        | M::Vextracti32x4
        | M::Vextractf64x2
        | M::Vextracti64x2
        | M::Vextractf32x8
        | M::Vextracti32x8
        | M::Vextractf64x4
        | M::Vextracti64x4
            if lane() == 0 =>
        {
            whole(second)
        }
        M::Vperm2f128 | M::Vperm2i128 if selector & 0b1001 == 0 => {
            whole(if selector & 2 == 0 { first } else { second })
        }
        M::Xorps
        | M::Xorpd
        | M::Pxor
        | M::Vxorps
        | M::Vxorpd
        | M::Vpxor
        | M::Vpxord
        | M::Vpxorq
            if first == second =>
        {
            [Zero, Zero]
        }
        M::Orps | M::Orpd | M::Por | M::Vorps | M::Vorpd | M::Vpor | M::Vpord | M::Vporq
            if first == second =>
        {
            whole(second)
        }
        M::Movd | M::Vmovd => return move_32_bits(raw, to, second, out),
        _ => return None,
    };
    let address = match [to, second].contains(&Argument::Memory) {
        true => raw.address(out),
        false => Sum::constant(0),
    };
    transfer(
        to,
        sources,
        (address, iced.memory_size().size()),
        second == Argument::Memory,
        out,
    );
    Some(())
}

/// The bytes that an insertion or an extraction moves.
fn size_of_lane(iced: &iced_x86::Instruction) -> usize {
    iced.memory_size().size().max(16)
}

fn transfer(
    to: Argument,
    sources: [Source; 2],
    (address, size): (Sum, usize),
    loads: bool,
    out: &mut Emitter,
) {
    let unit = |source| match source {
        Low(Argument::Vector(number)) => Ok(Unit::low(number)),
        High(Argument::Vector(number)) => Ok(Unit::high(number)),
        Low(Argument::Integer(unit)) => Ok(unit),
        Zero | High(Argument::Integer(_)) => Ok(Unit::ZERO),
        Low(Argument::Memory) => Err(address),
        High(Argument::Memory) => Err(address.plus(8)),
    };
    let [low, high] = sources.map(unit);
    if loads && (size > 16 || low.is_ok() && high.is_ok()) {
        out.touch(address, size);
    }
    match (to, low, high) {
        (Argument::Vector(to), Ok(low), Ok(high)) => out.set_vector(to, [low, high]),
        (Argument::Vector(to), Err(address), Err(_)) => out.load_vector(to, address),
        (Argument::Vector(to), Err(address), Ok(high)) => {
            out.copy(Unit::high(to), high);
            out.load(Unit::low(to), address, 8);
        }
        (Argument::Vector(to), Ok(low), Err(address)) => {
            out.copy(Unit::low(to), low);
            out.load(Unit::high(to), address, 8);
        }
        (Argument::Integer(to), low, _) => out.copy(to, low.unwrap_or(Unit::UNKNOWN)),
        (Argument::Memory, low, high) => {
            out.store(low.unwrap_or(Unit::UNKNOWN), address, 8);
            if size >= 16 {
                out.store(high.unwrap_or(Unit::UNKNOWN), address.plus(8), 8);
            }
            if size > 16 {
                out.overwrite(address.plus(16), size as i64 - 16);
            }
        }
    }
}

/// `movd`, which can carry MXCSR or the size of a frame.
fn move_32_bits(raw: &Raw, to: Argument, from: Argument, out: &mut Emitter) -> Option<()> {
    match (to, from) {
        (Argument::Vector(to), Argument::Integer(from)) => {
            out.set(T0, Sum::of(from), 32);
            out.set_vector(to, [T0, Unit::ZERO]);
        }
        (Argument::Vector(to), Argument::Memory) => {
            let address = raw.address(out);
            out.load(Unit::low(to), address, 4);
            out.copy(Unit::high(to), Unit::ZERO);
        }
        (Argument::Integer(to), Argument::Vector(from)) => {
            out.extend(to, Unit::low(from), 32, false, 64)
        }
        (Argument::Memory, Argument::Vector(from)) => {
            let address = raw.address(out);
            out.store(Unit::low(from), address, 4);
        }
        _ => return None,
    }
    Some(())
}

/// Whether it is scalar SSE arithmetic, which writes no more than the low half of its destination.
pub(super) fn keeps_high_half(iced: &iced_x86::Instruction) -> bool {
    matches!(
        iced.mnemonic(),
        M::Addsd
            | M::Subsd
            | M::Mulsd
            | M::Divsd
            | M::Sqrtsd
            | M::Minsd
            | M::Maxsd
            | M::Roundsd
            | M::Addss
            | M::Subss
            | M::Mulss
            | M::Divss
            | M::Sqrtss
            | M::Minss
            | M::Maxss
            | M::Roundss
            | M::Rcpss
            | M::Rsqrtss
            | M::Cvtsi2sd
            | M::Cvtsi2ss
            | M::Cvtsd2ss
            | M::Cvtss2sd
    )
}
