//! Where a module's debug information lies. The loaders only note that: it is read when a finding
//! needs its line, and a check with no findings never parses it.

use std::{ops::Range, path::PathBuf, sync::Arc};

use object::{
    Object, ObjectSection, SectionIndex,
    read::{
        coff::{CoffFile, CoffHeader},
        pe::{ImageNtHeaders, PeFile},
    },
};

/// What a module has that may give lines of source.
#[derive(Clone, Default)]
pub struct DebugInfo {
    /// The PDB that was written with the image.
    pub pdb: Option<PathBuf>,
    pub image_dwarf: Option<ImageDwarf>,
    pub object: Option<Arc<DebugObject>>,
}

/// The DWARF sections of an image, which are mapped like any other.
#[derive(Clone)]
pub struct ImageDwarf {
    /// The address that they take RVA 0 to have.
    pub base: u64,
    /// Each one's name and RVAs.
    pub sections: Vec<(String, Range<u32>)>,
}

/// An object with CodeView or DWARF sections, which a linker drops.
pub struct DebugObject {
    /// The whole file, since a member of a library or a package cannot be opened again.
    pub bytes: Vec<u8>,
    /// Where each section was placed, by its number less one.
    section_rvas: Vec<Option<u32>>,
}

impl ImageDwarf {
    pub(super) fn of<Pe: ImageNtHeaders>(file: &PeFile<'_, Pe>) -> Option<Self> {
        let dwarf = file.sections().filter_map(|section| {
            let is_dwarf =
                |name: &&str| name.starts_with(".debug_") || name.starts_with(".zdebug_");
            let name = section.name().ok().filter(is_dwarf)?;
            let (start, size) = section.pe_section().pe_address_range();
            Some((name.to_owned(), start..start.checked_add(size)?))
        });
        // DWARF has fewer kinds of section than this, and a name may be as long as the file.
        let sections: Vec<_> = dwarf.take(32).collect();
        let base = file.relative_address_base();
        (!sections.is_empty()).then_some(Self { base, sections })
    }
}

impl DebugObject {
    /// `rva_of` says where a section was placed.
    pub(super) fn of<'data, Header: CoffHeader>(
        file: &CoffFile<'data, &'data [u8], Header>,
        bytes: &[u8],
        rva_of: impl Fn(SectionIndex) -> Option<u32>,
    ) -> Option<Arc<Self>> {
        let may_hold_lines = |name: &[u8]| matches!(name, b".debug$S" | b".debug_line");
        let mut sections = file.sections();
        sections.find(|section| section.name_bytes().is_ok_and(may_hold_lines))?;
        Some(Arc::new(Self {
            bytes: bytes.to_vec(),
            section_rvas: file.sections().map(|it| rva_of(it.index())).collect(),
        }))
    }

    /// Where a section was placed; `None` for one that was dropped.
    pub fn rva_of(&self, section: SectionIndex) -> Option<u32> {
        *self.section_rvas.get(section.0.checked_sub(1)?)?
    }
}
