//! The rules for C's scope tables.

use std::ops::Range;

use super::{Checker, Guarded, Needs, Rule};
use crate::{
    binary::fields,
    table::handlers::{Guard, Scope},
};

/// Scopes that lie further apart in their table are not compared, which keeps the work linear.
const NEIGHBOURS: usize = 16;

impl Checker<'_> {
    pub(super) fn check_scopes(&mut self, sharing: &[Guarded<'_>], scopes: &[Scope]) {
        let first = sharing[0];
        for (index, scope) in scopes.iter().enumerate() {
            self.check_scope(first, scope);
            self.check_scope_order(first, scope, &scopes[index + 1..]);
            let near = index.saturating_sub(NEIGHBOURS)..scopes.len().min(index + NEIGHBOURS);
            self.check_calls_of_scope(sharing, scope, &scopes[near]);
        }
        self.check_scope_count(first, scopes);
        let has = |finally: bool| scopes.iter().any(|it| it.target().is_none() == finally);
        let needs = Needs {
            search: has(false).then_some("its __except block"),
            unwind: has(true).then_some("its __finally block"),
        };
        self.check_passes(first, needs);
    }

    fn check_scope(&mut self, guarded: Guarded<'_>, scope: &Scope) {
        self.check_range(guarded, "scope", scope.begin, scope.end);
        match scope.guard {
            Guard::Except { filter, target } => {
                self.check_target(guarded, "__except block", target);
                if let Some(filter) = filter {
                    self.check_funclet(guarded, "filter", filter);
                }
            }
            Guard::Finally { funclet } => self.check_funclet(guarded, "__finally block", funclet),
        }
    }

    fn check_scope_order(&mut self, guarded: Guarded<'_>, scope: &Scope, later: &[Scope]) {
        let outer = scope.range();
        let is_inside = |inner: &Range<u32>| {
            outer.start <= inner.start && inner.end <= outer.end && *inner != outer
        };
        let ranges = later.iter().take(NEIGHBOURS).map(Scope::range);
        if let Some(inner) = ranges.filter(|range| !range.is_empty()).find(is_inside) {
            let (outer, inner) = (self.place(outer.start), self.place(inner.start));
            let message =
                format_args!("the scope at {outer} comes before one inside it, at {inner}");
            self.report(Rule::Nesting, guarded.user.start, message);
        }
    }

    fn check_scope_count(&mut self, guarded: Guarded<'_>, scopes: &[Scope]) {
        let word = |at: u32| fields::word(self.module.bytes(), guarded.user.data.checked_add(at)?);
        let next = 4 + Scope::SIZE * scopes.len() as u32;
        if let (Some(begin), Some(end), Some(routine)) =
            (word(next), word(next + 4), word(next + 8))
            && word(0) == Some(scopes.len() as u32)
            && begin < end
            && self.is_own(begin)
            && self.is_own(end - 1)
            && (routine == 1 || self.module.is_executable(routine))
        {
            let (count, place) = (scopes.len(), self.place(begin));
            let message =
                format_args!("the count is {count}, but one more scope, at {place}, follows");
            self.report(Rule::ShortCount, guarded.user.start, message);
        }
    }

    fn check_calls_of_scope(&mut self, sharing: &[Guarded<'_>], scope: &Scope, near: &[Scope]) {
        let range = scope.range();
        let routes = |it: &Scope| [it.funclet(), it.target()].map(|rva| rva.map(|rva| rva.value));
        let mut same_block = near
            .iter()
            .filter(|&it| it != scope && routes(it) == routes(scope));
        let is_continued = same_block.clone().any(|it| it.range().contains(&range.end));
        let Some((call, loss)) = self.lost_call(sharing, &range, is_continued) else {
            return;
        };
        let calls = self.calls_in(sharing, &range);
        // A block with one call is there for that call. Of several, some may never throw.
        let rule = match calls.len() == 1 && same_block.next().is_none() {
            true => Rule::OnlyCallLost,
            false => Rule::CallLost,
        };
        let (from, to) = (self.place(range.start), self.place(range.end));
        let message = format_args!("the call is in the scope from {from} to {to}, but {loss}");
        self.report(rule, call, message);
    }
}
