//! Groups wrong boundaries by cause, so that one wrong code is one finding.
//!
//! Wrong boundaries in a row have one cause, and so have those of one function that go wrong in
//! the same way. A register that was never saved is a cause apart from any other.

use rustc_hash::FxHashMap;
use winunwind_model::{Kind, Region, Register, RegisterSet};

use super::{Found, Rival};
use crate::{explain, judge::Judge, trace::Trace};

/// A finding's trace keeps this many boundaries at the path's start, and on either side of its own.
const CONTEXT: usize = 24;
/// A finding's path keeps its start, and this many of its last jumps.
const LAST_JUMPS: usize = 64;

/// One visit to a wrong boundary.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub kind: Kind,
    /// The start of the function or funclet that is running.
    pub owner: u32,
    pub function: u32,
    pub rva: u32,
    pub registers: RegisterSet,
    /// Where the unwinder takes it to be.
    pub region: Option<Region>,
    pub has_entry: bool,
    /// Its index in the trace.
    pub index: usize,
    /// `None` if the unwinder's claim says what is wrong.
    pub message: Option<String>,
}

impl Sighting {
    pub fn of_kind(&self, kind: Kind) -> Self {
        Self {
            kind,
            ..self.clone()
        }
    }
}

/// The causes that a path has met, by index.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct History {
    /// That of its last boundary.
    ongoing: Option<usize>,
    latest: Option<usize>,
    pub unsaved: Option<usize>,
    switch: Option<usize>,
}

impl History {
    /// The path has passed a right boundary.
    pub fn pass(&mut self) {
        self.ongoing = None;
    }

    pub fn is_right(&self) -> bool {
        self.ongoing.is_none()
    }
}

#[derive(Debug)]
struct Cause {
    kind: Kind,
    lowest: Sighting,
    registers: RegisterSet,
    spoiled: Vec<u32>,
    path: Vec<u32>,
    evidence: Option<(Trace, usize)>,
    /// It turned out to be part of this other cause.
    absorbed_by: Option<usize>,
}

/// What sightings in one function must share to have one cause.
type Likeness = (u32, Kind, RegisterSet, Option<Region>);

#[derive(Debug, Default)]
pub(super) struct Causes {
    all: Vec<Cause>,
    by_likeness: FxHashMap<Likeness, usize>,
    by_address: FxHashMap<u32, usize>,
    /// Those whose lowest boundary is in the present trace.
    without_evidence: Vec<usize>,
}

impl Causes {
    /// For the kinds of which a function gets one finding.
    pub fn add_by_kind(&mut self, sighting: Sighting, trail: &[u32]) -> usize {
        let kind = match sighting.kind {
            Kind::UnsavedRegister if !sighting.has_entry => Kind::MissingEntry,
            kind => kind,
        };
        let likeness = (sighting.owner, kind, RegisterSet::EMPTY, None);
        let cause = *self.by_likeness.entry(likeness).or_insert(self.all.len());
        self.extend(cause, sighting, trail);
        cause
    }

    pub fn add(&mut self, sighting: Sighting, history: &mut History, trail: &[u32]) {
        let rva = sighting.rva;
        let likeness = match sighting.kind {
            Kind::MissingEntry => (sighting.owner, sighting.kind, RegisterSet::EMPTY, None),
            // Each has to be put right by itself.
            Kind::UnrecognisedEpilog => (rva, sighting.kind, RegisterSet::EMPTY, None),
            kind => (sighting.owner, kind, sighting.registers, sighting.region),
        };
        let is_relapse = |&earlier: &usize| {
            let earlier = &self.all[earlier];
            earlier.kind == sighting.kind && !(earlier.registers & sighting.registers).is_empty()
        };
        let known = self.by_address.get(&rva).copied();
        let known = history
            .ongoing
            .or(known)
            .or(history.latest.filter(is_relapse));
        let cause =
            known.unwrap_or_else(|| *self.by_likeness.entry(likeness).or_insert(self.all.len()));
        self.by_address.entry(rva).or_insert(cause);
        (history.ongoing, history.latest) = (Some(cause), Some(cause));
        self.extend(cause, sighting, trail);
    }

    /// After a switch of stacks nothing can unwind, and that is the switch's doing.
    pub fn add_to_switch(&mut self, sighting: &Sighting, history: History) -> bool {
        let switch = history.switch.map(|switch| &mut self.all[switch]);
        switch
            .map(|switch| switch.spoiled.push(sighting.rva))
            .is_some()
    }

    /// Loading another context starts before SP is loaded, with the other registers.
    pub fn blame_switch(&mut self, switch: usize, history: &mut History) {
        history.switch = Some(switch);
        for cause in [history.ongoing, history.unsaved].into_iter().flatten() {
            let cause = &mut self.all[cause];
            if !cause.registers.contains(Register::Sp) {
                cause.absorbed_by = Some(switch);
            }
        }
    }

    /// `index` is that of a known cause, or the next one.
    fn extend(&mut self, index: usize, sighting: Sighting, trail: &[u32]) {
        let is_new = index == self.all.len();
        if is_new {
            self.all.push(Cause {
                kind: sighting.kind,
                lowest: sighting.clone(),
                registers: RegisterSet::EMPTY,
                spoiled: Vec::new(),
                path: Vec::new(),
                evidence: None,
                absorbed_by: None,
            });
        }
        let cause = &mut self.all[index];
        // One entry would put right all that is wrong in code that has none.
        if (cause.kind, sighting.kind) == (Kind::UnsavedRegister, Kind::MissingEntry) {
            cause.kind = Kind::MissingEntry;
        }
        cause.registers |= sighting.registers;
        cause.spoiled.push(sighting.rva);
        if is_new || sighting.rva < cause.lowest.rva {
            let (start, jumps) = trail.split_at(trail.len().min(1));
            cause.path = [start, &jumps[jumps.len().saturating_sub(LAST_JUMPS)..]].concat();
            cause.lowest = sighting;
            self.without_evidence.push(index);
        }
    }

    /// Copies what findings need of `trace`, before that changes.
    pub fn keep_evidence(&mut self, trace: &Trace) {
        self.without_evidence.dedup();
        for cause in self.without_evidence.drain(..) {
            let cause = &mut self.all[cause];
            let at = cause.lowest.index;
            let from = at.saturating_sub(CONTEXT);
            let start = &trace.boundaries[..from.min(CONTEXT)];
            let around = &trace.boundaries[from..trace.boundaries.len().min(at + CONTEXT)];
            let excerpt = Trace {
                scrambled: Vec::new(),
                process: trace.process.clone(),
                stack: trace.stack.clone(),
                boundaries: [start, around].concat(),
                callers: trace.callers.clone(),
                outer_steps: trace.outer_steps.clone(),
            };
            cause.evidence = Some((excerpt, start.len() + at - from));
        }
    }

    /// An epilog that is described at the wrong place is wrong both where it is and where it is not.
    fn pair_misplaced_epilogs(&mut self) {
        let causes = self.all.iter().enumerate();
        let undescribed = causes.filter(|(_, cause)| cause.kind == Kind::UnrecognisedEpilog);
        let mut undescribed: FxHashMap<u32, usize> = undescribed
            .map(|(index, cause)| (cause.lowest.owner, index))
            .collect();
        for index in 0..self.all.len() {
            let Cause { kind, lowest, .. } = &self.all[index];
            if (*kind, lowest.region) == (Kind::WrongRegisters, Some(Region::Epilog))
                && let Some(other) = undescribed.remove(&lowest.owner)
            {
                let mut pair = [index, other];
                pair.sort_by_key(|&cause| self.all[cause].lowest.rva);
                self.all[pair[1]].absorbed_by = Some(pair[0]);
            }
        }
    }

    /// In address order. `judged` are the registers that were compared.
    pub fn into_findings(mut self, (name, walker): Rival<'_>, judged: RegisterSet) -> Vec<Found> {
        self.pair_misplaced_epilogs();
        for index in 0..self.all.len() {
            if let Some(other) = self.all[index].absorbed_by {
                let spoiled = std::mem::take(&mut self.all[index].spoiled);
                self.all[other].spoiled.extend(spoiled);
            }
        }
        let causes = self
            .all
            .into_iter()
            .filter(|cause| cause.absorbed_by.is_none());
        let findings = causes.filter_map(|cause| cause.into_finding((name, walker), judged));
        let mut findings: Vec<Found> = findings.collect();
        findings.sort_by_key(|found| (found.rva, found.kind));
        findings
    }
}

impl Cause {
    fn into_finding(mut self, (name, walker): Rival<'_>, judged: RegisterSet) -> Option<Found> {
        let (trace, at) = self.evidence?;
        let lowest = self.lowest;
        let is_unsaved = self.kind == Kind::UnsavedRegister;
        let registers = if is_unsaved {
            self.registers
        } else {
            lowest.registers
        };
        let message = lowest.message.unwrap_or_else(|| {
            if is_unsaved {
                let verb = if registers.iter().count() == 1 {
                    "is"
                } else {
                    "are"
                };
                let names = registers.names(trace.process.arch).join(", ");
                return format!("{names} {verb} overwritten without having been saved");
            }
            let shown = if registers.is_empty() {
                judged
            } else {
                registers
            };
            explain::cause(&trace, &mut Judge::new(&trace, walker, shown), at, name)
        });
        self.spoiled.sort_unstable();
        self.spoiled.dedup();
        Some(Found {
            kind: self.kind,
            function: lowest.function,
            rva: lowest.rva,
            registers,
            spoiled: self.spoiled,
            message,
            path: self.path,
            trace,
            at,
        })
    }
}
