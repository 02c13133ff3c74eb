//! The names of methods, from the assembly's metadata (ECMA-335, II.24). Instances of generic
//! methods are listed elsewhere, by signatures, and stay without names.

use std::ops::Range;

use object::pe;

use super::{METHOD_ENTRY_POINTS, RUNTIME_FUNCTIONS, Sections};
use crate::binary::{Symbol, SymbolKind, View, printable};

const SIGNATURE: [u8; 4] = *b"BSJB";
/// ECMA-335 allows no longer identifier.
const LONGEST_NAME: usize = 1024;

// The numbers of the metadata's tables.
const MODULE: usize = 0x00;
const TYPE_REF: usize = 0x01;
const TYPE_DEF: usize = 0x02;
const FIELD: usize = 0x04;
const METHOD_DEF: usize = 0x06;
const PARAM: usize = 0x08;
const MODULE_REF: usize = 0x1A;
const TYPE_SPEC: usize = 0x1B;
const ASSEMBLY_REF: usize = 0x23;

pub(super) fn read(view: &View<'_>, sections: &Sections) -> Vec<Symbol> {
    let mut symbols = Vec::new();
    read_into(view, sections, &mut symbols);
    symbols
}

fn read_into(view: &View<'_>, sections: &Sections, symbols: &mut Vec<Symbol>) -> Option<()> {
    let metadata = Metadata::parse(view)?;
    let entry_points = sections.get(&METHOD_ENTRY_POINTS)?.start;
    let functions = sections.get(&RUNTIME_FUNCTIONS)?;
    let row_size = view.arch.table_entry_size() as u32;
    let code_of = |method: u32| {
        let (value, _) = variable_number(view, sparse_element(view, entry_points, method)?)?;
        // The low bit says that fixups follow, and then the next one where they lie.
        let index = value >> (1 + (value & 1));
        let row = functions.start.checked_add(index.checked_mul(row_size)?)?;
        view.word(row, 0).filter(|_| functions.contains(&row))
    };
    let mut next_method = 0;
    for index in 0..metadata.types.count {
        let methods = metadata.methods_of(index)?;
        for method in methods.start.max(next_method)..methods.end {
            if let Some(rva) = code_of(method) {
                let (name, kind) = (metadata.name_of(index, method)?, SymbolKind::Function);
                symbols.push(Symbol { rva, name, kind });
            }
            next_method = method + 1;
        }
        if symbols.len() > functions.len() {
            break;
        }
    }
    Some(())
}

/// A number whose first byte has as many low ones as it has more bytes, and what follows it.
fn variable_number(view: &View<'_>, at: u32) -> Option<(u32, u32)> {
    let bytes = u64::from_le_bytes(view.get(at, 0)?);
    let size = bytes.trailing_ones() + 1;
    let value = match size {
        1..=4 => (bytes & ((1 << (8 * size)) - 1)) >> size,
        5 => bytes >> 8,
        _ => return None,
    };
    Some((value as u32, at + size))
}

/// Where element `index` of a sparse array lies. Each block of 16 is a binary tree, whose nodes say
/// which children they have, or that they stand for one element alone.
fn sparse_element(view: &View<'_>, array: u32, index: u32) -> Option<u32> {
    let (header, blocks) = variable_number(view, array).filter(|(it, _)| index < it >> 2)?;
    let block = match header & 3 {
        0 => view.get::<1>(blocks, index / 16)?[0].into(),
        1 => view.half(blocks, index / 16 * 2)?.into(),
        _ => view.word(blocks, index / 16 * 4)?,
    };
    let mut at = blocks.checked_add(block)?;
    for bit in [8, 4, 2, 1] {
        let (node, after) = variable_number(view, at)?;
        at = match (index & bit != 0, node & 3) {
            (true, 2 | 3) => at.checked_add(node >> 2)?,
            (false, 1 | 3) => after,
            (_, 0) if node >> 2 == index % 16 => return Some(after),
            _ => return None,
        };
    }
    Some(at)
}

struct Table {
    start: u32,
    count: u32,
    row_size: u32,
}

struct Metadata<'a> {
    view: &'a View<'a>,
    strings: u32,
    string_index_size: u32,
    method_index_size: u32,
    types: Table,
    methods: Table,
}

impl<'a> Metadata<'a> {
    fn parse(view: &'a View<'a>) -> Option<Self> {
        let clr_header = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_COM_DESCRIPTOR)?;
        let root = (view.word(clr_header, 8)).filter(|&it| view.get(it, 0) == Some(SIGNATURE))?;
        let header = stream(view, root, b"#~")?;
        let present = u64::from_le_bytes(view.get(header, 8)?);
        let (mut counts, mut next) = ([0; 64], header + 24);
        for table in (0..64).filter(|table| present >> table & 1 == 1) {
            counts[table] = view.word(next, 0)?;
            next += 4;
        }
        let wide_heaps = view.get::<1>(header, 6)?[0];
        let [string, guid, blob] = [1, 2, 4].map(|heap| if wide_heaps & heap == 0 { 2 } else { 4 });
        // An index into one of several tables gives its low bits to saying which.
        let index = |tag_bits: u32, tables: &[usize]| match tables
            .iter()
            .all(|&it| counts[it] < 1 << (16 - tag_bits))
        {
            true => 2,
            false => 4,
        };
        let mut table = |number: usize, row_size: u32| {
            let (start, count) = (next, counts[number]);
            next = view.extent(start, count, row_size)?.end;
            Some(Table {
                start,
                count,
                row_size,
            })
        };
        let scope = index(2, &[MODULE, MODULE_REF, ASSEMBLY_REF, TYPE_REF]);
        let base_type = index(2, &[TYPE_DEF, TYPE_REF, TYPE_SPEC]);
        let [field, method, param] = [FIELD, METHOD_DEF, PARAM].map(|it| index(0, &[it]));
        table(MODULE, 2 + string + 3 * guid)?;
        table(TYPE_REF, scope + 2 * string)?;
        let types = table(TYPE_DEF, 4 + 2 * string + base_type + field + method)?;
        table(FIELD, 2 + string + blob)?;
        Some(Self {
            view,
            strings: stream(view, root, b"#Strings")?,
            string_index_size: string,
            method_index_size: method,
            types,
            methods: table(METHOD_DEF, 8 + string + blob + param)?,
        })
    }

    fn cell(&self, table: &Table, row: u32, offset: u32, size: u32) -> Option<u32> {
        let row = table.start + row * table.row_size;
        match size {
            2 => self.view.half(row, offset).map(u32::from),
            _ => self.view.word(row, offset),
        }
    }

    /// A type's row ends with its first method, counted from 1. It owns all up to the next type's.
    fn methods_of(&self, owner: u32) -> Option<Range<u32>> {
        let size = self.method_index_size;
        let first = |owner| match owner < self.types.count {
            true => {
                (self.cell(&self.types, owner, self.types.row_size - size, size)?).checked_sub(1)
            }
            false => Some(self.methods.count),
        };
        Some(first(owner)?..first(owner + 1)?.min(self.methods.count))
    }

    fn name_of(&self, owner: u32, method: u32) -> Option<String> {
        let size = self.string_index_size;
        let cells = [
            self.cell(&self.types, owner, 4 + size, size)?,
            self.cell(&self.types, owner, 4, size)?,
            self.cell(&self.methods, method, 8, size)?,
        ];
        let mut parts = Vec::new();
        for index in cells {
            let part = self.view.string(self.strings.checked_add(index)?)?;
            parts.extend((1..=LONGEST_NAME).contains(&part.len()).then_some(part));
        }
        Some(printable(&parts.join(&b'.')))
    }
}

fn stream(view: &View<'_>, root: u32, wanted: &[u8]) -> Option<u32> {
    let after_version = view.extent(root + 16, view.word(root, 12)?, 1)?.end;
    let mut header = after_version + 4;
    for _ in 0..view.half(after_version, 2)? {
        let name = view.string(header + 8)?;
        if name == wanted {
            return root.checked_add(view.word(header, 0)?);
        }
        header += 8 + (name.len() as u32 + 1).next_multiple_of(4);
    }
    None
}
