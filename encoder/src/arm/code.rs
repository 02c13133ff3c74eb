//! The encoder of ARM (Thumb-2) unwind codes.

use winunwind_model::{Arch, FrameKind, RegisterSet};

use crate::xdata::Code;

pub const LR: u8 = 14;

/// The six codes that raise SP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllocCode {
    Small,
    Wide,
    Large,
    LargeWide,
    Huge,
    HugeWide,
}

impl AllocCode {
    pub const ALL: [Self; 6] = [
        Self::Small,
        Self::Wide,
        Self::Large,
        Self::LargeWide,
        Self::Huge,
        Self::HugeWide,
    ];

    /// The largest operand, in words.
    pub const fn limit(self) -> u32 {
        match self {
            Self::Small => 0x7F,
            Self::Wide => 0x3FF,
            Self::Large | Self::LargeWide => 0xFFFF,
            Self::Huge | Self::HugeWide => 0xFF_FFFF,
        }
    }

    /// Whether its instruction has 32 bits.
    pub const fn is_wide(self) -> bool {
        matches!(self, Self::Wide | Self::LargeWide | Self::HugeWide)
    }

    pub fn shortest(bytes: u32) -> Self {
        let fits = Self::ALL.into_iter().find(|code| bytes / 4 <= code.limit());
        fits.unwrap_or(Self::Huge)
    }

    pub fn encode(self, bytes: u32) -> Code {
        let words = bytes / 4;
        let code = match self {
            Self::Small => Code::new("alloc_s", words, 1),
            Self::Wide => Code::new("alloc_w", 0xE800 | words, 2),
            Self::Large => Code::new("alloc_large", 0xF7_0000 | words, 3),
            Self::Huge => Code::new("alloc_huge", 0xF800_0000 | words, 4),
            Self::LargeWide => Code::new("alloc_large_w", 0xF9_0000 | words, 3),
            Self::HugeWide => Code::new("alloc_huge_w", 0xFA00_0000 | words, 4),
        };
        code.with(bytes)
    }
}

/// The four codes that pop integer registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PopCode {
    /// r4 up to one of r4-r7.
    Range,
    /// r4 up to one of r8-r11.
    RangeWide,
    /// Any of r0-r7.
    Mask,
    /// Any of r0-r12.
    MaskWide,
}

impl PopCode {
    pub const ALL: [Self; 4] = [Self::Range, Self::RangeWide, Self::Mask, Self::MaskWide];

    /// Whether its instruction has 32 bits.
    pub const fn is_wide(self) -> bool {
        matches!(self, Self::RangeWide | Self::MaskWide)
    }

    /// Whether it can name the registers of `mask`. Each code can add lr.
    pub fn holds(self, mask: u32) -> bool {
        let mask = mask & !(1 << LR);
        match self {
            Self::Range => [0x10, 0x30, 0x70, 0xF0].contains(&mask),
            Self::RangeWide => [0x1F0, 0x3F0, 0x7F0, 0xFF0].contains(&mask),
            Self::Mask => mask <= 0xFF,
            Self::MaskWide => mask <= 0x1FFF,
        }
    }

    /// The code for any registers that an instruction of this width can name.
    pub const fn mask(wide: bool) -> Self {
        if wide { Self::MaskWide } else { Self::Mask }
    }

    pub fn encode(self, mask: u32) -> Code {
        let (lr, low) = (mask >> LR, mask & 0x1FFF);
        let last = low.checked_ilog2().unwrap_or(0) & 3;
        let code = match self {
            Self::Range => Code::new("save_range", 0xD0 | lr << 2 | last, 1),
            Self::RangeWide => Code::new("save_range_w", 0xD8 | lr << 2 | last, 1),
            Self::Mask => Code::new("save_regs", 0xEC00 | lr << 8 | low, 2),
            Self::MaskWide => Code::new("save_regs_w", 0x8000 | lr << 13 | low, 2),
        };
        code.with_all(RegisterSet::from_masks(mask, 0, 0).names(Arch::Arm))
    }
}

fn doubles(code: Code, first: u8, last: u8) -> Code {
    code.with_all((first..=last).map(|n| format!("d{n}")).collect())
}

/// d8 up to `last`.
pub fn save_d8_range(last: u8) -> Code {
    let code = Code::new("save_d8_range", 0xE0 | u32::from(last - 8), 1);
    doubles(code, 8, last)
}

/// A run within d0-d15, or within d16-d31.
pub fn save_fregs(first: u8, last: u8) -> Code {
    let operands = u32::from(first & 15) << 4 | u32::from(last & 15);
    let code = match first {
        ..16 => Code::new("save_fregs", 0xF500 | operands, 2),
        _ => Code::new("save_fregs_high", 0xF600 | operands, 2),
    };
    doubles(code, first, last)
}

pub fn save_sp(register: u8) -> Code {
    Code::new("save_sp", 0xC0 | u32::from(register), 1).with(register_name(register))
}

pub fn save_lr(bytes: u32) -> Code {
    Code::new("save_lr", 0xEF00 | (bytes / 4), 2).with(bytes)
}

pub fn nop(wide: bool) -> Code {
    match wide {
        false => Code::new("nop", 0xFB, 1),
        true => Code::new("nop_w", 0xFC, 1),
    }
}

/// The end code that also stands for the last instruction of an epilog.
pub fn end_nop(wide: bool) -> Code {
    match wide {
        false => Code::new("end_nop", 0xFD, 1),
        true => Code::new("end_nop_w", 0xFE, 1),
    }
}

pub fn end() -> Code {
    Code::new("end", 0xFF, 1)
}

/// The code that reads an interrupted context.
pub fn custom(kind: FrameKind) -> Code {
    match kind {
        FrameKind::OldTrap => Code::new("old_trap_frame", 0xEE00, 2),
        FrameKind::Machine => Code::new("machine_frame", 0xEE01, 2),
        FrameKind::Context => Code::new("context", 0xEE02, 2),
        FrameKind::Trap => Code::new("trap_frame", 0xEE03, 2),
        FrameKind::RedZone => Code::new("red_zone", 0xEE04, 2),
        _ => unreachable!("ARM has no {kind:?} frame"),
    }
}

pub fn register_name(number: u8) -> String {
    match number {
        13 => "sp".into(),
        LR => "lr".into(),
        15 => "pc".into(),
        _ => format!("r{number}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes are those of Microsoft's worked examples.
    #[test]
    fn codes_are_encoded_as_published() {
        let cases: [(Code, &[u8]); 6] = [
            (AllocCode::Small.encode(0x18), &[0x06]),
            (PopCode::RangeWide.encode(0x47F0), &[0xDE]),
            (PopCode::RangeWide.encode(0x41F0), &[0xDC]),
            (PopCode::Mask.encode(0x4090), &[0xED, 0x90]),
            (save_sp(6), &[0xC6]),
            (end_nop(false), &[0xFD]),
        ];
        for (code, bytes) in cases {
            assert_eq!(code.bytes(), bytes, "{}", code.meaning());
        }
    }
}
