//! The operations of a version 3 record, and their bytes.

use std::fmt;

use winunwind_model::{Arch, Register};

/// What an instruction does in a prolog, or undoes in an epilog. Sizes and offsets are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// One of the 32 integer registers is pushed.
    Push(u8),
    /// The two are pushed in this order, by one instruction. An epilog names them so too.
    Push2(u8, u8),
    /// `Push2` of this register and the next, in one byte.
    PushConsecutive2(u8),
    /// Up to 128 bytes.
    AllocSmall(u32),
    /// Up to 524,280 bytes.
    AllocLarge(u32),
    /// Any size.
    AllocHuge(u32),
    /// One of the first 16 registers is set to rsp plus a multiple of 16, up to 240.
    SetFrame {
        /// The register's number.
        register: u8,
        /// How far above rsp it points.
        offset: u32,
    },
    /// An integer or xmm register is stored.
    Save {
        /// The register.
        register: Register,
        /// Its slot, from the frame base.
        offset: u32,
        /// The five-byte form.
        far: bool,
    },
    /// The processor has pushed a machine frame.
    MachineFrame {
        /// An error code lies on top of it.
        error_code: bool,
    },
}

impl Operation {
    /// The shortest operation for `push2 first, second`.
    pub fn push_pair(first: u8, second: u8) -> Self {
        match first.checked_add(1) == Some(second) {
            true => Self::PushConsecutive2(first),
            false => Self::Push2(first, second),
        }
    }

    /// The shortest operation for an allocation.
    pub fn allocate(size: u32) -> Self {
        let forms = [Self::AllocSmall(size), Self::AllocLarge(size)];
        let fitting = forms.into_iter().find(|form| form.bytes().is_some());
        fitting.unwrap_or(Self::AllocHuge(size))
    }

    /// The shortest operation for a store.
    pub fn save(register: Register, offset: u32) -> Self {
        let form = |far| Self::Save {
            register,
            offset,
            far,
        };
        form(form(false).bytes().is_none())
    }

    /// Microsoft's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Push(_) => "PUSH",
            Self::Push2(..) => "PUSH2",
            Self::PushConsecutive2(_) => "PUSH_CONSECUTIVE_2",
            Self::AllocSmall(_) => "ALLOC_SMALL",
            Self::AllocLarge(_) => "ALLOC_LARGE",
            Self::AllocHuge(_) => "ALLOC_HUGE",
            Self::SetFrame { .. } => "SET_FPREG",
            Self::Save { register, far, .. } => match (register, far) {
                (Register::Int(_), false) => "SAVE_NONVOL",
                (Register::Int(_), true) => "SAVE_NONVOL_FAR",
                (_, false) => "SAVE_XMM128",
                (_, true) => "SAVE_XMM128_FAR",
            },
            Self::MachineFrame { .. } => "PUSH_CANONICAL_FRAME",
        }
    }

    /// Its encoding, or `None` if an operand does not fit this form.
    pub fn bytes(self) -> Option<Vec<u8>> {
        let scaled = |first: u8, value: u32, unit: u32| {
            let units = u16::try_from(in_units(value, unit)?).ok()?;
            Some([&[first][..], &units.to_le_bytes()].concat())
        };
        let unscaled = |first: u8, value: u32| Some([&[first][..], &value.to_le_bytes()].concat());
        match self {
            Self::Push(register @ ..32) => Some(vec![register << 3 | 4]),
            Self::Push2(first @ ..32, second @ ..32) => {
                let fields = 32 | u16::from(first) << 6 | u16::from(second) << 11;
                Some(fields.to_le_bytes().to_vec())
            }
            Self::PushConsecutive2(first @ ..31) => Some(vec![first << 3 | 7]),
            Self::AllocSmall(size @ 8..=128) => Some(vec![(in_units(size, 8)? as u8 - 1) << 4 | 8]),
            Self::AllocLarge(size) => scaled(2, size, 8),
            Self::AllocHuge(size) => unscaled(1, size),
            Self::SetFrame {
                register: register @ ..16,
                offset: offset @ ..=240,
            } => Some(vec![0, (in_units(offset, 16)? as u8) << 4 | register]),
            Self::Save {
                register,
                offset,
                far,
            } => match (register, far) {
                (Register::Int(number @ ..32), false) => scaled(number << 3 | 6, offset, 8),
                (Register::Int(number @ ..32), true) => unscaled(number << 3 | 5, offset),
                (Register::Quad(number @ ..16), false) => scaled(number << 4 | 10, offset, 16),
                (Register::Quad(number @ ..16), true) => unscaled(number << 4 | 9, offset),
                _ => None,
            },
            Self::MachineFrame { error_code } => Some(vec![3, error_code.into()]),
            _ => None,
        }
    }
}

fn in_units(value: u32, unit: u32) -> Option<u32> {
    value.is_multiple_of(unit).then_some(value / unit)
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |number: u8| Register::Int(number).name(Arch::X64);
        f.write_str(self.name())?;
        match *self {
            Self::Push(register) => write!(f, " reg={}", name(register)),
            Self::Push2(first, second) => write!(f, " reg1={} reg2={}", name(first), name(second)),
            Self::PushConsecutive2(first) => {
                write!(
                    f,
                    " reg={} (+{})",
                    name(first),
                    name(first.saturating_add(1))
                )
            }
            Self::AllocSmall(size) | Self::AllocLarge(size) | Self::AllocHuge(size) => {
                write!(f, " size={size:#x}")
            }
            Self::SetFrame { register, offset } => {
                write!(f, " reg={} offset={offset:#x}", name(register))
            }
            Self::Save {
                register, offset, ..
            } => write!(f, " reg={} disp={offset:#x}", register.name(Arch::X64)),
            Self::MachineFrame { error_code } => write!(f, " type={}", u8::from(error_code)),
        }
    }
}
