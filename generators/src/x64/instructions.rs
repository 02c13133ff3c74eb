//! Register numbers, operands, and the instructions that Keystone cannot be asked for: those that
//! depend on their address, and those whose exact encoding is the point.

pub(super) use winunwind_encoder::x64::name;
use winunwind_model::{Arch, Register};

use crate::program::{CodeLabel, Line, Program, Switch};

pub(super) const RAX: u8 = 0;
pub(super) const RCX: u8 = 1;
pub(super) const RDX: u8 = 2;
pub(super) const RBX: u8 = 3;
pub(super) const RSP: u8 = 4;
pub(super) const RBP: u8 = 5;
pub(super) const R8: u8 = 8;
pub(super) const R9: u8 = 9;
pub(super) const R10: u8 = 10;
pub(super) const R11: u8 = 11;
pub(super) const R12: u8 = 12;

pub(super) const REX: u8 = 0x40;
pub(super) const REX_W: u8 = 0x48;

pub(super) fn is_volatile(register: Register) -> bool {
    !Arch::X64.non_volatile().contains(register)
}

/// `[base + displacement]`.
pub(super) fn memory(base: u8, displacement: i32) -> String {
    let (base, size) = (name(base), displacement.unsigned_abs());
    match displacement {
        0 => format!("[{base}]"),
        1.. => format!("[{base} + {size:#x}]"),
        _ => format!("[{base} - {size:#x}]"),
    }
}

/// A memory operand at any distance from `base`. One that no displacement holds is put in rax.
pub(super) fn far_memory(program: &mut Program, base: u8, distance: i64) -> String {
    if let Ok(displacement) = i32::try_from(distance) {
        return memory(base, displacement);
    }
    program.emit(match u32::try_from(distance) {
        Ok(distance) => format!("mov eax, {distance:#x}"),
        Err(_) => format!("movabs rax, {distance:#x}"),
    });
    format!("[{} + rax]", name(base))
}

/// An instruction that is `opcode` and then the 32-bit distance to `target`.
pub(super) fn relative32<'a>(
    program: &'a mut Program,
    text: impl Into<String>,
    opcode: &[u8],
    target: CodeLabel,
) -> &'a mut Line {
    program.emit_relative(text, target, opcode.len() as u32 + 4, encode32(opcode))
}

/// An instruction with an 8-bit distance if that reaches, and a 32-bit one if not.
pub(super) fn shortest<'a>(
    program: &'a mut Program,
    text: impl Into<String>,
    (short, near): (&[u8], &[u8]),
    target: CodeLabel,
) -> &'a mut Line {
    let (opcode, size) = (short.to_vec(), short.len() as u32 + 1);
    let line = program.emit_relative(text, target, size, move |at, to| {
        let distance = i8::try_from(i64::from(to) - i64::from(at + size)).ok()?;
        Some([&opcode, &distance.to_le_bytes()[..]].concat())
    });
    line.or_longer(near.len() as u32 + 4, encode32(near))
}

fn encode32(opcode: &[u8]) -> impl Fn(u32, u32) -> Option<Vec<u8>> + use<> {
    let opcode = opcode.to_vec();
    move |at, to| {
        let distance = to.wrapping_sub(at + opcode.len() as u32 + 4);
        Some([&opcode, &distance.to_le_bytes()[..]].concat())
    }
}

pub(super) fn jump(program: &mut Program, target: CodeLabel) -> &mut Line {
    shortest(program, "jmp {}", (&[0xEB], &[0xE9]), target)
}

pub(super) fn near_jump(program: &mut Program, target: CodeLabel) -> &mut Line {
    relative32(program, "jmp {}", &[0xE9], target)
}

fn jump_if_equal(program: &mut Program, target: CodeLabel) {
    shortest(program, "je {}", (&[0x74], &[0x0F, 0x84]), target);
}

/// Goes to `target` unless the switch is on.
pub(super) fn skip_unless(program: &mut Program, target: CodeLabel) -> Switch {
    let switch = test_selector(program);
    jump_if_equal(program, target);
    switch
}

/// Goes to `target` if the switch is on.
pub(super) fn branch_if(program: &mut Program, target: CodeLabel) -> Switch {
    let switch = test_selector(program);
    shortest(program, "jne {}", (&[0x75], &[0x0F, 0x85]), target);
    switch
}

fn test_selector(program: &mut Program) -> Switch {
    let switch = program.selector(Register::Int(RAX));
    program.emit("test eax, eax");
    switch
}

/// Goes to `target` if `register` holds `token`, and else puts it there: the code that follows
/// runs once.
pub(super) fn skip_second_time(program: &mut Program, register: u8, token: u32, target: CodeLabel) {
    program.emit(format!("cmp {}, {token:#x}", name(register)));
    jump_if_equal(program, target);
    program.emit(format!("mov {}, {token:#x}", name(register)));
}

/// Calls `__chkstk` for the number of bytes in rax. It changes r10.
pub(super) fn call_probe(program: &mut Program) -> &mut Line {
    // It finds the lowest address as the real one does, but there are no guard pages.
    let helper = program.shared("__chkstk", |program, piece| {
        program.function(piece).contract.helper = true;
        program.emit("lea r10, [rsp + 8]");
        program.emit("sub r10, rax");
        program.emit("ret");
    });
    let target = program.start(helper);
    relative32(program, "call {}", &[0xE8], target)
}

/// Loads the address of `target`, less `bias`.
pub(super) fn load_address(program: &mut Program, register: u8, target: CodeLabel, bias: u32) {
    let encode = encode32(&[REX_W | (register >> 3) << 2, 0x8D, (register & 7) << 3 | 5]);
    let text = match bias {
        0 => format!("lea {}, [{{}}]", name(register)),
        _ => format!("lea {}, [{{}} - {bias:#x}]", name(register)),
    };
    program.emit_relative(text, target, 7, move |at, to| {
        encode(at, to.wrapping_sub(bias))
    });
}

/// `opcode + register`, with `rex` as its prefix even where it needs none.
pub(super) fn with_rex(rex: u8, opcode: u8, register: u8) -> [u8; 2] {
    [rex | register >> 3, opcode | register & 7]
}
