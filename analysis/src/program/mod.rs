//! A whole image: its functions, what they tell each other, and the bytes that none accounts for.

mod discovery;
mod leftovers;
mod ownership;
mod plausibility;
mod private;

use std::ops::Range;

use self::discovery::Discovery;
pub use self::leftovers::{Leftover, LeftoverKind, Unreached};
use crate::{
    CallEffect, EntryHint, Frames, Function, Hazard, Input,
    callees::{Callee, Callees, Conventions, Knowledge},
    decode::{Decoder, Flow},
    frames::AnalysedFunction,
    image::{ImageIndex, sorted},
};

/// The functions of one architecture's code in one image.
pub struct Program<'a> {
    index: ImageIndex<'a>,
    knowledge: Knowledge,
    conventions: Conventions,
    functions: Vec<Function>,
    leftovers: Vec<Leftover>,
}

/// Computes functions' states again. Each thread needs its own.
pub struct Analyser<'k, 'a>(Frames<'k, 'a>);

impl<'a> Program<'a> {
    /// Finds the functions, on `jobs` threads.
    pub fn analyse(input: Input<'a>, jobs: usize) -> Self {
        Self::inspect(input, jobs, || (), |(), _, _| ()).0
    }

    /// Finds the functions, and gives with each what `inspect` made of its states while they were
    /// at hand. Each thread has tools of its own for that.
    ///
    /// Those states are sound, but may know less of callees than the ones that
    /// [`analyser`](Self::analyser) gives. And `inspect` is shown a function before its
    /// `borrowed` code and some of its obstacles and hazards are known, and may be shown code that
    /// turns out to be no function.
    pub fn inspect<Tools, Output: Send>(
        input: Input<'a>,
        jobs: usize,
        make_tools: impl Fn() -> Tools + Sync,
        inspect: impl Fn(&mut Tools, &Function, &mut Frames<'_, 'a>) -> Output + Sync,
    ) -> (Self, Vec<Output>) {
        let conventions = Conventions::of(input.arch);
        let index = ImageIndex::new(input, jobs);
        let discovery = Discovery::new(&index, &conventions, jobs, (&make_tools, &inspect));
        let (knowledge, mut all_analysed, outputs) = discovery.run();
        let claimed = ownership::divide(&index, &mut all_analysed);
        let mut program = Self {
            leftovers: leftovers::account(&index, &claimed, &mut all_analysed),
            index,
            knowledge,
            conventions,
            functions: Vec::new(),
        };
        program.functions = all_analysed
            .into_iter()
            .map(|analysed| program.with_misaligned_calls(analysed))
            .collect();
        (program, outputs)
    }

    /// Whether a call needs an aligned SP is known only once its callee is.
    fn with_misaligned_calls(&self, analysed: AnalysedFunction) -> Function {
        let mut function = analysed.function;
        // A helper cannot tell how its caller left SP.
        if function.contract.helper || self.knowledge.private.contains_key(&function.start) {
            return function;
        }
        for (call, record) in function.calls.iter().zip(&analysed.call_records) {
            let is_needed = || {
                let effect = self.callees().effect(call.site, record.callee);
                effect.needs_aligned_sp || effect.asks_for_aligned_sp && !record.has_small_frame
            };
            if record.misalignment != 0 && is_needed() {
                function.hazards.push((
                    call.site,
                    Hazard::MisalignedCall(record.misalignment.into()),
                ));
            }
        }
        function.hazards.sort_unstable();
        function
    }

    pub fn input(&self) -> &Input<'a> {
        &self.index.input
    }

    /// In the order of their starts.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    pub fn function_at(&self, start: u32) -> Option<&Function> {
        let found = self
            .functions
            .binary_search_by_key(&start, |function| function.start);
        found.ok().map(|index| &self.functions[index])
    }

    /// The executable bytes that are in no function's instructions, in order.
    pub fn leftovers(&self) -> &[Leftover] {
        &self.leftovers
    }

    /// The table entry that holds `rva`, or else the code between two starts that does.
    pub fn territory(&self, rva: u32) -> Range<u32> {
        self.index.territory(rva)
    }

    /// The table entries that `function` has code under.
    pub fn entries_of(&self, function: &Function) -> impl Iterator<Item = &EntryHint> {
        let entries = &self.index.input.entries;
        let indexes = function.code.iter().flat_map(|code| {
            entries.partition_point(|entry| entry.range.end <= code.start)
                ..entries.partition_point(|entry| entry.range.start < code.end)
        });
        sorted(indexes).into_iter().map(|index| &entries[index])
    }

    /// The index of the function that the instruction at `rva` is counted as part of.
    pub fn owner_of(&self, rva: u32) -> Option<usize> {
        let (functions, owns) = (&self.functions, |function: &Function| function.owns(rva));
        let after = functions.partition_point(|function| function.start <= rva);
        let later = || Some(after + functions[after..].iter().position(owns)?);
        functions[..after].iter().rposition(owns).or_else(later)
    }

    /// How the first instruction from `rva` on that steers does so, if it is among the next `limit`.
    pub fn flow_after(&self, rva: u32, limit: usize) -> Option<Flow> {
        let mut decoder = Decoder::new(self.index.input.arch);
        let code = self.index.instructions_from(&mut decoder, rva).take(limit);
        code.map(|(_, instruction, _)| instruction.flow)
            .find(|&flow| flow != Flow::Next)
    }

    /// What a direct call of `target` from `site` does.
    pub fn call_effect(&self, site: u32, target: u32) -> CallEffect {
        self.callees().effect(site, Callee::Direct(target))
    }

    pub fn analyser(&self) -> Analyser<'_, 'a> {
        Analyser(Frames::new(self.callees()))
    }

    fn callees(&self) -> Callees<'_, 'a> {
        Callees {
            index: &self.index,
            knowledge: &self.knowledge,
            conventions: &self.conventions,
        }
    }
}

impl<'k, 'a> Analyser<'k, 'a> {
    /// The states of one of the program's functions.
    pub fn frames(&mut self, function: &Function) -> &mut Frames<'k, 'a> {
        self.0.solve(function.start);
        &mut self.0
    }
}
