//! The data that the headers point to, which a linker may have merged into a code section.

use object::pe;

use super::{Listed, View};

const DEBUG_ENTRY_SIZE: u32 = 28;
/// The debug data in which Microsoft's linker lists its input sections, as it has grouped them.
const SECTION_GROUPS: u32 = 13;

/// How the names of the sections start that compilers and linkers fill with data alone.
const DATA_GROUPS: [&str; 12] = [
    ".rdata", ".xdata", ".pdata", ".idata", ".edata", ".didat", ".data", ".CRT$", ".gfids",
    ".giats", ".00cfg", ".rtc$",
];

pub(super) fn read(view: &View<'_>, listed: &mut Listed) {
    // The certificates' directory holds a file offset, and not an RVA.
    let directories = (0..pe::IMAGE_NUMBEROF_DIRECTORY_ENTRIES)
        .filter(|&index| index != pe::IMAGE_DIRECTORY_ENTRY_SECURITY);
    (listed.data).extend(directories.map(|index| view.directory(index)));
    read_debug_data(view, listed);
}

fn read_debug_data(view: &View<'_>, listed: &mut Listed) -> Option<()> {
    let directory = view.directory(pe::IMAGE_DIRECTORY_ENTRY_DEBUG);
    let count = directory.len() as u32 / DEBUG_ENTRY_SIZE;
    for entry in listed.visit_rows(view, directory.start, count, DEBUG_ENTRY_SIZE)? {
        let (size, start) = (view.word(entry, 16)?, view.word(entry, 20)?);
        if start == 0 {
            continue;
        }
        let end = view.extent(start, size, 1)?.end;
        listed.visit(start, size)?;
        if view.word(entry, 12)? == SECTION_GROUPS {
            read_section_groups(view, start + 4, end, listed);
        }
    }
    Some(())
}

/// Each group is an RVA, a size, and a name that is padded to four bytes.
fn read_section_groups(view: &View<'_>, mut at: u32, end: u32, listed: &mut Listed) -> Option<()> {
    while at + 8 < end {
        let name = view.string(at + 8)?;
        listed.budget.spend(name.len()).ok()?;
        if (DATA_GROUPS.iter()).any(|group| name.starts_with(group.as_bytes())) {
            (listed.data).extend(view.extent(view.word(at, 0)?, view.word(at, 4)?, 1));
        }
        at += 8 + (name.len() as u32 + 1).next_multiple_of(4);
    }
    Some(())
}
