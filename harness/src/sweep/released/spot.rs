//! Where the frame stood whose step went wrong, and what its generator says of the code there.

use winunwind_model::{Arch, Feature, Function, Instruction, Region, Subject, Unwind};

use crate::{
    judge::Fault,
    run::{InstructionSite, RecordedRun},
};

/// Longer than any chain of x64 records that Windows follows.
const LONGEST_CHAIN: usize = 40;

pub(super) struct FailureSite<'a> {
    subject: &'a Subject,
    pub(super) site: InstructionSite,
    pub(super) function: &'a Function,
    pub(super) instruction: &'a Instruction,
    /// Where an epilog's condition fails, this is not the label's region.
    pub(super) region: Region,
    /// The function that the step before this one came out of.
    pub(super) callee: Option<&'a Function>,
    pub(super) fault: &'a Fault,
}

pub(super) fn has(features: &[Feature], name: &str) -> bool {
    features.iter().any(|feature| feature == name)
}

impl<'a> FailureSite<'a> {
    pub(super) fn new(
        subject: &'a Subject,
        run: &RecordedRun,
        index: usize,
        fault: &'a Fault,
    ) -> Self {
        let site_at = |depth| run.step(index, depth).1.unwrap_or(run.visits[index].site);
        let site = site_at(fault.depth);
        let (function, instruction) = site.of(subject);
        let region = run.step(index, fault.depth).0.facts.region;
        Self {
            subject,
            site,
            function,
            instruction,
            region: region.or(instruction.label.region).unwrap_or_default(),
            callee: (fault.depth.checked_sub(1)).map(|depth| site_at(depth).of(subject).0),
            fault,
        }
    }

    pub(super) fn arch(&self) -> Arch {
        self.subject.arch
    }

    /// The instruction that ends where this one starts, under the same entry.
    pub(super) fn before(&self) -> Option<&'a Instruction> {
        let before = &self.function.code[self.site.instruction.checked_sub(1)?];
        (before.end() == self.instruction.offset).then_some(before)
    }

    /// This instruction and those after it, under the same entry.
    pub(super) fn rest(&self) -> &'a [Instruction] {
        &self.function.code[self.site.instruction..]
    }

    /// What is still to run of the x64 epilog, which may go on under the next entries.
    pub(super) fn rest_of_epilog(&self) -> impl Iterator<Item = &'a Instruction> {
        let later = self.subject.functions[self.site.function + 1..].iter();
        let code = self
            .rest()
            .iter()
            .chain(later.flat_map(|function| &function.code));
        let mut has_ended = false;
        code.take_while(move |instruction| {
            let is_inside = !has_ended && instruction.label.region == Some(Region::Epilog);
            has_ended = ends_epilog(instruction);
            is_inside
        })
    }

    /// The x64 function, and then those that its record is chained to.
    pub(super) fn chain(&self) -> impl Iterator<Item = &'a Function> {
        let functions = &self.subject.functions;
        let parent = move |child: &&'a Function| {
            let Unwind::Record { parts, .. } = &child.unwind else {
                return None;
            };
            let entry = parts.last().filter(|_| has(&child.layouts, "chained"))?;
            let begin = u32::from_le_bytes(*entry.bytes.first_chunk()?);
            (functions.iter()).find(|it| (it.image, it.rva) == (child.image, begin))
        };
        std::iter::successors(Some(self.function), parent).take(LONGEST_CHAIN)
    }

    /// The packed word, or 0.
    pub(super) fn packed_word(&self) -> u32 {
        let word = self.function.unwind.word();
        word.filter(|word| word & 3 != 0).unwrap_or(0)
    }
}

/// Every layout and code of the function's entry.
pub(super) fn features(function: &Function) -> impl Iterator<Item = &Feature> {
    let own = function.code.iter().flat_map(|it| &it.label.features);
    function
        .layouts
        .iter()
        .chain(&function.body_codes)
        .chain(own)
}

/// Whether it is the last instruction of an epilog: an x64 ending, or what an end code stands for.
pub(super) fn ends_epilog(instruction: &Instruction) -> bool {
    let mut features = instruction.label.features.iter();
    instruction.label.region == Some(Region::Epilog) && features.any(|it| it.starts_with("end"))
}
