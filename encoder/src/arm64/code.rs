//! The encoder of ARM64 unwind codes.

use std::ops::RangeInclusive;

use winunwind_model::{Arch, FrameKind, Register, RegisterSet};

use crate::xdata::Code;

pub const FP: u8 = 29;
pub const LR: u8 = 30;

/// The three codes that allocate a fixed number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllocCode {
    Small,
    Medium,
    Large,
}

impl AllocCode {
    pub const ALL: [Self; 3] = [Self::Small, Self::Medium, Self::Large];

    /// The largest operand, in units of 16 bytes.
    pub const fn limit(self) -> u32 {
        match self {
            Self::Small => 0x1F,
            Self::Medium => 0x7FF,
            Self::Large => 0xFF_FFFF,
        }
    }

    pub fn shortest(bytes: u32) -> Self {
        let fits = Self::ALL
            .into_iter()
            .find(|code| bytes / 16 <= code.limit());
        fits.unwrap_or(Self::Large)
    }

    pub fn encode(self, bytes: u32) -> Code {
        let units = bytes / 16;
        let code = match self {
            Self::Small => Code::new("alloc_s", units, 1),
            Self::Medium => Code::new("alloc_m", 0xC000 | units, 2),
            Self::Large => Code::new("alloc_l", 0xE000_0000 | units, 4),
        };
        code.with(bytes)
    }
}

/// A register file, as `save_any_reg` numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bank {
    X = 0,
    D = 1,
    Q = 2,
}

impl Bank {
    pub const ALL: [Self; 3] = [Self::X, Self::D, Self::Q];

    pub const fn size(self) -> u32 {
        if matches!(self, Self::Q) { 16 } else { 8 }
    }

    pub const fn last(self) -> u8 {
        if matches!(self, Self::X) { LR } else { 31 }
    }

    pub const fn register(self, number: u8) -> Register {
        match self {
            Self::X => Register::Int(number),
            Self::D => Register::Double(number),
            Self::Q => Register::Quad(number),
        }
    }
}

/// The families of codes that save registers. Most have a plain and a pre-indexed member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveCode {
    Reg,
    RegPair,
    FpLr,
    R19R20,
    LrPair,
    FReg,
    FRegPair,
    Any(Bank),
    AnyPair(Bank),
}

impl SaveCode {
    /// The codes that every version of Windows knows, each with whether it is pre-indexed.
    pub const ORDINARY: [(Self, bool); 12] = [
        (Self::Reg, false),
        (Self::Reg, true),
        (Self::RegPair, false),
        (Self::RegPair, true),
        (Self::FpLr, false),
        (Self::FpLr, true),
        (Self::R19R20, true),
        (Self::LrPair, false),
        (Self::FReg, false),
        (Self::FReg, true),
        (Self::FRegPair, false),
        (Self::FRegPair, true),
    ];

    pub const fn bank(self) -> Bank {
        match self {
            Self::FReg | Self::FRegPair => Bank::D,
            Self::Any(bank) | Self::AnyPair(bank) => bank,
            _ => Bank::X,
        }
    }

    pub const fn is_pair(self) -> bool {
        !matches!(self, Self::Reg | Self::FReg | Self::Any(_))
    }

    /// Whether `save_next` may follow it.
    pub const fn anchors_next(self) -> bool {
        self.is_pair() && !matches!(self, Self::FpLr | Self::LrPair)
    }

    /// The registers that it can name first.
    pub fn firsts(self) -> Vec<u8> {
        match self {
            Self::Reg => (19..=LR).collect(),
            Self::RegPair => (19..=FP).collect(),
            Self::FpLr => vec![FP],
            Self::R19R20 => vec![19],
            Self::LrPair => (19..=FP).step_by(2).collect(),
            Self::FReg | Self::FRegPair => (8..=15).collect(),
            Self::Any(bank) => (0..=bank.last()).collect(),
            Self::AnyPair(bank) => (0..bank.last()).collect(),
        }
    }

    /// The unit of its offsets, and the multiples of it that both the code and a store can hold.
    /// A pre-indexed store keeps SP aligned.
    pub fn offsets(self, pre_indexed: bool) -> (u32, RangeInclusive<u32>) {
        match (self, pre_indexed) {
            (Self::R19R20, _) => (16, 0..=15),
            (Self::AnyPair(Bank::Q), true) => (16, 1..=64),
            (_, true) if self.is_pair() => (16, 1..=32),
            (_, true) => (16, 1..=16),
            (Self::Any(Bank::Q) | Self::AnyPair(Bank::Q), false) => (16, 0..=63),
            (Self::AnyPair(_), false) => (16, 0..=31),
            (_, false) => (8, 0..=63),
        }
    }
}

/// A store of one or two registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Save {
    pub code: SaveCode,
    pub first: u8,
    /// The offset from SP or, if `pre_indexed`, how far SP drops first.
    pub offset: u32,
    pub pre_indexed: bool,
}

impl Save {
    pub const fn at(code: SaveCode, first: u8, offset: u32) -> Self {
        Self {
            code,
            first,
            offset,
            pre_indexed: false,
        }
    }

    pub const fn pushing(code: SaveCode, first: u8, bytes: u32) -> Self {
        Self {
            pre_indexed: true,
            ..Self::at(code, first, bytes)
        }
    }

    pub fn registers(self) -> RegisterSet {
        let second = match self.code {
            SaveCode::LrPair => LR,
            code => self.first + u8::from(code.is_pair()),
        };
        let bank = self.code.bank();
        RegisterSet::of(bank.register(self.first)) | bank.register(second)
    }

    /// The bytes that it stores.
    pub fn size(self) -> u32 {
        self.code.bank().size() << u32::from(self.code.is_pair())
    }

    pub fn encode(self) -> Code {
        let z = self.offset / 8;
        let x = u32::from(self.first).wrapping_sub(19);
        let d = u32::from(self.first).wrapping_sub(8);
        let code = match (self.code, self.pre_indexed) {
            (SaveCode::R19R20, _) => Code::new("save_r19r20_x", 0x20 | z, 1),
            (SaveCode::FpLr, false) => Code::new("save_fplr", 0x40 | z, 1),
            (SaveCode::FpLr, true) => Code::new("save_fplr_x", 0x80 | (z - 1), 1),
            (SaveCode::RegPair, false) => Code::new("save_regp", 0xC800 | x << 6 | z, 2),
            (SaveCode::RegPair, true) => Code::new("save_regp_x", 0xCC00 | x << 6 | (z - 1), 2),
            (SaveCode::Reg, false) => Code::new("save_reg", 0xD000 | x << 6 | z, 2),
            (SaveCode::Reg, true) => Code::new("save_reg_x", 0xD400 | x << 5 | (z - 1), 2),
            (SaveCode::LrPair, _) => Code::new("save_lrpair", 0xD600 | (x / 2) << 6 | z, 2),
            (SaveCode::FRegPair, false) => Code::new("save_fregp", 0xD800 | d << 6 | z, 2),
            (SaveCode::FRegPair, true) => Code::new("save_fregp_x", 0xDA00 | d << 6 | (z - 1), 2),
            (SaveCode::FReg, false) => Code::new("save_freg", 0xDC00 | d << 6 | z, 2),
            (SaveCode::FReg, true) => Code::new("save_freg_x", 0xDE00 | d << 5 | (z - 1), 2),
            (SaveCode::Any(bank) | SaveCode::AnyPair(bank), _) => self.encode_any(bank),
        };
        let names = self.registers().names(Arch::Arm64);
        code.with_all(names).with(self.offset)
    }

    fn encode_any(self, bank: Bank) -> Code {
        let (pair, pre_indexed) = (self.code.is_pair(), self.pre_indexed);
        let (unit, _) = self.code.offsets(pre_indexed);
        let operands = u32::from(pair) << 14
            | u32::from(pre_indexed) << 13
            | u32::from(self.first) << 8
            | (bank as u32) << 6
            | (self.offset / unit - u32::from(pre_indexed));
        let name = ANY_REG_NAMES[bank as usize][usize::from(pair)][usize::from(pre_indexed)];
        Code::new(name, 0xE7_0000 | operands, 3)
    }
}

/// By bank, pair and pre-indexing.
pub const ANY_REG_NAMES: [[[&str; 2]; 2]; 3] = [
    [
        ["save_any_xreg", "save_any_xreg_x"],
        ["save_any_xregp", "save_any_xregp_x"],
    ],
    [
        ["save_any_dreg", "save_any_dreg_x"],
        ["save_any_dregp", "save_any_dregp_x"],
    ],
    [
        ["save_any_qreg", "save_any_qreg_x"],
        ["save_any_qregp", "save_any_qregp_x"],
    ],
];

pub fn alloc_z(vectors: u8) -> Code {
    Code::new("alloc_z", 0xDF00 | u32::from(vectors), 2).with(vectors)
}

fn scalable(name: &'static str, register_field: u8, index: u8) -> Code {
    let index = u32::from(index);
    let operands = (index >> 6) << 13 | u32::from(register_field) << 8 | 0xC0 | index & 0x3F;
    Code::new(name, 0xE7_0000 | operands, 3)
}

/// z8 to z23, `index` vectors above SP.
pub fn save_zreg(register: u8, index: u8) -> Code {
    let code = scalable("save_zreg", register - 8, index);
    code.with(format!("z{register}")).with(index)
}

/// p4 to p15, `index` predicates above SP.
pub fn save_preg(register: u8, index: u8) -> Code {
    let code = scalable("save_preg", 0x10 | register, index);
    code.with(format!("p{register}")).with(index)
}

pub fn set_fp() -> Code {
    Code::new("set_fp", 0xE1, 1)
}

pub fn add_fp(offset: u32) -> Code {
    Code::new("add_fp", 0xE200 | (offset / 8), 2).with(offset)
}

pub fn nop() -> Code {
    Code::new("nop", 0xE3, 1)
}

pub fn end() -> Code {
    Code::new("end", 0xE4, 1)
}

pub fn end_c() -> Code {
    Code::new("end_c", 0xE5, 1)
}

pub fn save_next() -> Code {
    Code::new("save_next", 0xE6, 1)
}

pub fn pac_sign_lr() -> Code {
    Code::new("pac_sign_lr", 0xFC, 1)
}

/// The first bytes of the reserved codes that Windows runs as a nop.
pub const RESERVED_NOPS: [u8; 7] = [0xF8, 0xF9, 0xFA, 0xFB, 0xFD, 0xFE, 0xFF];

/// A reserved nop whose further bytes, if it has any, are `filler`.
pub fn reserved_nop(first: u8, filler: u8) -> Code {
    let mut bytes = vec![first];
    if first < 0xFC {
        bytes.resize(usize::from(first - 0xF8) + 2, filler);
    }
    Code::of_bytes("reserved_nop", &bytes)
}

/// The code that reads an interrupted context.
pub fn custom(kind: FrameKind) -> Code {
    match kind {
        FrameKind::Trap => Code::new("trap_frame", 0xE8, 1),
        FrameKind::Machine => Code::new("machine_frame", 0xE9, 1),
        FrameKind::Context => Code::new("context", 0xEA, 1),
        FrameKind::EcContext => Code::new("ec_context", 0xEB, 1),
        FrameKind::InterruptedLr => Code::new("clear_unwound_to_call", 0xEC, 1),
        _ => unreachable!("ARM64 has no {kind:?} frame"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes are llvm-mc's for the same instructions.
    #[test]
    fn codes_are_encoded_as_llvm_does() {
        let cases: [(Code, &[u8]); 8] = [
            (
                Save::pushing(SaveCode::AnyPair(Bank::Q), 6, 160).encode(),
                &[0xE7, 0x66, 0x89],
            ),
            (
                Save::at(SaveCode::Any(Bank::X), 3, 24).encode(),
                &[0xE7, 0x03, 0x03],
            ),
            (
                Save::at(SaveCode::AnyPair(Bank::X), 3, 32).encode(),
                &[0xE7, 0x43, 0x02],
            ),
            (
                Save::pushing(SaveCode::Any(Bank::X), 3, 16).encode(),
                &[0xE7, 0x23, 0x00],
            ),
            (save_zreg(9, 200), &[0xE7, 0x61, 0xC8]),
            (save_preg(5, 65), &[0xE7, 0x35, 0xC1]),
            (Save::pushing(SaveCode::FReg, 9, 16).encode(), &[0xDE, 0x21]),
            (Save::pushing(SaveCode::Reg, LR, 16).encode(), &[0xD5, 0x61]),
        ];
        for (code, bytes) in cases {
            assert_eq!(code.bytes(), bytes, "{}", code.meaning());
        }
    }
}
