use crate::bytes::field;

/// lr's bit in a register mask.
pub(super) const LR_BIT: u32 = 0x4000;

/// The size of a Thumb-2 instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Width {
    /// 16 bits.
    Narrow,
    /// 32 bits.
    Wide,
}

/// An ARM unwind code, named for what an epilog does. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Code {
    /// `add sp, #size`: 00-7F, E8-EB and F7-FA.
    AddSp {
        /// The size of the allocation.
        size: u32,
        /// The size of the instruction.
        width: Width,
    },
    /// `pop`: 80-BF, D0-DF and EC-ED.
    Pop {
        /// Bit n is set for rn; bit 14 is lr.
        mask: u16,
        /// The size of the instruction.
        width: Width,
    },
    /// `mov sp, rN`, 16 bits, with the register's number: C0-CF.
    MovSp(u8),
    /// `vpop`, 32 bits: E0-E7, F5 and F6.
    Vpop {
        /// The number of the first d register.
        first: u8,
        /// The number of the last.
        last: u8,
    },
    /// `ldr lr, [sp], #n`, 32 bits: EF.
    LoadLr(u32),
    /// An instruction with nothing to undo: FB and FC.
    Nop(Width),
    /// The end, which in an epilog may stand for a final branch too: FD-FF.
    End(Option<Width>),
    /// The old trap frame: EE 00.
    OldTrapFrame,
    /// A machine frame: EE 01.
    MachineFrame,
    /// A `CONTEXT`: EE 02.
    Context,
    /// A trap frame: EE 03.
    TrapFrame,
    /// A return, and lr from the red zone: EE 04.
    RedZone,
    /// A code that is an error to run, with all its bytes read big-endian.
    Invalid(u16),
}

impl Code {
    #[inline(always)]
    pub(super) fn decode(first: u8, value: u32) -> Self {
        use Width::{Narrow, Wide};

        let low = |width| field(value, 0, width);
        let add = |bits, width| Self::AddSp {
            size: 4 * low(bits),
            width,
        };
        let pop = |registers: u32, lr_bit, width| Self::Pop {
            mask: (registers + LR_BIT * field(value, lr_bit, 1)) as u16,
            width,
        };
        match first {
            0x00..=0x7f => add(7, Narrow),
            0x80..=0xbf => pop(low(13), 13, Wide),
            0xc0..=0xcf => Self::MovSp(low(4) as u8),
            0xd0..=0xd7 => pop(r4_to(4 + low(2)), 2, Narrow),
            0xd8..=0xdf => pop(r4_to(8 + low(2)), 2, Wide),
            0xe0..=0xe7 => Self::Vpop {
                first: 8,
                last: 8 + low(3) as u8,
            },
            0xe8..=0xeb => add(10, Wide),
            0xec..=0xed => pop(low(8), 8, Narrow),
            0xee => match low(8) {
                0 => Self::OldTrapFrame,
                1 => Self::MachineFrame,
                2 => Self::Context,
                3 => Self::TrapFrame,
                4 => Self::RedZone,
                _ => Self::Invalid(value as u16),
            },
            0xef if low(8) < 16 => Self::LoadLr(4 * low(4)),
            0xf5..=0xf6 if field(value, 4, 4) <= low(4) => {
                let bank = 16 * (first - 0xf5);
                Self::Vpop {
                    first: bank + field(value, 4, 4) as u8,
                    last: bank + low(4) as u8,
                }
            }
            0xef..=0xf6 => Self::Invalid(value as u16),
            0xf7 => add(16, Narrow),
            0xf8 => add(24, Narrow),
            0xf9 => add(16, Wide),
            0xfa => add(24, Wide),
            0xfb => Self::Nop(Narrow),
            0xfc => Self::Nop(Wide),
            0xfd => Self::End(Some(Narrow)),
            0xfe => Self::End(Some(Wide)),
            0xff => Self::End(None),
        }
    }
}

/// The mask of r4 up to and including register `last`.
#[inline]
pub(super) fn r4_to(last: u32) -> u32 {
    (2 << last) - 0x10
}
