//! x64 records and their chains.

use winunwind::{
    Entry, Error, Image,
    x64::{Chain, Code, Operation, REGISTER_NAMES, Record},
};

use super::{Described, Description};

fn is_epilog_code(code: &Code) -> bool {
    matches!(
        code.operation,
        Operation::EpilogSize { .. } | Operation::EpilogStart { .. }
    )
}

impl Described for Code {
    fn place(&self, index: usize) -> String {
        match is_epilog_code(self) {
            true => format!("slot {}", index / 2),
            false => format!("offset {:#x}", self.offset),
        }
    }

    fn text(&self) -> String {
        super::in_hex(&self.operation.to_string())
    }
}

pub(super) fn describe(out: &mut Description, image: Image<'_>, entry: Entry) -> Result<(), Error> {
    let mut chain = Chain::new(image, entry)?;
    let record = chain.record();
    out.facts.push(header(&record, entry));
    for code in record.codes() {
        let code = code?;
        let index = out.add(&code, record.code_bytes(), "");
        let (places, rva) = match code.code.operation {
            Operation::EpilogSize { at_end: false, .. }
            | Operation::EpilogStart { distance: 0 } => {
                continue;
            }
            Operation::EpilogSize { size, .. } => {
                (&mut out.by_start, entry.end.wrapping_sub(size.into()))
            }
            Operation::EpilogStart { distance } => {
                (&mut out.by_start, entry.end.wrapping_sub(distance.into()))
            }
            _ => (
                &mut out.by_end,
                entry.begin.wrapping_add(code.code.offset.into()),
            ),
        };
        places.entry(rva).or_default().push(index);
    }
    while chain.advance()? {
        let (record, begin) = (chain.record(), chain.entry().begin);
        let group = format!("parent at RVA {begin:#x}");
        for code in record.codes() {
            out.add(&code?, record.code_bytes(), &group);
        }
    }
    out.add_handler(chain.record().handler()?);
    Ok(())
}

fn header(record: &Record<'_>, entry: Entry) -> String {
    let (begin, end) = (entry.begin, entry.end);
    let (version, prolog) = (record.version(), record.prolog_size());
    let mut fact =
        format!("Entry {begin:#x}..{end:#x}, version {version}, prolog size {prolog:#x}");
    if let Some(register) = record.frame_register() {
        let (name, offset) = (REGISTER_NAMES[usize::from(register)], record.frame_offset());
        fact += &format!(", frame register {name} (+{offset:#x})");
    }
    if let Ok(Some(parent)) = record.parent() {
        fact += &format!(", chained to {:#x}", parent.begin);
    }
    fact
}
