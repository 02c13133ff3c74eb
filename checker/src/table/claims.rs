//! What an entry's unwind codes say about how its code is entered.

use std::ops::Range;

use winunwind::{
    Arm, Arm64, Entry, Error, Handler, Image, arm, arm64, x64,
    xdata::{self, UnwindData, XdataArch},
};
use winunwind_analysis::sorted;
use winunwind_model::{Arch, FrameKind};

use crate::binary::Module;

/// What an entry's codes say of its first instruction. The code may say otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    /// The interrupted context that it starts with.
    pub frame: Option<FrameKind>,
    /// Part of a frame stands already.
    pub starts_mid_frame: bool,
    /// It is an x64 entry that is chained to another, or points to another.
    pub is_chained: bool,
    /// ARM64's `end_c` is among its codes.
    pub has_parent_codes: bool,
    /// Some code of its prolog or epilogs counts in SVE vector lengths.
    pub is_scalable: bool,
    /// It has a code other than the one that ends them, or codes that cannot be read.
    pub has_codes: bool,
}

impl Claims {
    /// Whether the entry is said to be part of a longer function.
    pub fn is_fragment(&self) -> bool {
        self.starts_mid_frame || self.has_parent_codes
    }
}

/// One pass over an entry's records.
pub(super) struct Reading<'a> {
    pub primary: u32,
    pub claims: Claims,
    pub handler: Option<Handler>,
    visit_record: &'a mut dyn FnMut(Range<u32>),
}

impl<'a> Reading<'a> {
    pub fn of(
        module: &Module,
        entry: Entry,
        is_indirect: bool,
        visit_record: &'a mut dyn FnMut(Range<u32>),
    ) -> Self {
        let mut reading = Self {
            primary: entry.begin,
            claims: Claims {
                is_chained: is_indirect,
                ..Claims::default()
            },
            handler: None,
            visit_record,
        };
        let image = Image::mapped(module.bytes());
        let outcome = match module.arch {
            Arch::X64 if x64::v3::is_at(&image, entry.unwind_data) => {
                reading.read_x64_version3(image, entry)
            }
            Arch::X64 => reading.read_x64(image, entry),
            Arch::Arm64 => reading.read_arm64(image, entry),
            Arch::Arm => reading.read_arm(image, entry),
        };
        // What cannot be decoded is the lint's to report, and is taken for an ordinary function.
        let claims = &mut reading.claims;
        claims.has_codes |= outcome.is_err();
        claims.starts_mid_frame &= claims.frame.is_none();
        claims.starts_mid_frame |= claims.is_chained;
        reading
    }

    fn note_record(&mut self, rva: u32, size: usize, handler: Option<Handler>) {
        (self.visit_record)(rva..rva.saturating_add(size as u32));
        self.handler = handler;
    }

    fn read_x64(&mut self, image: Image<'_>, entry: Entry) -> Result<(), Error> {
        use x64::Operation::{EpilogSize, EpilogStart, PushMachframe};
        let mut chain = x64::Chain::new(image, entry)?;
        loop {
            let record = chain.record();
            self.primary = chain.entry().begin;
            self.note_record(record.rva(), record.size(), record.handler()?);
            self.claims.has_codes |= record.slot_count() != 0;
            if !chain.advance()? {
                break;
            }
            self.claims.is_chained = true;
        }
        for code in chain.record().codes() {
            let code = code?.code;
            match code.operation {
                PushMachframe { error_code } => self.claims.frame = Some(machine_frame(error_code)),
                EpilogSize { .. } | EpilogStart { .. } => {}
                _ => self.claims.starts_mid_frame |= code.offset == 0,
            }
        }
        Ok(())
    }

    fn read_x64_version3(&mut self, image: Image<'_>, entry: Entry) -> Result<(), Error> {
        let mut chain = x64::v3::Chain::new(image, entry)?;
        loop {
            let record = chain.record();
            self.primary = chain.entry().begin;
            self.note_record(record.rva(), record.size(), record.handler()?);
            self.claims.has_codes |= record.codes().next().is_some();
            if !chain.advance()? {
                break;
            }
            self.claims.is_chained = true;
        }
        for code in chain.record().codes() {
            match code?.code.operation {
                x64::v3::Operation::PushCanonicalFrame(frame_type) => {
                    self.claims.frame = Some(machine_frame(frame_type == 1));
                }
                // Offset 0 names the first instruction, if there is a prolog for it to be in.
                _ => self.claims.starts_mid_frame |= chain.record().prolog_size() == 0,
            }
        }
        Ok(())
    }

    /// `None` for a packed word.
    fn read_xdata<'i, A: XdataArch>(
        &mut self,
        image: Image<'i>,
        entry: Entry,
    ) -> Result<Option<xdata::Record<'i, A>>, Error> {
        const PACKED_FRAGMENT: u32 = 2;
        let UnwindData::Record(rva) = UnwindData::new(entry.unwind_data)? else {
            self.claims.starts_mid_frame = entry.unwind_data & 3 == PACKED_FRAGMENT;
            self.claims.has_codes = true;
            return Ok(None);
        };
        let record = xdata::Record::<A>::parse(&image, rva)?;
        self.note_record(rva, record.size(), record.handler()?);
        self.claims.has_codes = record.codes(0).nth(1).is_some();
        Ok(Some(record))
    }

    fn read_arm64(&mut self, image: Image<'_>, entry: Entry) -> Result<(), Error> {
        use arm64::Code;
        let Some(record) = self.read_xdata::<Arm64>(image, entry)? else {
            return Ok(());
        };
        let claims = &mut self.claims;
        let starts = sorted(record.epilogs().map(|epilog| epilog.index).chain([0]));
        let mut codes = starts.into_iter().flat_map(|it| record.codes(it).flatten());
        claims.is_scalable =
            codes.any(|it| matches!(it.code, Code::AllocZ(_) | Code::SaveZreg { .. }));
        for code in record.codes(0) {
            match code?.code {
                Code::EndC => claims.has_parent_codes = true,
                Code::End | Code::Nop => {}
                Code::MachineFrame => claims.frame = Some(FrameKind::Machine),
                Code::TrapFrame => claims.frame = Some(FrameKind::Trap),
                Code::Context => claims.frame = Some(FrameKind::Context),
                Code::EcContext => claims.frame = Some(FrameKind::EcContext),
                _ => claims.starts_mid_frame |= claims.has_parent_codes,
            }
        }
        Ok(())
    }

    fn read_arm(&mut self, image: Image<'_>, entry: Entry) -> Result<(), Error> {
        use arm::Code;
        let Some(record) = self.read_xdata::<Arm>(image, entry)? else {
            return Ok(());
        };
        let claims = &mut self.claims;
        for code in record.codes(0) {
            match code?.code {
                Code::End(_) | Code::Nop(_) => {}
                Code::MachineFrame => claims.frame = Some(FrameKind::Machine),
                Code::TrapFrame => claims.frame = Some(FrameKind::Trap),
                Code::OldTrapFrame => claims.frame = Some(FrameKind::OldTrap),
                Code::Context => claims.frame = Some(FrameKind::Context),
                Code::RedZone => claims.frame = Some(FrameKind::RedZone),
                _ => claims.starts_mid_frame |= record.is_fragment(),
            }
        }
        Ok(())
    }
}

fn machine_frame(has_error_code: bool) -> FrameKind {
    match has_error_code {
        true => FrameKind::MachineWithErrorCode,
        false => FrameKind::Machine,
    }
}
