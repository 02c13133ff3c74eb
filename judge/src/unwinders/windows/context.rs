//! Windows' `CONTEXT` record.

use winunwind_model::{
    Arch,
    Register::{self, Double, Flags, FpControl, FpStatus, Int, Pc, Quad, Sp},
    Registers,
};

use crate::PcKind;

/// `CONTEXT_UNWOUND_TO_CALL`.
const UNWOUND_TO_CALL: u32 = 0x2000_0000;

pub struct Layout {
    arch: Arch,
    pub size: usize,
    /// Where `ContextFlags` lies, and the value `CONTEXT_FULL`.
    flags: (usize, u32),
    /// Each register with its offset and size.
    fields: Vec<(Register, usize, usize)>,
}

impl Layout {
    pub fn of(arch: Arch) -> Self {
        let mut fields = Vec::new();
        let mut run = |mut offset: usize, registers: &mut dyn Iterator<Item = Register>| {
            for register in registers {
                fields.push((register, offset, register.size(arch)));
                offset += register.size(arch);
            }
        };
        let (size, flags) = match arch {
            Arch::X64 => {
                run(0x44, &mut [Flags].into_iter());
                let general = (0..16).map(|number| if number == 4 { Sp } else { Int(number) });
                run(0x78, &mut general.chain([Pc]));
                run(0x1A0, &mut (0..16).map(Quad));
                (0x4D0, (0x30, 0x10_000B))
            }
            Arch::Arm64 => {
                let general = (0..=30).map(Int).chain([Sp, Pc]);
                run(4, &mut [Flags].into_iter().chain(general));
                run(0x110, &mut (0..32).map(Quad).chain([FpControl, FpStatus]));
                (0x390, (0, 0x40_0007))
            }
            Arch::Arm => {
                let rest = [Sp, Int(14), Pc, Flags, FpControl];
                run(4, &mut (0..=12).map(Int).chain(rest));
                run(0x50, &mut (0..32).map(Double));
                (0x1A0, (0, 0x20_0007))
            }
        };
        Self {
            arch,
            size,
            flags,
            fields,
        }
    }

    pub fn write(&self, registers: &Registers, record: &mut [u8]) {
        let (at, full) = self.flags;
        record[at..at + 4].copy_from_slice(&full.to_le_bytes());
        for &(register, at, size) in &self.fields {
            record[at..at + size].copy_from_slice(&registers.get(register).to_le_bytes()[..size]);
        }
    }

    /// The registers, and the kind of pc where the record tells it.
    pub fn read(&self, record: &[u8]) -> (Registers, Option<PcKind>) {
        let mut registers = Registers::default();
        for &(register, at, size) in &self.fields {
            registers.set(register, number(&record[at..at + size]));
        }
        let flags = number(&record[self.flags.0..][..4]) as u32;
        let pc_kind = match flags & UNWOUND_TO_CALL {
            0 => PcKind::Interrupted,
            _ => PcKind::ReturnAddress,
        };
        (registers, (self.arch != Arch::X64).then_some(pc_kind))
    }
}

/// The little-endian number in up to 16 bytes.
pub fn number(bytes: &[u8]) -> u128 {
    let mut whole = [0; 16];
    whole[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(whole)
}
