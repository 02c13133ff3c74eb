//! The slots that the loader fills, and the names of what they import.

use object::pe;

use super::{Listed, View};

/// Far more than any program imports.
const MOST_IMPORTS: usize = 1 << 20;

const DESCRIPTOR_SIZE: u32 = 20;
const DELAY_DESCRIPTOR_SIZE: u32 = 32;

/// The RVAs of one library's parts.
struct Library {
    name: u32,
    lookup_table: u32,
    slots: u32,
    is_delayed: bool,
}

/// Reads every import slot, delay-loaded ones too.
pub(super) fn read(view: &View<'_>, listed: &mut Listed) {
    read_ordinary(view, listed);
    read_delayed(view, listed);
}

fn read_ordinary(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    let first = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_IMPORT)?;
    for descriptor in view.rows_from(first, DESCRIPTOR_SIZE) {
        listed.visit(descriptor, DESCRIPTOR_SIZE)?;
        let slots = view.word(descriptor, 16).filter(|&rva| rva != 0)?;
        let lookup_table = view.word(descriptor, 0).filter(|&rva| rva != 0);
        let library = Library {
            name: view.word(descriptor, 12).filter(|&rva| rva != 0)?,
            lookup_table: lookup_table.unwrap_or(slots),
            slots,
            is_delayed: false,
        };
        library.read(view, listed);
    }
    None
}

fn read_delayed(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    let first = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_DELAY_IMPORT)?;
    for descriptor in view.rows_from(first, DELAY_DESCRIPTOR_SIZE) {
        listed.visit(descriptor, DELAY_DESCRIPTOR_SIZE)?;
        let rva = |offset| view.word(descriptor, offset).filter(|&rva| rva != 0);
        let library = Library {
            name: rva(4)?,
            slots: rva(12)?,
            lookup_table: rva(16)?,
            is_delayed: true,
        };
        library.read(view, listed);
    }
    None
}

impl Library {
    fn read(&self, view: &View<'_>, listed: &mut Listed) -> Option<()> {
        let library = listed.visit_name(view, self.name).unwrap_or_default();
        let size = view.pointer_size();
        let by_ordinal = 1 << (8 * size - 1);
        let slots = view.rows_from(self.slots, size);
        for (row, slot) in view.rows_from(self.lookup_table, size).zip(slots) {
            let thunk = view.native_word(row, 0)?;
            view.extent(slot, 1, size)?;
            let name = match thunk {
                0 => None,
                _ if thunk & by_ordinal != 0 => {
                    let name = format!("{library}#{}", thunk as u16);
                    Some(listed.budget.name(name.as_bytes()).ok()?)
                }
                _ => {
                    let hint = u32::try_from(thunk).ok()?;
                    let name = listed.visit_name(view, hint.checked_add(2)?)?;
                    listed.visit(hint, 2)?;
                    Some(name)
                }
            };
            listed.visit(row, size)?;
            listed.visit(slot, size)?;
            let name = name.filter(|_| listed.imports.len() < MOST_IMPORTS)?;
            listed.imports.entry(slot).or_insert(name);
            // Until its first call, a delayed slot points to the code that loads the library.
            let loader = view.pointer(slot, 0).filter(|_| self.is_delayed);
            listed.address_taken.extend(loader);
        }
        None
    }
}
