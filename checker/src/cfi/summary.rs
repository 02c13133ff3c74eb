//! Where the rules of a symbol file came from, and what has none.

use std::{collections::BTreeMap, fmt};

use winunwind_analysis::{Function, Obstacle, Origin};

use crate::table::Table;

/// Why a function's states are not trusted over its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    Obstacle(Obstacle),
    /// Only the table knows the layout of that context.
    InterruptedContext,
    /// Nothing calls it, and its entry says that a frame stands at its start.
    Fragment,
}

impl Doubt {
    pub(super) fn about(table: &Table, function: &Function) -> Option<Self> {
        let entry = table.entries.starting_at(function.start);
        let is_fragment = entry.is_some_and(|entry| entry.claims.is_fragment());
        match function.obstacles.first() {
            Some(&(_, obstacle)) => Some(Self::Obstacle(obstacle)),
            None if function.contract.frame.is_some() => Some(Self::InterruptedContext),
            None => (is_fragment && function.origin != Origin::Called).then_some(Self::Fragment),
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Obstacle(obstacle) => obstacle.describe(),
            Self::InterruptedContext => "it starts on an interrupted context",
            Self::Fragment => "it seems to be a fragment of another function",
        }
    }
}

/// The sizes are bytes of code.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    functions: usize,
    /// Functions whose states are not proved, by the first reason.
    not_proved: BTreeMap<Doubt, usize>,
    /// The other functions whose states rest on an assumption.
    assuming: usize,
    pub(super) from_states: u64,
    pub(super) from_table: u64,
    pub(super) without_rules: u64,
    pub(super) other_architecture: u64,
}

impl Summary {
    pub(super) fn new(table: &Table, functions: &[Function]) -> Self {
        let mut summary = Self {
            functions: functions.len(),
            ..Self::default()
        };
        for function in functions {
            match Doubt::about(table, function) {
                Some(doubt) => *summary.not_proved.entry(doubt).or_default() += 1,
                None => summary.assuming += usize::from(!function.assumptions.is_empty()),
            }
        }
        summary
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let not_proved: usize = self.not_proved.values().sum();
        write!(
            f,
            "functions: {} proved ({} under an assumption), {not_proved} not proved",
            self.functions - not_proved,
            self.assuming
        )?;
        for (doubt, count) in &self.not_proved {
            write!(f, "\n  {count}: {}", doubt.describe())?;
        }
        write!(
            f,
            "\nbytes of code: {} with rules from the frame states, {} from the table, {} with none",
            self.from_states, self.from_table, self.without_rules
        )?;
        if self.other_architecture > 0 {
            let bytes = self.other_architecture;
            write!(
                f,
                "\n  and {bytes} of another architecture, which a symbol file cannot describe"
            )?;
        }
        Ok(())
    }
}
