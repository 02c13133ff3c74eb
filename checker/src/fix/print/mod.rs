//! New entries as assembly source.
//!
//! All that is printed assembles: the function's own instructions are comments, which show where
//! each directive goes. An entry that the assembler has no directives for is printed as data.

mod armasm;
mod data;
mod gas;
mod listing;
mod masm;

use std::fmt::Write;

use winunwind_model::Arch;

use super::{entry::EncodedEntry, plan::Repair};
pub(super) use listing::Listing;

/// The assembler that the source is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Syntax {
    /// The .seh_* directives of GNU as and LLVM
    #[default]
    #[value(aliases = ["gnu", "llvm", "clang", "as"])]
    Gas,
    /// MASM, for x64
    #[value(aliases = ["ml64"])]
    Masm,
    /// armasm, with the macros of the Windows SDK, for ARM64 and ARM
    #[value(aliases = ["armasm64"])]
    Armasm,
    /// The .pdata and .xdata sections as data, for NASM on x64
    Nasm,
}

impl Syntax {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Gas => "gas",
            Self::Masm => "masm",
            Self::Armasm => "armasm",
            Self::Nasm => "nasm",
        }
    }

    pub const fn assembles(self, arch: Arch) -> bool {
        match self {
            Self::Gas => true,
            Self::Masm | Self::Nasm => matches!(arch, Arch::X64),
            Self::Armasm => !matches!(arch, Arch::X64),
        }
    }

    pub(super) const fn comment(self) -> &'static str {
        match self {
            Self::Gas => "//",
            Self::Masm | Self::Armasm | Self::Nasm => ";",
        }
    }
}

/// A line to put into the source, and the instruction that it goes with.
struct Directive {
    rva: u32,
    side: Side,
    text: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Before,
    /// A macro that assembles the instruction.
    Instead,
    After,
}

const INDENT: &str = "        ";

/// The directives for all of `repair`, if the assembler has them.
fn directives(syntax: Syntax, listing: &Listing<'_>, repair: &Repair) -> Option<Vec<Directive>> {
    match (syntax, &repair.entries[..]) {
        (Syntax::Gas, entries) => {
            let of_entry = |it: &EncodedEntry| gas::directives(listing, &it.entry);
            let lists: Option<Vec<_>> = entries.iter().map(of_entry).collect();
            Some(lists?.into_iter().flatten().collect())
        }
        // These two tie an entry to a procedure, whose labels no other can see.
        (_, [only]) if only.entry.range.start != repair.start => None,
        (Syntax::Masm, [only]) => masm::directives(listing, &only.entry),
        (Syntax::Armasm, [only]) => armasm::directives(listing, &only.entry),
        _ => None,
    }
}

pub(super) fn repair(syntax: Syntax, listing: &Listing<'_>, repair: &Repair) -> String {
    let comment = syntax.comment();
    let directives = directives(syntax, listing, repair);
    let advice = match (repair.had_entries, repair.entries.is_empty(), &directives) {
        (_, true, _) => "it needs no entry, so remove its unwind data",
        (false, _, Some(_)) if syntax == Syntax::Armasm => {
            "put each macro in place of the instruction above it"
        }
        (true, _, Some(_)) if syntax == Syntax::Armasm => {
            "use these macros, each in place of the instruction above it"
        }
        (false, _, Some(_)) => "add these directives",
        (true, _, Some(_)) => "replace its unwind directives with these",
        (false, _, None) => {
            "add this data at the end of the file, and make it anew when the code changes"
        }
        (true, _, None) => {
            "remove its unwind data, and add this at the end of the file; make it anew when the code changes"
        }
    };
    let mut text = format!("{comment} {}: {advice}\n", listing.function_name());
    if repair.entries.iter().any(|it| it.handler.is_some()) {
        let _ = writeln!(
            text,
            "{comment} Each entry keeps the handler and the handler's data that it has now."
        );
    }
    match directives {
        Some(directives) => text += &interleave(comment, listing, &directives),
        None => text += &data::tables(syntax, listing, &repair.entries),
    }
    text
}

/// The `.seh_*` directives of a function whose one entry has at most `most` of them, each after
/// the instruction that it describes.
pub(super) fn short_form(listing: &Listing<'_>, repair: &Repair, most: usize) -> Option<String> {
    let directives = directives(Syntax::Gas, listing, repair)?;
    let is_short = matches!(&repair.entries[..], [only] if only.entry.range.start == repair.start);
    let inner = directives.get(1..directives.len().checked_sub(1)?)?;
    let mut text = String::new();
    for group in inner.chunk_by(|a, b| a.rva == b.rva && a.side == b.side) {
        let texts: Vec<&str> = group.iter().map(|it| it.text.as_str()).collect();
        let side = if group[0].side == Side::Before {
            "before"
        } else {
            "after"
        };
        let _ = write!(
            text,
            "\n  {side} `{}`: {}",
            listing.text(group[0].rva),
            texts.join("; ")
        );
    }
    (is_short && inner.len() <= most).then_some(text)
}

fn interleave(comment: &str, listing: &Listing<'_>, directives: &[Directive]) -> String {
    let mut text = String::new();
    let mut shown: Option<(u32, bool)> = None;
    for directive in directives {
        let is_new = shown.is_none_or(|(rva, _)| rva != directive.rva);
        if is_new {
            if let Some((rva, is_printed)) = shown {
                if !is_printed {
                    let _ = writeln!(text, "{comment} {}", listing.line(rva));
                }
                if listing.end_of(rva) != directive.rva {
                    let _ = writeln!(text, "{comment} ...");
                }
            }
            shown = Some((directive.rva, false));
        }
        if directive.side != Side::Before && shown == Some((directive.rva, false)) {
            let _ = writeln!(text, "{comment} {}", listing.line(directive.rva));
            shown = Some((directive.rva, true));
        }
        let _ = writeln!(text, "{INDENT}{}", directive.text);
    }
    text
}

impl Directive {
    fn before(rva: u32, text: impl Into<String>) -> Self {
        Self {
            rva,
            side: Side::Before,
            text: text.into(),
        }
    }

    /// The directive that stands at `position`, in an entry that starts at `start`.
    fn at(listing: &Listing<'_>, start: u32, position: u32, text: impl Into<String>) -> Self {
        match listing.ending_at(position).filter(|_| position > start) {
            Some(rva) => Self {
                rva,
                side: Side::After,
                text: text.into(),
            },
            None => Self::before(position, text),
        }
    }

    /// The directive that ends an entry at `end`.
    fn last(listing: &Listing<'_>, end: u32, text: impl Into<String>) -> Self {
        Self {
            rva: listing.holding(end - 1),
            side: Side::After,
            text: text.into(),
        }
    }
}
