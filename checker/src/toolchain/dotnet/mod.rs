//! .NET's ReadyToRun images, which hold native code beside their IL.
//!
//! Methods follow the platform's convention. Their funclets save nothing, since the runtime that
//! calls them does, and some of the runtime's helpers are no ordinary callees.

mod helpers;
mod names;

use std::{collections::BTreeMap, ops::Range};

use object::pe;
use winunwind_analysis::{Pad, PadKind, Profile};
use winunwind_model::Contract;

use super::keeps_frame_pointer_only;
use crate::binary::{Module, View, entry_ranges, ranges};

const SIGNATURE: [u8; 4] = *b"RTR\0";
/// In the CLR header, the offset of the ReadyToRun header's RVA.
const NATIVE_HEADER: u32 = 64;
/// A composite image holds the code of several assemblies, and exports its header by this name.
const COMPOSITE_HEADER: &str = "RTR_HEADER";

// The types of the header's sections.
const IMPORT_SECTIONS: u32 = 101;
const RUNTIME_FUNCTIONS: u32 = 102;
const METHOD_ENTRY_POINTS: u32 = 103;
const EXCEPTION_INFO: u32 = 104;
const CALL_THUNKS: u32 = 106;

const CLAUSE_SIZE: u32 = 24;
// The flags of a clause. With none, it catches by type.
const FILTER: u32 = 1;
const FINALLY_OR_FAULT: u32 = 2 | 4;

/// Where each section of the ReadyToRun header lies, by its type.
type Sections = BTreeMap<u32, Range<u32>>;

pub(super) fn apply(module: &mut Module) -> Option<()> {
    let view = module.view()?;
    let sections = read_sections(module, &view)?;
    let entries = entry_ranges(module);
    let spanned = ranges::merged(entries.iter().cloned());
    let methods = spanned.first()?.start..spanned.last()?.end;
    let mut clauses = Vec::new();
    read_clauses(&view, &sections, &mut clauses);
    clauses.retain(|(_, pad)| methods.contains(&pad.target) && module.is_executable(pad.target));
    let helpers = helpers::read(&view, &sections);
    let names = names::read(&view, &sections);

    // All the rest of the section is IL, metadata and tables. Without the thunks' place, which older
    // versions do not give, some of it could be code.
    if let Some(thunks) = sections.get(&CALL_THUNKS) {
        let code = ranges::merged([methods.clone(), thunks.clone()]);
        module.add_data(ranges::without(&module.executable, &code));
    }
    module.add_functions(names);
    helpers::bind(module, helpers);
    let funclets = module.code_among(clauses.iter().map(|(_, pad)| pad.target));
    // The runtime may call any method.
    let starts = module.code_among(entries.iter().map(|entry| entry.start));
    module.address_taken = module.code_among([&module.address_taken[..], &starts].concat());
    for (guarded, pad) in clauses {
        let owner = starts[..starts.partition_point(|&start| start <= guarded)].last();
        if let Some(&owner) = owner {
            module.pads.entry(owner).or_default().push(pad);
        }
    }
    module.profile = Some(Profile {
        name: ".NET's convention for funclets and helpers",
        code: vec![methods],
        function: Contract::default(),
        funclets,
        funclet: keeps_frame_pointer_only(module.arch),
        callee: Contract::default(),
    });
    Some(())
}

fn read_sections(module: &Module, view: &View<'_>) -> Option<Sections> {
    let clr_header = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_COM_DESCRIPTOR);
    let header = match clr_header {
        Some(clr_header) => view.word(clr_header, NATIVE_HEADER)?,
        None => (module.symbols.iter().find(|it| it.name == COMPOSITE_HEADER))?.rva,
    };
    if view.get(header, 0)? != SIGNATURE {
        return None;
    }
    let section = |row| {
        let extent = view.extent(view.word(row, 4)?, view.word(row, 8)?, 1)?;
        Some((view.word(row, 0)?, extent))
    };
    let rows = view.rows(header + 16, view.word(header, 12)?, 12);
    Some(rows.map_while(section).collect())
}

/// Gathers each funclet, with the start of the code that it guards. The section has a row for each
/// method with clauses: its start, and its first clause. A last row ends the last method's clauses.
fn read_clauses(view: &View<'_>, sections: &Sections, pads: &mut Vec<(u32, Pad)>) -> Option<()> {
    let section = sections.get(&EXCEPTION_INFO)?;
    let count = (section.len() as u32 / 8).checked_sub(1)?;
    for row in view.rows(section.start, count, 8) {
        let (method, first) = (view.word(row, 0)?, view.word(row, 4)?);
        let count = view.word(row, 12)?.checked_sub(first)? / CLAUSE_SIZE;
        for clause in view.rows(first, count, CLAUSE_SIZE) {
            let place = |offset| method.checked_add(view.word(clause, offset)?);
            let (flags, guarded) = (view.word(clause, 0)?, place(4)?..place(8)?);
            let handler = match flags & FINALLY_OR_FAULT {
                0 => (place(12)?, PadKind::Catch),
                _ => (place(12)?, PadKind::Funclet),
            };
            let filter = place(20).filter(|_| flags & FILTER != 0);
            let filter = filter.map(|filter| (filter, PadKind::Funclet));
            for (target, kind) in [Some(handler), filter].into_iter().flatten() {
                let pad = Pad {
                    target,
                    kind,
                    guarded: vec![guarded.clone()],
                };
                pads.push((guarded.start, pad));
            }
        }
    }
    Some(())
}
