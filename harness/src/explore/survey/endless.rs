//! Calls that never return.
//!
//! Where a compiler knew that, the next instruction may be the start of an unrelated block, with
//! another frame. Where it did not, the code after the call is a path like any other. So a call is
//! cut off only if its callee seems not to return and a jump also leads to what follows.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Atlas, walk::Family};
use crate::explore::decode::{Decoder, Flow};

/// Without their leading underscores.
const NAMES: [&str; 21] = [
    "CxxThrowException",
    "Exit",
    "ExitProcess",
    "ExitThread",
    "FreeLibraryAndExitThread",
    "RtlExitUserThread",
    "RtlRaiseStatus",
    "Unwind_Resume",
    "abort",
    "cxa_rethrow",
    "cxa_throw",
    "exit",
    "invalid_parameter_noinfo_noreturn",
    "invoke_watson",
    "longjmp",
    "quick_exit",
    "report_gsfailure",
    "report_rangecheckfailure",
    "stack_chk_fail",
    "std_terminate",
    "terminate",
];

/// Adds such calls to the families' dead ends, and gives them, each with its callee.
pub(super) fn cut_off(atlas: &Atlas<'_>, families: &mut [Family]) -> Vec<(u32, u32)> {
    let endless = endless_callees(atlas, families);
    let mut cut = Vec::new();
    for family in families {
        let calls = family.members.iter().flat_map(|member| &member.calls);
        for call in calls.filter(|call| !call.is_tail && family.joins.contains(&call.end)) {
            if let Some(callee) = call.target.filter(|callee| endless.contains(callee)) {
                family.dead_ends.push(call.site);
                cut.push((call.site, callee));
            }
        }
    }
    cut
}

/// The callees that are named so, that are mostly followed by a trap, or that have no way out.
fn endless_callees(atlas: &Atlas<'_>, families: &[Family]) -> FxHashSet<u32> {
    let module = atlas.module;
    let mut decoder = Decoder::cursory(module);
    let mut votes: FxHashMap<u32, i64> = FxHashMap::default();
    let members = || families.iter().flat_map(|family| &family.members);
    let dead_ends: FxHashSet<u32> = families
        .iter()
        .flat_map(|f| &f.dead_ends)
        .copied()
        .collect();
    for call in members().flat_map(|member| &member.calls) {
        let Some(callee) = call.target else { continue };
        let is_trap = |flow| matches!(flow, Flow::Trap | Flow::Breakpoint);
        let mut ends = || {
            dead_ends.contains(&call.site)
                || decoder.at(call.end).is_some_and(|next| is_trap(next.flow))
        };
        *votes.entry(callee).or_default() += if !call.is_tail && ends() { 1 } else { -1 };
    }
    let is_named = |callee: u32| {
        let symbols = module
            .symbols
            .all_at(callee)
            .iter()
            .map(|symbol| &symbol.name);
        let mut names = symbols.chain(module.externals.get(&callee));
        names.any(|name| NAMES.contains(&name.trim_start_matches(['#', '_'])))
    };
    let likely = votes
        .into_iter()
        .filter(|&(callee, votes)| votes >= 0 || is_named(callee));
    let mut endless: FxHashSet<u32> = likely.map(|(callee, _)| callee).collect();
    let trapped: Vec<u32> = members()
        .filter(|member| {
            let mut tails = member.calls.iter().filter(|call| call.is_tail);
            !member.has_return
                && tails.all(|call| call.target.is_some_and(|to| endless.contains(&to)))
        })
        .map(|member| member.start)
        .collect();
    endless.extend(trapped);
    endless
}
