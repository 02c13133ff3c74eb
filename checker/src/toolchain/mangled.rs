//! The calling conventions that compilers write into a function's symbol.

use winunwind_model::{Arch, Contract, RegisterSet};

use crate::binary::{Module, SymbolKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CallingConvention {
    RegCall,
    PreserveMost,
    PreserveNone,
}

pub(super) fn apply(module: &mut Module) {
    let symbols = (module.symbols.iter()).filter(|symbol| symbol.kind != SymbolKind::Data);
    let names = (symbols.map(|symbol| (&symbol.rva, &symbol.name)))
        .chain(&module.imports)
        .chain(&module.externals);
    for (&rva, name) in names {
        if let Some(contract) = stated_by(name).and_then(|stated| stated.contract(module.arch)) {
            module.contracts.entry(rva).or_insert(contract);
        }
    }
}

fn stated_by(name: &str) -> Option<CallingConvention> {
    if let Some(decorated) = name.strip_prefix('?') {
        return match convention_letter(decorated)? {
            b'w' | b'x' => Some(CallingConvention::RegCall),
            b'U' => Some(CallingConvention::PreserveMost),
            b'V' => Some(CallingConvention::PreserveNone),
            _ => None,
        };
    }
    // In an Itanium name the prefix starts a source name, and so follows that name's length.
    let has_prefix = |prefix| {
        name.split_once(prefix).is_some_and(|(before, _)| {
            before.is_empty()
                || before.starts_with("_Z") && before.ends_with(|c: char| c.is_ascii_digit())
        })
    };
    if has_prefix("__regcall3__") || has_prefix("__regcall4__") {
        return Some(CallingConvention::RegCall);
    }
    (name.ends_with("@@_A")).then_some(CallingConvention::PreserveNone)
}

/// In Microsoft's scheme, the letter after a function's name, its access and its `this` qualifiers.
fn convention_letter(decorated: &str) -> Option<u8> {
    // A template's arguments may hold whole names and function types, and so any such letters.
    let (_, signature) = decorated
        .split_once("@@")
        .filter(|(name, _)| !name.contains('$'))?;
    match *signature.as_bytes() {
        [b'Y' | b'C' | b'K' | b'S', letter, ..] => Some(letter),
        [
            b'A' | b'E' | b'I' | b'M' | b'Q' | b'U',
            b'E',
            b'A'..=b'D',
            letter,
            ..,
        ] => Some(letter),
        _ => None,
    }
}

impl CallingConvention {
    fn contract(self, arch: Arch) -> Option<Contract> {
        let changes = match (self, arch) {
            // It also changes r12, r14, r15 and xmm8-xmm15 if arguments lie there. That takes nine
            // or more of one kind, and the name does not tell, so those stay the user's to state.
            (Self::RegCall, Arch::X64) => "rsi,rdi,xmm6,xmm7",
            (Self::PreserveMost, Arch::X64) => "",
            (Self::PreserveNone, Arch::X64) => "rbx,rsi,rdi,r12-r15,xmm6-xmm15",
            (Self::PreserveNone, Arch::Arm64) => "x19-x28,d8-d15",
            _ => return None,
        };
        let mut contract = Contract::default();
        if !changes.is_empty() {
            let changes = RegisterSet::parse(arch, changes);
            contract.changes = changes.expect("the registers are the architecture's");
        }
        contract.no_home_area = arch == Arch::X64;
        Some(contract)
    }
}

#[cfg(test)]
mod tests {
    use super::{CallingConvention::*, *};

    #[test]
    fn only_the_compilers_own_spelling_states_a_convention() {
        for (name, stated) in [
            ("__regcall3__sum", Some(RegCall)),
            ("_ZN4math15__regcall4__sumEii", Some(RegCall)),
            ("?sum@math@@YwHHH@Z", Some(RegCall)),
            ("?sum@Total@@QEAwHH@Z", Some(RegCall)),
            ("?slow@@YUXXZ", Some(PreserveMost)),
            ("?step@@YVXXZ", Some(PreserveNone)),
            ("step@@_A", Some(PreserveNone)),
            ("call__regcall3__sum", None),
            ("?sum@@YAHP6wHH@Z@Z", None),
            ("??$call@$1?step@@YVXXZ@@YAXXZ", None),
            ("?size@Total@@UEBAHXZ", None),
        ] {
            assert_eq!(stated_by(name), stated, "{name}");
        }
    }
}
