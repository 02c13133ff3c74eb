use crate::bytes::{bit, field};

/// The kind of register that a code saves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bank {
    /// An integer register.
    X,
    /// The low 64 bits of a vector register.
    D,
    /// All 128 bits of a vector register.
    Q,
}

/// A store of one register or two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Save {
    /// The kind of register.
    pub bank: Bank,
    /// The number of the first register. Damaged data can name one that does not exist.
    pub first: u8,
    /// The number of the second register of a pair.
    pub second: Option<u8>,
    /// The slot's offset from sp in bytes or, if `pre_indexed`, how far the store lowers sp.
    pub offset: u16,
    /// Whether the store lowers sp first, and stores there.
    pub pre_indexed: bool,
}

/// An ARM64 unwind code, under Microsoft's name. Sizes and offsets are in bytes unless noted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Code {
    /// `alloc_s`: `sub sp, sp, #n`.
    AllocS(u32),
    /// `alloc_m`.
    AllocM(u32),
    /// `alloc_l`.
    AllocL(u32),
    /// `alloc_z`, with the size in SVE vector lengths.
    AllocZ(u8),
    /// `save_r19r20_x`.
    SaveR19R20X(Save),
    /// `save_fplr` or `save_fplr_x`.
    SaveFplr(Save),
    /// `save_reg`, `save_regp`, `save_freg`, `save_fregp`, or the `_x` form of one.
    SaveReg(Save),
    /// `save_lrpair`.
    SaveLrpair(Save),
    /// `save_any_reg`.
    SaveAnyReg(Save),
    /// `save_zreg`.
    SaveZreg {
        /// The number of the z register.
        register: u8,
        /// Its slot, in vector lengths from sp.
        offset: u8,
    },
    /// `save_preg`. A context has no predicate registers, so running it changes nothing.
    SavePreg {
        /// The number of the p register.
        register: u8,
        /// Its slot, in eighths of a vector length from sp.
        offset: u8,
    },
    /// `save_next`: the pair after the one that the next code saves.
    SaveNext,
    /// `set_fp`: `mov x29, sp`.
    SetFp,
    /// `add_fp`: `add x29, sp, #n`.
    AddFp(u32),
    /// `nop`.
    Nop,
    /// `end`.
    End,
    /// `end_c`: the codes that follow are the parent's.
    EndC,
    /// `pac_sign_lr`.
    PacSignLr,
    /// `MSFT_OP_TRAP_FRAME`.
    TrapFrame,
    /// `MSFT_OP_MACHINE_FRAME`.
    MachineFrame,
    /// `MSFT_OP_CONTEXT`.
    Context,
    /// `MSFT_OP_EC_CONTEXT`.
    EcContext,
    /// `MSFT_OP_CLEAR_UNWOUND_TO_CALL`.
    ClearUnwoundToCall,
    /// A reserved code that Windows runs as a `nop`, with its first byte.
    ReservedNop(u8),
    /// A reserved code that is an error to run, with its first byte.
    Invalid(u8),
}

impl Save {
    #[inline(always)]
    fn single(bank: Bank, first: u32, slots: u32) -> Self {
        Self {
            bank,
            first: first as u8,
            second: None,
            offset: 8 * slots as u16,
            pre_indexed: false,
        }
    }

    #[inline(always)]
    fn pair(bank: Bank, first: u32, slots: u32) -> Self {
        Self {
            second: Some(first as u8 + 1),
            ..Self::single(bank, first, slots)
        }
    }

    #[inline(always)]
    fn pre_indexed(self) -> Self {
        Self {
            pre_indexed: true,
            ..self
        }
    }
}

impl Code {
    /// The store that the code describes, if it is one of integer, d or q registers.
    #[inline(always)]
    pub fn save(&self) -> Option<Save> {
        match *self {
            Self::SaveR19R20X(save)
            | Self::SaveFplr(save)
            | Self::SaveReg(save)
            | Self::SaveLrpair(save)
            | Self::SaveAnyReg(save) => Some(save),
            _ => None,
        }
    }

    /// Whether `save_next` may come before this code.
    #[inline(always)]
    pub fn anchors_save_next(&self) -> bool {
        match self {
            Self::SaveR19R20X(save) | Self::SaveReg(save) | Self::SaveAnyReg(save) => {
                save.second.is_some()
            }
            _ => false,
        }
    }

    #[inline(always)]
    pub(super) fn decode(first: u8, value: u32) -> Self {
        use Bank::{D, X};

        let low = |width| field(value, 0, width);
        let (x, d) = (19 + field(value, 6, 4), 8 + field(value, 6, 3));
        match first {
            0x00..=0x1f => Self::AllocS(16 * value),
            0x20..=0x3f => Self::SaveR19R20X(Save::pair(X, 19, low(5)).pre_indexed()),
            0x40..=0x7f => Self::SaveFplr(Save::pair(X, 29, low(6))),
            0x80..=0xbf => Self::SaveFplr(Save::pair(X, 29, low(6) + 1).pre_indexed()),
            0xc0..=0xc7 => Self::AllocM(16 * low(11)),
            0xc8..=0xcb => Self::SaveReg(Save::pair(X, x, low(6))),
            0xcc..=0xcf => Self::SaveReg(Save::pair(X, x, low(6) + 1).pre_indexed()),
            0xd0..=0xd3 => Self::SaveReg(Save::single(X, x, low(6))),
            0xd4..=0xd5 => {
                Self::SaveReg(Save::single(X, 19 + field(value, 5, 4), low(5) + 1).pre_indexed())
            }
            0xd6..=0xd7 => {
                let save = Save::single(X, 19 + 2 * field(value, 6, 3), low(6));
                Self::SaveLrpair(Save {
                    second: Some(30),
                    ..save
                })
            }
            0xd8..=0xd9 => Self::SaveReg(Save::pair(D, d, low(6))),
            0xda..=0xdb => Self::SaveReg(Save::pair(D, d, low(6) + 1).pre_indexed()),
            0xdc..=0xdd => Self::SaveReg(Save::single(D, d, low(6))),
            0xde => {
                Self::SaveReg(Save::single(D, 8 + field(value, 5, 3), low(5) + 1).pre_indexed())
            }
            0xdf => Self::AllocZ(value as u8),
            0xe0 => Self::AllocL(16 * low(24)),
            0xe1 => Self::SetFp,
            0xe2 => Self::AddFp(8 * low(8)),
            0xe3 => Self::Nop,
            0xe4 => Self::End,
            0xe5 => Self::EndC,
            0xe6 => Self::SaveNext,
            0xe7 => Self::decode_any_register(value).unwrap_or(Self::Invalid(first)),
            0xe8 => Self::TrapFrame,
            0xe9 => Self::MachineFrame,
            0xea => Self::Context,
            0xeb => Self::EcContext,
            0xec => Self::ClearUnwoundToCall,
            0xed..=0xf7 => Self::Invalid(first),
            0xfc => Self::PacSignLr,
            0xf8..=0xfb | 0xfd..=0xff => Self::ReservedNop(first),
        }
    }

    /// `E7 0pxrrrrr ffoooooo`
    #[inline]
    fn decode_any_register(value: u32) -> Option<Self> {
        let bank = match field(value, 6, 2) {
            _ if bit(value, 15) => return None,
            0 => Bank::X,
            1 => Bank::D,
            2 => Bank::Q,
            _ => return Self::decode_sve_register(value),
        };
        let (pair, pre_indexed) = (bit(value, 14), bit(value, 13));
        let offset = field(value, 0, 6);
        // Microsoft's page leaves the `+ 1` out; Windows, Wine and LLVM all have it.
        let slots = match (pre_indexed, pair || bank == Bank::Q) {
            (true, _) => 2 * (offset + 1),
            (false, true) => 2 * offset,
            (false, false) => offset,
        };
        let save = if pair { Save::pair } else { Save::single }(bank, field(value, 8, 5), slots);
        Some(Self::SaveAnyReg(Save {
            pre_indexed,
            ..save
        }))
    }

    /// `E7 0hhprrrr 11oooooo`
    #[inline]
    fn decode_sve_register(value: u32) -> Option<Self> {
        let register = field(value, 8, 4) as u8;
        let offset = (64 * field(value, 13, 2) + field(value, 0, 6)) as u8;
        if bit(value, 12) {
            (register >= 4).then_some(Self::SavePreg { register, offset })
        } else {
            Some(Self::SaveZreg {
                register: 8 + register,
                offset,
            })
        }
    }
}
