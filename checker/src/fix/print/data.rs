//! Entries and records as plain data, which every assembler can make.

use std::fmt::Write;

use winunwind_model::{Arch, Described};

use super::{INDENT, Listing, Syntax, gas::quoted};
use crate::fix::entry::{EncodedEntry, NewEntry, UnwindData, Unwinding};

pub(super) fn tables(syntax: Syntax, listing: &Listing<'_>, entries: &[EncodedEntry]) -> String {
    let (mut records, mut table) = (Printer::new(syntax), Printer::new(syntax));
    for EncodedEntry {
        entry,
        data,
        handler,
    } in entries
    {
        let (symbol, offset) = listing.address(entry.range.start);
        let base = if syntax == Syntax::Gas {
            quoted(&symbol)
        } else {
            symbol.clone()
        };
        table.comment(&format!("from {}", listing.line(entry.range.start)));
        table.comment(&format!(
            "to   {}",
            listing.line(listing.holding(entry.range.end - 1))
        ));
        table.rva(&base, offset);
        if listing.module.arch == Arch::X64 {
            table.rva(
                &base,
                offset + i64::from(entry.range.end - entry.range.start),
            );
        }
        match data {
            UnwindData::Packed(word) => table.bytes(&word.to_le_bytes(), "a packed word"),
            UnwindData::Record(parts) => {
                let label = syntax.label(&symbol, offset);
                records.record(&label, parts, listing, entry);
                if handler.is_some() {
                    records.comment("The handler's RVA and its data go here.");
                }
                table.rva(&label, 0);
            }
        }
    }
    records.into_section("xdata") + &table.into_section("pdata")
}

impl Syntax {
    /// A label for the record of the entry that starts `offset` bytes after `symbol`.
    fn label(self, symbol: &str, offset: i64) -> String {
        let plain = symbol.replace(|it: char| !it.is_ascii_alphanumeric(), "_");
        let prefix = match self {
            Self::Gas => ".L",
            // It leaves the scope of local labels alone.
            Self::Nasm => "..@",
            Self::Masm | Self::Armasm => "",
        };
        format!("{prefix}unwind_{plain}_{offset:x}")
    }
}

struct Printer {
    syntax: Syntax,
    text: String,
}

impl Printer {
    fn new(syntax: Syntax) -> Self {
        Self {
            syntax,
            text: String::new(),
        }
    }

    fn comment(&mut self, comment: &str) {
        let _ = writeln!(self.text, "{} {comment}", self.syntax.comment());
    }

    fn bytes(&mut self, bytes: &[u8], meaning: &str) {
        let (directive, number): (_, fn(&u8) -> String) = match self.syntax {
            Syntax::Gas => (".byte", |byte| format!("{byte:#04x}")),
            Syntax::Nasm => ("db", |byte| format!("{byte:#04x}")),
            Syntax::Armasm => ("DCB", |byte| format!("{byte:#04x}")),
            Syntax::Masm => ("DB", |byte| format!("{byte:03X}h")),
        };
        let line = format!(
            "{directive} {}",
            bytes.iter().map(number).collect::<Vec<_>>().join(", ")
        );
        let _ = match self.syntax {
            // To GNU as for x86, a slash starts a comment only at the start of a line.
            Syntax::Gas => writeln!(
                self.text,
                "{INDENT}{line:<30} /* {} */",
                meaning.replace("*/", "* /")
            ),
            _ => writeln!(self.text, "{INDENT}{line:<30} ; {meaning}"),
        };
    }

    fn rva(&mut self, symbol: &str, offset: i64) {
        let offset = if offset == 0 {
            String::new()
        } else {
            format!("{offset:+}")
        };
        let _ = match self.syntax {
            Syntax::Gas => writeln!(self.text, "{INDENT}.rva {symbol}{offset}"),
            Syntax::Nasm => writeln!(self.text, "{INDENT}dd {symbol}{offset} wrt ..imagebase"),
            Syntax::Masm => writeln!(self.text, "{INDENT}DD IMAGEREL {symbol}{offset}"),
            // Type 2 is ADDR32NB on both.
            Syntax::Armasm => {
                writeln!(self.text, "{INDENT}DCD |{symbol}|{offset}\n{INDENT}RELOC 2")
            }
        };
    }

    fn record(
        &mut self,
        label: &str,
        parts: &[Described],
        listing: &Listing<'_>,
        entry: &NewEntry,
    ) {
        let start = entry.range.start;
        let mut instructions = Vec::new();
        match &entry.unwinding {
            Unwinding::X64(record) => {
                let ends = record.codes.iter().rev().map(|&(offset, _)| offset);
                let before = |offset| listing.ending_at(start + offset).filter(|_| offset > 0);
                instructions.extend([None].into_iter().chain(ends.map(before)));
            }
            Unwinding::Xdata(description) => {
                let epilogs = description
                    .epilogs
                    .iter()
                    .map(|it| ("epilog", it.rva, &it.steps));
                for (part, mut rva, steps) in [("prolog", start, &description.prolog)]
                    .into_iter()
                    .chain(epilogs)
                {
                    for step in steps {
                        self.comment(&format!("{part} {}", listing.line(rva)));
                        rva += u32::from(step.width);
                    }
                }
            }
        }
        let _ = match self.syntax {
            Syntax::Gas | Syntax::Nasm => writeln!(self.text, "{label}:"),
            Syntax::Masm => writeln!(self.text, "{label} LABEL BYTE"),
            Syntax::Armasm => writeln!(self.text, "|{label}|"),
        };
        for (index, part) in parts.iter().enumerate() {
            match instructions.get(index) {
                Some(&Some(rva)) => self.bytes(
                    &part.bytes,
                    &format!("{:<44} {}", part.meaning, listing.line(rva)),
                ),
                _ => self.bytes(&part.bytes, &part.meaning),
            }
        }
    }

    fn into_section(self, name: &str) -> String {
        let text = self.text;
        match self.syntax {
            _ if text.is_empty() => text,
            Syntax::Gas => format!("{INDENT}.section .{name}, \"dr\"\n{INDENT}.p2align 2\n{text}"),
            Syntax::Nasm => format!("{INDENT}section .{name} rdata align=4\n{text}"),
            Syntax::Masm => {
                format!("{name} SEGMENT READONLY ALIGN(4) ALIAS(\".{name}\")\n{text}{name} ENDS\n")
            }
            Syntax::Armasm => format!("{INDENT}AREA |.{name}|, DATA, READONLY, ALIGN=2\n{text}"),
        }
    }
}
