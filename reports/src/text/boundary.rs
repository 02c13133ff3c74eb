//! One boundary: the codes, the registers and the picture of the stack.

use winunwind_model::Arch;

use super::{
    listing,
    pen::{BAD, BOLD, CODE, DIM, FRAME, GOOD, PLAIN, Pen, Span, grid, span},
};
use crate::{
    Comparison, Listing, Slot, Step, Verdict, Viewer,
    words::{count, visible},
};

const WHY_SCRAMBLED: &str = "A scrambled register is saved, and the code has not changed it. The \
    judge hands the unwinder junk in it, to catch one that does not restore it.";
const WHY_SPENT: &str = "A spent slot has been restored from. The code did not wipe it: the judge \
    fills it with junk, to catch an unwinder that restores it twice.";

/// An offset that names no instruction of a case.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", visible(.0))]
pub struct NoBoundary(String);

pub(super) fn find<'a>(viewer: &'a Viewer, at: &str) -> Result<(&'a Listing, usize), NoBoundary> {
    let (name, number) = at.rsplit_once('+').unwrap_or(("", at));
    let number = number.trim().to_ascii_lowercase();
    let offset = match number.strip_prefix("0x") {
        Some(hex) => u32::from_str_radix(hex, 16),
        None => number.parse(),
    };
    let usage = format!("{at:?} is not an offset; write 0x1c, 28 or FUNCTION+0x1c");
    let offset = offset.map_err(|_| NoBoundary(usage))?;
    let named = |listing: &&Listing| name.is_empty() || listing.function == name;
    let listings = viewer.listings.iter().filter(named);
    let matches = listings.clone().filter_map(|listing| {
        let index = listing.lines.iter().position(|line| line.offset == offset);
        Some((listing, index?))
    });
    // Of several functions, the reader most likely means the one that is wrong there.
    let best = matches.min_by_key(|(l, index)| l.lines[*index].verdict != Verdict::Wrong);
    best.ok_or_else(|| match listings.clone().next() {
        Some(listing) => no_instruction(listing, offset),
        None => {
            let names: Vec<&str> = viewer.listings.iter().map(|l| &*l.function).collect();
            let names = names.join(", ");
            NoBoundary(format!("the case has no function {name:?}; it has {names}"))
        }
    })
}

fn no_instruction(listing: &Listing, offset: u32) -> NoBoundary {
    let after = listing.lines.partition_point(|line| line.offset < offset);
    let near = &listing.lines[after.saturating_sub(1)..listing.lines.len().min(after + 1)];
    let near: Vec<String> = near.iter().map(|l| format!("{:#x}", l.offset)).collect();
    let (function, near) = (&listing.function, near.join(" or "));
    NoBoundary(format!(
        "no instruction of {function} starts at {offset:#x}; try {near}"
    ))
}

pub(super) fn write(pen: &mut Pen, viewer: &Viewer, listing: &Listing, index: usize) {
    let line = &listing.lines[index];
    let (style, verdict) = listing::verdict(line.verdict);
    pen.put(BOLD, format!("{}+{:#x}", listing.function, line.offset));
    let region = line.region.map(|region| format!(", {region}"));
    let setting = listing::setting(viewer) + &region.unwrap_or_default();
    pen.plain(format!(" ({setting}): "))
        .put(style, verdict)
        .end();
    let step = line.step.as_ref();
    if let Some(step) = step.filter(|step| !step.cause.is_empty()) {
        pen.put(BOLD, &step.cause).end();
    }
    let marks = listing::Marks {
        focus: Some(index),
        culprit: None,
        shows_turn: true,
    };
    listing::excerpt(pen.paragraph(), listing, marks);
    let Some(step) = step else { return };
    pen.paragraph();
    for note in &step.notes {
        pen.plain(note).end();
    }
    let registers = step.registers.iter().map(comparison).collect::<Vec<_>>();
    let head = ["", "expected", "actual", "", "taken from"].map(|name| span(DIM, name));
    let registers = [vec![head.to_vec()], registers].concat();
    for (title, rows) in [
        ("Unwind codes", codes(listing, step)),
        ("The caller's registers", registers),
        ("Stack", stack(viewer.arch, &step.stack)),
    ] {
        if !rows.is_empty() {
            pen.paragraph().put(BOLD, title).end();
            grid(pen, "  ", &rows, 0..0);
        }
    }
    if step.registers.iter().any(|register| register.scrambled) {
        pen.paragraph().put(DIM, WHY_SCRAMBLED).end();
    }
    if step.stack.iter().any(|slot| !slot.spent.is_empty()) {
        pen.paragraph().put(DIM, WHY_SPENT).end();
    }
}

fn codes(listing: &Listing, step: &Step) -> Vec<Vec<Span>> {
    let mut group = "";
    let rows = listing.codes.iter().enumerate().map(|(index, code)| {
        let fate = match index {
            _ if step.blamed.contains(&index) => span(BAD, "ran, at fault"),
            _ if step.ran.contains(&index) => span(GOOD, "ran"),
            _ if step.skipped.contains(&index) => span(DIM, "skipped"),
            _ => span(DIM, ""),
        };
        let starts_group = std::mem::replace(&mut group, &code.group) != code.group;
        vec![
            span(DIM, if starts_group { &code.group } else { "" }),
            span(DIM, &code.place),
            span(DIM, &code.bytes),
            span(CODE, &code.text),
            fate,
        ]
    });
    rows.collect()
}

fn comparison(register: &Comparison) -> Vec<Span> {
    let (actual, verdict) = match &register.actual {
        Some(actual) => (span(BAD, actual), span(BAD, "WRONG")),
        None => (span(PLAIN, &register.expected), span(GOOD, "ok")),
    };
    let (name, expected) = (span(BOLD, &register.name), span(PLAIN, &register.expected));
    let source = span(DIM, &register.source);
    let scrambled = span(
        DIM,
        if register.scrambled {
            "(scrambled)"
        } else {
            ""
        },
    );
    vec![name, expected, actual, verdict, source, scrambled]
}

fn address(arch: Arch, slot: &Slot) -> String {
    let sp = if arch == Arch::X64 { "rsp" } else { "sp" };
    let sign = if slot.offset < 0 { '-' } else { '+' };
    format!("[{sp}{sign}{:#x}]", slot.offset.unsigned_abs())
}

fn contents(slot: &Slot) -> [Span; 3] {
    let value = match slot.value.as_str() {
        "" => span(DIM, format!("({})", count(slot.size, "byte"))),
        value => span(PLAIN, value),
    };
    let read = match slot.read.as_deref() {
        None => String::new(),
        Some("") => "<- read".to_owned(),
        Some(register) => format!("<- read for {register}"),
    };
    let read = match slot.wrong {
        true if slot.also_read.is_empty() => span(BAD, read + ", WRONG"),
        true => span(
            BAD,
            format!("{read}, WRONG; rightly for {}", slot.also_read),
        ),
        false => span(GOOD, read),
    };
    let holds = match slot.spent.as_str() {
        "" => span(BOLD, &slot.holds),
        spent => span(DIM, format!("spent: {spent}")),
    };
    [value, holds, read]
}

fn stack(arch: Arch, slots: &[Slot]) -> Vec<Vec<Span>> {
    let row = |slot: &Slot| {
        let arrow = if slot.pointers.is_empty() { "" } else { " ->" };
        let pointers = span(FRAME, slot.pointers.join(", ") + arrow);
        let [value, holds, read] = contents(slot);
        let (address, wall) = (span(DIM, address(arch, slot)), span(DIM, "|"));
        vec![pointers, address, wall.clone(), value, holds, wall, read]
    };
    slots.iter().map(row).collect()
}

/// The registers that are wrong, and the slots that the unwinder read.
pub(super) fn fault(pen: &mut Pen, indent: &str, arch: Arch, step: &Step) {
    const MOST_ROWS: usize = 8;
    let wrong = step.registers.iter().filter_map(|register| {
        Some(vec![
            span(BOLD, &register.name),
            span(PLAIN, format!("expected {}", register.expected)),
            span(BAD, format!("actual {}", register.actual.as_ref()?)),
        ])
    });
    let read = step.stack.iter().filter(|slot| slot.read.is_some());
    let read = read.map(|slot| {
        let [value, (style, holds), read] = contents(slot);
        let holds = match holds.as_str() {
            _ if !slot.spent.is_empty() => span(DIM, format!("held {}, now spent", slot.spent)),
            "" => span(DIM, "holds nothing of the caller's"),
            holds => span(style, format!("holds {holds}")),
        };
        (
            slot.wrong,
            vec![span(DIM, address(arch, slot)), value, holds, read],
        )
    });
    let mut read: Vec<_> = read.collect();
    if read.len() > MOST_ROWS {
        read.sort_by_key(|&(wrong, _)| !wrong);
    }
    let read = read.into_iter().map(|(_, row)| row);
    for (rows, noun) in [
        (wrong.collect(), "more register"),
        (read.collect(), "more slot"),
    ] {
        let rows: Vec<Vec<Span>> = rows;
        grid(pen, indent, &rows[..rows.len().min(MOST_ROWS)], 0..0);
        if rows.len() > MOST_ROWS {
            let more = count((rows.len() - MOST_ROWS) as u64, noun);
            pen.plain(indent).put(DIM, format!("and {more}")).end();
        }
    }
}
