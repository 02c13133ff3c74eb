//! The slots that the loader fills, and the names of what they import.

use std::collections::BTreeMap;

use object::{
    LittleEndian as LE,
    read::pe::{ImageNtHeaders, Import, ImportThunkList, PeFile},
};
use winunwind_model::Arch;

use crate::binary::{Reason, limits::Budget};

/// Far more than any program imports.
const MOST_IMPORTS: usize = 1 << 20;

/// Every import slot, delay-loaded ones too.
pub(super) fn slots<Pe: ImageNtHeaders>(
    file: &PeFile<'_, Pe>,
    arch: Arch,
    budget: &mut Budget,
) -> Result<BTreeMap<u32, String>, Reason> {
    let mut slots = Slots {
        names: BTreeMap::new(),
        slot_size: arch.pointer_size() as u32,
        budget,
    };
    if let Some(table) = file.import_table()? {
        for descriptor in table.descriptors()? {
            let descriptor = descriptor?;
            let first_slot = descriptor.first_thunk.get(LE);
            let thunks = match descriptor.original_first_thunk.get(LE) {
                0 => table.thunks(first_slot)?,
                names => table.thunks(names)?,
            };
            let library = table.name(descriptor.name.get(LE))?;
            slots.add::<Pe>(library, first_slot, thunks, |thunk| {
                table.import::<Pe>(thunk)
            })?;
        }
    }
    // The Windows loader never reads these, so a fault in them only costs the names.
    add_delayed(file, &mut slots).ok();
    Ok(slots.names)
}

fn add_delayed<Pe: ImageNtHeaders>(
    file: &PeFile<'_, Pe>,
    slots: &mut Slots<'_>,
) -> Result<(), Reason> {
    let Some(table) = file.delay_load_import_table()? else {
        return Ok(());
    };
    for descriptor in table.descriptors()? {
        let descriptor = descriptor?;
        slots.add::<Pe>(
            table.name(descriptor.dll_name_rva.get(LE))?,
            descriptor.import_address_table_rva.get(LE),
            table.thunks(descriptor.import_name_table_rva.get(LE))?,
            |thunk| table.import::<Pe>(thunk),
        )?;
    }
    Ok(())
}

struct Slots<'a> {
    names: BTreeMap<u32, String>,
    slot_size: u32,
    budget: &'a mut Budget,
}

impl Slots<'_> {
    fn add<'data, Pe: ImageNtHeaders>(
        &mut self,
        library: &[u8],
        mut slot: u32,
        mut thunks: ImportThunkList<'data>,
        import: impl Fn(Pe::ImageThunkData) -> object::Result<Import<'data>>,
    ) -> Result<(), Reason> {
        let library = self.budget.name(library)?;
        while let Some(thunk) = thunks.next::<Pe>()? {
            let name = match import(thunk)? {
                Import::Name(_, name) => self.budget.name(name)?,
                Import::Ordinal(n) => self.budget.name(format!("{library}#{n}").as_bytes())?,
            };
            self.names.insert(slot, name);
            if self.names.len() > MOST_IMPORTS {
                return Err(Reason::damaged("it claims over a million imports"));
            }
            slot = slot.wrapping_add(self.slot_size);
        }
        Ok(())
    }
}
