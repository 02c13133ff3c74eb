//! What still holds where paths join: whatever holds on each.

use std::rc::Rc;

use super::{Flags, Slot, State, Symbol, SymbolKind, Symbols, Value};
use crate::decode::Unit;

impl Value {
    /// What is known of a value that is one of the two. `either` may keep both, as it does for
    /// addresses of code.
    #[inline]
    pub fn join(self, other: Self, either: impl FnOnce(Self, Self) -> Self) -> Self {
        // `alloca` saturates its size by choosing between an address and a constant.
        let may_be_on_stack = |value: Self| value.is_on_stack() || value.as_number().is_some();
        if self == other || self == Self::UNKNOWN {
            self
        } else if !self.is_on_stack() && !other.is_on_stack() {
            either(self, other)
        } else if may_be_on_stack(self) && may_be_on_stack(other) {
            Self::SOMEWHERE_ON_STACK
        } else {
            Self::UNKNOWN
        }
    }
}

impl State {
    /// Keeps what also holds in `other`, which has the same SP, and says whether anything went.
    pub fn join(&mut self, other: &Self, mut either: impl FnMut(Value, Value) -> Value) -> bool {
        let mut has_lost = false;
        let lasting = ..=Unit::DIRECTION.index();
        for (own, &theirs) in self.scalars[lasting]
            .iter_mut()
            .zip(&other.scalars[lasting])
        {
            if *own != theirs {
                let joined = own.join(theirs, &mut either);
                has_lost |= std::mem::replace(own, joined) != joined;
            }
        }
        let before = self.summary();
        self.intact_vectors &= other.intact_vectors;
        self.vector_copies
            .retain(|copy| other.vector_copies.contains(copy));
        self.overwritten_context |= other.overwritten_context;
        if self.flags != other.flags {
            self.flags = Flags::Unknown;
        }
        self.condition = self.condition.filter(|&own| Some(own) == other.condition);
        self.ever_saved = self.ever_saved & other.ever_saved;
        self.touched = self.touched.max(other.touched);
        self.doubt = self.doubt.filter(|&own| Some(own) == other.doubt);
        has_lost | (self.summary() != before) | self.join_slots(other, either)
    }

    /// The facts outside scalars and slots, as far as a join can change them.
    fn summary(&self) -> impl PartialEq + use<> {
        let vectors = (self.intact_vectors, self.vector_copies.len());
        (
            vectors,
            self.overwritten_context,
            self.flags,
            self.condition,
        )
    }

    fn join_slots(&mut self, other: &Self, mut either: impl FnMut(Value, Value) -> Value) -> bool {
        if Rc::ptr_eq(&self.slots, &other.slots) {
            return false;
        }
        let mut joined = |slot: &Slot| {
            let theirs = other.slot(slot.address, slot.size);
            let value = slot.value.join(theirs, &mut either);
            (value != Value::UNKNOWN).then_some(Slot { value, ..*slot })
        };
        if self.slots.iter().all(|slot| joined(slot) == Some(*slot)) {
            return false;
        }
        self.slots = Rc::new(self.slots.iter().filter_map(joined).collect());
        true
    }

    /// Gives both states one SP: a symbol for the join at `site`, if theirs differ. Says whether
    /// that changed this one.
    pub fn merge_sp(&mut self, other: &mut Self, site: u32, symbols: &mut Symbols) -> bool {
        let (own, theirs) = (self.sp(), other.sp());
        if own == theirs {
            return false;
        }
        let made_here = own.symbol().map(|id| *symbols.get(id)).filter(|symbol| {
            own.offset() == 0 && symbol.site == site && symbol.kind != SymbolKind::Entry
        });
        let symbol = match made_here {
            Some(symbol) if symbol.kind == SymbolKind::Merged => {
                let covers = |ceiling| {
                    symbols
                        .most_above(theirs, ceiling)
                        .is_some_and(|by| by <= 0)
                };
                match symbol.ceiling {
                    Some(ceiling) if covers(ceiling) => symbol,
                    // A path that has allocated less comes late. There are only so many such SPs.
                    Some(_) if theirs.has_base_of(Value::ENTRY_SP) => {
                        Symbol::merging(own, theirs, site, symbols)
                    }
                    // A loop that raises SP has no ceiling but the frame's.
                    _ if symbols.height(theirs).is_some() => Symbol {
                        kind: SymbolKind::Released,
                        ceiling: Some(Value::ENTRY_SP),
                        site,
                    },
                    _ => Symbol::other_stack(site),
                }
            }
            Some(symbol)
                if matches!(symbol.kind, SymbolKind::Released | SymbolKind::OtherStack) =>
            {
                symbol
            }
            _ => Symbol::merging(own, theirs, site, symbols),
        };
        let merged = symbols.make(symbol);
        other.forget(merged, symbols);
        other.set(Unit::SP, merged);
        self.set(Unit::SP, merged);
        merged != own
    }
}

impl Symbol {
    pub fn other_stack(site: u32) -> Self {
        Self {
            kind: SymbolKind::OtherStack,
            site,
            ceiling: None,
        }
    }

    fn merging(first: Value, second: Value, site: u32, symbols: &Symbols) -> Self {
        let common = symbols.ceilings(first).find_map(|ceiling| {
            let other = symbols
                .ceilings(second)
                .find(|it| it.has_base_of(ceiling))?;
            Some(ceiling.max(other))
        });
        match common {
            Some(_) => Self {
                kind: SymbolKind::Merged,
                site,
                ceiling: common,
            },
            None => Self::other_stack(site),
        }
    }
}
