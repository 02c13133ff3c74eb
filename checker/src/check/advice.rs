//! Adds to a wrong function's findings what its table should be.

use std::sync::OnceLock;

use winunwind_model::Kind;
use winunwind_reports::Finding;

use super::findings::Context;
use crate::{binary::Form, fix::Planner};

pub(super) struct TableAdvice<'c, 'a> {
    context: Context<'c, 'a>,
    /// Most modules have no wrong function, and need none.
    planner: OnceLock<Planner<'c>>,
}

impl<'c, 'a> TableAdvice<'c, 'a> {
    pub fn new(context: Context<'c, 'a>) -> Self {
        Self {
            context,
            planner: OnceLock::new(),
        }
    }

    /// `findings` are those of the function at this index of the program's.
    pub fn add(&self, index: usize, findings: &mut [Finding]) {
        use Kind::*;
        let is_of_codes = |it: &&mut Finding| {
            matches!(
                it.kind,
                WrongRegisters
                    | StaleRead
                    | UnwindFailed
                    | UnsavedRegister
                    | MissingEntry
                    | UnrecognisedEpilog
            )
        };
        let mut findings = findings.iter_mut().filter(is_of_codes).peekable();
        if findings.peek().is_none() {
            return;
        }
        let Context { run, proof } = self.context;
        let (module, start) = (proof.module, proof.program.functions()[index].start);
        let command = (module.form != Form::Case).then(|| {
            let flags = ["--function".to_owned(), module.function_name(start)];
            let file = std::slice::from_ref(&module.path);
            run.settings.frontend.command_line("fix", file, &flags)
        });
        let planner = self
            .planner
            .get_or_init(|| Planner::new(module, proof.table, &proof.program));
        let Some(advice) = planner.help(index, command.as_deref()) else {
            return;
        };
        for finding in findings {
            finding.help += if finding.help.is_empty() { "" } else { "\n" };
            finding.help += &advice;
        }
    }
}
