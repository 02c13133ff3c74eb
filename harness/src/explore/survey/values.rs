//! What registers are known to hold without running: addresses, bounded indexes, and what was
//! loaded from a table. That is enough to find the table behind an indirect jump.

use winunwind_model::{Arch, Register};

use super::bounds::Bounds;
use crate::{
    binary::Module,
    explore::decode::{Access, Condition, Instruction, Operation, Sum},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Value {
    Address(u32),
    /// `origin + (i << shift)`, for some `i` below `count`.
    Indexed(Index),
    Row(Table),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Index {
    pub origin: Option<u32>,
    pub shift: u8,
    pub count: Option<u32>,
}

/// `origin + (row << shift)`, for some row of the table at `rva`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Table {
    pub rva: u32,
    pub count: Option<u32>,
    pub row_size: u8,
    pub signed: bool,
    pub shift: u8,
    /// The rows count back from the origin.
    pub is_negated: bool,
    /// `None` if the rows are whole addresses, or no addresses at all.
    pub origin: Option<u32>,
}

impl Table {
    /// Where a row leads. One that leads far from the image gives an RVA that is in no code.
    pub fn target(&self, module: &Module, index: u32) -> Option<u32> {
        let row = self.row(module, index)?;
        let row = if self.is_negated {
            row.wrapping_neg()
        } else {
            row
        };
        let relative = |origin: u32| origin.wrapping_add((row << self.shift) as u32);
        let rva = self.origin.map(relative).or(rva_of(module, row));
        Some(rva.unwrap_or(u32::MAX) & !(module.arch.thumb_bit() as u32))
    }

    pub fn row(&self, module: &Module, index: u32) -> Option<u64> {
        let size = usize::from(self.row_size);
        let at = self.rva as usize + index as usize * size;
        let mut bytes = [0; 8];
        bytes
            .get_mut(..size)?
            .copy_from_slice(module.bytes().get(at..at + size)?);
        let (value, spare) = (u64::from_le_bytes(bytes), 64 - 8 * size as u32);
        Some(match self.signed {
            true => ((value << spare) as i64 >> spare) as u64,
            false => value,
        })
    }
}

const UNKNOWN: Value = Value::Indexed(Index {
    origin: None,
    shift: 0,
    count: None,
});

/// A table of indexes into another is read only up to this length.
const LONGEST_INDEX_TABLE: u32 = 1 << 16;

/// The RVA that `address` stands for, without the Thumb bit, if it is near the image.
pub(in crate::explore) fn code_rva(module: &Module, address: u64) -> Option<u32> {
    rva_of(module, address & !module.arch.thumb_bit())
}

pub(super) fn rva_of(module: &Module, address: u64) -> Option<u32> {
    u32::try_from(address.checked_sub(module.base())?).ok()
}

#[derive(Clone, Debug, Default)]
pub(super) struct Values {
    /// Few registers are known at a time, and each branch copies them.
    known: Vec<(Register, Value)>,
    bounds: Bounds,
}

impl Values {
    pub fn get(&self, register: Register) -> Value {
        let found = self.known.iter().find(|(known, _)| *known == register);
        found.map_or_else(|| below(self.bounds.count(register)), |&(_, value)| value)
    }

    /// A callee may keep a volatile register, and only a caller that knows so would use an address
    /// in one again.
    pub fn pass_call(&mut self, arch: Arch) {
        self.known.retain(|&(known, _)| known != Register::Int(0));
        self.bounds.forget(arch.volatile() | Register::Flags);
    }

    /// Takes in that `condition` holds.
    pub fn assume(&mut self, condition: Option<Condition>) {
        let compared = condition.and_then(|condition| self.bounds.assume(condition));
        if compared.is_some_and(|register| self.bounds.count(register).is_some()) {
            self.known.retain(|&(known, _)| Some(known) != compared);
        }
    }

    /// Takes in what `instruction`, at `rva`, does, and gives the value that it computes.
    pub fn apply(&mut self, module: &Module, rva: u32, instruction: &Instruction) -> Value {
        let (to, value) = match instruction.operation {
            Operation::Set(to, sum) => (to, self.sum(module, sum)),
            Operation::Subtract(to, sum) => match (
                self.sum(module, sum),
                sum.index.map(|index| self.get(index)),
            ) {
                (Value::Row(table), Some(Value::Row(_))) => (
                    to,
                    Value::Row(Table {
                        is_negated: true,
                        ..table
                    }),
                ),
                _ => (to, UNKNOWN),
            },
            Operation::SetHighHalf(to, high) => {
                let whole = |low| constant(module, u64::from(high) << 16 | u64::from(low as u16));
                (to, self.bounds.constant(to).map_or(UNKNOWN, whole))
            }
            Operation::Load(to, access) => (to, self.load(module, access)),
            Operation::TableBranch(access) => {
                let offset = shifted(self.load(module, access), 1);
                (
                    Register::Pc,
                    add(Value::Address(rva.wrapping_add(4)), offset),
                )
            }
            _ => (Register::Pc, UNKNOWN),
        };
        self.bounds.apply(instruction);
        self.known
            .retain(|&(known, _)| !instruction.writes.contains(known));
        let is_plain =
            matches!(value, Value::Indexed(index) if index.origin.is_none() && index.shift == 0);
        if !is_plain && matches!(to, Register::Int(_)) {
            self.known.push((to, value));
        }
        value
    }

    fn sum(&self, module: &Module, sum: Sum) -> Value {
        Self::sum_of(module, sum, |register| self.get(register))
    }

    /// MSVC reaches a sparse switch's jump table through a table of bytes, so a row can be an index.
    pub fn address(&self, module: &Module, access: Access) -> Value {
        Self::sum_of(module, access.address, |register| {
            match self.get(register) {
                Value::Row(table) => as_index(module, table),
                value => value,
            }
        })
    }

    fn sum_of(module: &Module, sum: Sum, get: impl Fn(Register) -> Value) -> Value {
        let base = sum.base.map(&get);
        let index = sum.index.map(|index| shifted(get(index), sum.shift));
        let variable = match (base, index) {
            (None, None) => return constant(module, sum.constant),
            (Some(base), Some(index)) => add(base, index),
            (Some(only), None) | (None, Some(only)) => only,
        };
        let moved = |rva: u32| rva.wrapping_add(sum.constant as u32);
        match variable {
            _ if sum.constant == 0 => variable,
            Value::Address(rva) => Value::Address(moved(rva)),
            Value::Indexed(index) if index.origin.is_some() => Value::Indexed(Index {
                origin: index.origin.map(moved),
                ..index
            }),
            _ => match constant(module, sum.constant) {
                address @ Value::Address(_) => add(address, variable),
                _ => UNKNOWN,
            },
        }
    }

    fn load(&self, module: &Module, access: Access) -> Value {
        let table = |rva, count| Table {
            rva,
            count,
            row_size: access.size,
            signed: access.signed,
            shift: 0,
            is_negated: false,
            origin: None,
        };
        match self.address(module, access) {
            _ if !matches!(access.size, 1 | 2 | 4 | 8) => UNKNOWN,
            Value::Address(slot) if usize::from(access.size) == module.arch.pointer_size() => {
                let is_fixed = module.is_read_only(slot) || module.imports.contains_key(&slot);
                let content = table(slot, None).row(module, 0).filter(|_| is_fixed);
                content.map_or(UNKNOWN, |content| constant(module, content))
            }
            Value::Indexed(Index {
                origin: Some(rva),
                shift,
                count,
            }) if 1 << shift == u64::from(access.size) => Value::Row(table(rva, count)),
            _ => UNKNOWN,
        }
    }
}

fn constant(module: &Module, value: u64) -> Value {
    let is_known = |&rva: &u32| {
        (rva as usize) < module.bytes().len() || module.externals.contains_key(&(rva & !1))
    };
    rva_of(module, value)
        .filter(is_known)
        .map_or(UNKNOWN, Value::Address)
}

fn below(count: Option<u32>) -> Value {
    Value::Indexed(Index {
        count,
        ..Index::default()
    })
}

fn as_index(module: &Module, table: Table) -> Value {
    let rows = table.count.filter(|&count| count <= LONGEST_INDEX_TABLE);
    let highest = (0..rows.unwrap_or(0)).filter_map(|index| table.row(module, index));
    let count = highest
        .max()
        .and_then(|row| u32::try_from(row).ok()?.checked_add(1));
    below(count)
}

fn shifted(value: Value, by: u8) -> Value {
    let more = |shift: u8| shift.saturating_add(by).min(31);
    match value {
        _ if by == 0 => value,
        Value::Row(table) if table.origin.is_none() => Value::Row(Table {
            shift: more(table.shift),
            ..table
        }),
        Value::Indexed(index) if index.origin.is_none() => Value::Indexed(Index {
            shift: more(index.shift),
            ..index
        }),
        _ => shifted(UNKNOWN, by),
    }
}

fn add(first: Value, second: Value) -> Value {
    let ((Value::Address(rva), other) | (other, Value::Address(rva))) = (first, second) else {
        return UNKNOWN;
    };
    let origin = Some(rva);
    match other {
        Value::Row(table) if table.origin.is_none() => Value::Row(Table { origin, ..table }),
        Value::Indexed(index) if index.origin.is_none() => {
            Value::Indexed(Index { origin, ..index })
        }
        _ => UNKNOWN,
    }
}
