//! The encoder of `UNWIND_INFO`.

use winunwind_model::{Arch, Described, Register};

use super::name;
use crate::{Overflow, described};

pub const EHANDLER: u8 = 1;
pub const UHANDLER: u8 = 2;
pub const CHAININFO: u8 = 4;

/// What a prolog code says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Push(u8),
    Allocate {
        size: u32,
        slots: u8,
    },
    SetFrame {
        info: u8,
    },
    Save {
        register: Register,
        offset: u32,
        far: bool,
    },
    MachineFrame {
        error_code: bool,
    },
    Obsolete {
        far: bool,
    },
}

impl Op {
    /// The shortest code for `size` that has at least `slots` slots.
    pub fn allocate(size: u32, slots: u8) -> Self {
        let needed = match size {
            8..=128 => 1,
            ..=0x7FFF8 => 2,
            _ => 3,
        };
        let slots = slots.max(needed);
        Op::Allocate { size, slots }
    }

    /// The near code if it reaches, unless `far`.
    pub fn save(register: Register, offset: u32, far: bool) -> Self {
        let far = far || offset / register.size(Arch::X64) as u32 > 0xFFFF;
        Op::Save {
            register,
            offset,
            far,
        }
    }

    /// Its row in the coverage matrix. Up to any `/`, that is the name of its opcode.
    pub fn feature(self) -> &'static str {
        match self {
            Op::Push(_) => "PUSH_NONVOL",
            Op::Allocate { slots: 1, .. } => "ALLOC_SMALL",
            Op::Allocate { slots: 2, .. } => "ALLOC_LARGE/16",
            Op::Allocate { .. } => "ALLOC_LARGE/32",
            Op::SetFrame { .. } => "SET_FPREG",
            Op::Save { register, far, .. } => match (register, far) {
                (Register::Int(_), false) => "SAVE_NONVOL",
                (Register::Int(_), true) => "SAVE_NONVOL_FAR",
                (_, false) => "SAVE_XMM128",
                (_, true) => "SAVE_XMM128_FAR",
            },
            Op::MachineFrame { error_code: false } => "PUSH_MACHFRAME",
            Op::MachineFrame { error_code: true } => "PUSH_MACHFRAME/error-code",
            Op::Obsolete { far: false } => "SAVE_XMM",
            Op::Obsolete { far: true } => "SAVE_XMM_FAR",
        }
    }

    /// The opcode, the info nibble, the operand, and the slots that the operand takes.
    fn fields(self) -> (u8, u8, u32, usize) {
        match self {
            Op::Push(register) => (0, register, 0, 0),
            Op::Allocate { size, slots: 1 } => (2, (size / 8 - 1) as u8, 0, 0),
            Op::Allocate { size, slots: 2 } => (1, 0, size / 8, 1),
            Op::Allocate { size, .. } => (1, 1, size, 2),
            Op::SetFrame { info } => (3, info, 0, 0),
            Op::Save {
                register,
                offset,
                far,
            } => match (register, far) {
                (Register::Int(number), false) => (4, number, offset / 8, 1),
                (Register::Int(number), true) => (5, number, offset, 2),
                (_, false) => (8, xmm_number(register), offset / 16, 1),
                (_, true) => (9, xmm_number(register), offset, 2),
            },
            Op::MachineFrame { error_code } => (10, error_code.into(), 0, 0),
            // An unwinder that steps over too few slots reads these operands as pushes.
            Op::Obsolete { far: false } => (6, 0, 0x3000, 1),
            Op::Obsolete { far: true } => (7, 0, 0x3000_3000, 2),
        }
    }
}

fn xmm_number(register: Register) -> u8 {
    match register {
        Register::Quad(number) => number,
        _ => unreachable!("only integer and xmm registers are saved"),
    }
}

/// The version 2 codes that place an entry's epilogs.
#[derive(Clone, Debug, Default)]
pub struct Epilogs {
    pub size: u32,
    pub one_at_end: bool,
    /// How far before the entry's end each of the others starts.
    pub distances: Vec<u32>,
}

/// A record up to its handler or its parent.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub version2: bool,
    pub flags: u8,
    pub prolog_size: u32,
    /// The frame register and its offset in bytes.
    pub frame: Option<(u8, u32)>,
    pub epilogs: Option<Epilogs>,
    /// In the order of the prolog, each with the offset from which it counts.
    pub codes: Vec<(u32, Op)>,
}

impl Record {
    /// The header and the slots, padded to an even number; or what does not fit.
    pub fn encode(&self) -> Result<Vec<Described>, Overflow> {
        // Registers have four bits here. Only version 3 can name the others.
        let named = self.codes.iter().filter_map(|&(_, op)| match op {
            Op::Push(number)
            | Op::Save {
                register: Register::Int(number) | Register::Quad(number),
                ..
            } => Some(number),
            _ => None,
        });
        let highest = named.chain(self.frame.map(|(number, _)| number)).max();
        Overflow::check("a register's number", highest.unwrap_or(0).into(), 15)?;
        let mut parts = Vec::with_capacity(self.codes.len() + 4);
        parts.push(Described::default());
        if let Some(epilogs) = &self.epilogs {
            epilogs.encode(&mut parts)?;
        }
        for &(offset, op) in self.codes.iter().rev() {
            parts.push(self.code(byte(offset, "a code's offset")?, op));
        }
        let slots = parts.iter().map(|it| it.bytes.len() as u32).sum::<u32>() / 2;
        parts[0] = self.header(byte(slots, "the number of slots")?)?;
        if slots % 2 == 1 {
            parts.push(described([0, 0], "padding"));
        }
        Ok(parts)
    }

    fn header(&self, slots: u8) -> Result<Described, Overflow> {
        let (version, flags) = (1 + u8::from(self.version2), self.flags);
        let prolog = byte(self.prolog_size, "the prolog's size")?;
        let mut meaning = format!("version={version} flags={flags} prolog={prolog} slots={slots}");
        let (register, offset) = self.frame.unwrap_or_default();
        if register != 0 {
            meaning += &format!(" frame={} offset={offset:#x}", name(register));
        }
        let frame = register | ((offset / 16) as u8) << 4;
        Ok(described(
            [version | flags << 3, prolog, slots, frame],
            meaning,
        ))
    }

    fn code(&self, at: u8, op: Op) -> Described {
        let (opcode, info, operand, slots) = op.fields();
        let bytes = [
            &[at, opcode | info << 4],
            &operand.to_le_bytes()[..2 * slots],
        ]
        .concat();
        let what = op.feature().split('/').next().unwrap_or_default();
        let meaning = match op {
            Op::Push(register) => format!("at {at:#x}: {what} reg={}", name(register)),
            Op::Allocate { size, .. } => format!("at {at:#x}: {what} size={size:#x}"),
            Op::SetFrame { .. } => {
                let (register, offset) = self.frame.unwrap_or_default();
                format!(
                    "at {at:#x}: {what} reg={} offset={offset:#x}",
                    name(register)
                )
            }
            Op::Save {
                register, offset, ..
            } => {
                let register = register.name(Arch::X64);
                format!("at {at:#x}: {what} reg={register} offset={offset:#x}")
            }
            Op::MachineFrame { error_code } => {
                format!("at {at:#x}: {what} errcode={}", yes_or_no(error_code))
            }
            Op::Obsolete { .. } => format!("at {at:#x}: {what} (obsolete)"),
        };
        described(bytes, meaning)
    }
}

impl Epilogs {
    fn encode(&self, parts: &mut Vec<Described>) -> Result<(), Overflow> {
        let (size, at_end) = (byte(self.size, "an epilog's size")?, self.one_at_end);
        let meaning = format!("EPILOG atend={} length={size:#x}", yes_or_no(at_end));
        parts.push(described([size, 6 | u8::from(at_end) << 4], meaning));
        for &distance in &self.distances {
            Overflow::check("an epilog's distance from the end", distance, 0xFFF)?;
            let bytes = [distance as u8, 6 | ((distance >> 8) as u8) << 4];
            parts.push(described(bytes, format!("EPILOG offset={distance:#x}")));
        }
        if self.distances.len().is_multiple_of(2) {
            parts.push(described([0, 6], "EPILOG padding"));
        }
        Ok(())
    }
}

/// A `RUNTIME_FUNCTION`, as a chained record or an indirect entry refers to it.
pub fn runtime_function(what: &str, [begin, end, unwind]: [u32; 3]) -> Described {
    let meaning = format!("{what} begin={begin:#x} end={end:#x} unwind={unwind:#x}");
    described([begin, end, unwind].map(u32::to_le_bytes).concat(), meaning)
}

fn yes_or_no(answer: bool) -> &'static str {
    if answer { "yes" } else { "no" }
}

fn byte(value: u32, field: &'static str) -> Result<u8, Overflow> {
    Overflow::check(field, value, 0xFF).map(|value| value as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes are LLVM's, for `push r12; push rbx; sub rsp, 40` with two epilogs.
    #[test]
    fn version_2_matches_llvm() {
        let record = Record {
            version2: true,
            prolog_size: 7,
            epilogs: Some(Epilogs {
                size: 4,
                one_at_end: true,
                distances: vec![0x138],
            }),
            codes: vec![
                (2, Op::Push(12)),
                (3, Op::Push(3)),
                (7, Op::allocate(40, 1)),
            ],
            ..Record::default()
        };
        let parts = record.encode().unwrap();
        let bytes: Vec<u8> = parts.into_iter().flat_map(|part| part.bytes).collect();
        let expected = [
            2, 7, 5, 0, 4, 0x16, 0x38, 0x16, 7, 0x42, 3, 0x30, 2, 0xC0, 0, 0,
        ];
        assert_eq!(bytes, expected);
    }

    #[test]
    fn an_extended_register_does_not_wrap() {
        for op in [Op::Push(16), Op::save(Register::Int(30), 8, false)] {
            let record = Record {
                codes: vec![(0, op)],
                ..Record::default()
            };
            assert_eq!(record.encode().unwrap_err().most, 15);
        }
    }
}
