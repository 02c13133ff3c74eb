//! What an ARM64 or ARM entry says, and its record.

use std::ops::Range;

use winunwind_encoder::{
    arm,
    xdata::{ALWAYS, Code, EpilogScope, Record},
};
use winunwind_model::{Arch, Described};

use super::{Step, Undo, arm64, codes_of};

#[derive(Clone, Debug)]
pub(in crate::fix) struct Description {
    /// One for each of the entry's first instructions.
    pub prolog: Vec<Step>,
    /// The codes of the frame that stands at the entry's start, in the order in which they run.
    pub inherited: Vec<Step>,
    pub epilogs: Vec<Epilog>,
    /// A word that says the same.
    pub packed: Option<u32>,
}

#[derive(Clone, Debug)]
pub(in crate::fix) struct Epilog {
    pub rva: u32,
    /// One for each instruction. A last one that is a nop is the end code's.
    pub steps: Vec<Step>,
    /// How many of the first instructions the body's codes are right for too.
    pub optional: usize,
    pub condition: u8,
}

impl Epilog {
    pub fn end(&self) -> u32 {
        self.rva + self.steps.iter().map(|it| u32::from(it.width)).sum::<u32>()
    }
}

impl Description {
    /// The codes that unwind the body, in the order in which they run.
    pub(super) fn body(&self) -> impl Iterator<Item = &Step> {
        self.prolog.iter().rev().chain(&self.inherited)
    }

    pub(super) fn size(&self, arch: Arch, range: &Range<u32>) -> Option<usize> {
        self.record(arch, range, false).map(|parts| size_of(&parts))
    }

    /// The record up to its handler, unless a field overflows.
    pub fn record(
        &self,
        arch: Arch,
        range: &Range<u32>,
        has_handler: bool,
    ) -> Option<Vec<Described>> {
        // A whole epilog may share the prolog's codes. If it does not, less of it is smaller.
        let mut lean = self.clone();
        for epilog in &mut lean.epilogs {
            let skipped = epilog.steps.drain(..epilog.optional);
            epilog.rva += skipped.map(|it| u32::from(it.width)).sum::<u32>();
        }
        let records = [self, &lean]
            .into_iter()
            .filter_map(|it| it.encode(arch, range, has_handler));
        records.min_by_key(|parts| size_of(parts))
    }

    fn encode(&self, arch: Arch, range: &Range<u32>, has_handler: bool) -> Option<Vec<Described>> {
        let format = codes_of(arch).format();
        let epilogs = self.epilogs.iter().map(|epilog| epilog_codes(arch, epilog));
        let epilogs: Vec<Vec<Code>> = epilogs.collect::<Option<_>>()?;
        let prolog: Vec<Step> = self.prolog.iter().rev().copied().collect();
        let mut body_codes = sequence(arch, &prolog)?;
        if !self.inherited.is_empty() {
            body_codes.extend(format.end_c.map(|end_c| end_c()));
            body_codes.extend(sequence(arch, &self.inherited)?);
        }
        // To a prolog all end codes are alike, so it takes the one that lets an epilog share.
        let shared_end = epilogs.first().and_then(|codes| codes.last()).cloned();
        body_codes.push(shared_end.unwrap_or_else(format.end));
        let scopes = self
            .epilogs
            .iter()
            .zip(&epilogs)
            .map(|(epilog, codes)| EpilogScope {
                offset: epilog.rva - range.start,
                codes,
                condition: epilog.condition,
            });
        let record = Record {
            length: range.end - range.start,
            body_codes,
            scopes: scopes.collect(),
            single_epilog: matches!(&self.epilogs[..], [only] if only.end() == range.end && only.condition == ALWAYS),
            fragment: !self.inherited.is_empty(),
            has_handler,
            ..Record::default()
        };
        record.encode(format).ok().map(|encoded| encoded.parts)
    }
}

fn size_of(parts: &[Described]) -> usize {
    parts.iter().map(|part| part.bytes.len()).sum()
}

fn epilog_codes(arch: Arch, epilog: &Epilog) -> Option<Vec<Code>> {
    let end = codes_of(arch).format().end;
    let (steps, end) = match epilog.steps.split_last()? {
        (last, _) if last.undo != Undo::Nop => (&epilog.steps[..], end()),
        (last, steps) if arch == Arch::Arm => (steps, arm::code::end_nop(last.width == 4)),
        (_, steps) => (steps, end()),
    };
    let mut codes = sequence(arch, steps)?;
    codes.push(end);
    Some(codes)
}

/// The codes of `steps`, which are in the order in which they run.
fn sequence(arch: Arch, steps: &[Step]) -> Option<Vec<Code>> {
    let code = |(index, &step): (usize, &Step)| match steps.get(index + 1) {
        Some(anchor) if arch == Arch::Arm64 && arm64::is_next_pair(step.undo, anchor.undo) => {
            Some(winunwind_encoder::arm64::code::save_next())
        }
        _ => codes_of(arch).encode(step),
    };
    steps.iter().enumerate().map(code).collect()
}
