//! Holds the data of the language handlers against the code.
//!
//! Unwinding may give back every register, and an exception still be lost: the handler is not
//! called where the call returns, or its table does not cover that address, or leads somewhere
//! wrong. What certainly mishandles an exception is an error, and what only may is a warning.
//!
//! Where a rule needs to know what Windows makes of an address, it asks the unwinder. That is no
//! part of any proof of the frame, which the judge makes apart from this.

mod boundaries;
mod call_sites;
mod calls;
mod cookie;
mod cxx;
mod rule;
mod scopes;

use std::{fmt::Display, ops::Range};

use winunwind_analysis::{Function, decode::Decoder};

pub use self::rule::Rule;
use self::{boundaries::Boundaries, calls::UnseenCall};
use crate::{
    binary::{Form, Module},
    table::{
        Table, TableEntry,
        handlers::{Defect, DefectKind, Field, HandlerUser, Rows, is_routine},
    },
};

/// What the analysis has found of one function. Each list is in order.
#[derive(Clone, Copy, Debug)]
pub struct FunctionCode<'a> {
    pub start: u32,
    /// Its instructions.
    pub code: &'a [Range<u32>],
    /// The literals and jump tables that they read.
    pub data: &'a [Range<u32>],
    /// The calls that may throw, each from its first byte to its return address.
    pub calls: &'a [Range<u32>],
    /// Every path was followed, so it has no other code and no other call.
    pub is_whole: bool,
}

/// A rule that a function's handler data breaks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HandlerViolation {
    pub rule: Rule,
    /// The instruction that it concerns, or else the start of the entry.
    pub rva: u32,
    pub message: String,
}

/// Why some of a function's handler data was not held against its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unread {
    UnknownEncoding,
    OverBudget,
    CookieOfVersion3,
}

impl Unread {
    /// The reason as reports give it.
    pub const fn describe(self) -> &'static str {
        match self {
            Self::UnknownEncoding => "the handler's data has an encoding that is not read",
            Self::OverBudget => "the handlers' tables have more rows than the image has room for",
            Self::CookieOfVersion3 => "the GS handler's use of a version 3 record is not known",
        }
    }
}

/// The outcome for one function.
#[derive(Debug, Default)]
pub struct HandlerVerdict {
    /// The first for each rule.
    pub violations: Vec<HandlerViolation>,
    pub unchecked: Option<Unread>,
}

/// [`check`] for a function that the analysis has found.
pub fn check_function(module: &Module, table: &Table, function: &Function) -> HandlerVerdict {
    // A case holds only what unwinding needs, and so lacks much of what a handler's data names.
    if module.form == Form::Case {
        return HandlerVerdict::default();
    }
    let entries = || entries_within(table, &function.code);
    // Code that several functions share is checked once, with its owner.
    if !entries().any(|it| table.language(it).is_some() && function.owns(it.range.start)) {
        return HandlerVerdict::default();
    }
    let calls = function.calls.iter().filter(|call| !call.is_runtime_helper);
    let code = FunctionCode {
        start: function.start,
        code: &function.code,
        data: &function.data,
        calls: &Vec::from_iter(calls.map(|call| call.site..call.return_address)),
        is_whole: function.obstacles.is_empty(),
    };
    check(module, table, code, &mut Decoder::new(module.arch))
}

/// The entries that start in `code`.
fn entries_within<'a>(
    table: &'a Table,
    code: &[Range<u32>],
) -> impl Iterator<Item = &'a TableEntry> {
    code.iter().flat_map(|code| {
        let entries = &table.entries;
        let from = &entries[entries.partition_point(|entry| entry.range.start < code.start)..];
        &from[..from.partition_point(|entry| entry.range.start < code.end)]
    })
}

/// Checks the handler data of each entry that starts in `function`.
pub fn check(
    module: &Module,
    table: &Table,
    function: FunctionCode<'_>,
    decoder: &mut Decoder,
) -> HandlerVerdict {
    let mut outcome = HandlerVerdict::default();
    let own: Vec<&TableEntry> = entries_within(table, function.code).collect();
    let mut checker = Checker {
        module,
        table,
        function,
        own: &own,
        boundaries: Boundaries::default(),
        unseen: Vec::new(),
        outcome: &mut outcome,
    };
    checker.check_entries(decoder);
    outcome
}

struct Checker<'a> {
    module: &'a Module,
    table: &'a Table,
    function: FunctionCode<'a>,
    /// The function's entries, in order.
    own: &'a [&'a TableEntry],
    /// Of the entries whose table is being checked.
    boundaries: Boundaries,
    /// Of the same entries.
    unseen: Vec<UnseenCall>,
    outcome: &'a mut HandlerVerdict,
}

/// An entry of the function that has a language's handler.
#[derive(Clone, Copy)]
struct Guarded<'a> {
    entry: &'a TableEntry,
    user: &'a HandlerUser,
    /// No entry before it uses its table, so the table's own faults are reported here.
    owns_table: bool,
}

/// The passes of dispatch in which a table has work to do, each with what that work is.
#[derive(Clone, Copy, Default)]
struct Needs {
    search: Option<&'static str>,
    unwind: Option<&'static str>,
}

impl<'a> Checker<'a> {
    fn check_entries(&mut self, decoder: &mut Decoder) {
        let handlers = &self.table.handlers;
        let users = self.own.iter().filter_map(|&entry| {
            let user = handlers.of_entry(entry)?;
            let table = handlers.table_of(user);
            user.language.map(|_| Guarded {
                entry,
                user,
                owns_table: table.is_some_and(|table| table.owner == user.start),
            })
        });
        let users: Vec<Guarded<'a>> = users.collect();
        self.check_cookies(&users, decoder);

        // The entries of a function mostly share one table, which is gone through once.
        for sharing in users.chunk_by(|a, b| a.user.table == b.user.table) {
            let Some(table) = handlers.table_of(sharing[0].user) else {
                continue;
            };
            self.boundaries = Boundaries::of(self.module, sharing, self.function, table, decoder);
            self.unseen = self.unseen_calls(sharing);
            if sharing[0].owns_table {
                for defect in &table.defects {
                    self.report_defect(sharing[0], defect);
                }
            }
            match &table.rows {
                Rows::Cxx(info) => self.check_cxx(sharing, info),
                _ if !sharing[0].owns_table => {}
                Rows::Scopes(scopes) => self.check_scopes(sharing, scopes),
                Rows::CallSites(lsda) => self.check_call_sites(sharing, lsda),
            }
        }
    }

    fn report(&mut self, rule: Rule, rva: u32, message: impl Display) {
        let violations = &mut self.outcome.violations;
        if violations.iter().all(|violation| violation.rule != rule) {
            let message = message.to_string();
            violations.push(HandlerViolation { rule, rva, message });
        }
    }

    fn report_defect(&mut self, guarded: Guarded<'_>, defect: &Defect) {
        let Defect { part, at, kind } = *defect;
        let message = match kind {
            DefectKind::Misplaced(rva) => {
                format!("the pointer at {at:#x} puts the {part} at {rva:#x}, where none can be")
            }
            DefectKind::BadHeader(value) => {
                format!("the {part} at {at:#x} has {value:#x} in its header, which is not allowed")
            }
            DefectKind::Overrun { rows } => {
                format!("the {part} counts more rows, at {at:#x}, than the {rows} that it has")
            }
            DefectKind::UnknownEncoding(_) => {
                self.outcome.unchecked = Some(Unread::UnknownEncoding);
                return;
            }
            DefectKind::OverBudget => {
                self.outcome.unchecked = Some(Unread::OverBudget);
                return;
            }
        };
        self.report(Rule::Unreadable, guarded.user.start, message);
    }

    /// `rva` as a reader finds it in a listing of the function.
    fn place(&self, rva: u32) -> String {
        match self.is_own(rva) && rva >= self.function.start {
            true => format!("+{:#x}", rva - self.function.start),
            false => format!("RVA {rva:#x}"),
        }
    }

    fn is_own(&self, rva: u32) -> bool {
        let after = self.own.partition_point(|entry| entry.range.end <= rva);
        let entry = self.own.get(after);
        entry.is_some_and(|entry| entry.range.contains(&rva))
    }

    /// Whether `rva` is code of the function, or of a funclet or a part that has the same table.
    fn belongs(&self, guarded: Guarded<'_>, rva: u32) -> bool {
        let Some(entry) = self.table.entries.at(rva) else {
            return false;
        };
        let user = self.table.handlers.of_entry(entry);
        self.is_own(rva)
            || entry.primary == guarded.entry.primary
            || user.is_some_and(|user| user.table == guarded.user.table)
    }

    /// Whether `rva` belongs, or ends a range that does. LLVM ends one a byte after its label.
    fn may_end_range(&self, guarded: Guarded<'_>, rva: u32) -> bool {
        (0..=2).any(|back| self.belongs(guarded, rva.wrapping_sub(back)))
    }

    fn check_range(&mut self, guarded: Guarded<'_>, what: &str, begin: Field, end: Field) {
        let (from, to) = (begin.value, end.value);
        let fault = if !self.may_end_range(guarded, from) {
            "starts outside the function"
        } else if !self.may_end_range(guarded, to) {
            "ends outside the function"
        } else if to < from {
            "ends before it starts"
        } else {
            self.check_edge(what, from);
            return self.check_edge(what, to);
        };
        let (from, to) = (self.place(from), self.place(to));
        let message = format_args!("the {what} from {from} to {to} {fault}");
        self.report(Rule::ForeignRange, guarded.user.start, message);
    }

    /// Checks the start or the end of a range. LLVM puts either a byte after its label.
    fn check_edge(&mut self, what: &str, rva: u32) {
        let instruction = self.boundaries.instruction_around(rva);
        if let Some(start) = instruction.filter(|&start| start + 1 != rva) {
            let (edge, place) = (self.place(rva), self.place(start));
            let message = format_args!(
                "a {what} starts or ends at {edge}, inside the instruction at {place}"
            );
            self.report(Rule::SplitInstruction, start, message);
        }
    }

    /// Checks an address at which the function goes on after an exception.
    fn check_target(&mut self, guarded: Guarded<'_>, what: &str, target: Field) {
        let rva = target.value;
        let (at, fault) = if !self.belongs(guarded, rva) {
            (guarded.user.start, "outside the function".to_owned())
        } else if let Some(start) = self.boundaries.instruction_around(rva) {
            (
                start,
                format!("inside the instruction at {}", self.place(start)),
            )
        } else if calls::is_in_prolog(self.module, rva) {
            (guarded.user.start, "in the prolog".to_owned())
        } else {
            return;
        };
        let place = self.place(rva);
        let message = format_args!("the {what} is said to be at {place}, {fault}");
        self.report(Rule::ForeignTarget, at, message);
    }

    /// Checks the address of a routine that the handler calls.
    fn check_funclet(&mut self, guarded: Guarded<'_>, what: &str, funclet: Field) {
        let rva = funclet.value;
        let entry = self.table.entries.at(rva);
        let fault = if !is_routine(self.module, rva) {
            "which is not code"
        } else if entry.is_some_and(|entry| entry.range.start != rva) {
            "in the middle of a table entry"
        } else if entry.is_some_and(|entry| entry.claims.is_chained) {
            "where an entry goes on with another's frame"
        } else if rva == self.function.start && guarded.owns_table {
            "which is the function itself"
        } else {
            return;
        };
        let message = format_args!("the {what} is said to be at RVA {rva:#x}, {fault}");
        self.report(Rule::BadFunclet, guarded.user.start, message);
    }

    fn check_passes(&mut self, guarded: Guarded<'_>, needs: Needs) {
        let (Some(handler), cookie) = (guarded.entry.handler, guarded.user.cookie) else {
            return;
        };
        let passes = [
            (
                needs.search,
                "EHANDLER",
                handler.on_search,
                cookie.map(|it| it.on_search),
            ),
            (
                needs.unwind,
                "UHANDLER",
                handler.on_unwind,
                cookie.map(|it| it.on_unwind),
            ),
        ];
        for (need, flag, in_record, in_cookie) in passes {
            let holder = match (in_record, in_cookie) {
                (false, _) => "the record",
                (true, Some(false)) => "the word with the cookie's offset",
                (true, _) => continue,
            };
            if let Some(work) = need {
                let message = format_args!("{holder} lacks the flag {flag}, so {work} never runs");
                self.report(Rule::Passes, guarded.user.start, message);
            }
        }
    }
}
