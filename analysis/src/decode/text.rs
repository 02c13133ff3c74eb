//! Operations as text, for tests and for the messages of the audits. Registers go by number on
//! every architecture: `r0`, and `v0.lo` and `v0.hi`.

use std::fmt::{Display, Formatter, Result};

use winunwind_model::Register;

use super::{ExactFlags, Operand, Operation, Operator, Sum, Unit, Units};

impl Display for Unit {
    fn fmt(&self, f: &mut Formatter) -> Result {
        const OTHERS: [&str; Unit::SCALARS - Unit::SP.index()] = [
            "sp",
            "fpcontrol",
            "df",
            "target",
            "t0",
            "t1",
            "0",
            "image",
            "pl",
            "?",
            "flags",
        ];
        match self.register() {
            Some(Register::Int(number)) => write!(f, "r{number}"),
            Some(Register::Double(number)) => write!(f, "v{number}.lo"),
            Some(Register::Quad(number)) => write!(f, "v{number}.hi"),
            _ => f.write_str(OTHERS[self.index() - Unit::SP.index()]),
        }
    }
}

impl Display for Units {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let names: Vec<String> = self.iter().map(|unit| unit.to_string()).collect();
        f.write_str(&names.join(" "))
    }
}

impl Display for Sum {
    fn fmt(&self, f: &mut Formatter) -> Result {
        if (self.base, self.index) == (Unit::ZERO, Unit::ZERO) {
            return write!(f, "{}", self.offset);
        }
        write!(f, "{}", self.base)?;
        match (self.index, self.shift) {
            (Unit::ZERO, _) => {}
            (index, 0) => write!(f, "+{index}")?,
            (index, shift) => write!(f, "+({index}<<{shift})")?,
        }
        match self.offset {
            0 => Ok(()),
            offset => write!(f, "{offset:+}"),
        }
    }
}

impl Display for Operand {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self {
            Self::Unit(unit) => unit.fmt(f),
            Self::Constant(value) => value.fmt(f),
        }
    }
}

impl Display for Operator {
    fn fmt(&self, f: &mut Formatter) -> Result {
        f.write_str(match self {
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::And => "&",
            Self::Or => "|",
            Self::Xor => "^",
            Self::ShiftLeft => "<<",
            Self::ShiftRight => ">>",
            Self::ZeroExtend => "zext",
            Self::SignExtend => "sext",
        })
    }
}

impl Display for Operation {
    fn fmt(&self, f: &mut Formatter) -> Result {
        let width = |bits: u8| {
            if bits == 64 {
                String::new()
            } else {
                bits.to_string()
            }
        };
        match *self {
            Self::Clobber(units) => write!(f, "clobber {units}"),
            Self::Set { to, sum, bits } => write!(f, "{to} ={} {sum}", width(bits)),
            Self::Compute {
                to,
                operator,
                left,
                right,
                bits,
            } => write!(f, "{to} ={} {left} {operator} {right}", width(bits)),
            Self::Load {
                to,
                address,
                size,
                signed,
            } => {
                write!(
                    f,
                    "{to} = {}[{address}]:{size}",
                    if signed { "signed " } else { "" }
                )
            }
            Self::Store {
                from,
                address,
                size,
            } => write!(f, "[{address}]:{size} = {from}"),
            Self::Select {
                to,
                choices: [first, second],
            } => write!(f, "{to} = {first} or {second}"),
            Self::Compare {
                left,
                right,
                bits,
                exact,
            } => {
                let flags = match exact {
                    ExactFlags::All => "",
                    ExactFlags::AllButCarry => " for NZV",
                    ExactFlags::ZeroAndSign => " for NZ",
                };
                write!(f, "compare{} {left}, {right}{flags}", width(bits))
            }
            Self::CompareIf {
                left,
                right,
                bits,
                condition,
                otherwise,
            } => {
                write!(
                    f,
                    "compare{} {left}, {right} if {} else {otherwise}",
                    width(bits),
                    condition.0
                )
            }
            Self::Sign { unit, key } => write!(f, "sign {unit} with {key:?}"),
            Self::Unsign { unit } => write!(f, "unsign {unit}"),
        }
    }
}
