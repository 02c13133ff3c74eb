//! Where the unwinder does the same at every address: in the body of one entry, and between two.
//!
//! This only saves work. Whatever is not plainly such a place is unwound by itself.

use std::ops::Range;

use winunwind::{
    Arm, Arm64, Entry, Image, x64,
    xdata::{Record, UnwindData, XdataArch},
};
use winunwind_analysis::{
    Boundary,
    decode::{Flow, Instruction},
    merge_ranges, range_at,
};
use winunwind_judge::unwinders::builtin::{table, with_native};
use winunwind_model::Arch;

use crate::{binary::Module, table::Table};

/// Tells boundaries by the body that they lie in.
#[derive(Clone)]
pub(super) struct Bodies<'a> {
    module: &'a Module,
    bytes: &'a [u8],
    /// `None` if a lookup may find other entries than these.
    table: Option<&'a Table>,
    /// The entry or the gap that was last asked about.
    stretch: Range<u32>,
    /// Where its prolog ends.
    body_start: u32,
    epilogs: Vec<Range<u32>>,
    /// Its epilogs are known by their instructions.
    is_scanned: bool,
}

impl<'a> Bodies<'a> {
    pub fn new(module: &'a Module, entries: &'a Table) -> Self {
        let is_plain = with_native!(module.arch, A => {
            let stored = table::<A>(module.image());
            let ranges = stored.raw_entries().map(|raw| stored.resolve(raw).ok().filter(|it| raw.end.is_none_or(|_| it.begin == raw.begin)).map(|it| it.begin..it.end));
            ranges.eq(entries.entries.iter().map(|entry| Some(entry.range.clone())))
        });
        Self {
            module,
            bytes: module.bytes(),
            table: is_plain.then_some(entries),
            stretch: 0..0,
            body_start: 0,
            epilogs: Vec::new(),
            is_scanned: false,
        }
    }

    /// The start of the entry or the gap whose body holds `boundary`, if one does.
    #[inline]
    pub fn of(&mut self, boundary: &Boundary<'_>) -> Option<u32> {
        self.at(boundary.rva, boundary.instruction, boundary.is_in_callee())
    }

    /// Whether every boundary of the instruction at `rva` lies in `body`.
    #[inline]
    pub fn holds(&mut self, body: u32, rva: u32, instruction: &Instruction) -> bool {
        let is_call = instruction.flow.is_call();
        self.at(rva, instruction, false) == Some(body)
            && (!is_call || self.at(rva, instruction, true) == Some(body))
    }

    #[inline]
    fn at(&mut self, rva: u32, instruction: &Instruction, is_in_callee: bool) -> Option<u32> {
        let pc = rva
            + if is_in_callee {
                instruction.length.into()
            } else {
                0
            };
        // ARM and ARM64 look a return address up somewhere in its call.
        let (first, last) = match self.module.arch {
            Arch::Arm | Arch::Arm64 if is_in_callee => (rva, pc - 1),
            _ => (pc, pc),
        };
        if !self.stretch.contains(&first) {
            self.move_to(first)?;
        }
        let is_epilog = match self.is_scanned {
            true => may_start_epilog(&self.bytes[pc as usize..]) && !self.jumps_within(instruction),
            false => [first, last]
                .iter()
                .any(|&rva| range_at(&self.epilogs, rva).is_some()),
        };
        (first >= self.body_start && last < self.stretch.end && !is_epilog)
            .then_some(self.stretch.start)
    }

    fn jumps_within(&self, instruction: &Instruction) -> bool {
        matches!(instruction.flow, Flow::Jump(target) if target > self.stretch.start && target < self.stretch.end)
    }

    fn move_to(&mut self, rva: u32) -> Option<()> {
        let entries = &self.table?.entries;
        let index = entries.partition_point(|entry| entry.range.end <= rva);
        (self.is_scanned, self.body_start) = (false, 0);
        self.epilogs.clear();
        let Some(found) = entries.get(index).filter(|entry| entry.range.start <= rva) else {
            let start = index
                .checked_sub(1)
                .map_or(0, |before| entries[before].range.end);
            self.stretch = start
                ..entries
                    .get(index)
                    .map_or(self.module.bytes().len() as u32, |next| next.range.start);
            return Some(());
        };
        self.stretch = found.range.clone();
        let (image, entry) = (
            Image::mapped(self.module.bytes()),
            Entry {
                begin: found.range.start,
                end: found.range.end,
                unwind_data: found.unwind_data,
            },
        );
        let body_start = match self.module.arch {
            Arch::X64 => self.read_x64(image, entry),
            Arch::Arm64 => self.read_xdata::<Arm64>(image, entry),
            Arch::Arm => self.read_xdata::<Arm>(image, entry),
        };
        self.body_start = body_start.unwrap_or(u32::MAX);
        Some(())
    }

    fn read_x64(&mut self, image: Image<'_>, entry: Entry) -> Option<u32> {
        let (mut chain, mut body_start) = (x64::Chain::new(image, entry).ok()?, entry.begin);
        self.is_scanned = true;
        loop {
            let (record, begin) = (chain.record(), chain.entry().begin);
            let mut last = (record.version() == 1).then_some(record.prolog_size())?;
            for code in record.codes() {
                last = last.max(code.ok()?.code.offset);
            }
            if begin < entry.end {
                body_start = body_start.max(begin.saturating_add(last.into()));
            }
            if !chain.advance().ok()? {
                return Some(body_start);
            }
        }
    }

    fn read_xdata<A: XdataArch>(&mut self, image: Image<'_>, entry: Entry) -> Option<u32> {
        let expansion;
        let record = match UnwindData::new(entry.unwind_data).ok()? {
            UnwindData::Record(rva) => Record::<A>::parse(&image, rva).ok()?,
            UnwindData::Packed(word) => {
                expansion = A::expand(word).ok()?;
                expansion.record()
            }
            _ => return None,
        };
        for epilog in record.epilogs() {
            let start = entry.begin.checked_add_signed(epilog.start)?;
            self.epilogs.push(start..start.saturating_add(epilog.size));
        }
        merge_ranges(&mut self.epilogs);
        entry.begin.checked_add(record.prolog_size())
    }
}

/// Whether x64 `code` starts with anything that an epilog may hold, in any spelling.
#[inline]
fn may_start_epilog(code: &[u8]) -> bool {
    // Most instructions are told by one look at the byte after their REX prefix, if they have one.
    const MAY: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        while byte < 256 {
            table[byte] = matches!(byte, 0x40..=0x4F | 0x58..=0x5F | 0x81 | 0x83 | 0x8D | 0xC2 | 0xC3 | 0xCF | 0xD5 | 0xE9 | 0xEB | 0xF2 | 0xF3 | 0xFF);
            byte += 1;
        }
        table
    };
    if let Some(start) = code.first_chunk::<3>()
        && !MAY[usize::from(start[usize::from(start[0] >> 4 == 4)])]
    {
        return false;
    }
    let is_prefix = |byte: &&u8| matches!(**byte, 0x40..=0x4F | 0xF2 | 0xF3);
    let register_field = |modrm: u8| modrm >> 3 & 7;
    match code[code.iter().take(4).take_while(is_prefix).count()..] {
        [0x58..=0x5F | 0xC2 | 0xC3 | 0xCF | 0xD5 | 0xE9 | 0xEB, ..] | [] | [_] => true,
        [0x81 | 0x83, modrm, ..] => modrm & 0xC7 == 0xC4,
        [0x8D | 0xFF, modrm, ..] => register_field(modrm) == 4,
        [other, ..] => is_prefix(&&other),
    }
}
