//! The rules for the table as a whole, which all three architectures share.

use winunwind::{Entry, RawEntry, Table};
use winunwind_model::Arch;

use super::{Linter, Rule};

/// Checks the entries' places, and gives each entry that has a sound one to `check_entry`.
pub(super) fn check<A: winunwind::Arch>(
    linter: &mut Linter<'_>,
    check_entry: fn(&mut Linter<'_>, Entry),
) {
    let module = linter.module;
    let bytes = module.image().table();
    let table = Table::<A>::new(module.base(), bytes, linter.image);
    let code_mask = !(module.arch.thumb_bit() as u32);
    // An incremental link leaves room for later entries, as zeros.
    let entries = (table.raw_entries()).skip_while(|raw| (raw.begin, raw.unwind_data) == (0, 0));
    let mut entries = entries.peekable();
    linter.rva = entries.peek().map_or(0, |raw| raw.begin & code_mask);
    check_shape(linter);

    let mut previous = 0..0;
    for raw in entries {
        let begin = raw.begin & code_mask;
        linter.rva = begin;
        check_start(linter, raw);
        let entry = linter.decoded(table.resolve(raw));
        let end = raw.end.or(entry.map(|entry| entry.end));
        let is_placed = follows(linter, &previous, begin)
            & end.is_some_and(|end| covers_code(linter, begin, end));
        previous = begin..end.unwrap_or(begin);
        if let Some(entry) = entry.filter(|_| is_placed) {
            check_entry(linter, entry);
        }
    }
}

fn check_shape(linter: &mut Linter<'_>) {
    let module = linter.module;
    let (start, size) = (module.table().start, module.table().len());
    if !start.is_multiple_of(4) {
        let message = format_args!("the table lies at {start:#x}, which is not a multiple of 4");
        linter.report(Rule::TableShape, message);
    }
    if !size.is_multiple_of(module.arch.table_entry_size()) {
        let message = format_args!("the table's {size} bytes are no whole number of entries");
        linter.report(Rule::TableShape, message);
    }
    for (rva, message) in &module.table_faults {
        linter.rva = *rva;
        linter.report(Rule::TableShape, message);
    }
}

fn check_start(linter: &mut Linter<'_>, raw: RawEntry) {
    let fault = match linter.module.arch {
        Arch::X64 if raw.unwind_data & 2 != 0 => "the RVA of its unwind data is no multiple of 4",
        Arch::Arm64 if !raw.begin.is_multiple_of(4) => "its start is no multiple of 4",
        Arch::Arm if raw.begin & 1 == 0 => "its start lacks the Thumb bit",
        _ => return,
    };
    linter.report(Rule::Alignment, format_args!("the entry is wrong: {fault}"));
}

fn follows(linter: &mut Linter<'_>, previous: &std::ops::Range<u32>, begin: u32) -> bool {
    let other = || linter.module.function_name(previous.start);
    if begin < previous.start {
        let message = format!(
            "the table is not sorted: this entry follows that of {}",
            other()
        );
        linter.report(Rule::EntryOrder, message);
    } else if begin < previous.end {
        let bytes = previous.end - begin;
        let message = format!(
            "the entry of {} reaches {bytes} bytes into this one",
            other()
        );
        linter.report(Rule::EntryOverlap, message);
    } else {
        return true;
    }
    false
}

fn covers_code(linter: &mut Linter<'_>, begin: u32, end: u32) -> bool {
    if begin == end {
        linter.report(Rule::EmptyEntry, "the entry covers no code");
    } else if begin > end {
        let message = format_args!("the entry ends {} bytes before it starts", begin - end);
        linter.report(Rule::EntryRange, message);
    } else if !linter.is_code(begin, end) {
        let message = format_args!("the entry's {} bytes are not all in code", end - begin);
        linter.report(Rule::EntryRange, message);
    } else {
        return true;
    }
    false
}
