//! The table's entries, as a map of the code. Nothing here is part of the truth: it only says where
//! to start, and which bytes should have been reached.

use std::ops::Range;

use winunwind::{
    Arm, Arm64, Entry, Handler, Image, arm, arm64, x64,
    xdata::{self, UnwindData, XdataArch},
};
use winunwind_model::{Arch, FrameKind};

use crate::{
    binary::{Module, range_at},
    unwinders::builtin::{table, with_native},
};

/// The code under one table entry.
#[derive(Clone, Debug, Default)]
pub(super) struct Piece {
    pub range: Range<u32>,
    /// The entry's last word, after any indirection.
    pub unwind_data: u32,
    /// The start of the entry at which its chain ends.
    pub primary: u32,
    /// Its codes say that part of a frame stands before its first instruction.
    pub starts_mid_frame: bool,
    pub is_chained: bool,
    /// ARM64's `end_c` is among its codes.
    has_parent_codes: bool,
    /// The interrupted context that its codes say it starts with.
    pub frame: Option<FrameKind>,
    pub handler_data: Option<u32>,
    /// It has a handler, and describes no frame.
    pub has_only_a_handler: bool,
    /// Where its record lies, and those that it is chained to.
    pub records: Vec<Range<u32>>,
}

/// In order, disjoint, and inside the module's code.
#[derive(Debug)]
pub(super) struct Pieces(Vec<Piece>);

impl Pieces {
    pub fn of(module: &Module) -> Self {
        let image = module.image();
        let mut entries: Vec<(Range<u32>, Entry)> = with_native!(module.arch, A => {
            let table = table::<A>(image);
            let resolved = table.raw_entries().filter_map(|raw| {
                let entry = table.resolve(raw).ok()?;
                Some((raw.end.map_or(entry.begin..entry.end, |end| raw.begin..end), entry))
            });
            resolved.collect()
        });
        entries.sort_by_key(|(range, _)| (range.start, range.end));
        let limits = entries.iter().skip(1).map(|(range, _)| range.start);
        let pieces = entries.iter().zip(limits.chain([u32::MAX]));
        let pieces = pieces.filter_map(|((range, entry), next)| {
            let code = range_at(&module.executable, range.start)?;
            let range = range.start..range.end.min(next).min(code.end);
            (!range.is_empty()).then(|| Piece::new(module, range, *entry))
        });
        Self(pieces.collect())
    }

    pub fn index_at(&self, rva: u32) -> Option<usize> {
        let index = self.first_after(rva).checked_sub(1)?;
        self.0[index].range.contains(&rva).then_some(index)
    }

    pub fn at(&self, rva: u32) -> Option<&Piece> {
        Some(&self.0[self.index_at(rva)?])
    }

    pub fn starting_at(&self, rva: u32) -> Option<&Piece> {
        self.at(rva).filter(|piece| piece.range.start == rva)
    }

    /// The piece that holds `rva`, or else the gap between two that does.
    pub fn stretch_at(&self, rva: u32) -> Stretch {
        let after = self.first_after(rva);
        let before = after.checked_sub(1).map(|index| &self.0[index].range);
        match before {
            Some(range) if range.contains(&rva) => Stretch {
                range: range.clone(),
                piece: Some(after - 1),
            },
            _ => Stretch {
                range: before.map_or(0, |range| range.end)
                    ..self.0.get(after).map_or(u32::MAX, |next| next.range.start),
                piece: None,
            },
        }
    }

    fn first_after(&self, rva: u32) -> usize {
        self.0.partition_point(|piece| piece.range.start <= rva)
    }
}

impl std::ops::Deref for Pieces {
    type Target = [Piece];

    fn deref(&self) -> &[Piece] {
        &self.0
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Stretch {
    pub range: Range<u32>,
    pub piece: Option<usize>,
}

impl Piece {
    /// Whether it says that it is part of a longer function.
    pub fn is_fragment(&self) -> bool {
        self.starts_mid_frame || self.has_parent_codes
    }

    fn new(module: &Module, range: Range<u32>, entry: Entry) -> Self {
        let is_indirect = entry.begin != range.start;
        let mut piece = Self {
            range,
            unwind_data: entry.unwind_data,
            primary: entry.begin,
            starts_mid_frame: is_indirect,
            is_chained: is_indirect,
            ..Self::default()
        };
        let image = Image::mapped(module.bytes());
        // What cannot be decoded is the lint's to report, and is run as an ordinary function.
        let _ = match module.arch {
            Arch::X64 => piece.read_x64(image, entry),
            Arch::Arm64 => piece.read_arm64(image),
            Arch::Arm => piece.read_arm(image),
        };
        piece.starts_mid_frame &= piece.frame.is_none() || piece.is_chained;
        piece
    }

    fn note_record(&mut self, rva: u32, size: usize, handler: Option<Handler>) {
        self.records.push(rva..rva.saturating_add(size as u32));
        self.handler_data = handler.map(|handler| handler.data_rva);
    }

    fn read_x64(&mut self, image: Image<'_>, entry: Entry) -> Result<(), winunwind::Error> {
        use x64::Operation::{EpilogSize, EpilogStart, PushMachframe};
        let mut chain = x64::Chain::new(image, entry)?;
        let mut slots = 0;
        loop {
            let record = chain.record();
            self.primary = chain.entry().begin;
            self.note_record(record.rva(), record.size(), record.handler()?);
            slots += usize::from(record.slot_count());
            if !chain.advance()? {
                break;
            }
            (self.is_chained, self.starts_mid_frame) = (true, true);
        }
        self.has_only_a_handler = slots == 0 && self.handler_data.is_some();
        for code in chain.record().codes() {
            let code = code?.code;
            match code.operation {
                PushMachframe { error_code: true } => {
                    self.frame = Some(FrameKind::MachineWithErrorCode);
                }
                PushMachframe { .. } => self.frame = Some(FrameKind::Machine),
                EpilogSize { .. } | EpilogStart { .. } => {}
                _ => self.starts_mid_frame |= code.offset == 0,
            }
        }
        Ok(())
    }

    /// `None` for a packed word.
    fn read_xdata<'a, A: XdataArch>(
        &mut self,
        image: Image<'a>,
    ) -> Result<Option<xdata::Record<'a, A>>, winunwind::Error> {
        const PACKED_FRAGMENT: u32 = 2;
        let UnwindData::Record(rva) = UnwindData::new(self.unwind_data)? else {
            self.starts_mid_frame = self.unwind_data & 3 == PACKED_FRAGMENT;
            return Ok(None);
        };
        let record = xdata::Record::<A>::parse(&image, rva)?;
        self.note_record(rva, record.size(), record.handler()?);
        let has_no_codes = record.codes(0).nth(1).is_none();
        self.has_only_a_handler = has_no_codes && self.handler_data.is_some();
        Ok(Some(record))
    }

    fn read_arm64(&mut self, image: Image<'_>) -> Result<(), winunwind::Error> {
        use arm64::Code;
        for code in self
            .read_xdata::<Arm64>(image)?
            .iter()
            .flat_map(|r| r.codes(0))
        {
            match code?.code {
                Code::EndC => self.has_parent_codes = true,
                Code::End | Code::Nop => {}
                Code::MachineFrame => self.frame = Some(FrameKind::Machine),
                Code::TrapFrame => self.frame = Some(FrameKind::Trap),
                Code::Context => self.frame = Some(FrameKind::Context),
                Code::EcContext => self.frame = Some(FrameKind::EcContext),
                _ => self.starts_mid_frame |= self.has_parent_codes,
            }
        }
        Ok(())
    }

    fn read_arm(&mut self, image: Image<'_>) -> Result<(), winunwind::Error> {
        use arm::Code;
        let Some(record) = self.read_xdata::<Arm>(image)? else {
            return Ok(());
        };
        for code in record.codes(0) {
            match code?.code {
                Code::End(_) | Code::Nop(_) => {}
                Code::MachineFrame => self.frame = Some(FrameKind::Machine),
                Code::TrapFrame => self.frame = Some(FrameKind::Trap),
                Code::OldTrapFrame => self.frame = Some(FrameKind::OldTrap),
                Code::Context => self.frame = Some(FrameKind::Context),
                Code::RedZone => self.frame = Some(FrameKind::RedZone),
                _ => self.starts_mid_frame |= record.is_fragment(),
            }
        }
        Ok(())
    }
}
