//! Asks `check` for its verdict on each function of a module, and plans for the wrong ones while
//! their frame states are at hand.

use std::ops::Range;

use winunwind_analysis::parallel;
use winunwind_model::Kind;

use super::{
    Error, Options,
    plan::{Plan, Planner},
};
use crate::{
    binary::Module,
    interrupt,
    lint::{self, Rule},
    proof::{Proof, Scope, Verdict},
    table::Table,
};

pub(super) struct FunctionVerdict {
    pub start: u32,
    pub code: Vec<Range<u32>>,
    pub verdict: Verdict,
    /// The first instruction at which it is not proved, or else its start.
    pub obstacle: u32,
    /// Its verdict rests on its own entries, and not on which of its callers have been found.
    pub rests_on_its_entries: bool,
    pub is_selected: bool,
}

pub(super) struct ModuleVerdicts {
    /// In order.
    pub functions: Vec<FunctionVerdict>,
    pub plan: Plan,
    pub is_unsorted: bool,
}

impl ModuleVerdicts {
    pub fn function(&self, start: u32) -> Option<&FunctionVerdict> {
        let found = self.functions.binary_search_by_key(&start, |it| it.start);
        found.ok().map(|index| &self.functions[index])
    }

    pub fn verdict(&self, start: u32) -> Option<Verdict> {
        self.function(start).map(|it| it.verdict)
    }
}

/// Plans for the wrong functions only if `needs_plan` says so of the verdicts.
pub(super) fn examine(
    module: &Module,
    options: &Options<'_>,
    needs_plan: impl FnOnce(&ModuleVerdicts) -> bool,
) -> Result<ModuleVerdicts, Error> {
    let table = Table::of(module);
    let proof = Proof::new(module, &table, Scope::WHOLE, options.jobs);
    let functions = proof.program.functions();
    let indexes: Vec<usize> = (0..functions.len()).collect();
    let mut verdicts = parallel::map(
        &indexes,
        options.jobs,
        || proof.examiner(),
        |examiner, &index| match interrupt::requested() {
            true => (Verdict::NotProved, None),
            false => examiner.verdict(index),
        },
    );
    if interrupt::requested() {
        return Err(Error::Interrupted);
    }

    let planner = Planner::new(module, &table, &proof.program);
    let mut is_unsorted = false;
    for breach in lint::check_table(module) {
        let culprit = match breach.rule {
            Rule::EntryOrder => {
                is_unsorted = true;
                None
            }
            // It is the entry before that is too long.
            Rule::EntryOverlap => table
                .entries
                .at(breach.rva.saturating_sub(1))
                .map(|it| it.range.start),
            Rule::TableShape => None,
            rule => (rule.kind() == Kind::MalformedTable).then_some(breach.rva),
        };
        if let Some(index) = culprit.and_then(|rva| planner.map.owner(rva)) {
            verdicts[index].0 = Verdict::Wrong;
        }
    }
    let examined = functions
        .iter()
        .zip(verdicts)
        .map(|(function, (verdict, obstacle))| FunctionVerdict {
            start: function.start,
            code: function.code.clone(),
            verdict,
            obstacle: obstacle.unwrap_or(function.start),
            rests_on_its_entries: proof.program.entries_of(function).next().is_some()
                && function.assumptions.is_empty(),
            is_selected: (options.selects)(module, function.start),
        });
    let mut examination = ModuleVerdicts {
        functions: examined.collect(),
        plan: Plan::default(),
        is_unsorted,
    };
    if needs_plan(&examination) {
        let functions = examination.functions.iter().enumerate();
        let wanted = functions.filter(|(_, it)| it.verdict == Verdict::Wrong && it.is_selected);
        examination.plan = planner.plan(wanted.map(|(index, _)| index).collect(), options.jobs);
    }
    Ok(examination)
}
