//! The language-specific data area of GCC's personality routines: a header, the call sites, their
//! actions, and the types that those catch.

use std::ops::Range;

use super::reader::{DefectKind, Field, Part, Reader, without_thumb_bit};

// Pointer encodings, as in DWARF's `DW_EH_PE_*`.
const OMITTED: u8 = 0xFF;
const ULEB128: u8 = 0x01;
const UDATA4: u8 = 0x03;
const SDATA4: u8 = 0x0B;

#[derive(Clone, Debug, Default)]
pub struct Lsda {
    pub sites: Vec<CallSite>,
    /// The bytes that the actions and the types share. It is only known if there are types.
    pub actions: Option<Range<u32>>,
}

/// A range of code from which an exception may pass.
#[derive(Clone, Copy, Debug)]
pub struct CallSite {
    pub begin: Field,
    /// It is stored as a length.
    pub end: Field,
    pub landing_pad: Option<Field>,
    /// One more than the offset of its first action, or 0 if it only cleans up.
    pub action: Field,
}

impl CallSite {
    pub fn range(&self) -> Range<u32> {
        self.begin.value..self.end.value
    }
}

type ReadField = fn(&mut Reader<'_>) -> Option<Field>;

pub(super) fn read(reader: &mut Reader<'_>, function: u32) -> Lsda {
    let (at, mut lsda) = (reader.at, Lsda::default());
    if let Err(kind) = read_into(reader, function, &mut lsda) {
        reader.report(Part::CallSiteTable, at, kind);
    }
    lsda
}

fn read_into(reader: &mut Reader<'_>, function: u32, lsda: &mut Lsda) -> Result<(), DefectKind> {
    const CUT_OFF: DefectKind = DefectKind::Overrun { rows: 0 };
    let landing_pad_base = reader.byte().ok_or(CUT_OFF)?.value;
    if landing_pad_base != OMITTED {
        return Err(refusal_of(landing_pad_base));
    }
    let types_end = match reader.byte().ok_or(CUT_OFF)?.value {
        OMITTED => None,
        encoding if is_encoding(encoding) => Some(end_of_block(reader).ok_or(CUT_OFF)?),
        other => return Err(refusal_of(other)),
    };
    let field: ReadField = match reader.byte().ok_or(CUT_OFF)?.value {
        ULEB128 => uleb128,
        UDATA4 | SDATA4 => |reader| reader.word(),
        other => return Err(refusal_of(other)),
    };
    let length_at = reader.at;
    let end = end_of_block(reader).ok_or(CUT_OFF)?;
    lsda.actions = types_end.map(|types_end| end..types_end);
    while reader.at < end && reader.spend_row(Part::CallSiteTable, length_at) {
        let rows = lsda.sites.len() as u32;
        let site = call_site(reader, function, field).filter(|_| reader.at <= end);
        lsda.sites.push(site.ok_or(DefectKind::Overrun { rows })?);
    }
    Ok(())
}

fn is_encoding(byte: u8) -> bool {
    matches!(byte & 0x0F, 0..=4 | 9..=12) && byte & 0x70 <= 0x50
}

fn refusal_of(byte: u8) -> DefectKind {
    match is_encoding(byte) {
        true => DefectKind::UnknownEncoding(byte),
        false => DefectKind::BadHeader(byte.into()),
    }
}

/// Reads a length, and gives the RVA that lies so far past it.
fn end_of_block(reader: &mut Reader<'_>) -> Option<u32> {
    uleb128(reader)?.value.checked_add(reader.at)
}

fn call_site(reader: &mut Reader<'_>, function: u32, field: ReadField) -> Option<CallSite> {
    let (begin, length) = (field(reader)?, field(reader)?);
    let (landing_pad, action) = (field(reader)?, uleb128(reader)?);
    let address = |offset| without_thumb_bit(reader.module, function.saturating_add(offset));
    Some(CallSite {
        begin: begin.map(address),
        end: length.map(|length| address(begin.value.saturating_add(length))),
        landing_pad: (landing_pad.value != 0).then(|| landing_pad.map(address)),
        action,
    })
}

fn uleb128(reader: &mut Reader<'_>) -> Option<Field> {
    let (at, mut value) = (reader.at, 0);
    // An assembler may pad a number with bytes that add nothing, to align what follows.
    for shift in (0..64).step_by(7) {
        let byte = reader.byte()?.value;
        value |= u64::from(byte & 0x7F) << shift;
        if byte & 0x80 == 0 {
            let value = value.try_into().ok()?;
            return Some(Field { at, value });
        }
    }
    None
}
