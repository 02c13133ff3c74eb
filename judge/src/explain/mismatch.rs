//! A wrong boundary as plain data, for whoever looks for its cause in the code.

use std::ops::Range;

use winunwind_model::{Arch, Region, Register, RegisterSet, Registers};

use super::{cause, evidence::Evidence, table::Description};
use crate::{Candidate, Image, judge::Judge, trace::Trace, unwinders::builtin::Winunwind};

/// What `winunwind` gets wrong at one boundary, where it unwinds as Windows does.
#[derive(Clone, Debug)]
pub struct Mismatch {
    /// The truth beside the claim, in one line.
    pub summary: String,
    pub wrong: RegisterSet,
    /// The caller's true state.
    pub expected: Registers,
    /// `None` if unwinding fails.
    pub actual: Option<Registers>,
    /// What part of the function the boundary is taken for.
    pub region: Option<Region>,
    /// The address that each register is loaded from.
    pub loads: Vec<(Register, u64)>,
}

impl Mismatch {
    /// `None` if `registers` all come out right at the boundary at `index`.
    pub fn at(trace: &Trace, index: usize, registers: RegisterSet) -> Option<Self> {
        let mut unwinder = Winunwind;
        let mut judge = Judge::new(trace, &mut unwinder, registers);
        let evidence = Evidence::gather(trace, &mut judge, index, Candidate::OWN_NAME);
        evidence.fault()?;
        let load = |register| Some((register, evidence.address_of(register)?));
        Some(Self {
            summary: cause::describe(&evidence),
            wrong: evidence.wrong(),
            expected: evidence.expected.clone(),
            actual: evidence.actual().cloned(),
            region: evidence.reference.region,
            loads: evidence.compared.iter().filter_map(load).collect(),
        })
    }
}

/// The unwind codes that stand for the instruction at `bytes`, as a listing writes them.
pub fn codes_for(arch: Arch, image: &Image, bytes: Range<u32>) -> Vec<String> {
    let description = Description::at(arch, image, bytes.start);
    let indexes = description.codes_for(bytes.start, bytes.end).into_iter();
    indexes
        .map(|index| description.codes[index].text.clone())
        .collect()
}
