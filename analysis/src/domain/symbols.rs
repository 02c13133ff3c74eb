//! Places on the stack whose distance from the entry SP differs from run to run.
//!
//! A symbol belongs to the instruction or the join that makes it, and lies at or below an address
//! that is known: its ceiling. What holds of a symbol holds wherever below that it really lies.

use rustc_hash::FxHashMap;

use super::{Base, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SymbolId(pub u32);

impl SymbolId {
    /// SP before the function's first instruction.
    pub const ENTRY: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SymbolKind {
    Entry,
    /// An address that was rounded down to a multiple of `alignment`, by `slack` bytes at most.
    Realigned {
        alignment: u32,
        slack: u32,
    },
    /// SP after an allocation of `size` bytes.
    Allocated {
        size: Value,
    },
    /// SP where paths join that have moved it differently.
    Merged,
    /// SP after a variable part of the frame was released by an amount that is not known. The code
    /// may well know that this puts SP back, so a mismatch here shows no fault.
    Released,
    /// SP after it was loaded with something that is not an address in this frame.
    OtherStack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Symbol {
    pub kind: SymbolKind,
    /// The RVA at which it is made.
    pub site: u32,
    /// Its ceiling, which counts from an older symbol. The entry and other stacks have none.
    pub ceiling: Option<Value>,
}

#[derive(Debug, Default)]
pub(crate) struct Symbols {
    all: Vec<Symbol>,
    ids: FxHashMap<Symbol, SymbolId>,
    /// The entry SP is `entry_residue` above a multiple of this.
    entry_alignment: u32,
    entry_residue: u32,
}

impl Symbols {
    pub fn reset(&mut self, entry_alignment: u32, entry_residue: u32) {
        self.ids.clear();
        self.all.clear();
        self.all.push(Symbol {
            kind: SymbolKind::Entry,
            site: 0,
            ceiling: None,
        });
        (self.entry_alignment, self.entry_residue) = (entry_alignment, entry_residue);
    }

    pub fn get(&self, id: SymbolId) -> &Symbol {
        &self.all[id.0 as usize]
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The address that `symbol` stands for.
    pub fn make(&mut self, symbol: Symbol) -> Value {
        let next = SymbolId(self.all.len() as u32);
        let id = *self.ids.entry(symbol).or_insert(next);
        if id == next {
            self.all.push(symbol);
        }
        Value::of(Base::Stack(id))
    }

    /// `address`, and then the highest that it can be, as counted from each older symbol.
    pub fn ceilings(&self, address: Value) -> impl Iterator<Item = Value> {
        let first = address.symbol().map(|_| address);
        std::iter::successors(first, |address| {
            let ceiling = self.get(address.symbol()?).ceiling?;
            Some(ceiling.plus(address.offset()))
        })
    }

    /// The most that `address` can lie above `other`; `None` if nothing bounds that.
    pub fn most_above(&self, address: Value, other: Value) -> Option<i64> {
        let mut floor = other;
        loop {
            let mut ceilings = self.ceilings(address);
            if let Some(distance) = ceilings.find_map(|ceiling| ceiling.distance_from(floor)) {
                return Some(distance);
            }
            let symbol = self.get(floor.symbol()?);
            let SymbolKind::Realigned { slack, .. } = symbol.kind else {
                return None;
            };
            floor = symbol.ceiling?.plus(floor.offset() - i64::from(slack));
        }
    }

    /// The highest that `address` can be, counted from the entry SP.
    #[inline]
    pub fn height(&self, address: Value) -> Option<i64> {
        let near = address.distance_from(Value::ENTRY_SP);
        near.or_else(|| self.most_above(address, Value::ENTRY_SP))
    }

    /// Whether the two runs of bytes can share one. A variable allocation is taken to be large
    /// enough for what is stored in it.
    #[inline]
    pub fn may_overlap(&self, (first, size): (Value, i64), (other, length): (Value, i64)) -> bool {
        if let Some(distance) = first.distance_from(other) {
            return -size < distance && distance < length;
        }
        let bounds = (self.most_above(first, other), self.most_above(other, first));
        matches!(bounds, (Some(above), Some(below)) if above > -size && below > -length)
    }

    pub fn is_on_other_stack(&self, address: Value) -> bool {
        self.kinds(address)
            .any(|kind| kind == SymbolKind::OtherStack)
    }

    /// The kinds of the symbols that `address` depends on, the youngest first.
    pub fn kinds(&self, address: Value) -> impl Iterator<Item = SymbolKind> {
        let symbols = self.ceilings(address).filter_map(Value::symbol);
        symbols.map(|id| self.get(id).kind)
    }

    /// A power of two, and how far `address` lies above a multiple of it.
    pub fn alignment(&self, address: Value) -> (u32, u32) {
        let (alignment, residue) = match address.symbol().map(|id| self.get(id).kind) {
            Some(SymbolKind::Entry) => (self.entry_alignment, self.entry_residue),
            Some(SymbolKind::Realigned { alignment, .. }) => (alignment, 0),
            _ => (1, 0),
        };
        let above = residue.wrapping_add(address.offset() as u32);
        (alignment, above % alignment)
    }
}
