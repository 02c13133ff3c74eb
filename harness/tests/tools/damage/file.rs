//! Writes damage into a copy of a PE file.

use std::collections::BTreeMap;

use winunwind_checker::binary::Module;
use winunwind_model::Arch;

use super::victim::Victim;

// Offsets from the PE signature, and in a section's header.
const SECTION_COUNT: usize = 6;
const SYMBOL_TABLE: usize = 12;
const OPTIONAL_HEADER_SIZE: usize = 20;
const OPTIONAL_HEADER: usize = 24;
const SIZE_OF_IMAGE: usize = OPTIONAL_HEADER + 56;
const VIRTUAL_SIZE: usize = 8;
const VIRTUAL_ADDRESS: usize = 12;
const RAW_SIZE: usize = 16;
const RAW_OFFSET: usize = 20;

struct File {
    bytes: Vec<u8>,
    headers: usize,
    sections: Vec<usize>,
}

impl File {
    fn new(bytes: &[u8]) -> Self {
        let mut file = Self {
            bytes: bytes.to_vec(),
            headers: 0,
            sections: Vec::new(),
        };
        file.headers = file.word(0x3C) as usize;
        let half = |offset| file.word(file.headers + offset) as u16 as usize;
        let first = file.headers + OPTIONAL_HEADER + half(OPTIONAL_HEADER_SIZE);
        file.sections = (0..half(SECTION_COUNT)).map(|n| first + 40 * n).collect();
        file
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.bytes[at..at + 4].try_into().unwrap())
    }

    fn set_word(&mut self, at: usize, word: u32) {
        self.bytes[at..at + 4].copy_from_slice(&word.to_le_bytes());
    }

    fn offset_of(&self, rva: u32) -> usize {
        let start = |&section: &usize| self.word(section + VIRTUAL_ADDRESS);
        let section = self.sections.iter().rfind(|it| start(it) <= rva).unwrap();
        (self.word(section + RAW_OFFSET) + rva - start(section)) as usize
    }

    fn put(&mut self, rva: u32, bytes: &[u8]) {
        let at = self.offset_of(rva);
        self.bytes[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// The RVA at which [`append`](Self::append) puts its bytes.
    fn end(&self) -> u32 {
        let last = self.sections[self.sections.len() - 1];
        self.word(last + VIRTUAL_ADDRESS) + self.word(last + RAW_SIZE)
    }

    /// Makes the last section longer.
    fn append(&mut self, mut bytes: Vec<u8>) {
        bytes.resize(bytes.len().next_multiple_of(0x200), 0);
        let (last, added) = (self.sections[self.sections.len() - 1], bytes.len() as u32);
        let (at, size) = (
            self.offset_of(self.end()),
            self.word(last + RAW_SIZE) + added,
        );
        self.bytes.splice(at..at, bytes);
        self.set_word(last + RAW_SIZE, size);
        self.set_word(last + VIRTUAL_SIZE, size);
        let image_size = self.end().next_multiple_of(0x1000);
        self.set_word(self.headers + SIZE_OF_IMAGE, image_size);
        if let symbols @ 1.. = self.word(self.headers + SYMBOL_TABLE) {
            self.set_word(self.headers + SYMBOL_TABLE, symbols + added);
        }
    }
}

/// Linkers let functions share a record, so each victim's goes to a place of its own.
pub fn with_damage(original: &[u8], module: &Module, victims: &[Victim<'_>]) -> Vec<u8> {
    let (mut file, arch) = (File::new(original), module.arch);
    let thumb_bit = arch.thumb_bit() as u32;
    let by_start = victims.iter().map(|it| (it.entry.range.start, it));
    let by_start: BTreeMap<u32, &Victim<'_>> = by_start.collect();
    let (mut table, mut records) = (Vec::new(), Vec::new());
    for row in module.image().table().chunks(arch.table_entry_size()) {
        let start = u32::from_le_bytes(row[..4].try_into().unwrap()) & !thumb_bit;
        let Some(victim) = by_start.get(&start) else {
            table.extend(row);
            continue;
        };
        for (rva, bytes) in &victim.patches {
            file.put(*rva, bytes);
        }
        if victim.is_deleted {
            continue;
        }
        let data = with_length(victim);
        table.extend((victim.range.start | thumb_bit).to_le_bytes());
        if arch == Arch::X64 {
            table.extend(victim.range.end.to_le_bytes());
        }
        if victim.is_packed {
            table.extend(data);
        } else {
            table.extend((file.end() + records.len() as u32).to_le_bytes());
            records.extend(data);
            records.resize(records.len().next_multiple_of(4) + 16, 0);
        }
    }
    file.put(module.table().start, &table);
    let directories = if arch == Arch::Arm { 96 } else { 112 };
    let table_size = file.headers + OPTIONAL_HEADER + directories + 3 * 8 + 4;
    file.set_word(table_size, table.len() as u32);
    file.append(records);
    file.bytes
}

fn with_length(victim: &Victim<'_>) -> Vec<u8> {
    let mut victim = victim.clone();
    if victim.arch() != Arch::X64 {
        let units = victim.range.len() as u32 / victim.arch().instruction_alignment();
        let (shift, mask) = if victim.is_packed {
            (2, 0x7FF)
        } else {
            (0, 0x3_FFFF)
        };
        victim.set_word(
            0,
            victim.word(0) & !(mask << shift) | units.min(mask) << shift,
        );
    }
    victim.unwind_data
}
