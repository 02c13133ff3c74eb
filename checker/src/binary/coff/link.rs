//! Applies an object's relocations, and notes what they refer to.

use std::collections::BTreeMap;

use object::{LittleEndian as LE, pe};
use winunwind_model::Arch;

use super::{
    default_base,
    layout::{Class, ISLAND_SPACING, Section},
    relocate::{self, RelocationFault, RelocationSite},
    resolve::{Resolved, Target},
};
use crate::binary::Reason;

#[derive(Default)]
pub(super) struct References {
    /// The slots that got a whole address.
    pub pointers: Vec<u32>,
    /// What is named other than by a branch or by unwind data.
    pub named: Vec<u32>,
    /// Where a linker would put a thunk for a target that is out of reach, with that target. The
    /// check sees a branch to such a place as one to another image.
    pub stand_ins: Vec<(u32, u32)>,
}

impl References {
    pub fn link(
        &mut self,
        arch: Arch,
        section: &Section<'_>,
        relocations: &[pe::ImageRelocation],
        resolved: &Resolved,
        image: &mut [u8],
    ) -> Result<(), Reason> {
        let mut linker = SectionLinker {
            arch,
            section,
            bytes: &mut image[section.range.start as usize..section.range.end as usize],
            island_rows: BTreeMap::new(),
            references: self,
        };
        let first_address = section.header.virtual_address.get(LE);
        for relocation in relocations {
            let offset = (relocation.virtual_address.get(LE)).wrapping_sub(first_address);
            let (kind, symbol) = (
                relocation.typ.get(LE),
                relocation.symbol_table_index.get(LE),
            );
            if relocate::is_inert(arch, kind) {
                continue;
            }
            let target = resolved.target(symbol).ok_or(RelocationFault::NoSymbol);
            let linked = target.and_then(|target| linker.link(offset, kind, symbol, target));
            linked.map_err(|fault| {
                let (name, kind) = (&section.name, kind.0);
                Reason::damaged(format_args!(
                    "the relocation of type {kind:#x} at {name}+{offset:#x} {fault}"
                ))
            })?;
        }
        Ok(())
    }
}

struct SectionLinker<'a> {
    arch: Arch,
    section: &'a Section<'a>,
    bytes: &'a mut [u8],
    /// The row in the section's islands of each symbol that was out of reach.
    island_rows: BTreeMap<u32, u32>,
    references: &'a mut References,
}

impl SectionLinker<'_> {
    fn link(
        &mut self,
        offset: u32,
        kind: pe::RelocationType,
        symbol: u32,
        target: Target,
    ) -> Result<(), RelocationFault> {
        let (arch, section) = (self.arch, self.section);
        if !holds_unwind_data(section) {
            let in_code = section.class == Class::Code;
            let named = self.site(offset, target).named_rva(arch, kind, in_code);
            self.references.named.extend(named);
        }
        match self.site(offset, target).apply(arch, kind) {
            Err(RelocationFault::TooFar) if relocate::has_short_reach(arch, kind) => {
                let rows = self.island_rows.len() as u32;
                let row = *self.island_rows.entry(symbol).or_insert(rows);
                let in_second_half = offset as usize >= section.range.len() / 2;
                let island = &section.islands[usize::from(in_second_half)];
                let stand_in = island.start + row * ISLAND_SPACING;
                self.site(offset, target).redirect(arch, kind, stand_in)?;
                (self.references.stand_ins).push((stand_in, target.rva as u32));
                // This caller is now out of sight.
                self.references.named.push(target.rva as u32);
            }
            outcome => outcome?,
        }
        if relocate::is_pointer(arch, kind) {
            self.references.pointers.push(section.range.start + offset);
        }
        Ok(())
    }

    fn site(&mut self, offset: u32, target: Target) -> RelocationSite<'_> {
        RelocationSite {
            section: self.bytes,
            offset,
            rva: self.section.range.start.wrapping_add(offset),
            base: default_base(self.arch),
            target,
        }
    }
}

/// Such data names the starts of functions in order to describe them, and not to call them.
fn holds_unwind_data(section: &Section<'_>) -> bool {
    let is_named = |prefix| section.name.starts_with(prefix);
    section.class == Class::Table || is_named(".xdata") || is_named(".gcc_except_table")
}
