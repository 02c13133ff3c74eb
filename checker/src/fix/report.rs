//! What `fix` has done, and how it says so.

use std::{cell::RefCell, collections::BTreeMap, fmt::Write};

use winunwind_judge::explain::Disassembler;
use winunwind_model::Arch;

use super::{
    Syntax,
    obstacle::Obstacle,
    print::{self, Listing},
    rewrite::ModuleRepairs,
};
use crate::source_lines::SourceLines;

/// The result of [`fix`](super::fix).
pub struct Fixed {
    /// The new file, unless nothing changes or it was not asked for.
    pub bytes: Option<Vec<u8>>,
    pub breaks_signature: bool,
    pub(super) outcomes: Vec<ModuleRepairs>,
}

impl Fixed {
    /// How many functions have new entries, and are proved under them.
    pub fn repaired(&self) -> usize {
        self.outcomes.iter().map(|it| it.repairs.len()).sum()
    }

    /// The start of each wrong function that is left, with the reason.
    pub fn left(&self) -> impl Iterator<Item = (u32, &'static str)> {
        let obstacles = self.outcomes.iter().flat_map(|it| &it.obstacles);
        obstacles.map(|(&start, obstacle)| (start, obstacle.kind.reason()))
    }

    /// The start of each function that is left alone, since it is neither proved nor wrong.
    pub fn not_proved(&self) -> impl Iterator<Item = u32> {
        self.outcomes
            .iter()
            .flat_map(|it| it.not_proved.iter().copied())
    }

    /// An architecture that has new entries, and that `syntax` is not for.
    pub fn foreign_to(&self, syntax: Syntax) -> Option<Arch> {
        let arches = self
            .outcomes
            .iter()
            .filter(|it| !it.repairs.is_empty())
            .map(|it| it.module.arch);
        { arches }.find(|&arch| !syntax.assembles(arch))
    }

    /// The directives or data for each repair, and each obstacle as a comment.
    pub fn source(&self, syntax: Syntax) -> String {
        self.describe(&format!("{} ", syntax.comment()), Some(syntax))
    }

    /// Each function that is left, with the instruction to blame and the change to make.
    pub fn obstacles(&self) -> String {
        self.describe("", None)
    }

    fn describe(&self, prefix: &str, syntax: Option<Syntax>) -> String {
        let mut text = String::new();
        for outcome in self
            .outcomes
            .iter()
            .filter(|it| !it.obstacles.is_empty() || syntax.is_some() && !it.repairs.is_empty())
        {
            let module = &outcome.module;
            if self.outcomes.len() > 1 {
                let _ = writeln!(text, "{prefix}In {}, for {}:\n", module.name, module.arch);
            }
            // Lines are looked up all at once, so a first draft only finds out which are shown.
            let shown = RefCell::new(Vec::new());
            let draft = blocks(outcome, prefix, syntax, &|rva| {
                shown.borrow_mut().push(rva);
                None
            });
            let shown = shown.into_inner();
            let lines = shown.iter().zip(SourceLines::of(module).locate(&shown));
            let lines: BTreeMap<u32, String> = lines
                .filter_map(|(&rva, line)| Some((rva, line?.to_string())))
                .collect();
            text += &match lines.is_empty() {
                true => draft,
                false => blocks(outcome, prefix, syntax, &|rva| lines.get(&rva).cloned()),
            };
        }
        text
    }

    /// The counts. `verb` says what becomes of the repaired functions.
    pub fn summary(&self, verb: &str) -> String {
        let functions = |count| format!("{count} function{}", if count == 1 { "" } else { "s" });
        let mut counts = BTreeMap::new();
        self.left()
            .for_each(|(_, reason)| *counts.entry(reason).or_default() += 1);
        let mut left: Vec<(&str, usize)> = counts.into_iter().collect();
        left.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let mut text = match (self.repaired(), left.iter().map(|it| it.1).sum()) {
            (0, 0) => "No function needs another table.\n".to_owned(),
            (repaired, 0) => format!(
                "{verb} {}, proved under the new table.\n",
                functions(repaired)
            ),
            (0, left) => format!("Left {} wrong:\n", functions(left)),
            (repaired, left) => {
                format!(
                    "{verb} {}, proved under the new table. Left {left} wrong:\n",
                    functions(repaired)
                )
            }
        };
        for (reason, count) in left {
            let _ = writeln!(text, "{count:>7}  {reason}");
        }
        if self.outcomes.iter().any(|it| it.was_unsorted) {
            text += "The table was out of order; `fix -o` sorts it.\n";
        }
        let not_proved = self.not_proved().count();
        if not_proved > 0 {
            let _ = writeln!(
                text,
                "Did not touch {} that `check` can neither prove nor call wrong.",
                functions(not_proved)
            );
        }
        text
    }
}

/// A paragraph for each obstacle, and with a `syntax` for each repair, in address order.
fn blocks(
    outcome: &ModuleRepairs,
    prefix: &str,
    syntax: Option<Syntax>,
    source: &dyn Fn(u32) -> Option<String>,
) -> String {
    let module = &outcome.module;
    let disassembler = &Disassembler::new(module.arch);
    let base = Listing {
        module,
        disassembler,
        source,
        start: 0,
        instructions: &[],
    };
    let mut blocks = BTreeMap::new();
    for (repair, syntax) in outcome.repairs.iter().filter_map(|it| Some((it, syntax?))) {
        let listing = Listing {
            start: repair.start,
            instructions: &repair.instructions,
            ..base
        };
        blocks.insert(repair.start, print::repair(syntax, &listing, repair));
    }
    for (&start, obstacle) in &outcome.obstacles {
        let instruction = obstacle.rva..obstacle.rva + 1;
        let instructions = std::slice::from_ref(&instruction);
        blocks.insert(
            start,
            explain(
                prefix,
                &Listing {
                    start,
                    instructions,
                    ..base
                },
                obstacle,
            ),
        );
    }
    blocks.into_values().map(|block| block + "\n").collect()
}

fn explain(prefix: &str, listing: &Listing<'_>, obstacle: &Obstacle) -> String {
    format!(
        "{prefix}{} is left as it was: {}\n{prefix}  {}\n{prefix}  help: {}\n",
        listing.function_name(),
        obstacle.kind.reason(),
        listing.line(obstacle.rva),
        obstacle.kind.remedy(listing.module.arch),
    )
}
