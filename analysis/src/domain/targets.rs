//! Sets of addresses that an indirect jump may go to: the rows of a table, or a few alternatives.

use rustc_hash::FxHashMap;

use super::{Base, Value};

/// More alternatives than this are not told from an unknown value.
const MOST_ALTERNATIVES: usize = 32;

/// `origin + (row << shift)`, for some row of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rows {
    pub table: u32,
    pub row_size: u8,
    pub is_signed: bool,
    pub shift: u8,
    /// The rows count back from the origin.
    pub is_negated: bool,
    /// `None` if the rows are whole addresses, or no addresses at all.
    pub origin: Option<u32>,
    /// The instruction that loads the row. The comparisons before it bound the table.
    pub load: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Set {
    Rows(Rows),
    /// In order; none of them is itself one of these.
    Alternatives(Vec<Value>),
}

/// The sets that one function's values refer to.
#[derive(Debug, Default)]
pub(crate) struct Targets {
    all: Vec<Set>,
    numbers: FxHashMap<Set, u32>,
}

impl Targets {
    pub fn clear(&mut self) {
        self.all.clear();
        self.numbers.clear();
    }

    pub fn of_rows(&mut self, rows: Rows) -> Value {
        self.intern(Set::Rows(rows))
    }

    fn intern(&mut self, set: Set) -> Value {
        let number = *self.numbers.entry(set).or_insert_with_key(|set| {
            self.all.push(set.clone());
            self.all.len() as u32 - 1
        });
        Value::of(Base::Targets(number))
    }

    fn set(&self, value: Value) -> Option<&Set> {
        match value.base() {
            Base::Targets(number) => self.all.get(number as usize),
            _ => None,
        }
    }

    pub fn rows(&self, value: Value) -> Option<Rows> {
        match self.set(value)? {
            Set::Rows(rows) => Some(*rows),
            Set::Alternatives(_) => None,
        }
    }

    /// The alternatives that `value` stands for, or else itself.
    pub fn alternatives(&self, value: Value) -> Vec<Value> {
        match self.set(value) {
            Some(Set::Alternatives(values)) => values.clone(),
            _ => vec![value],
        }
    }

    pub fn either(&mut self, first: Value, second: Value) -> Value {
        let mut values = [self.alternatives(first), self.alternatives(second)].concat();
        values.sort_unstable();
        values.dedup();
        match values.len() {
            ..=MOST_ALTERNATIVES => self.intern(Set::Alternatives(values)),
            _ => Value::UNKNOWN,
        }
    }
}
