//! Changes of SP: by a constant, by a size that differs from run to run, by rounding, or to another
//! stack altogether.

use super::Interpreter;
use crate::{
    Hazard,
    decode::{Flow, Operand, Operation, Sum, Unit},
    domain::{Base, State, Symbol, SymbolKind, Value},
};

const PAGE_SIZE: i64 = 0x1000;

impl Interpreter<'_, '_> {
    #[inline]
    pub(super) fn move_sp(&mut self, state: &mut State, value: Value) {
        let sp = match value.base() {
            Base::Stack(_) => value,
            Base::SomewhereOnStack => {
                let size = Value::UNKNOWN;
                let ceiling = self.fixed_part(state.sp());
                self.make_symbol(state, SymbolKind::Allocated { size }, Some(ceiling))
            }
            _ => {
                self.notes.stack_switches.push(self.id);
                self.make_symbol(state, SymbolKind::OtherStack, None)
            }
        };
        state.set(Unit::SP, sp);
        state.unrolling.walked_at = self.rva;
        let Some(height) = self.symbols.height(sp) else {
            return;
        };
        if height > 0 && self.code[self.id].instruction.flow != Flow::Return {
            (self.notes.lacks_frame, self.notes.releases_callers_stack) = (true, true);
        }
        if state.touched - height >= PAGE_SIZE {
            self.check_probe(state, height);
        }
        self.has_probed = false;
    }

    /// SP has just moved a page or more past the last byte that was touched.
    fn check_probe(&mut self, state: &mut State, height: i64) {
        let gap = state.touched - height;
        if gap == PAGE_SIZE && !self.has_probed && self.touches_stack_next() {
            return;
        }
        let hazard = match self.has_probed {
            true => Hazard::ShortProbe(gap as u64),
            false => Hazard::MissingProbe(gap as u64),
        };
        if self.is_solving() {
            self.notes.hazards.push((self.rva, hazard));
        }
        state.touched = height;
    }

    fn touches_stack_next(&mut self) -> bool {
        let uses_sp = |operation: &Operation| matches!(operation, Operation::Load { address, .. } | Operation::Store { address, .. } if address.base == Unit::SP);
        let own = self.code.operations(self.id).iter().any(uses_sp);
        let next = self.code[self.id].end();
        let (rva, following) = (
            self.rva,
            self.index.instructions_from(&mut self.code.decoder, next),
        );
        // A probe loop may touch each page at the start of its next turn.
        let loops = |flow| matches!(flow, Flow::Branch(target, _) if target < rva);
        own || following
            .take(2)
            .any(|(_, it, operations)| loops(it.flow) || operations.iter().any(uses_sp))
    }

    /// The highest that SP can be without releasing any of the frame's fixed part.
    fn fixed_part(&self, sp: Value) -> Value {
        let mut address = sp;
        while let Some(symbol) = address.symbol().map(|id| self.symbols.get(id))
            && !matches!(symbol.kind, SymbolKind::Realigned { .. })
            && let Some(ceiling) = symbol.ceiling
        {
            address = ceiling;
        }
        address
    }

    fn make_symbol(
        &mut self,
        state: &mut State,
        kind: SymbolKind,
        ceiling: Option<Value>,
    ) -> Value {
        let site = self.rva;
        let value = self.symbols.make(Symbol {
            kind,
            site,
            ceiling,
        });
        state.forget(value, &self.symbols);
        if state.sp().symbol().is_none() {
            let (kind, ceiling) = (SymbolKind::Released, Some(Value::ENTRY_SP));
            state.set(
                Unit::SP,
                self.symbols.make(Symbol {
                    kind,
                    site,
                    ceiling,
                }),
            );
        }
        value
    }

    /// SP becomes `from` less a size that is not known.
    pub(super) fn allocate_variably(&mut self, state: &mut State, from: Value, size: Operand) {
        let size = match size {
            Operand::Unit(unit) if !state.get(unit).is_on_stack() => self.name(state, unit),
            _ => Value::UNKNOWN,
        };
        let sp = self.make_symbol(state, SymbolKind::Allocated { size }, Some(from));
        self.move_sp(state, sp);
    }

    /// Takes in an addition to SP that may undo a variable allocation, and says whether it is one.
    pub(super) fn release_variably(&mut self, state: &mut State, sum: Sum) -> bool {
        let (base, amount) = (state.get(sum.base), state.get(sum.index));
        let symbol = base.symbol().map(|id| *self.symbols.get(id));
        let sp = match symbol.filter(|_| amount.as_number().is_none()) {
            Some(Symbol {
                kind: SymbolKind::Allocated { size },
                ceiling: Some(ceiling),
                ..
            }) if sum.shift == 0 && amount.distance_from(size) == Some(0) => {
                ceiling.plus(base.offset()).plus(sum.offset)
            }
            Some(Symbol {
                kind: SymbolKind::Allocated { .. } | SymbolKind::Merged | SymbolKind::Released,
                ..
            }) => {
                let ceiling = self.fixed_part(base);
                self.make_symbol(state, SymbolKind::Released, Some(ceiling))
            }
            _ => return false,
        };
        self.move_sp(state, sp);
        true
    }

    /// The stack address `address`, with only the bits of `mask` left.
    pub(super) fn realign(&mut self, state: &mut State, address: Value, mask: i64) -> Value {
        let wanted = u32::try_from(mask.wrapping_neg()).ok();
        let Some(alignment) = wanted.filter(|it| it.is_power_of_two()) else {
            return if mask < 0 {
                Value::SOMEWHERE_ON_STACK
            } else {
                Value::UNKNOWN
            };
        };
        if address.symbol().is_none() {
            return address;
        }
        self.notes.needs_aligned_sp = true;
        let (known, excess) = self.symbols.alignment(address);
        let ceiling = address.plus(-i64::from(excess % alignment));
        if alignment <= known {
            return ceiling;
        }
        let slack = alignment - known;
        self.make_symbol(
            state,
            SymbolKind::Realigned { alignment, slack },
            Some(ceiling),
        )
    }
}
