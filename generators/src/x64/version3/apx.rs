//! Instructions on any of the 32 integer registers. Keystone knows only the first 16, and no APX.

use winunwind_model::{Arch, Register};

use crate::{
    program::{Line, Program},
    x64::instructions::{RAX, RSP, memory},
};

const REX2: u8 = 0xD5;
const PUSH: u8 = 0x50;
const POP: u8 = 0x58;

fn name(register: u8) -> String {
    Register::Int(register).name(Arch::X64)
}

/// The two high bits of a register's number, where REX2 has them for a base register.
fn base_bits(register: u8) -> u8 {
    register & 16 | register >> 3 & 1
}

/// `hinted` asks for `pushp`, which tells the processor that a `popp` matches it.
pub(super) fn push(program: &mut Program, register: u8, hinted: bool) -> &mut Line {
    single(program, "push", PUSH, register, hinted)
}

pub(super) fn pop(program: &mut Program, register: u8, hinted: bool) -> &mut Line {
    single(program, "pop", POP, register, hinted)
}

fn single<'a>(
    program: &'a mut Program,
    mnemonic: &str,
    opcode: u8,
    register: u8,
    hinted: bool,
) -> &'a mut Line {
    let text = format!("{mnemonic}{} {}", hint(hinted), name(register));
    if register < 16 && !hinted {
        return program.emit(text);
    }
    let payload = base_bits(register) | u8::from(hinted) << 3;
    program.emit_bytes(text, &[REX2, payload, opcode | register & 7])
}

/// Pushes `first` and then `second`. rsp must be a multiple of 16.
pub(super) fn push2(program: &mut Program, [first, second]: [u8; 2], hinted: bool) -> &mut Line {
    pair(program, "push2", [0xFF, 0xF0], [first, second], hinted)
}

/// Undoes [`push2`] of the same pair.
pub(super) fn pop2(program: &mut Program, [first, second]: [u8; 2], hinted: bool) -> &mut Line {
    pair(program, "pop2", [0x8F, 0xC0], [second, first], hinted)
}

/// EVEX in map 4, with the left operand in vvvv and the right one in r/m. EVEX inverts most bits.
fn pair<'a>(
    program: &'a mut Program,
    mnemonic: &str,
    [opcode, modrm]: [u8; 2],
    [left, right]: [u8; 2],
    hinted: bool,
) -> &'a mut Line {
    let bytes = [
        0x62,
        0xD4 | (!right & 8) << 2 | (right & 16) >> 1,
        u8::from(hinted) << 7 | (!left & 15) << 3 | 4,
        0x10 | (!left & 16) >> 1,
        opcode,
        modrm | right & 7,
    ];
    let (left, right) = (name(left), name(right));
    program.emit_bytes(
        format!("{mnemonic}{} {left}, {right}", hint(hinted)),
        &bytes,
    )
}

fn hint(hinted: bool) -> &'static str {
    if hinted { "p" } else { "" }
}

/// A place on the stack, counted from one of the first 16 registers.
#[derive(Clone, Copy, Debug)]
pub(super) enum Address {
    Displaced(u8, i32),
    /// rax holds the distance.
    Indexed(u8),
}

impl Address {
    /// It may cost an instruction that changes rax.
    pub fn new(program: &mut Program, base: u8, distance: i64) -> Self {
        if let Ok(displacement) = i32::try_from(distance) {
            return Self::Displaced(base, displacement);
        }
        program.emit(format!("movabs rax, {distance:#x}"));
        Self::Indexed(base)
    }

    pub fn text(self) -> String {
        match self {
            Self::Displaced(base, displacement) => memory(base, displacement),
            Self::Indexed(base) => format!("[{} + rax]", name(base)),
        }
    }
}

pub(super) fn store(program: &mut Program, register: u8, to: Address) -> &mut Line {
    let text = format!("mov {}, {}", to.text(), name(register));
    with_memory(program, text, 0x89, register, to)
}

pub(super) fn load(program: &mut Program, register: u8, from: Address) -> &mut Line {
    let text = format!("mov {}, {}", name(register), from.text());
    with_memory(program, text, 0x8B, register, from)
}

/// Gives the register a value that no frame has saved, and leaves the flags alone.
pub(super) fn overwrite(program: &mut Program, register: u8) -> &mut Line {
    let text = format!("lea {0}, [{0} + 0x35]", name(register));
    with_memory(
        program,
        text,
        0x8D,
        register,
        Address::Displaced(register, 0x35),
    )
}

/// The form with a SIB byte and a 32-bit displacement, which suits every base.
fn with_memory(
    program: &mut Program,
    text: String,
    opcode: u8,
    register: u8,
    address: Address,
) -> &mut Line {
    if register < 16 {
        return program.emit(text);
    }
    let (base, index, displacement) = match address {
        // As an index, the number of rsp means that there is none.
        Address::Displaced(base, displacement) => (base, RSP, displacement),
        Address::Indexed(base) => (base, RAX, 0),
    };
    let payload = base_bits(register) << 2 | 8 | base_bits(base);
    let (modrm, sib) = (0x84 | (register & 7) << 3, index << 3 | base & 7);
    let bytes = [
        &[REX2, payload, opcode, modrm, sib][..],
        &displacement.to_le_bytes(),
    ];
    program.emit_bytes(text, &bytes.concat())
}

/// A jump to an address that lies in no image.
pub(super) fn jump_absolute(program: &mut Program) -> &mut Line {
    const TARGET: u64 = 0x7FFF_C3C3_5B5B;
    let bytes = [[REX2, 0, 0xA1].as_slice(), &TARGET.to_le_bytes()].concat();
    program.emit_bytes(format!("jmpabs {TARGET:#x}"), &bytes)
}
