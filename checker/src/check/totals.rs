//! Adds up what became of a module's functions and bytes, and lists what was left out or assumed.

use std::ops::Range;

use winunwind_analysis::{Assumption, Function, Leftover, LeftoverKind, Obstacle};
use winunwind_judge::Candidate;
use winunwind_reports::{Bytes, Caveat, Finding, Note, Report, Row, UnjudgedRange};

use super::findings::Context;
use crate::{
    binary::Form,
    proof::{Examination, Unchecked, Verdict},
};

/// One unwinder's results on one module, on their way into a report.
pub(super) struct RowBuilder<'l, 'a> {
    context: Context<'l, 'a>,
    row: Row,
    bytes: Bytes,
    pub report: &'l mut Report,
}

impl<'l, 'a> RowBuilder<'l, 'a> {
    pub fn new(context: Context<'l, 'a>, candidate: &Candidate, report: &'l mut Report) -> Self {
        let module = context.proof.module;
        let mut row = Row::for_file(candidate.name(), module.arch, &module.name);
        if let Ok(walker) = candidate.start() {
            row.registers = context
                .run
                .settings
                .focus
                .judged_names(module.arch, walker.restores(module.arch));
        }
        Self {
            context,
            row,
            bytes: Bytes::default(),
            report,
        }
    }

    pub fn add_leftover(&mut self, leftover: &Leftover) {
        let size = leftover.range.len() as u64;
        match leftover.kind {
            LeftoverKind::Data => self
                .bytes
                .data
                .add("read by the code, or listed by the file", size),
            LeftoverKind::Padding => self.bytes.padding.add("filler that nothing leads to", size),
            LeftoverKind::Unreached { why, instructions } => {
                self.add_unchecked(leftover.range.clone(), instructions.into(), why.describe());
                self.list_unjudged(leftover.range.clone(), why.describe());
            }
        }
    }

    fn add_unchecked(&mut self, code: Range<u32>, instructions: u64, reason: &str) {
        self.row.totals.unchecked += instructions;
        self.report.unchecked.add(reason, instructions);
        self.bytes.not_reached.add(reason, code.len() as u64);
    }

    fn list_unjudged(&mut self, code: Range<u32>, reason: &str) {
        let module = self.context.proof.module;
        let mut range = UnjudgedRange::new(&module.name, module.arch, code.clone(), reason);
        let start = self.context.proof.program.territory(code.start).start;
        if module.symbols.at(start).is_some() {
            range.place = self.context.place(start, code.start);
        }
        self.report.not_judged.push(range);
    }

    pub fn add_function(
        &mut self,
        function: &Function,
        examination: &Examination,
        findings: Vec<Finding>,
    ) {
        let totals = &mut self.row.totals;
        totals.boundaries += examination.boundaries;
        totals.wrong += examination.wrong;
        self.bytes.judged += examination.judged_bytes;
        self.report.findings.extend(findings);
        let follows = |one: &(u32, u8, Unchecked), next: &(u32, u8, Unchecked)| {
            (one.0 + u32::from(one.1), one.2) == (next.0, next.2)
        };
        for run in examination.unchecked.chunk_by(follows) {
            let ((start, _, why), (last, length, _)) = (run[0], run[run.len() - 1]);
            let code = start..last + u32::from(length);
            self.add_unchecked(code.clone(), run.len() as u64, why.describe());
            // The report's narrowings say what a flag leaves out.
            if why != Unchecked::NotAtCall {
                self.list_unjudged(code, why.describe());
            }
        }
        if self.context.proof.is_orphan(function) {
            return;
        }
        self.row.totals.functions += 1;
        self.row.totals.proved += u64::from(examination.verdict() == Verdict::Proved);
        for &(rva, why) in &examination.not_proved {
            let mut caveat = self.caveat(function, rva, why.describe());
            if self.context.proof.module.form == Form::Image {
                caveat.fingerprint = self.context.fingerprint(function.start);
            }
            if why == Unchecked::Obstacle(Obstacle::TooManyStates) {
                let message = format!("{} was not checked: {}", caveat.function, why.describe());
                self.report.problems.push(Note::new(&caveat.file, message));
            }
            self.report
                .not_proved
                .extend((examination.verdict() == Verdict::NotProved).then_some(caveat));
        }
        for &(rva, assumption) in function.assumptions.iter().chain(&examination.assumptions) {
            self.add_assumption(function, rva, assumption);
        }
    }

    fn add_assumption(&mut self, function: &Function, rva: u32, assumption: Assumption) {
        let arch = self.context.proof.module.arch;
        let mut caveat = self.caveat(function, rva, assumption);
        let call = function.calls.iter().find(|call| call.site == rva);
        caveat.detail = match assumption {
            Assumption::PrivateConvention(changes)
            | Assumption::RuntimeSavesForFunclet(changes) => {
                format!("it changes {}", changes.names(arch).join(", "))
            }
            Assumption::StatedContract => Vec::from_iter(function.contract.statements()).join(", "),
            Assumption::CallNeverReturns => {
                let callee = call.and_then(|call| self.context.name_at(call.target?));
                callee.map(|name| format!("of {name}")).unwrap_or_default()
            }
            _ => String::new(),
        };
        match assumption {
            Assumption::PrivateConvention(_) => {
                self.report.contracts.add(&assumption.to_string(), 1)
            }
            Assumption::CallNeverReturns | Assumption::StackSwitch | Assumption::Toolchain(_) => {}
            _ => function
                .contract
                .statements()
                .for_each(|it| self.report.contracts.add(it, 1)),
        }
        self.report.assumptions.push(caveat);
    }

    fn caveat(&self, function: &Function, rva: u32, reason: impl ToString) -> Caveat {
        let module = self.context.proof.module;
        let mut caveat = Caveat::new(
            &module.name,
            module.arch,
            module.function_name(function.start),
            reason,
        );
        caveat.rva = Some(function.start);
        caveat.offset = rva
            .checked_sub(function.start)
            .filter(|&offset| offset != 0);
        caveat
    }

    /// A module in which nothing was to be judged gets no row.
    pub fn close(mut self) {
        if self.row.totals.functions + self.row.totals.unchecked > 0
            || self.bytes != Bytes::default() && self.context.run.settings.shard.is_some()
        {
            self.row.bytes = Some(self.bytes);
            self.report.rows.push(self.row);
        }
    }
}
