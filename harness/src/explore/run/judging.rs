//! Puts boundaries to the judge, and says what kind of fault a wrong one shows.

use winunwind_model::{Arch, Kind, Region, Register, RegisterSet};

use super::{
    Judgement, Run,
    path::{Arrival, overlaps},
};
use winunwind_judge::Candidate;

use crate::{
    PcKind, Winunwind,
    explore::{Found, causes::Sighting, decode::Flow},
    judge::{Fault, Judge, Verdict},
    trace::Boundary,
};

/// Of a longer path, the trace keeps this many boundaries, and then only the latest few.
pub(super) const LONGEST_TRACE: usize = 1024;
const LATEST_KEPT: usize = 24;
/// No epilog has more instructions.
const LONGEST_EPILOG: usize = 40;

impl Run<'_, '_> {
    /// Judges the boundary that the path is at, and says whether it is wrong for the first time.
    pub(super) fn judge(&mut self) -> bool {
        let is_return = self.path.arrival == Arrival::Return;
        // ARM and ARM64 look a return address up at its call, which `judge_return` has done.
        if is_return && self.arch == Arch::X64 {
            self.judge_as(PcKind::ReturnAddress)
        } else if self.options.at_calls_only {
            self.sites.record(self.site, Judgement::NotAtCall);
            false
        } else {
            self.judge_as(PcKind::Interrupted)
        }
    }

    /// Judges the frame as an exception from the callee finds it, unless the next boundary will.
    /// The path is at the return address, and its site is still the call.
    pub(super) fn judge_return(&mut self, returns: bool) {
        let is_needed = self.options.at_calls_only || self.rival.is_some();
        if !returns || is_needed && self.arch != Arch::X64 {
            self.judge_as(PcKind::ReturnAddress);
        }
    }

    /// While a callee that pops `bytes` of arguments runs, they are still on the stack.
    pub(super) fn judge_before_pop(&mut self, bytes: u32) {
        if bytes != 0 {
            let sp = self.path.registers.sp;
            self.path.registers.sp = sp.wrapping_sub(bytes.into()) & self.arch.pointer_mask();
            self.judge_as(PcKind::ReturnAddress);
            self.path.registers.sp = sp;
        }
    }

    fn judge_as(&mut self, pc_kind: PcKind) -> bool {
        let index = self.push_boundary(pc_kind);
        let verdict =
            Judge::new(&self.trace, &mut Winunwind, self.options.registers).verdict(index);
        let judgement = match (verdict, self.rival.is_some()) {
            (Verdict::Right, true) => {
                self.unasked
                    .push((self.site, self.trace.boundaries[index].clone()));
                return false;
            }
            (Verdict::Right, false) => {
                self.path.history.pass();
                Judgement::Right
            }
            (Verdict::Unsupported(_), _) => Judgement::Unsupported,
            (Verdict::Wrong(_), true) => Judgement::TableIsWrong,
            (Verdict::Wrong(fault), false) => {
                self.diagnose(index, &fault);
                Judgement::Wrong
            }
        };
        self.sites.record(self.site, judgement) && judgement >= Judgement::Wrong
    }

    fn push_boundary(&mut self, pc_kind: PcKind) -> usize {
        let length = self.trace.boundaries.len();
        if length >= LONGEST_TRACE + 2 * LATEST_KEPT {
            self.causes.keep_evidence(&self.trace);
            self.trace
                .boundaries
                .drain(LONGEST_TRACE..length - LATEST_KEPT);
        }
        if self.unasked.len() >= LONGEST_TRACE {
            self.ask_rival();
        }
        let boundary = Boundary {
            registers: self.path.registers.clone(),

            pc_kind,
            mark: self.trace.stack.mark(),
            at_call: pc_kind == PcKind::ReturnAddress,
            expected: self.frame().expected,
        };
        self.trace.boundaries.push(boundary);
        self.trace.boundaries.len() - 1
    }

    /// The path has ended, and its stack is about to be rewound.
    pub(super) fn close_path(&mut self) {
        self.causes.keep_evidence(&self.trace);
        self.ask_rival();
        if self.frame().seeks.is_none() {
            (self.observer)(&self.trace);
        }
    }

    /// Many boundaries go at once, since the rival may be another process.
    fn ask_rival(&mut self) {
        let Some((_, walker)) = self.rival.as_mut().filter(|_| !self.unasked.is_empty()) else {
            return;
        };
        let (sites, boundaries): (Vec<usize>, _) = self.unasked.drain(..).unzip();
        let of_path = std::mem::replace(&mut self.trace.boundaries, boundaries);
        let mut judge = Judge::new(&self.trace, *walker, self.options.registers);
        let verdicts: Vec<Verdict> = (0..sites.len()).map(|index| judge.verdict(index)).collect();
        for (index, (site, verdict)) in sites.into_iter().zip(verdicts).enumerate() {
            let judgement = match verdict {
                Verdict::Right => Judgement::Right,
                Verdict::Unsupported(_) => Judgement::Unsupported,
                Verdict::Wrong(fault) => {
                    let sighting = self.sighting(index, fault.kind, fault.registers);
                    self.causes.add_by_kind(sighting, &self.trail);
                    Judgement::Wrong
                }
            };
            self.sites.record(site, judgement);
        }
        self.causes.keep_evidence(&self.trace);
        self.trace.boundaries = of_path;
    }

    fn sighting(&self, index: usize, kind: Kind, registers: RegisterSet) -> Sighting {
        let boundary = &self.trace.boundaries[index];
        let rva = self
            .trace
            .address(boundary)
            .wrapping_sub(self.module.base()) as u32;
        let start = self.frame().start;
        let looked_up = rva.wrapping_sub(boundary.at_call.into());
        let piece = self.survey.atlas.pieces.at(looked_up);
        let has_name = |rva: u32| self.module.symbols.at(rva).is_some();
        let function = match piece {
            Some(piece)
                if start > rva || piece.range.start > start && has_name(piece.range.start) =>
            {
                piece.range.start
            }
            _ if start <= rva => start,
            _ => rva,
        };
        Sighting {
            kind,
            owner: start,
            function,
            rva,
            registers,
            region: None,
            has_entry: piece.is_some(),
            index,
            message: None,
        }
    }

    fn diagnose(&mut self, index: usize, fault: &Fault) {
        let sighting = self.sighting(index, fault.kind, fault.registers);
        let piece = self
            .survey
            .atlas
            .pieces
            .at(sighting.rva.wrapping_sub(u32::from(
                self.arch != Arch::X64 && self.trace.boundaries[index].at_call,
            )));
        if self.causes.add_to_switch(&sighting, self.path.history) {
            return;
        }
        if piece.is_some_and(|piece| piece.has_only_a_handler) {
            self.causes
                .add_by_kind(sighting.of_kind(Kind::HandlerUnwinds), &self.trail);
            return;
        }
        let mut own = Winunwind;
        let examination = Judge::new(&self.trace, &mut own, self.options.registers).examine(index);
        let step = examination.steps.first();
        let live = &self.path.registers;
        let candidates = (fault.registers & self.path.changed) - self.path.saved;
        let reloaded = step.map_or(candidates, |(claim, _)| claim.differences(live, candidates));
        let unsaved = candidates - reloaded;
        if !unsaved.is_empty() {
            let mut sighting = sighting.of_kind(Kind::UnsavedRegister);
            sighting.registers = unsaved;
            self.path.history.unsaved = Some(self.causes.add_by_kind(sighting, &self.trail));
        }
        let mut rest = sighting;
        rest.registers -= unsaved;
        rest.region = step.and_then(|(_, facts)| facts.region);
        if rest.registers.is_empty() && !unsaved.is_empty() {
            return self.path.history.pass();
        }
        if piece.is_none() {
            rest.kind = Kind::MissingEntry;
        } else if self.path.history.is_right() && self.is_unrecognised_epilog(&rest) {
            rest.kind = Kind::UnrecognisedEpilog;
        }
        self.causes.add(rest, &mut self.path.history, &self.trail);
    }

    /// Whether the frame has begun to go, and the function ends with no more ado, although the
    /// unwinder takes this for its body.
    fn is_unrecognised_epilog(&mut self, sighting: &Sighting) -> bool {
        let mut rest = self.decoder.from(sighting.rva).take(LONGEST_EPILOG);
        let last = rest.find(|(_, instruction)| instruction.flow != Flow::Next);
        self.path.has_released
            && sighting.region.is_none_or(|region| region == Region::Body)
            && (overlaps(sighting.registers, Register::Sp.into()) || sighting.region.is_none())
            && last.is_some_and(|(_, last)| {
                matches!(last.flow, Flow::Return | Flow::Jump(_) | Flow::IndirectJump)
            })
    }

    /// Reports the instruction at the path's pc.
    pub(super) fn warn(&mut self, kind: Kind, message: String) -> Option<usize> {
        if self.frame().seeks.is_some() || self.rival.is_some() {
            return None;
        }
        let index = self.push_boundary(PcKind::Interrupted);
        let mut sighting = self.sighting(index, kind, RegisterSet::EMPTY);
        sighting.message = Some(message);
        Some(self.causes.add_by_kind(sighting, &self.trail))
    }

    /// The instruction at the path's pc has loaded SP with an address that is not this stack's.
    pub(super) fn note_stack_switch(&mut self, sp_before: u64) {
        self.path.registers.sp = sp_before;
        let piece = self.survey.atlas.pieces.at(self.rva());
        if piece.is_some_and(|piece| piece.has_only_a_handler) {
            return;
        }
        let message = "SP is loaded with an address that does not come from this stack";
        if let Some(switch) = self.warn(Kind::StackSwitch, message.to_owned()) {
            self.causes.blame_switch(switch, &mut self.path.history);
        }
    }

    pub(super) fn findings(&mut self) -> Vec<Found> {
        let (mut own, registers) = (Winunwind, self.options.registers);
        let (name, walker) = match &mut self.rival {
            Some((name, walker)) => (*name, &mut **walker),
            None => (Candidate::OWN_NAME, &mut own as _),
        };
        std::mem::take(&mut self.causes).into_findings((name, walker), registers)
    }
}
