//! Holds what the analysis states of each boundary against the emulator's state there.

use std::{collections::BTreeMap, sync::Arc};

use winunwind_analysis::{FrameFacts, Place, SavedCopy};
use winunwind_model::{Arch, Register, RegisterSet, Registers, Subject};

use crate::{
    proofs::inputs::overridden_at,
    run::RecordedRun,
    trace::{Boundary, Trace},
};

/// The facts of each function that the analysis found, by the address of its start and then of
/// each instruction.
pub(super) type Stated = BTreeMap<u64, BTreeMap<u64, FrameFacts>>;

pub(super) const NO_STATE: &str = "no function has a state here";

/// A function as it was entered.
struct Entry<'a> {
    start: u64,
    registers: &'a Registers,
    return_address: u64,
    callers_sp: u64,
}

fn read(trace: &Trace, boundary: &Boundary, address: u64, size: usize) -> u128 {
    let mut bytes = [0; 16];
    trace
        .stack
        .read_at(boundary.mark, address, &mut bytes[..size]);
    u128::from_le_bytes(bytes)
}

impl<'a> Entry<'a> {
    fn at(trace: &Trace, boundary: &'a Boundary) -> Self {
        let registers = &boundary.registers;
        let (return_address, callers_sp) = match trace.process.arch.link_register() {
            Some(lr) => (registers.get(lr), registers.sp),
            None => (read(trace, boundary, registers.sp, 8), registers.sp + 8),
        };
        Self {
            start: trace.address(boundary),
            registers,
            return_address: return_address as u64,
            callers_sp,
        }
    }

    fn is_return_address(&self, trace: &Trace, value: u128, is_signed: bool) -> bool {
        let signature = if is_signed {
            trace.process.signature_mask()
        } else {
            0
        };
        (value as u64 ^ self.return_address) & !signature == 0
    }

    fn has_copy(&self, trace: &Trace, boundary: &Boundary, copy: &SavedCopy) -> bool {
        let (arch, live) = (trace.process.arch, &boundary.registers);
        let size = copy.register.size(arch);
        let at = |base: u64, offset| {
            read(
                trace,
                boundary,
                base.wrapping_add_signed(offset) & arch.pointer_mask(),
                size,
            )
        };
        let value = match copy.place {
            Place::Frame(offset) => at(self.callers_sp, offset),
            Place::Relative(base, offset) => at(live.get(base) as u64, offset),
            Place::Register(holder) => live.get(holder),
        };
        match copy.register {
            Register::Pc => self.is_return_address(trace, value, copy.key.is_some()),
            Register::Sp => {
                value as u64
                    == self.callers_sp.wrapping_add_signed(copy.addend) & arch.pointer_mask()
            }
            register => value == self.registers.get(register),
        }
    }

    /// The first of `facts` that does not hold, or else how many there are.
    fn check(
        &self,
        trace: &Trace,
        boundary: &Boundary,
        facts: &FrameFacts,
    ) -> Result<usize, String> {
        let (arch, live): (Arch, _) = (trace.process.arch, &boundary.registers);
        for anchor in facts.anchors.iter() {
            if live.get(anchor.register) as u64
                != self.callers_sp.wrapping_add_signed(anchor.offset) & arch.pointer_mask()
            {
                return Err(format!("{anchor:?}"));
            }
        }
        for register in facts.kept.iter() {
            let is_kept = match Some(register) == arch.link_register() {
                true => self.is_return_address(trace, live.get(register), facts.lr_key.is_some()),
                false => live.get(register) == self.registers.get(register),
            };
            if !is_kept {
                return Err(format!("{} is kept", register.name(arch)));
            }
        }
        match facts
            .copies
            .iter()
            .find(|copy| !self.has_copy(trace, boundary, copy))
        {
            Some(copy) => Err(format!("{copy:?}")),
            None => Ok(facts.anchors.len() + facts.kept.iter().count() + facts.copies.len()),
        }
    }
}

/// How many facts held, or the index of the first boundary at which one does not, and that fact.
/// `run` must be unscrambled.
pub(super) fn check(
    run: &RecordedRun,
    subject: &Subject,
    stated: &Stated,
) -> Result<usize, (usize, String)> {
    let (trace, mut count) = (&run.trace, 0);
    // A jump to another function's start leaves one frame in both functions.
    let mut frames: BTreeMap<u32, Vec<Entry>> = BTreeMap::new();
    let mut overridden: BTreeMap<u32, RegisterSet> = BTreeMap::new();
    for (index, boundary) in trace.boundaries.iter().enumerate() {
        let overridden = overridden.entry(boundary.expected.caller).or_default();
        *overridden |= overridden_at(run, subject, index);
        let (address, entries) = (
            trace.address(boundary),
            frames.entry(boundary.expected.caller).or_default(),
        );
        if stated.contains_key(&address) && entries.iter().all(|entry| entry.start != address) {
            entries.push(Entry::at(trace, boundary));
        }
        entries.retain(|entry| stated[&entry.start].contains_key(&address));
        if entries.is_empty() {
            return Err((index, NO_STATE.to_owned()));
        }
        for entry in entries {
            let mut facts = stated[&entry.start][&address].clone();
            Arc::make_mut(&mut facts.anchors)
                .retain(|anchor| !overridden.contains(anchor.register));
            Arc::make_mut(&mut facts.copies).retain(|copy| !matches!(copy.place, Place::Relative(it, _) | Place::Register(it) if overridden.contains(it)));
            count += entry
                .check(trace, boundary, &facts)
                .map_err(|fact| (index, fact))?;
        }
    }
    Ok(count)
}
