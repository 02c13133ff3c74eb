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
        let mut lasting = self.known & ((2 << Unit::DIRECTION.index()) - 1);
        while lasting != 0 {
            let number = lasting.trailing_zeros() as usize;
            let (own, theirs) = (self.scalars[number], other.scalars[number]);
            if own != theirs {
                let joined = own.join(theirs, &mut either);
                has_lost |= joined != own;
                self.set(Unit::from_index(number), joined);
            }
            lasting &= lasting - 1;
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

    /// All outside scalars and slots that a run from here depends on, as far as a join can change them.
    fn summary(&self) -> impl PartialEq + use<> {
        let vectors = (self.intact_vectors, self.vector_copies.len());
        (
            vectors,
            self.overwritten_context,
            self.flags,
            self.condition,
            self.doubt,
        )
    }

    fn join_slots(&mut self, other: &Self, mut either: impl FnMut(Value, Value) -> Value) -> bool {
        if Rc::ptr_eq(&self.slots, &other.slots) {
            return false;
        }
        let mut theirs = other.slots.iter().peekable();
        let mut joined = self.slots.iter().map(|slot| {
            while theirs.next_if(|it| it.address < slot.address).is_some() {}
            let same = theirs.next_if(|it| (it.address, it.size) == (slot.address, slot.size));
            let value = same.map_or(Value::UNKNOWN, |it| slot.value.join(it.value, &mut either));
            Slot { value, ..*slot }
        });
        let mut pairs = joined.by_ref().zip(self.slots.iter()).enumerate();
        let Some((unchanged, (first, _))) = pairs.find(|(_, (joined, own))| joined != *own) else {
            return false;
        };
        let mut slots = Vec::with_capacity(self.slots.len());
        slots.extend_from_slice(&self.slots[..unchanged]);
        let rest = [first].into_iter().chain(joined);
        slots.extend(rest.filter(|slot| slot.value != Value::UNKNOWN));
        self.slots = Rc::new(slots);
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
