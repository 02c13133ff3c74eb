//! Gives each section of an object its place in the image.

use std::{collections::BTreeSet, ops::Range};

use object::{
    LittleEndian as LE, SectionIndex, pe,
    read::coff::{CoffFile, CoffHeader},
};
use winunwind_model::Arch;

use super::relocate::has_short_reach;
use crate::binary::{Reason, fields, identify::IMPORT_MEMBER, limits::Budget};

const FIRST_RVA: u64 = 0x1000;
/// Parts sections, so that code which runs off the end of one does not land in the next.
const GAP: u64 = 16;
/// An import library's members hold no more code than one jump through a slot.
const LONGEST_IMPORT_THUNK: u64 = 16;
/// The distance between the addresses in an island.
pub(super) const ISLAND_SPACING: u32 = 4;
/// No run depends on what a large zeroed array holds, so it gets no more room than this.
const MOST_ZEROED_BYTES: u32 = 64 << 10;

/// What a section holds, in the order of the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    Code,
    Constants,
    Table,
    Variables,
}

pub(super) struct Section<'data> {
    pub header: &'data pe::ImageSectionHeader,
    pub name: String,
    pub class: Class,
    pub range: Range<u32>,
    /// Room before and after code for the addresses of what its short branches cannot reach.
    pub islands: [Range<u32>; 2],
    island_size: u32,
    data: &'data [u8],
}

pub(super) struct Layout<'data> {
    /// By section number, less one. Those that a linker drops are `None`.
    sections: Vec<Option<Section<'data>>>,
    end: u64,
}

impl<'data> Layout<'data> {
    /// Places the code. The rest waits, so that undefined symbols can lie within a branch's reach.
    pub fn of_code<Header: CoffHeader>(
        file: &CoffFile<'data, &'data [u8], Header>,
        data: &'data [u8],
        arch: Arch,
        budget: &mut Budget,
    ) -> Result<Self, Reason> {
        let mut sections = Vec::new();
        for header in file.coff_section_table().iter() {
            let name = budget.name(header.name(file.coff_symbol_table().strings())?)?;
            let Some(class) = classify(&name, header) else {
                sections.push(None);
                continue;
            };
            let relocations = header.coff_relocations(data)?;
            let data = header.coff_data(data).map_err(|()| {
                Reason::damaged(format_args!("section {name} lies past the end of the file"))
            })?;
            budget.spend(data.len() + size_of_val(relocations))?;
            let near_symbols: BTreeSet<u32> = (relocations.iter())
                .filter(|relocation| has_short_reach(arch, relocation.typ.get(LE)))
                .map(|relocation| relocation.symbol_table_index.get(LE))
                .collect();
            sections.push(Some(Section {
                header,
                name,
                class,
                range: 0..0,
                islands: [0..0, 0..0],
                island_size: near_symbols.len() as u32 * ISLAND_SPACING,
                data,
            }));
        }
        let end = FIRST_RVA;
        let mut layout = Self { sections, end };
        layout.place(Class::Code);
        if layout.size_of(Class::Code) <= LONGEST_IMPORT_THUNK
            && layout.sections().any(|it| it.name.starts_with(".idata$"))
            && layout.sections().all(|it| it.class != Class::Table)
        {
            return Err(IMPORT_MEMBER);
        }
        Ok(layout)
    }

    pub fn place_data(&mut self) {
        for class in [Class::Constants, Class::Table, Class::Variables] {
            self.end = self.end.next_multiple_of(0x1000);
            self.place(class);
        }
        self.end = self.end.next_multiple_of(0x1000);
    }

    fn place(&mut self, class: Class) {
        let mut sections = std::mem::take(&mut self.sections);
        for section in sections.iter_mut().flatten().filter(|s| s.class == class) {
            let size = match section.data.len() as u32 {
                0 => (section.header.size_of_raw_data.get(LE)).min(MOST_ZEROED_BYTES),
                size => size,
            };
            let before = self.reserve_island(section.island_size);
            let start = self.reserve(size.into(), section.header.coff_alignment().max(GAP));
            section.range = start..start.saturating_add(size);
            self.end += GAP;
            section.islands = [before, self.reserve_island(section.island_size)];
        }
        self.sections = sections;
    }

    fn reserve_island(&mut self, size: u32) -> Range<u32> {
        let start = self.reserve(size.into(), ISLAND_SPACING.into());
        start..start.saturating_add(size)
    }

    /// Takes `size` bytes. An image that outgrows its RVAs is refused later, by its `end`.
    pub fn reserve(&mut self, size: u64, alignment: u64) -> u32 {
        let start = self.end.next_multiple_of(alignment);
        self.end = start + size;
        start.try_into().unwrap_or(u32::MAX)
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn section(&self, index: SectionIndex) -> Option<&Section<'data>> {
        self.sections.get(index.0.checked_sub(1)?)?.as_ref()
    }

    pub fn sections(&self) -> impl Iterator<Item = &Section<'data>> {
        self.sections.iter().flatten()
    }

    /// Where each section lies, by index.
    pub fn places(&self) -> Vec<Range<u32>> {
        let place = |section: &Option<Section<'_>>| Some(section.as_ref()?.range.clone());
        self.sections
            .iter()
            .map(|it| place(it).unwrap_or_default())
            .collect()
    }

    pub fn size_of(&self, class: Class) -> u64 {
        let sections = self.sections().filter(|section| section.class == class);
        sections.map(|section| section.range.len() as u64).sum()
    }

    /// Where the sections of the `wanted` classes lie, in order.
    pub fn ranges(&self, wanted: impl Fn(Class) -> bool) -> Vec<Range<u32>> {
        let mut ranges: Vec<_> = (self.sections())
            .filter(|section| wanted(section.class) && !section.range.is_empty())
            .map(|section| section.range.clone())
            .collect();
        ranges.sort_by_key(|range| range.start);
        ranges
    }

    /// Copies the sections into `image`, with traps after each one of code.
    pub fn fill(&self, arch: Arch, image: &mut [u8]) {
        let traps = match arch {
            Arch::X64 => [0xCC; 4],
            Arch::Arm64 => [0x00, 0x00, 0x3E, 0xD4],
            Arch::Arm => [0xFE, 0xDE, 0xFE, 0xDE],
        };
        for section in self.sections() {
            fields::put(image, section.range.start, section.data);
            if section.class == Class::Code {
                let end = section.range.end as usize;
                for at in end..end + GAP as usize {
                    image[at] = traps[at % 4];
                }
            }
        }
    }
}

fn classify(name: &str, header: &pe::ImageSectionHeader) -> Option<Class> {
    let has = |flag| header.characteristics.get(LE).contains(flag);
    // GCC and COMDAT functions add a suffix: `.pdata$name`, `.pdata.unlikely`.
    let suffix = name.strip_prefix(".pdata");
    if has(pe::IMAGE_SCN_LNK_REMOVE) || has(pe::IMAGE_SCN_LNK_INFO) || name.starts_with(".debug") {
        None
    } else if suffix.is_some_and(|suffix| suffix.is_empty() || suffix.starts_with(['$', '.'])) {
        Some(Class::Table)
    } else if has(pe::IMAGE_SCN_MEM_EXECUTE) || has(pe::IMAGE_SCN_CNT_CODE) {
        Some(Class::Code)
    } else if has(pe::IMAGE_SCN_MEM_WRITE) {
        Some(Class::Variables)
    } else {
        Some(Class::Constants)
    }
}
