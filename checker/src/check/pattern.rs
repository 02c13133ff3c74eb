//! How the user names functions: by a glob, or by an RVA.

use std::{fmt, str::FromStr};

use globset::{GlobBuilder, GlobMatcher};

use super::entries::entry_at;
use crate::binary::{Module, Symbol};

#[derive(Clone, Debug)]
pub enum Pattern {
    Rva(u32),
    /// C++ and Rust names hold brackets and braces, so text that is no glob still matches itself.
    Name(String, Option<GlobMatcher>),
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(digits) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            let rva = u32::from_str_radix(digits, 16);
            return rva
                .map(Pattern::Rva)
                .map_err(|_| format!("{text} is no 32-bit RVA"));
        }
        if text.is_empty() {
            return Err("give a function's name, a glob such as 'aes_*', or an RVA".into());
        }
        let glob = GlobBuilder::new(text).literal_separator(false).build();
        Ok(Pattern::Name(
            text.to_owned(),
            glob.ok().map(|glob| glob.compile_matcher()),
        ))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Pattern::Rva(rva) => write!(f, "{rva:#x}"),
            Pattern::Name(text, _) => f.write_str(text),
        }
    }
}

impl Pattern {
    pub fn matches_name(&self, name: &str) -> bool {
        match self {
            Pattern::Rva(_) => false,
            Pattern::Name(text, glob) => {
                text == name || glob.as_ref().is_some_and(|glob| glob.is_match(name))
            }
        }
    }

    /// Whether it names the function at `start`: by any of its names, mangled or not, or by an RVA
    /// under its table entry.
    pub fn matches(&self, module: &Module, start: u32) -> bool {
        if let Pattern::Rva(rva) = *self {
            let rva = rva & !(module.arch.thumb_bit() as u32);
            return rva == start || entry_at(module, rva).is_some_and(|entry| entry.start == start);
        }
        let matches = |s: &Symbol| self.matches_name(&s.name) || self.matches_name(&s.demangled());
        match module.symbols.all_at(start) {
            [] => self.matches_name(&module.function_name(start)),
            symbols => symbols.iter().any(matches),
        }
    }
}
