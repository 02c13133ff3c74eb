//! Stands in for the APX instructions that prologs and epilogs need, since Unicorn has none.
//!
//! These are REX2's `push`, `pop`, `jmpabs`, and 64-bit `mov` and `lea`; and `push2` and `pop2`.
//! None of them changes the flags. r16 to r31 exist only in the follower's copy of the registers.

use winunwind_model::Register;

use super::Follower;
use crate::machine::{Cpu, Driver};

const RSP: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Apx {
    Push(u8),
    Pop(u8),
    /// The registers in the order in which they are pushed, or popped.
    Push2([u8; 2]),
    Pop2([u8; 2]),
    /// `mov operand, register`.
    Store(u8, Operand),
    /// `mov register, operand`.
    Load(u8, Operand),
    Lea(u8, Address),
    JumpAbsolute(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operand {
    Register(u8),
    Memory(Address),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Address {
    base: u8,
    /// A register, and how far it is shifted.
    index: Option<(u8, u8)>,
    displacement: i32,
}

impl Apx {
    /// The instruction that `bytes` are, if it is one of these.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [0xD5, payload @ ..0x80, opcode, ref rest @ ..] => Self::rex2(payload, opcode, rest),
            [0x62, p0, p1, p2, opcode, modrm] => Self::pair([p0, p1, p2], opcode, modrm),
            _ => None,
        }
    }

    /// The payload holds bit 4 of R, X and B, then W, then their bit 3.
    fn rex2(payload: u8, opcode: u8, rest: &[u8]) -> Option<Self> {
        let high = |bit: u8| payload >> bit & 16 | (payload >> bit & 1) << 3;
        let is_wide = payload & 8 != 0;
        match (opcode, rest) {
            (0x50..=0x57, []) => Some(Self::Push(high(0) | opcode & 7)),
            (0x58..=0x5F, []) => Some(Self::Pop(high(0) | opcode & 7)),
            (0xA1, _) if !is_wide => Some(Self::JumpAbsolute(u64::from_le_bytes(
                rest.try_into().ok()?,
            ))),
            (0x89 | 0x8B | 0x8D, &[modrm, ref rest @ ..]) if is_wide => {
                let register = high(2) | modrm >> 3 & 7;
                match (opcode, Operand::decode(modrm, rest, [high(0), high(1)])?) {
                    (0x89, operand) => Some(Self::Store(register, operand)),
                    (0x8B, operand) => Some(Self::Load(register, operand)),
                    (_, Operand::Memory(address)) => Some(Self::Lea(register, address)),
                    (_, Operand::Register(_)) => None,
                }
            }
            _ => None,
        }
    }

    /// EVEX in map 4 with ND set. The processor refuses rsp, and a `pop2` of one register twice.
    fn pair([p0, p1, p2]: [u8; 3], opcode: u8, modrm: u8) -> Option<Self> {
        let left = !p1 >> 3 & 15 | (!p2 & 8) << 1;
        let right = modrm & 7 | (!p0 & 0x20) >> 2 | (p0 & 8) << 1;
        if (p0 & 7, p1 & 7, p2 & !8) != (4, 4, 0x10) || left == RSP || right == RSP {
            return None;
        }
        match (opcode, modrm & 0xF8) {
            (0xFF, 0xF0) => Some(Self::Push2([left, right])),
            (0x8F, 0xC0) if left != right => Some(Self::Pop2([left, right])),
            _ => None,
        }
    }
}

impl Operand {
    /// `None` for the forms that have no base register.
    fn decode(modrm: u8, mut rest: &[u8], [high_base, high_index]: [u8; 2]) -> Option<Self> {
        let (mode, mut base, mut index) = (modrm >> 6, modrm & 7, None);
        if mode == 3 {
            return rest.is_empty().then_some(Self::Register(high_base | base));
        }
        if base == RSP {
            let sib = *rest.split_off_first()?;
            base = sib & 7;
            index = Some((high_index | sib >> 3 & 7, sib >> 6)).filter(|it| it.0 != RSP);
        }
        let displacement = match (mode, rest) {
            (0, []) if base != 5 => 0,
            (1, &[byte]) => byte.cast_signed().into(),
            (2, _) => i32::from_le_bytes(rest.try_into().ok()?),
            _ => return None,
        };
        Some(Self::Memory(Address {
            base: high_base | base,
            index,
            displacement,
        }))
    }
}

fn register(number: u8) -> Register {
    match number {
        RSP => Register::Sp,
        _ => Register::Int(number),
    }
}

impl Follower<'_, '_> {
    /// Does what `instruction` does, and sends the emulator on to `next`.
    pub(super) fn stand_in(&mut self, cpu: &mut Cpu, instruction: Apx, mut next: u64) {
        let is_pair = matches!(instruction, Apx::Push2(_) | Apx::Pop2(_));
        if is_pair && !self.live.sp.is_multiple_of(16) {
            return self.abandon("push2 and pop2 fault unless SP is a multiple of 16");
        }
        match instruction {
            Apx::Push(number) => self.push(cpu, number),
            Apx::Pop(number) => self.pop(cpu, number),
            Apx::Push2(pair) => pair.into_iter().for_each(|number| self.push(cpu, number)),
            Apx::Pop2(pair) => pair.into_iter().for_each(|number| self.pop(cpu, number)),
            Apx::Store(from, Operand::Register(to)) | Apx::Load(to, Operand::Register(from)) => {
                self.assign(cpu, to, self.value(from));
            }
            Apx::Store(from, Operand::Memory(to)) => {
                self.write(self.address(to), 8, self.value(from));
            }
            Apx::Load(to, Operand::Memory(from)) => {
                let value = self.read(self.address(from), 8);
                self.assign(cpu, to, value);
            }
            Apx::Lea(to, address) => self.assign(cpu, to, self.address(address)),
            Apx::JumpAbsolute(target) => next = target,
        }
        cpu.jump(next);
    }

    fn value(&self, number: u8) -> u64 {
        self.live.get(register(number)) as u64
    }

    fn assign(&mut self, cpu: &mut Cpu, number: u8, value: u64) {
        self.live.set(register(number), value.into());
        cpu.set(register(number), value.into());
    }

    fn address(&self, address: Address) -> u64 {
        let scaled = (address.index).map_or(0, |(number, shift)| self.value(number) << shift);
        let base = self.value(address.base).wrapping_add(scaled);
        base.wrapping_add_signed(address.displacement.into())
    }

    fn push(&mut self, cpu: &mut Cpu, number: u8) {
        let top = self.live.sp.wrapping_sub(8);
        self.write(top, 8, self.value(number));
        self.assign(cpu, RSP, top);
    }

    fn pop(&mut self, cpu: &mut Cpu, number: u8) {
        let value = self.read(self.live.sp, 8);
        self.assign(cpu, RSP, self.live.sp.wrapping_add(8));
        self.assign(cpu, number, value);
    }
}

#[cfg(test)]
mod tests {
    use winunwind_model::hex;

    use super::*;

    fn decode(bytes: &str) -> Option<Apx> {
        Apx::decode(&hex::decode(bytes).unwrap())
    }

    /// The bytes are llvm-mc's.
    #[test]
    fn instructions_read_as_llvm_wrote_them() {
        let at = |base, index, displacement| Address {
            base,
            index,
            displacement,
        };
        let cases = [
            ("d5 10 50", Apx::Push(16)),
            ("d5 08 5b", Apx::Pop(3)),
            ("d5 19 5f", Apx::Pop(31)),
            ("62 f4 64 18 ff f6", Apx::Push2([3, 6])),
            ("62 dc 0c 10 ff f7", Apx::Push2([30, 31])),
            ("62 dc 84 10 8f c6", Apx::Pop2([31, 30])),
            ("62 d4 8c 18 8f c7", Apx::Pop2([14, 15])),
            (
                "d5 48 89 4c 24 10",
                Apx::Store(17, Operand::Memory(at(4, None, 16))),
            ),
            (
                "d5 48 8b 4c 05 00",
                Apx::Load(17, Operand::Memory(at(5, Some((0, 0)), 0))),
            ),
            ("d5 19 89 ce", Apx::Store(1, Operand::Register(30))),
            ("d5 7d 8d 74 e7 f8", Apx::Lea(30, at(31, Some((20, 3)), -8))),
            (
                "d5 00 a1 55 44 33 22 11 00 00 00",
                Apx::JumpAbsolute(0x11_2233_4455),
            ),
        ];
        for (bytes, expected) in cases {
            assert_eq!(decode(bytes), Some(expected), "{bytes}");
        }
    }

    #[test]
    fn any_other_is_left_to_the_emulator() {
        let others = [
            ("d5 18 83 c1 35", "add r17, 0x35"),
            ("d5 11 89 ce", "mov r30d, ecx"),
            ("d5 48 8b 0d 00 00 00 00", "mov r17, [rip]"),
            ("d5 10 50 90", "push r16, and a nop"),
            ("62 f4 64 18 ff f4", "push2 rbx, rsp"),
            ("62 f4 64 18 8f c3", "pop2 rbx, rbx"),
            ("62 f1 7c 48 ff f6", "another map"),
        ];
        for (bytes, what) in others {
            assert_eq!(decode(bytes), None, "{what}");
        }
    }
}
