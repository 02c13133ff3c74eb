//! x64 records of version 3 and their chains.

use winunwind::{
    Entry, Error, Image,
    x64::v3::{Chain, Code, Codes, Epilog},
};

use super::{Described, Description};

/// One operation may serve a prolog and several epilogs, each with an offset of its own. So it is
/// listed once, by its index in the pool.
impl Described for Code {
    fn text(&self) -> String {
        super::in_hex(&self.operation.to_string())
    }
}

pub(super) fn describe(out: &mut Description, image: Image<'_>, entry: Entry) -> Result<(), Error> {
    let mut chain = Chain::new(image, entry)?;
    let (record, Entry { begin, end, .. }) = (chain.record(), entry);
    let (pool, prolog) = (record.code_bytes(), record.prolog_size());
    let mut fact = format!("Entry {begin:#x}..{end:#x}, version 3, prolog size {prolog:#x}");
    if let Ok(Some(parent)) = record.parent() {
        fact += &format!(", chained to {:#x}", parent.begin);
    }
    out.facts.push(fact);
    add_codes(out, record.codes(), pool, "prolog", begin)?;
    for epilog in record.epilogs(end.wrapping_sub(begin)) {
        out.facts.push(epilog_fact(&epilog));
        let group = format!("epilog at {}", offset(epilog.start()));
        let start = begin.wrapping_add(epilog.start() as u32);
        add_codes(out, epilog.codes(), pool, &group, start)?;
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

/// Lists `codes`, and gives each to its instruction. Their offsets count from the RVA `start`.
fn add_codes(
    out: &mut Description,
    codes: Codes<'_>,
    pool: &[u8],
    group: &str,
    start: u32,
) -> Result<(), Error> {
    for code in codes {
        let code = code?;
        let index = out.add(&code, pool, group);
        let rva = start.wrapping_add(code.code.offset.into());
        out.by_start.entry(rva).or_default().push(index);
    }
    Ok(())
}

fn offset(offset: i64) -> String {
    let sign = if offset < 0 { "-" } else { "" };
    format!("{sign}{:#x}", offset.unsigned_abs())
}

fn epilog_fact(epilog: &Epilog<'_>) -> String {
    let last = epilog.start() + i64::from(epilog.last_instruction());
    let mut fact = format!(
        "Epilog from offset {} to {}",
        offset(epilog.start()),
        offset(last)
    );
    if let Some(Ok(first)) = epilog.codes().next() {
        fact += &format!(", with codes from index {}", first.index);
    }
    if epilog.goes_to_parent() {
        fact += ", back to the parent";
    }
    fact
}
