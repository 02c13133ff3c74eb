//! Gives a state concrete values, so that an ordinary unwinder can run on it.
//!
//! Each base gets a value of its own, and whatever is unknown gets junk. An unwinder that only adds
//! and loads then gives the caller's values back only if it does so for every value of every base.
//! Stack symbols have bounds, and what is read below SP depends on them, so they are tried at both
//! ends of their range.

use winunwind_model::{Arch, Registers};

use super::Boundary;
use crate::{
    decode::{Unit, Units},
    domain::{Base, State, SymbolKind, Symbols, Value},
};

/// How far below the entry SP other stacks are put.
const OTHER_STACK_DEPTH: u64 = 0x1000_0000;

/// Where each stack symbol lies in its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// At its ceiling: nothing is allocated, and nothing needs rounding.
    Least,
    /// As far below as rounding can take it, or some way below for an allocation.
    Most,
}

/// The values of a state's bases.
#[derive(Clone, Debug)]
pub struct Valuation {
    pub arch: Arch,
    /// The registers before the function's first instruction. Each must differ from the others.
    pub entry: Registers,
    /// What the registers hold once they hold nothing that is known.
    pub junk: Registers,
    pub return_address: u64,
    /// The bits that signing a return address sets.
    pub signature: u64,
    pub spread: Spread,
    /// A volatile register that the function has not changed holds its value in `entry`, and not
    /// junk. The walk from a helper goes on into a caller whose frame register that may be.
    pub passes_volatiles: bool,
}

/// The vector register that `unit` is half of, and where that half starts.
#[inline]
fn half(unit: Unit) -> (usize, u32) {
    let number = unit.index() % 32;
    (
        number,
        if unit == Unit::low(number as u8) {
            0
        } else {
            64
        },
    )
}

#[inline]
fn get(registers: &Registers, unit: Unit) -> u64 {
    let (number, shift) = half(unit);
    match unit.is_vector() {
        true => (registers.vector[number] >> shift) as u64,
        false => registers.int[number],
    }
}

fn set_vector(registers: &mut Registers, unit: Unit, value: u64) {
    let (number, shift) = half(unit);
    let whole = &mut registers.vector[number];
    *whole = *whole & !(u128::from(u64::MAX) << shift) | u128::from(value) << shift;
}

impl Valuation {
    /// `None` for a value that unwinding has no use for.
    #[inline]
    fn value(&self, value: Value, symbols: &Symbols) -> Option<u64> {
        let base = match value.base() {
            Base::Entry(unit) if unit.is_vector() => {
                return Some(get(&self.entry, unit).wrapping_add_signed(value.offset()));
            }
            Base::Entry(unit) => get(&self.entry, unit),
            Base::ReturnAddress(None) => self.return_address,
            Base::ReturnAddress(Some(_)) => self.return_address | self.signature,
            Base::Stack(_) if value.has_base_of(Value::ENTRY_SP) => self.entry.sp,
            Base::Stack(_) => self.symbol(value, symbols)?,
            _ => return None,
        };
        Some(base.wrapping_add_signed(value.offset()) & self.arch.pointer_mask())
    }

    /// The value of the symbol that `address` counts from.
    fn symbol(&self, address: Value, symbols: &Symbols) -> Option<u64> {
        let id = address.symbol()?;
        let (symbol, apart) = (symbols.get(id), 0x110 * u64::from(id.0));
        let gap = match (symbol.kind, self.spread) {
            (SymbolKind::OtherStack, _) => OTHER_STACK_DEPTH + 0x100 * apart,
            (_, Spread::Least) => 0,
            (SymbolKind::Realigned { slack, .. }, Spread::Most) => slack.into(),
            (_, Spread::Most) => apart,
        };
        let ceiling = symbol
            .ceiling
            .and_then(|ceiling| self.value(ceiling, symbols));
        Some(ceiling.unwrap_or(self.entry.sp).wrapping_sub(gap))
    }

    /// Gives `registers` the values of the state at `boundary`, but for pc and the flags.
    pub fn registers(&self, boundary: &Boundary<'_>, registers: &mut Registers) {
        let (state, symbols) = (boundary.state, boundary.symbols);
        registers.int = self.junk.int;
        for unit in state.known_integers().integers() {
            let (value, number) = (state.get(unit), unit.index());
            let is_passed = |is_kept| value == State::passed_in(unit, is_kept);
            if is_passed(true) || self.passes_volatiles && is_passed(false) {
                registers.int[number] = self.entry.int[number] & self.arch.pointer_mask();
            } else if value.is_of_frame() {
                registers.int[number] = self.value(value, symbols).unwrap_or_default();
            }
        }
        registers.sp = self.value(state.sp(), symbols).unwrap_or(self.junk.sp);
        registers.vector = self.entry.vector;
        let lost = Units {
            scalars: 0,
            vectors: boundary.kept.vectors & !state.intact_vectors(),
        };
        for unit in lost.iter() {
            set_vector(registers, unit, get(&self.junk, unit));
        }
        for &(unit, value) in state.vector_copies() {
            set_vector(
                registers,
                unit,
                self.value(value, symbols).unwrap_or_default(),
            );
        }
    }

    /// The address, size and value of each run of bytes on the stack that unwinding can have a use
    /// for. Where two overlap, the later one counts.
    #[inline]
    pub fn slots(&self, boundary: &Boundary<'_>) -> impl Iterator<Item = (u64, usize, u64)> {
        let (state, symbols, word) = (boundary.state, boundary.symbols, self.arch.pointer_size());
        let overwritten = state.overwritten_context;
        let numbers = (0..u128::BITS - overwritten.leading_zeros())
            .filter(move |number| overwritten >> number & 1 == 1);
        let junk = numbers.map(move |number| {
            let address = self.entry.sp.wrapping_add(u64::from(number) * word as u64);
            (address, word, self.junk.sp.wrapping_mul(address | 1))
        });
        let known = state.slots.iter().rev().filter_map(|slot| {
            let value = self.value(slot.value, symbols)?;
            Some((self.value(slot.address, symbols)?, slot.size.into(), value))
        });
        junk.chain(known)
    }

    /// Whether `address` lies nearer to the function's own frame than to any other stack.
    pub fn is_on_own_stack(&self, address: u64) -> bool {
        address.abs_diff(self.entry.sp) < OTHER_STACK_DEPTH / 2
    }
}
