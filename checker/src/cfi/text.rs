//! Breakpad's text format: the `MODULE` line, and `STACK CFI` records in postfix notation.

use std::fmt::{self, Write};

use winunwind::pe::{DebugId, Pe};
use winunwind_model::{Arch, Register};

use super::rules::{Base, Expression, Row, Rules, saved_registers};
use crate::binary::printable;

/// The lines by which a symbol server and a dump know the image in the file `name`.
pub(super) fn header(arch: Arch, pe: &Pe<'_>, name: &str) -> String {
    let cpu = match arch {
        Arch::X64 => "x86_64",
        Arch::Arm64 => "arm64",
        Arch::Arm => "arm",
    };
    let record = pe.code_view().ok().flatten();
    let id = record.map_or(
        DebugId {
            guid: [0; 16],
            age: 0,
        },
        |it| it.id,
    );
    let pdb = record.and_then(|it| it.pdb_path.rsplit(|byte| b"/\\".contains(byte)).next());
    let name = printable(name.as_bytes());
    let debug_file = pdb
        .filter(|it| !it.is_empty())
        .map_or(name.clone(), printable);
    let (timestamp, size) = (pe.timestamp(), pe.size());
    format!("MODULE windows {cpu} {id} {debug_file}\nINFO CODE_ID {timestamp:08X}{size:x} {name}\n")
}

/// `rows` are in order and disjoint. Each unbroken run of one owner's becomes one record, in which a
/// line holds only the rules that change.
pub(super) fn write_records(out: &mut String, arch: Arch, rows: &[Row]) -> fmt::Result {
    for record in rows.chunk_by(Row::is_followed_by) {
        let mut previous = None;
        for Row { code, rules, .. } in record {
            match previous {
                None => {
                    let size = record[record.len() - 1].code.end - code.start;
                    write!(out, "STACK CFI INIT {:x} {size:x}", code.start)?;
                }
                Some(_) => write!(out, "STACK CFI {:x}", code.start)?,
            }
            write_changes(out, arch, previous, rules)?;
            out.push('\n');
            previous = Some(rules);
        }
    }
    Ok(())
}

fn write_changes(out: &mut String, arch: Arch, old: Option<&Rules>, new: &Rules) -> fmt::Result {
    if old.is_none_or(|old| old.cfa != new.cfa) {
        write!(out, " .cfa: {}", Postfix(arch, new.cfa))?;
    }
    if old.is_none_or(|old| old.return_address != new.return_address) {
        write!(out, " .ra: {}", Postfix(arch, new.return_address))?;
    }
    for (at, register) in saved_registers(arch).enumerate() {
        // Evaluators pass on only System V's non-volatile registers, so rsi and rdi need a rule.
        let is_passed_on = arch != Arch::X64 || !matches!(register, Register::Int(6 | 7));
        let default = is_passed_on.then(|| Expression::copy_of(register));
        if old.map(|old| old.registers[at]).or(default) != Some(new.registers[at]) {
            let name = Postfix(arch, Expression::copy_of(register));
            write!(out, " {name}: {}", Postfix(arch, new.registers[at]))?;
        }
    }
    Ok(())
}

struct Postfix(Arch, Expression);

impl fmt::Display for Postfix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (base, offset, addend) = match self.1 {
            Expression::Undefined => return f.write_str(".undef"),
            Expression::Sum(base, offset) => (base, offset, None),
            Expression::Load {
                base,
                offset,
                addend,
            } => (base, offset, Some(addend)),
        };
        match (base, self.0) {
            (Base::Cfa, _) => f.write_str(".cfa"),
            (Base::Register(Register::Sp), Arch::X64) => f.write_str("$rsp"),
            (Base::Register(register), Arch::X64) => write!(f, "${}", register.name(Arch::X64)),
            (Base::Register(Register::Int(number)), Arch::Arm64) => write!(f, "x{number}"),
            (Base::Register(Register::Int(number @ 0..=12)), Arch::Arm) => write!(f, "r{number}"),
            (Base::Register(Register::Int(14)), Arch::Arm) => f.write_str("lr"),
            (Base::Register(_), _) => f.write_str("sp"),
        }?;
        add(f, offset)?;
        addend.map_or(Ok(()), |addend| {
            f.write_str(" ^").and_then(|()| add(f, addend))
        })
    }
}

fn add(f: &mut fmt::Formatter<'_>, constant: i64) -> fmt::Result {
    match constant {
        0 => Ok(()),
        1.. => write!(f, " {constant} +"),
        _ => write!(f, " {} -", constant.unsigned_abs()),
    }
}
