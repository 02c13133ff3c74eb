//! Names for addresses.

/// Longer names are not demangled, since the demanglers recurse once for each level of nesting.
const LONGEST_DEMANGLED: usize = 1024;

/// What a symbol stands for. Where several share an address, the earlier kind names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SymbolKind {
    Function,
    /// A place in code that the file does not call a function, such as NASM's `name.loop`.
    Label,
    Data,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Symbol {
    pub rva: u32,
    /// As the file spells it.
    pub name: String,
    pub kind: SymbolKind,
}

impl Symbol {
    /// The name as the source spells it, without parameters or hashes.
    pub fn demangled(&self) -> String {
        demangled(&self.name)
    }

    /// Whether a tool made the name up, as in `$LN14` and `.weak.f.default`.
    fn is_made_up(&self) -> bool {
        self.name.starts_with(['$', '.'])
    }
}

/// A module's symbols, by address.
#[derive(Clone, Debug, Default)]
pub struct Symbols(Vec<Symbol>);

impl Symbols {
    /// Among equally good names for an address, the first of `symbols` is used.
    pub(super) fn new(mut symbols: Vec<Symbol>) -> Self {
        symbols.retain(|symbol| !symbol.name.is_empty());
        symbols.sort_by_key(|symbol| (symbol.rva, symbol.is_made_up(), symbol.kind));
        Self(symbols)
    }

    /// Every name of `rva`, the best first.
    pub fn all_at(&self, rva: u32) -> &[Symbol] {
        let from = &self.0[self.0.partition_point(|symbol| symbol.rva < rva)..];
        &from[..from.partition_point(|symbol| symbol.rva == rva)]
    }

    /// The best name of `rva`.
    pub fn at(&self, rva: u32) -> Option<&Symbol> {
        self.all_at(rva).first()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Symbol> {
        self.0.iter()
    }
}

/// A name from a file, safe to print.
pub fn printable(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(char::is_control, "\u{FFFD}")
}

pub fn demangled(name: &str) -> String {
    // A demangler that trips over a damaged name is no reason to give up on the code.
    let plain = std::panic::catch_unwind(|| demangle(name)).ok().flatten();
    plain.map_or_else(|| name.to_owned(), |plain| printable(plain.as_bytes()))
}

fn demangle(name: &str) -> Option<String> {
    // All string literals demangle to the same words.
    if name.len() > LONGEST_DEMANGLED || name.contains("?_C") {
        return None;
    }
    if name.starts_with('?') {
        return msvc_demangler::demangle(name, msvc_demangler::DemangleFlags::NAME_ONLY).ok();
    }
    if let Ok(rust) = rustc_demangle::try_demangle(name) {
        return Some(format!("{rust:#}"));
    }
    let options = cpp_demangle::DemangleOptions::new()
        .no_params()
        .no_return_type();
    let mangled = name.starts_with("_Z").then_some(name)?;
    let symbol = cpp_demangle::Symbol::new(mangled).ok()?;
    symbol.demangle_with_options(&options).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn symbol(rva: u32, name: &str, kind: SymbolKind) -> Symbol {
        let name = name.to_owned();
        Symbol { rva, name, kind }
    }

    #[test]
    fn demangles_each_compilers_names() {
        for (raw, plain) in [
            ("?push@Stack@util@@QEAAXH@Z", "util::Stack::push"),
            ("_ZN4util5Stack4pushEi", "util::Stack::push"),
            ("_ZN4core3fmt5write17h0123456789abcdefE", "core::fmt::write"),
            ("?not mangled", "?not mangled"),
            ("??_C@_02A@?$+C@", "??_C@_02A@?$+C@"),
            ("main", "main"),
        ] {
            assert_eq!(symbol(0, raw, SymbolKind::Function).demangled(), plain);
        }
    }

    #[test]
    fn a_function_names_its_address_before_a_label_does() {
        let symbols = Symbols::new(vec![
            symbol(16, "$LN3", SymbolKind::Label),
            symbol(16, "start", SymbolKind::Label),
            symbol(16, "sum", SymbolKind::Function),
        ]);
        assert_eq!(symbols.at(16).unwrap().name, "sum");
        assert_eq!(symbols.at(15), None);
    }
}
