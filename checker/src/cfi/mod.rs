//! Writes a Breakpad symbol file whose `STACK CFI` rules are right at every instruction.
//!
//! The rules come [from the frame states](from_states), and so do not depend on the table being
//! right or being there. Where the states are not proved, they come [from the table](from_table).

mod from_states;
mod from_table;
mod rules;
mod summary;
mod text;

use std::ops::Range;

use winunwind::pe::Pe;
use winunwind_analysis::{
    Assumption, FrameFacts, Function, LeftoverKind, Program, decode::Decoder, parallel,
};

pub use self::summary::Summary;
use self::{
    from_table::TableHints,
    rules::{Row, Rules},
    summary::Doubt,
};
use crate::{
    binary::{Module, ranges},
    proof,
    table::Table,
};

/// The symbol file for `module`, the code of the image `pe` in the file `name`, and where its rules
/// came from.
pub fn symbol_file(module: &Module, pe: &Pe<'_>, name: &str, jobs: usize) -> (String, Summary) {
    let table = Table::of(module);
    let program = Program::analyse(proof::input(module, &table), jobs);
    let functions = program.functions();
    let by_function = parallel::map(
        functions,
        jobs,
        || program.analyser(),
        |analyser, function| rows_of(module, &table, function, &analyser.frames(function).facts()),
    );

    let mut summary = Summary::new(&table, functions);
    let mut rows = without_overlaps(by_function.into_iter().flatten().collect());
    summary.from_states = size(rows.iter().map(|row| &row.code));
    let data = functions.iter().flat_map(|it| it.data.iter().cloned());
    let settled = ranges::merged(rows.iter().map(|row| row.code.clone()).chain(data));
    let from_table = parallel::map(
        &table.entries,
        jobs,
        || Decoder::new(module.arch),
        |decoder, entry| {
            let mut rows = Vec::new();
            for gap in ranges::without(std::slice::from_ref(&entry.range), &settled) {
                add_table_rows(module, decoder, gap, entry.range.start, &mut rows);
            }
            rows
        },
    );
    summary.from_table = size(from_table.iter().flatten().map(|row| &row.code));
    rows.extend(from_table.into_iter().flatten());
    let rows = without_overlaps(rows);

    let covered = ranges::merged(rows.iter().map(|row| row.code.clone()));
    let code = functions.iter().flat_map(|it| it.code.iter().cloned());
    let unreached = program
        .leftovers()
        .iter()
        .filter(|it| matches!(it.kind, LeftoverKind::Unreached { .. }));
    let code = ranges::merged(code.chain(unreached.map(|it| it.range.clone())));
    summary.without_rules = size(ranges::without(&code, &covered).iter());
    summary.other_architecture = size(module.other_code.iter());

    let mut text = text::header(module.arch, pe, name);
    text::write_records(&mut text, module.arch, &rows).expect("a String has room");
    (text, summary)
}

/// The rows for those of `function`'s instructions whose rules its states give.
fn rows_of(module: &Module, table: &Table, function: &Function, all: &[FrameFacts]) -> Vec<Row> {
    let (mut rows, mut hints) = (Vec::new(), TableHints::new(module));
    let is_proved = Doubt::about(table, function).is_none();
    let may_change =
        function
            .assumptions
            .iter()
            .fold(
                function.contract.changes,
                |all, (_, assumption)| match *assumption {
                    Assumption::PrivateConvention(registers)
                    | Assumption::RuntimeSavesForFunclet(registers) => all | registers,
                    _ => all,
                },
            );
    let mut last = None;
    for facts in all.iter().filter(|facts| function.owns(facts.rva)) {
        last.take_if(|&mut (earlier, _)| !from_states::are_unchanged(earlier, facts, &hints));
        let (_, outcome) = last.get_or_insert_with(|| {
            // A state that has lost a register which the function must keep may just know too little.
            let is_whole =
                |rules: Rules| is_proved && (rules.lost(module.arch) - may_change).is_empty();
            let rules = from_states::rules(module.arch, facts, &mut hints);
            (facts, rules.map(|rules| (rules, is_whole(rules))))
        });
        let Some((rules, is_whole)) = *outcome else {
            continue;
        };
        // With no entry, the table would call it a leaf, and even such a state knows better.
        if is_whole || table.entries.at(facts.rva).is_none() {
            let code = facts.rva..facts.rva + u32::from(facts.length);
            let owner = function.start;
            Row { code, owner, rules }.append_to(&mut rows);
        }
    }
    rows
}

/// `rows` in order, and joined where nothing changes. Where a jump leads into the middle of an
/// instruction, the later start wins.
fn without_overlaps(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_by_key(|row| row.code.start);
    for at in 1..rows.len() {
        rows[at - 1].code.end = rows[at - 1].code.end.min(rows[at].code.start);
    }
    let mut joined = Vec::new();
    for row in rows.into_iter().filter(|row| !row.code.is_empty()) {
        row.append_to(&mut joined);
    }
    joined
}

/// Goes by whole instructions: a byte in the middle of one could read as an x64 epilog.
fn add_table_rows(
    module: &Module,
    decoder: &mut Decoder,
    code: Range<u32>,
    owner: u32,
    rows: &mut Vec<Row>,
) {
    let (mut rva, mut operations) = (code.start, Vec::new());
    while rva < code.end {
        let bytes = module.bytes().get(rva as usize..).unwrap_or_default();
        let decoded = decoder.skim(bytes, rva, &mut operations);
        operations.clear();
        let length = decoded.map_or(module.arch.instruction_alignment(), |it| it.length.into());
        let end = code.end.min(rva.saturating_add(length));
        if let Some(rules) = from_table::rules(module, rva) {
            Row {
                code: rva..end,
                owner,
                rules,
            }
            .append_to(rows);
        }
        rva = end;
    }
}

fn size<'a>(ranges: impl Iterator<Item = &'a Range<u32>>) -> u64 {
    ranges.map(|range| range.len() as u64).sum()
}
