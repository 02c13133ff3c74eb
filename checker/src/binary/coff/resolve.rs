//! Gives each symbol of an object its address.

use std::collections::BTreeMap;

use object::{
    LittleEndian as LE, SymbolIndex, pe,
    read::coff::{CoffFile, CoffHeader, Symbol as RawSymbol, SymbolTable},
};
use winunwind_model::Arch;

use super::{
    default_base,
    layout::{Class, Layout},
};
use crate::binary::{Reason, Symbol, SymbolKind, fields, limits::Budget, module::EXTERNAL_SPACING};

/// How many weak symbols may stand for one another in a row.
const LONGEST_ALIAS_CHAIN: usize = 8;

/// What a relocation points to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Target {
    /// Its distance from the image base, which wraps for an absolute symbol.
    pub rva: u64,
    /// Its distance from the start of its section.
    pub section_offset: u32,
    /// A pointer to it carries the Thumb bit on ARM.
    pub is_code: bool,
}

#[derive(Default)]
pub(super) struct Resolved {
    /// By symbol index; `None` for auxiliary records.
    targets: Vec<Option<Target>>,
    /// Each import slot, and the external address that it holds.
    slots: Vec<(u32, u32)>,
    pub names: Vec<Symbol>,
    /// Where the global symbols lie.
    pub public: Vec<u32>,
    pub imports: BTreeMap<u32, String>,
    pub externals: BTreeMap<u32, String>,
}

impl Resolved {
    /// Places the undefined symbols and then the data in `layout`, and resolves every symbol.
    pub fn new<'data, Header: CoffHeader>(
        file: &CoffFile<'data, &'data [u8], Header>,
        arch: Arch,
        layout: &mut Layout<'data>,
        budget: &mut Budget,
    ) -> Result<Self, Reason> {
        let table = file.coff_symbol_table();
        let mut resolved = Self {
            targets: vec![None; table.len()],
            ..Self::default()
        };
        let mut defined = Vec::new();
        for (index, symbol) in table.iter() {
            let name = match symbol.has_aux_file_name() {
                true => String::new(),
                false => budget.name(symbol.name(table.strings())?)?,
            };
            let definition = follow_aliases(table, index, symbol)?;
            if definition.section().is_some() {
                defined.push((index, symbol, definition, name));
            } else if symbol.section_number() == pe::IMAGE_SYM_UNDEFINED {
                resolved.targets[index.0] = Some(resolved.add_undefined(name, symbol, layout));
            } else {
                resolved.targets[index.0] = Some(Target {
                    rva: u64::from(symbol.value()).wrapping_sub(default_base(arch)),
                    ..Target::default()
                });
            }
        }
        layout.place_data();
        for (index, symbol, definition, name) in defined {
            resolved.targets[index.0] =
                Some(resolved.add_defined(name, symbol, definition, layout));
        }
        Ok(resolved)
    }

    fn add_undefined(
        &mut self,
        name: String,
        symbol: &impl RawSymbol,
        layout: &mut Layout<'_>,
    ) -> Target {
        // MSVC's jump tables count from this symbol.
        if matches!(name.as_str(), "__ImageBase" | "__image_base__") {
            return Target::default();
        }
        let mut reserve = || layout.reserve(EXTERNAL_SPACING.into(), EXTERNAL_SPACING.into());
        let external = reserve();
        let Some(imported) = name.strip_prefix("__imp_") else {
            self.externals.insert(external, name);
            return Target {
                rva: external.into(),
                section_offset: 0,
                is_code: is_typed_function(symbol),
            };
        };
        let slot = reserve();
        self.slots.push((slot, external));
        self.imports.insert(slot, imported.to_owned());
        self.externals.insert(external, imported.to_owned());
        Target {
            rva: slot.into(),
            ..Target::default()
        }
    }

    fn add_defined<S: RawSymbol>(
        &mut self,
        name: String,
        symbol: &S,
        definition: &S,
        layout: &Layout<'_>,
    ) -> Target {
        // Only other dropped sections, such as debug data, have a use for a dropped one.
        let Some(section) = definition.section().and_then(|index| layout.section(index)) else {
            return Target::default();
        };
        let rva = section.range.start.wrapping_add(definition.value());
        let is_code = section.class == Class::Code;
        // Assemblers give no type to a function, but only functions are global as a rule.
        let is_global = definition.storage_class() == pe::IMAGE_SYM_CLASS_EXTERNAL;
        let kind = match is_code {
            true if is_global || is_typed_function(definition) => SymbolKind::Function,
            true => SymbolKind::Label,
            false => SymbolKind::Data,
        };
        if names_a_place(symbol) && section.range.contains(&rva) {
            self.names.push(Symbol { rva, name, kind });
            self.public.extend(is_global.then_some(rva));
        }
        Target {
            rva: rva.into(),
            section_offset: definition.value(),
            is_code,
        }
    }

    pub fn target(&self, symbol_index: u32) -> Option<Target> {
        *self.targets.get(symbol_index as usize)?
    }

    pub fn fill_import_slots(&self, arch: Arch, image: &mut [u8]) {
        for &(slot, external) in &self.slots {
            let address = default_base(arch) + u64::from(external);
            fields::put_pointer(image, slot, arch, address | arch.thumb_bit());
        }
    }
}

/// The symbol that a weak `symbol` stands for when no other object defines it.
fn follow_aliases<'data, Header: CoffHeader>(
    table: &SymbolTable<'data, &'data [u8], Header>,
    mut index: SymbolIndex,
    mut symbol: &'data Header::Symbol,
) -> Result<&'data Header::Symbol, Reason> {
    for _ in 0..LONGEST_ALIAS_CHAIN {
        if !symbol.has_aux_weak_external() {
            break;
        }
        let weak = table.aux_weak_external(index)?;
        // ARM64EC ties each function to its x64 name so, and either may be the one defined.
        if weak.weak_search_type.get(LE) == pe::IMAGE_WEAK_EXTERN_ANTI_DEPENDENCY {
            break;
        }
        index = weak.default_symbol();
        symbol = table.symbol(index)?;
    }
    Ok(symbol)
}

pub(in crate::binary) fn is_typed_function(symbol: &impl RawSymbol) -> bool {
    symbol.derived_type() == pe::IMAGE_SYM_DTYPE_FUNCTION
}

/// Whether `symbol` is a name from the source, and not a section's or a debugger's record.
pub(in crate::binary) fn names_a_place(symbol: &impl RawSymbol) -> bool {
    match symbol.storage_class() {
        pe::IMAGE_SYM_CLASS_STATIC => !symbol.has_aux_section(),
        pe::IMAGE_SYM_CLASS_EXTERNAL
        | pe::IMAGE_SYM_CLASS_WEAK_EXTERNAL
        | pe::IMAGE_SYM_CLASS_LABEL => true,
        _ => false,
    }
}
