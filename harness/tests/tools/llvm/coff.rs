//! Writes generated functions as one COFF object.

use object::{
    Architecture, BinaryFormat, Endianness, RelocationFlags, SectionKind, SymbolFlags, SymbolKind,
    SymbolScope, pe,
    write::{Object, Relocation, SectionId, Symbol, SymbolId, SymbolSection},
};
use winunwind_model::{Arch, Described, Function, Unwind};

/// The undefined symbol that the RVAs inside a record count from.
pub const IMAGE: &str = "image";

/// Code beyond this is left out. It is nearly all padding, and LLVM does not look at it.
const MOST_CODE: u32 = 0x1000;

struct Writer {
    arch: Arch,
    object: Object<'static>,
    image: SymbolId,
    text: SectionId,
    xdata: SectionId,
    pdata: SectionId,
}

pub fn write<'a>(arch: Arch, functions: impl Iterator<Item = &'a Function>) -> Vec<u8> {
    let architecture = match arch {
        Arch::X64 => Architecture::X86_64,
        Arch::Arm64 => Architecture::Aarch64,
        Arch::Arm => Architecture::Arm,
    };
    let mut object = Object::new(BinaryFormat::Coff, architecture, Endianness::Little);
    let mut section = |name: &str, kind| object.add_section(Vec::new(), name.into(), kind);
    let mut writer = Writer {
        arch,
        text: section(".text", SectionKind::Text),
        xdata: section(".xdata", SectionKind::ReadOnlyData),
        pdata: section(".pdata", SectionKind::ReadOnlyData),
        image: object.add_symbol(symbol(IMAGE, SymbolKind::Text, SymbolSection::Undefined, 0)),
        object,
    };
    functions.for_each(|function| writer.add(function));
    writer.object.write().unwrap()
}

fn symbol(name: &str, kind: SymbolKind, section: SymbolSection, value: u64) -> Symbol {
    Symbol {
        name: name.into(),
        value,
        size: 0,
        kind,
        scope: SymbolScope::Linkage,
        weak: false,
        section,
        flags: SymbolFlags::None,
    }
}

impl Writer {
    fn add(&mut self, function: &Function) {
        let mut code = vec![0; function.length.min(MOST_CODE) as usize];
        for instruction in function.code.iter().filter(|it| it.end() <= MOST_CODE) {
            code[instruction.offset as usize..instruction.end() as usize]
                .copy_from_slice(&instruction.bytes);
        }
        let start = self.object.append_section_data(self.text, &code, 4);
        let start = self.define("function", SymbolKind::Text, self.text, start);
        self.word(self.pdata, 0, Some(start));
        if self.arch == Arch::X64 {
            self.word(self.pdata, function.length, Some(start));
        }
        match &function.unwind {
            Unwind::Word { value, .. } => self.word(self.pdata, *value, None),
            Unwind::Record { parts, .. } => {
                let record = self.record(parts);
                self.word(self.pdata, 0, Some(record));
            }
            _ => unreachable!("the function has an entry"),
        }
    }

    fn record(&mut self, parts: &[Described]) -> SymbolId {
        let start = self.object.append_section_data(self.xdata, &[], 4);
        for part in parts {
            if part.meaning.starts_with("handler=") || part.meaning.starts_with("parent ") {
                for &word in part.bytes.as_chunks().0 {
                    self.word(self.xdata, u32::from_le_bytes(word), Some(self.image));
                }
            } else {
                self.object.append_section_data(self.xdata, &part.bytes, 1);
            }
        }
        self.define("record", SymbolKind::Data, self.xdata, start)
    }

    fn define(
        &mut self,
        what: &str,
        kind: SymbolKind,
        section: SectionId,
        offset: u64,
    ) -> SymbolId {
        let (name, section) = (format!("{what}{offset}"), SymbolSection::Section(section));
        self.object.add_symbol(symbol(&name, kind, section, offset))
    }

    /// A word, to which the linker is to add the RVA of `symbol`.
    fn word(&mut self, section: SectionId, value: u32, symbol: Option<SymbolId>) {
        let offset = self
            .object
            .append_section_data(section, &value.to_le_bytes(), 1);
        let typ = match self.arch {
            Arch::X64 => pe::IMAGE_REL_AMD64_ADDR32NB,
            Arch::Arm64 => pe::IMAGE_REL_ARM64_ADDR32NB,
            Arch::Arm => pe::IMAGE_REL_ARM_ADDR32NB,
        };
        if let Some(symbol) = symbol {
            let flags = RelocationFlags::Coff { typ };
            let relocation = Relocation {
                offset,
                symbol,
                addend: 0,
                flags,
            };
            self.object.add_relocation(section, relocation).unwrap();
        }
    }
}
