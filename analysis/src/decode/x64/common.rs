//! The opcodes that make up most x64 code, and all that move SP or branch in ordinary code.
//!
//! `None` from a function here means that the general decoder must look at the instruction.

use super::{
    RAX, RCX, RDX,
    arithmetic::{Binary, Destination, assign, consume, destroy, exchange, extend, select},
    encoding::{Encoding, Location, immediate_size},
    flag_test, integer,
    stack::{enter, leave, move_sp, pop, push, store_element, store_string},
};
use crate::decode::{
    Flow, Sum, Test, Unit, Units, Usage,
    emitter::{Emitter, T0},
};

#[inline(always)]
pub(super) fn decode(code: &mut Encoding, opcode: u8, out: &mut Emitter) -> Option<()> {
    let in_opcode = opcode & 7 | code.base_extension;
    match opcode {
        0x0F => return code.byte().and_then(|opcode| escaped(code, opcode, out)),
        0x00..0x40 => return binary(code, opcode, out),
        0x50..0x58 => push(
            Location::Register(integer(in_opcode)),
            code.stack_slot(),
            out,
        ),
        0x58..0x60 => pop(
            Location::Register(integer(in_opcode)),
            code.stack_slot(),
            out,
        ),
        0x63 => {
            let (modrm, bits) = (code.modrm(0, out)?, code.bits());
            extend(
                integer(modrm.reg),
                code.rm(modrm, 32),
                bits.min(32),
                true,
                bits,
                out,
            );
        }
        0x68 | 0x6A => {
            let size = if opcode == 0x6A {
                1
            } else {
                immediate_size(code.bits())
            };
            push(
                Location::Immediate(code.immediate(size)?),
                code.stack_slot(),
                out,
            );
        }
        0x69 | 0x6B => {
            let bits = code.bits();
            let size = if opcode == 0x6B {
                1
            } else {
                immediate_size(bits)
            };
            let modrm = code.modrm(size, out)?;
            let factor = Location::Immediate(code.immediate(size)?);
            let to = Destination::new(code, code.register(modrm.reg, bits), bits);
            to.binary(Binary::Multiply, code.rm(modrm, bits), factor, out);
        }
        0x70..0x80 => branch(code.target(1)?, opcode, out),
        0x80 | 0x81 | 0x83 => {
            let (operation, bits) = (Binary::numbered(code.group()?), code.bits_of(opcode));
            let size = if opcode == 0x81 {
                immediate_size(bits)
            } else {
                1
            };
            let (to, value) = code.rm_and_immediate(bits, size, out)?;
            in_place(code, operation, (to, Location::Immediate(value), bits), out);
        }
        0x84 | 0x85 => {
            let operands = code.directed_operands(opcode, out)?;
            in_place(code, Binary::Test, operands, out);
        }
        0x86 | 0x87 => {
            let (reg, rm, bits) = code.directed_operands(opcode, out)?;
            code.allow_lock(rm);
            exchange(rm, reg, bits, out);
        }
        0x88..=0x8B => {
            let (to, from, bits) = code.directed_operands(opcode, out)?;
            assign(to, from, bits, out);
        }
        0x8D => {
            code.has_segment_base = false;
            let modrm = code.modrm(0, out)?;
            let to = integer(modrm.reg);
            out.set(to, modrm.address?, code.bits().max(32));
            if code.bits() == 16 {
                out.clobber(to);
            }
        }
        0x8F if code.group()? == 0 && !code.has_address_size_prefix => {
            let modrm = code.modrm(0, out)?;
            pop(code.rm(modrm, 64), code.stack_slot(), out);
        }
        0x90 if in_opcode == 0 => {
            if code.repeat != 0xF3 {
                out.usage = Usage::Padding;
            }
        }
        0x90..0x98 => exchange(
            Location::Register(RAX),
            Location::Register(integer(in_opcode)),
            code.bits(),
            out,
        ),
        0x98 => extend(
            RAX,
            Location::Register(RAX),
            code.bits() / 2,
            true,
            code.bits(),
            out,
        ),
        0x99 => {
            out.read(RAX);
            out.clobber(RDX);
        }
        0x9C => {
            out.read(Unit::FLAGS);
            push(Location::Register(Unit::UNKNOWN), code.stack_slot(), out);
        }
        0x9D => {
            pop(Location::Register(T0), code.stack_slot(), out);
            out.clobber(Units::of(Unit::FLAGS) | Unit::DIRECTION);
        }
        0xA4 | 0xA5 | 0xAA | 0xAB if !code.has_address_size_prefix && !code.has_segment_base => {
            let (copies, size) = (opcode < 0xAA, code.bits_of(opcode) / 8);
            match code.repeat {
                0 => store_element(copies, size, out),
                _ => store_string(copies, size, out),
            }
        }
        0xA8 | 0xA9 => return with_accumulator(code, Binary::Test, opcode, out),
        0xB0..0xC0 => {
            let bits = if opcode < 0xB8 { 8 } else { code.bits() };
            let value = Location::Immediate(code.immediate(bits / 8)?);
            assign(code.register(in_opcode, bits), value, bits, out);
        }
        0xC0 | 0xC1 | 0xD0..=0xD3 => {
            let (group, bits) = (code.group()?, code.bits_of(opcode));
            let (to, count) = code.rm_and_immediate(bits, (opcode < 0xD0).into(), out)?;
            Destination::new(code, to, bits).shift(group, to, shift_count(opcode, count), out);
        }
        0xC2 | 0xC3 => {
            let arguments = code.immediate(if opcode == 0xC2 { 2 } else { 0 })? & 0xFFFF;
            out.load(Unit::TARGET, Sum::of(Unit::SP), 8);
            move_sp(8 + arguments, out);
            out.flow = Flow::Return;
        }
        0xC6 | 0xC7 if code.group()? == 0 => {
            let bits = code.bits_of(opcode);
            let (to, value) = code.rm_and_immediate(bits, immediate_size(bits), out)?;
            assign(to, Location::Immediate(value), bits, out);
        }
        0xC8 if code.stack_slot() == 8 => enter(code.immediate(2)? as u16, code.byte()?, out),
        0xC9 if code.stack_slot() == 8 => leave(out),
        0xCC => (out.flow, out.usage) = (Flow::Breakpoint, Usage::Padding),
        0xE2 | 0xE3 => {
            let (unit, bits) = (RCX, if code.has_address_size_prefix { 32 } else { 64 });
            out.read(unit);
            let test = if opcode == 0xE2 {
                out.set(unit, Sum::offset(unit, -1), bits);
                Test::NotZero { unit, bits }
            } else {
                Test::Zero { unit, bits }
            };
            out.flow = Flow::Branch(code.target(1)?, test);
        }
        0xE8 => return call(code, out),
        0xE9 => out.flow = Flow::Jump(code.target(4)?),
        0xEB => out.flow = Flow::Jump(code.target(1)?),
        0xF6 | 0xF7 => return unary(code, opcode, out),
        0xFC | 0xFD => out.set(Unit::DIRECTION, Sum::constant((opcode & 1).into()), 64),
        0xFE | 0xFF => return count_or_go(code, opcode, out),
        _ => return None,
    }
    Some(())
}

/// The opcodes that follow 0x0F.
fn escaped(code: &mut Encoding, opcode: u8, out: &mut Emitter) -> Option<()> {
    let bits = code.bits();
    match opcode {
        0x0B => (out.flow, out.usage) = (Flow::Trap, Usage::Padding),
        0x1F => {
            code.modrm(0, out)?;
            out.restart();
            out.usage = Usage::Padding;
        }
        0x10 | 0x11 | 0x28 | 0x29 if code.repeat == 0 => {
            return move_vector(code, opcode & 1 == 1, out);
        }
        0x6F | 0x7F if code.repeat == 0xF3 || code.repeat == 0 && code.has_operand_size_prefix => {
            return move_vector(code, opcode == 0x7F, out);
        }
        0x40..0x50 => {
            let modrm = code.modrm(0, out)?;
            let to = integer(modrm.reg);
            select(
                code.new_destination.unwrap_or(to),
                to,
                code.rm(modrm, bits),
                bits,
                out,
            );
        }
        0x80..0x90 => branch(code.target(4)?, opcode, out),
        0x90..0xA0 => {
            let modrm = code.modrm(0, out)?;
            out.read(Unit::FLAGS);
            destroy(code.rm(modrm, 8), 8, Units::EMPTY, out);
        }
        0xAF => {
            let (to, factor, bits) = code.directed_operands(opcode, out)?;
            Destination::new(code, to, bits).binary(Binary::Multiply, to, factor, out);
        }
        0xB6 | 0xB7 | 0xBE | 0xBF => {
            let (modrm, width) = (code.modrm(0, out)?, 8 << (opcode & 1));
            extend(
                integer(modrm.reg),
                code.rm(modrm, width),
                width,
                opcode >= 0xBE,
                bits,
                out,
            );
        }
        _ => return None,
    }
    Some(())
}

#[inline]
fn branch(target: u32, opcode: u8, out: &mut Emitter) {
    out.read(Unit::FLAGS);
    out.flow = Flow::Branch(target, flag_test(opcode));
}

/// `call next; next: pop` is how some code finds its own address, and is no call.
#[inline]
fn call(code: &mut Encoding, out: &mut Emitter) -> Option<()> {
    let target = code.target(4)?;
    if i64::from(target) == code.next_rva()
        && matches!(code.rest(), [0x58..0x60, ..] | [0x40..0x50, 0x58..0x60, ..])
    {
        out.set(T0, Sum::in_image(target.into()), 64);
        push(Location::Register(T0), 8, out);
    } else {
        out.flow = Flow::Call(target);
    }
    Some(())
}

fn in_place(
    code: &mut Encoding,
    operation: Binary,
    (to, from, bits): (Location, Location, u8),
    out: &mut Emitter,
) {
    if operation.has_result() {
        code.allow_lock(to);
    }
    Destination::new(code, to, bits).binary(operation, to, from, out);
}

#[inline]
fn binary(code: &mut Encoding, opcode: u8, out: &mut Emitter) -> Option<()> {
    let operation = Binary::numbered(opcode >> 3);
    match opcode & 7 {
        0..4 => {
            // Zeros read as `add [rax], al`.
            if opcode == 0 && !code.has_rex && code.rest().first() == Some(&0) {
                out.usage = Usage::Unlikely;
            }
            let operands = code.directed_operands(opcode, out)?;
            in_place(code, operation, operands, out);
            Some(())
        }
        4 | 5 => with_accumulator(code, operation, opcode, out),
        _ => None,
    }
}

fn with_accumulator(
    code: &mut Encoding,
    operation: Binary,
    opcode: u8,
    out: &mut Emitter,
) -> Option<()> {
    let bits = code.bits_of(opcode);
    let value = Location::Immediate(code.immediate(immediate_size(bits))?);
    in_place(code, operation, (Location::Register(RAX), value, bits), out);
    Some(())
}

fn shift_count(opcode: u8, immediate: i64) -> Location {
    match opcode {
        0xD0 | 0xD1 => Location::Immediate(1),
        0xD2 | 0xD3 => Location::Register(RCX),
        _ => Location::Immediate(immediate),
    }
}

/// The group of `test`, `not`, `neg`, `mul` and `div`.
fn unary(code: &mut Encoding, opcode: u8, out: &mut Emitter) -> Option<()> {
    let (group, bits) = (code.group()?, code.bits_of(opcode));
    let size = if group < 2 { immediate_size(bits) } else { 0 };
    let (place, value) = code.rm_and_immediate(bits, size, out)?;
    let to = Destination::new(code, place, bits);
    match group {
        0 | 1 => to.binary(Binary::Test, place, Location::Immediate(value), out),
        2 => to.invert(place, out),
        3 => to.negate(place, out),
        _ => {
            multiply_or_divide(group, place, bits, out);
            if !code.keeps_flags {
                out.clobber(Unit::FLAGS);
            }
        }
    }
    if matches!(group, 2 | 3) {
        code.allow_lock(place);
    }
    Some(())
}

/// The forms with one operand, which work on rdx and rax, but for their flags.
fn multiply_or_divide(group: u8, operand: Location, bits: u8, out: &mut Emitter) {
    let pair = Units::of(RAX) | if bits == 8 { RAX } else { RDX };
    consume(operand, bits, out);
    out.read(if group < 6 { RAX.into() } else { pair });
    out.clobber(pair);
}

/// The group of `inc`, `dec`, and the indirect `call`, `jmp` and `push`.
fn count_or_go(code: &mut Encoding, opcode: u8, out: &mut Emitter) -> Option<()> {
    let (group, bits) = (code.group()?, code.bits_of(opcode));
    let (place, _) = code.rm_and_immediate(bits, 0, out)?;
    match (opcode, group) {
        (_, 0 | 1) => {
            let step = Location::Immediate(1 - 2 * i64::from(group));
            in_place(code, Binary::Count, (place, step, bits), out);
        }
        (0xFF, 2 | 4) => {
            assign(Location::Register(Unit::TARGET), place, 64, out);
            out.flow = if group == 2 {
                Flow::IndirectCall
            } else {
                Flow::IndirectJump
            };
        }
        (0xFF, 6) => push(place, code.stack_slot(), out),
        _ => return None,
    }
    Some(())
}

/// The SSE moves of 16 bytes. No prefix of these reaches a vector register above 15.
fn move_vector(code: &mut Encoding, to_rm: bool, out: &mut Emitter) -> Option<()> {
    let modrm = code.modrm(0, out)?;
    let (reg, rm) = (modrm.reg % 16, modrm.rm % 16);
    match (modrm.address, to_rm) {
        (Some(address), true) => out.store_vector(reg, address),
        (Some(address), false) => out.load_vector(reg, address),
        (None, true) => out.set_vector(rm, [Unit::low(reg), Unit::high(reg)]),
        (None, false) => out.set_vector(reg, [Unit::low(rm), Unit::high(rm)]),
    }
    Some(())
}
