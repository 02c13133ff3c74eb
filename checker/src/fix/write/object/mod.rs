//! Gives a COFF object other table entries.
//!
//! Each new entry goes into the `.pdata` that shares the fate of its code: the plain one, or one
//! that is tied to the code's COMDAT. Its record goes into the `.xdata` beside it.

mod file;

use std::ops::Range;

use object::pe;
use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use super::{Patch, WriteError, Written, bytes, flatten};
use crate::{
    binary::Module,
    fix::entry::{EncodedEntry, KeptHandler, UnwindData},
};
use file::{Comdat, Contents, Object, Relocation};

pub(in crate::fix) fn write(file: &[u8], module: &Module, patch: &Patch<'_>) -> Written<Vec<u8>> {
    let mut placed: Vec<(Range<u32>, usize)> = (module.sections.iter().cloned().zip(0..))
        .filter(|(range, _)| !range.is_empty())
        .collect();
    placed.sort_by_key(|(range, _)| range.start);
    let object = Object::parse(file)?;
    let homes = (0..object.section_count()).map(|index| (object.identity(index), index));
    let mut writer = Writer {
        homes: homes.collect(),
        object,
        module,
        placed,
        records: FxHashMap::default(),
    };
    writer.remove_entries(patch)?;
    patch
        .added
        .iter()
        .try_for_each(|added| writer.add_entry(added))?;
    writer.object.write()
}

struct Writer<'a> {
    object: Object<'a>,
    module: &'a Module,
    /// Where the loader put each section, in order, with the section's index.
    placed: Vec<(Range<u32>, usize)>,
    /// The index of a section with each name and fate.
    homes: FxHashMap<(Vec<u8>, Comdat), usize>,
    /// Where each new record lies in the section with some index.
    records: FxHashMap<(usize, Vec<u8>, Option<KeptHandler>), u32>,
}

impl Writer<'_> {
    /// The index of the section that holds `rva`, and the offset there.
    fn locate(&self, rva: u32) -> Written<(usize, u32)> {
        let found = self
            .placed
            .get(self.placed.partition_point(|(range, _)| range.end <= rva));
        let found = found.filter(|(range, _)| range.contains(&rva));
        let (range, index) =
            found.ok_or(WriteError::Damaged("its table points outside its sections"))?;
        Ok((*index, rva - range.start))
    }

    fn remove_entries(&mut self, patch: &Patch<'_>) -> Written<()> {
        let arch = self.module.arch;
        for (range, index) in &self.placed {
            let suffix = self.object.name(*index).strip_prefix(b".pdata");
            if !matches!(suffix, Some([] | [b'$' | b'.', ..])) {
                continue;
            }
            let linked = bytes::slice(self.module.bytes(), range.start as usize, range.len())?;
            let starts = linked
                .chunks_exact(arch.table_entry_size())
                .map(|entry| bytes::word(entry, 0));
            let is_dead =
                starts.map(|start| Ok(patch.removes(start? & !(arch.thumb_bit() as u32))));
            let is_dead: Vec<bool> = is_dead.collect::<Written<_>>()?;
            if is_dead.contains(&true) {
                self.object
                    .remove_rows(*index, arch.table_entry_size(), &is_dead)?;
            }
        }
        Ok(())
    }

    fn add_entry(&mut self, added: &EncodedEntry) -> Written<()> {
        let range = &added.entry.range;
        let (code, start) = self.locate(range.start)?;
        let code_symbol = Some(self.object.section_symbol(code)?);
        let mut fields = vec![(start, code_symbol)];
        if self.module.arch == Arch::X64 {
            fields.push((start + (range.end - range.start), code_symbol));
        }
        fields.push(match &added.data {
            UnwindData::Packed(word) => (*word, None),
            UnwindData::Record(parts) => {
                let home = self.home(b".xdata", code)?;
                let offset =
                    self.add_record(home, flatten(parts).collect(), added.handler.clone())?;
                (offset, Some(self.object.section_symbol(home)?))
            }
        });
        let kind = match self.module.arch {
            Arch::X64 => pe::IMAGE_REL_AMD64_ADDR32NB,
            Arch::Arm64 => pe::IMAGE_REL_ARM64_ADDR32NB,
            Arch::Arm => pe::IMAGE_REL_ARM_ADDR32NB,
        };
        let home = self.home(b".pdata", code)?;
        let table = self.object.edit(home)?;
        for (addend, symbol) in fields {
            let offset = bytes::narrow(table.data.len())?;
            table.relocations.extend(symbol.map(|symbol| Relocation {
                offset,
                symbol,
                kind: kind.0,
            }));
            table.data.extend(addend.to_le_bytes());
        }
        Ok(())
    }

    /// Gives the record's offset in the section `home`.
    fn add_record(
        &mut self,
        home: usize,
        record: Vec<u8>,
        handler: Option<KeptHandler>,
    ) -> Written<u32> {
        let key = (home, record, handler);
        if let Some(&offset) = self.records.get(&key) {
            return Ok(offset);
        }
        let tail = key
            .2
            .as_ref()
            .map(|handler| self.handler_data(handler))
            .transpose()?;
        let section = self.object.edit(home)?;
        section
            .data
            .resize(section.data.len().next_multiple_of(4), 0);
        let offset = bytes::narrow(section.data.len())?;
        section.data.extend(&key.1);
        if let Some(tail) = tail {
            let start = bytes::narrow(section.data.len())?;
            let moved = |it: Relocation| Relocation {
                offset: it.offset + start,
                ..it
            };
            section
                .relocations
                .extend(tail.relocations.into_iter().map(moved));
            section.data.extend(tail.data);
        }
        self.records.insert(key, offset);
        Ok(offset)
    }

    fn handler_data(&self, handler: &KeptHandler) -> Written<Contents> {
        let (index, start) = self.locate(handler.bytes.start)?;
        let whole = self.object.original(index)?;
        let data = bytes::slice(&whole.data, start as usize, handler.bytes.len())?.to_vec();
        let relocations = whole.relocations.into_iter().filter_map(|it| {
            let offset = it
                .offset
                .checked_sub(start)
                .filter(|&at| (at as usize) < data.len())?;
            Some(Relocation { offset, ..it })
        });
        Ok(Contents {
            relocations: relocations.collect(),
            data,
        })
    }

    /// The section of this kind that a linker keeps exactly if it keeps the section `code`.
    fn home(&mut self, kind: &[u8], code: usize) -> Written<usize> {
        let mut identity = (kind.to_vec(), Comdat::No);
        match self.object.identity(code) {
            (_, Comdat::No) => {}
            (_, Comdat::With(leader)) => identity.1 = Comdat::With(leader),
            // GNU ld ties no sections together, but drops those whose name it has seen. So GCC
            // names all three after the function, and lld knows that too.
            (name, Comdat::Leader) => match self.object.gnu_suffix(code, &name) {
                Some(suffix) => identity = ([kind, suffix].concat(), Comdat::Leader),
                None => identity.1 = Comdat::With(code),
            },
        }
        if let Some(&index) = self.homes.get(&identity) {
            return Ok(index);
        }
        let index = self.object.add_section(&identity.0, identity.1)?;
        self.homes.insert(identity, index);
        Ok(index)
    }
}
