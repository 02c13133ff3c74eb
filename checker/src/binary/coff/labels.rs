//! Tells the routines of an assembler that gives its symbols no types from its other labels.
//!
//! NASM writes a static routine, a table and the head of a loop alike, but keeps each local label as
//! `owner.label`. So a routine shows itself: it follows code that cannot run on into it, and it
//! branches to a label of its own. One that is called, or has a table entry, needs no such evidence.

use winunwind_model::Arch;

use crate::binary::{Module, Symbol, SymbolKind, fields, range_at, ranges, unwind_data};

/// No assembler pads more than this before a routine.
const MOST_PADDING: usize = 64;

/// The starts of the routines that have neither a type nor a table entry.
pub(super) fn routines(module: &Module) -> Vec<u32> {
    if module.arch != Arch::X64 {
        return Vec::new();
    }
    let entries = ranges::merged(unwind_data::entry_ranges(module));
    let in_code = |symbol: &&Symbol| symbol.kind != SymbolKind::Data;
    let symbols: Vec<&Symbol> = module.symbols.iter().filter(in_code).collect();
    let is_routine = |owner: &Symbol, locals: &[&Symbol]| {
        owner.kind == SymbolKind::Label
            && !owner.name.contains(['.', '$'])
            && range_at(&entries, owner.rva).is_none()
            && follows_an_exit(module, owner.rva)
            && branches_to_one_of(module, owner.rva, locals)
    };
    let families = symbols.chunk_by(|_, next| next.name.contains('.'));
    let families = families.filter_map(|family| family.split_first());
    families
        .filter(|(owner, locals)| is_routine(owner, locals))
        .map(|(owner, _)| owner.rva)
        .collect()
}

fn follows_an_exit(module: &Module, rva: u32) -> bool {
    let start = range_at(&module.executable, rva).map_or(rva, |section| section.start);
    let mut before = &module.bytes()[start as usize..rva as usize];
    for _ in 0..MOST_PADDING {
        match before {
            [] | [.., 0xC3] | [.., 0xEB, _] | [.., 0xE9, _, _, _, _] => return true,
            [rest @ .., 0x90 | 0xCC | 0] => before = rest,
            _ => break,
        }
    }
    false
}

fn branches_to_one_of(module: &Module, start: u32, locals: &[&Symbol]) -> bool {
    let section_end = range_at(&module.executable, start).map_or(start, |section| section.end);
    let locals = &locals[..locals.partition_point(|local| local.rva < section_end)];
    let Some(last) = locals.last() else {
        return false;
    };
    let target_of = |at: u32| {
        let near = |at: u32| Some((at + 4).wrapping_add(fields::word(module.bytes(), at)?));
        match fields::get(module.bytes(), at)? {
            [0x70..=0x7F | 0xEB, short] => Some((at + 2).wrapping_add_signed((short as i8).into())),
            [0x0F, 0x80..=0x8F] => near(at + 2),
            [0xE9, _] => near(at + 1),
            _ => None,
        }
    };
    // A short branch back to the last label may lie this far after it.
    let end = section_end.min(last.rva + 128);
    let mut targets = (start..end).filter_map(target_of);
    targets.any(|target| (locals.binary_search_by_key(&target, |local| local.rva)).is_ok())
}
