//! Whether a handler sees the calls that its table guards.
//!
//! Windows calls a handler only in the body. On x64 it goes by the return address as it is, and so
//! do the handlers of C and C++: a call is lost if an epilog, or the end of its range, comes next.

use std::{fmt, ops::Range};

use winunwind::Region;
use winunwind_judge::unwinders::{
    PcKind,
    builtin::{Native, table, with_native},
};
use winunwind_model::{Arch, Registers};

use super::{Checker, Guarded};
use crate::binary::Module;

/// Why a handler does not see a call in a range that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Loss {
    InProlog,
    InEpilog,
    AtRangeEnd,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InProlog => "lies in what the record calls the prolog, where no handler runs",
            Self::InEpilog => "returns to an epilog, where no handler runs",
            Self::AtRangeEnd => "returns to the first byte past it",
        })
    }
}

/// What Windows takes the address `rva` for; `None` if it cannot unwind there.
fn region(module: &Module, rva: u32, pc_kind: PcKind) -> Option<Region> {
    /// No answer depends on the stack, so every register and word may hold this.
    const ANY_ADDRESS: u64 = 0x1000_0000;
    let mut registers = Registers::default();
    registers.int.fill(ANY_ADDRESS);
    registers.sp = ANY_ADDRESS;
    registers.pc = module.base() + u64::from(rva);
    let mut memory = |_, bytes: &mut [u8]| {
        let word = ANY_ADDRESS.to_le_bytes().into_iter().cycle();
        bytes.iter_mut().zip(word).for_each(|(to, byte)| *to = byte);
        true
    };
    with_native!(module.arch, A => {
        let unwinder = winunwind::Unwinder::new(table::<A>(module.image()));
        let step = unwinder.step(&mut A::context(&registers, pc_kind), &mut memory);
        Some(step.ok()?.region)
    })
}

pub(super) fn is_in_prolog(module: &Module, rva: u32) -> bool {
    region(module, rva, PcKind::Interrupted) == Some(Region::Prolog)
}

/// A call for which Windows calls no handler.
#[derive(Clone, Debug)]
pub(super) struct UnseenCall {
    call: Range<u32>,
    loss: Loss,
}

/// The part of `range` that lies between the start of the first of `entries` and the end of the last.
fn clip(entries: &[Guarded<'_>], range: &Range<u32>) -> Range<u32> {
    let (first, last) = (entries[0].entry, entries[entries.len() - 1].entry);
    range.start.max(first.range.start)..range.end.min(last.range.end)
}

/// Those of `items` whose call has its last byte in `range`. That byte counts, and not the first,
/// since LLVM moves its ranges on by one.
fn within<'a, T>(items: &'a [T], range: &Range<u32>, call: fn(&T) -> &Range<u32>) -> &'a [T] {
    let from = &items[items.partition_point(|item| call(item).end <= range.start)..];
    &from[..from.partition_point(|item| call(item).end <= range.end)]
}

impl<'a> Checker<'a> {
    /// The calls of `entries` that `range` holds.
    pub(super) fn calls_in(&self, entries: &[Guarded<'_>], range: &Range<u32>) -> &'a [Range<u32>] {
        within(self.function.calls, &clip(entries, range), |call| call)
    }

    /// The calls of `entries` that are outside the body.
    pub(super) fn unseen_calls(&self, entries: &[Guarded<'_>]) -> Vec<UnseenCall> {
        let loss_of = |call: &Range<u32>| {
            // A call that ends its function is the judge's to report: all of unwinding fails there.
            if self.module.arch == Arch::X64 && !self.is_own(call.end) {
                return None;
            }
            match region(self.module, call.end, PcKind::ReturnAddress)? {
                Region::Prolog => Some(Loss::InProlog),
                Region::Epilog => Some(Loss::InEpilog),
                _ => None,
            }
        };
        let calls = self.calls_in(entries, &(0..u32::MAX)).iter().cloned();
        let unseen = calls.filter_map(|call| loss_of(&call).map(|loss| UnseenCall { call, loss }));
        unseen.collect()
    }

    /// The site of a call in `range` that the handler does not find there, and why. If `may_end_it`,
    /// a call that returns to the range's end is found all the same.
    pub(super) fn lost_call(
        &self,
        entries: &[Guarded<'_>],
        range: &Range<u32>,
        may_end_it: bool,
    ) -> Option<(u32, Loss)> {
        let unseen = within(&self.unseen, &clip(entries, range), |unseen| &unseen.call);
        let unseen = unseen.first().map(|it| (it.call.start, it.loss));
        unseen.or_else(|| {
            let last = self.calls_in(entries, range).last()?;
            let is_past = self.module.arch == Arch::X64 && last.end == range.end && !may_end_it;
            is_past.then_some((last.start, Loss::AtRangeEnd))
        })
    }
}
