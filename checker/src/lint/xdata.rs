//! The rules for `.xdata` records, which ARM64 and ARM share.

use std::collections::BTreeSet;

use winunwind::xdata::{Epilog, Record, WindowsDifference, XdataArch};

use super::{Linter, Rule};

/// ARM's condition that never holds.
const NEVER: u8 = 0xF;

/// Checks the record at `rva`, and gives each of its sequences of codes to `check_codes`.
///
/// `spare` is how far an epilog may reach into the next: ARM64 counts a slot for a return even
/// where control falls through.
pub(super) fn check_record<A: XdataArch>(
    linter: &mut Linter<'_>,
    rva: u32,
    spare: u32,
    check_codes: fn(&mut Linter<'_>, &[A::Code]),
) {
    let Some(record) = linter.decoded(Record::<A>::parse(&linter.image, rva)) else {
        return;
    };
    linter.check_handler(record.handler());
    check_reserved_bits(linter, &record);
    let (prolog, length) = (record.prolog_size(), record.function_length());
    if prolog > length {
        let message = format_args!("the prolog has {prolog} bytes, but the entry only {length}");
        linter.report(Rule::PrologSize, message);
    }
    let mut indexes = BTreeSet::from([0]);
    let mut previous = None;
    for epilog in record.epilogs() {
        if !check_epilog(linter, &record, epilog, previous, spare) {
            break;
        }
        indexes.insert(epilog.index);
        previous = Some(epilog);
    }
    for index in indexes {
        let codes = record.codes(index).map(|decoded| Ok(decoded?.code));
        if let Some(codes) = linter.decoded(codes.collect::<Result<Vec<_>, _>>()) {
            check_codes(linter, &codes);
        }
    }
}

fn check_reserved_bits<A: XdataArch>(linter: &mut Linter<'_>, record: &Record<'_, A>) {
    if record.extension().is_some_and(|word| word >> 24 != 0) {
        linter.report(Rule::ReservedBits, "the extension word has reserved bits");
    }
    if let Some(scope) = record.scopes().find(|scope| scope.reserved != 0) {
        let message = format_args!("the scope at offset {:#x} has reserved bits", scope.start);
        linter.report(Rule::ReservedBits, message);
    }
}

/// Whether the epilog is sound enough for the next to be held against it.
fn check_epilog<A: XdataArch>(
    linter: &mut Linter<'_>,
    record: &Record<'_, A>,
    epilog: Epilog,
    previous: Option<Epilog>,
    spare: u32,
) -> bool {
    let Ok(start) = u32::try_from(epilog.start) else {
        let (size, length) = (epilog.size, record.function_length());
        let message = format_args!("the epilog has {size} bytes, but the entry only {length}");
        linter.report(Rule::EpilogRange, message);
        return false;
    };
    let (rule, fault) = match previous {
        _ if epilog.index >= record.code_bytes().len().max(1) => {
            (Rule::EpilogRange, "has an index past the codes")
        }
        _ if start >= record.function_length() && epilog.size != 0 => {
            (Rule::EpilogRange, "starts past the entry's end")
        }
        Some(previous) if previous.start >= epilog.start => (
            Rule::EpilogList,
            "is out of order, since scopes must ascend",
        ),
        Some(previous) if previous.start as u32 + previous.size > start + spare => {
            (Rule::EpilogOverlap, "starts inside the one before")
        }
        None if start < record.prolog_size() => (Rule::EpilogOverlap, "starts inside the prolog"),
        _ if epilog.condition == NEVER => (Rule::UselessCode, "has a condition that never holds"),
        _ => return true,
    };
    linter.report(
        rule,
        format_args!("the epilog at offset {start:#x} {fault}"),
    );
    false
}

pub(super) fn check_difference(linter: &mut Linter<'_>, difference: Option<WindowsDifference>) {
    if let Some(difference) = difference {
        let remedy = match difference {
            WindowsDifference::EpilogWithoutEnd => "add an `end` code",
            WindowsDifference::SaveNextAfterFloats => "a `save_fregp` for each pair is safe",
            _ => "a full record is safe",
        };
        let message = format_args!("{difference}; {remedy}");
        linter.report(Rule::WindowsDiffers, message);
    }
}
