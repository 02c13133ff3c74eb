//! What the loaders give: one image's code of one architecture, and what is known about it.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use winunwind_analysis::{Pad, Profile};
use winunwind_model::{Arch, Contract};

use super::{DebugInfo, Symbol, SymbolKind, Symbols, View, fields, range_at, ranges};
use winunwind_judge::process::{Image, Process};

/// The distance between the addresses that externals are given.
pub(super) const EXTERNAL_SPACING: u32 = 16;

/// One architecture's code in one image. Addresses are RVAs, without the Thumb bit.
#[derive(Clone)]
pub struct Module {
    /// What findings call it: a path, or `library(member)`.
    pub name: String,
    /// The file that holds it.
    pub path: std::path::PathBuf,
    pub arch: Arch,
    pub form: Form,
    pub process: Arc<Process>,
    /// Which of the process's images this is. Only a case can have more than one.
    pub image: usize,
    /// Where the code of this architecture lies, in order.
    pub executable: Vec<Range<u32>>,
    /// In an ARM64X or ARM64EC image, where the other architecture's lies.
    pub other_code: Vec<Range<u32>>,
    /// What no code can write, in order: headers, code and constants, but no import slot.
    pub read_only: Vec<Range<u32>>,
    /// The parts of `executable` that follow the ARM64EC convention.
    pub arm64ec: Vec<Range<u32>>,
    pub symbols: Symbols,
    pub debug_info: DebugInfo,
    /// Code that the file says can be called, with a table entry or without, in order.
    pub entry_points: Vec<u32>,
    /// Those of them that other files may call, which so can have no private convention.
    pub public: Vec<u32>,
    /// Code that the file lists as called through a pointer, in order.
    pub address_taken: Vec<u32>,
    /// The parts of `executable` that the file itself shows to be data, in order.
    pub data: Vec<Range<u32>>,
    /// Slots that the loader would fill with the address of something in another image, with its
    /// name. In an object these are the `__imp_` symbols, named without that prefix.
    pub imports: BTreeMap<u32, String>,
    /// The addresses that undefined symbols and imports were given, outside every range above.
    /// Each import slot holds one of them.
    pub externals: BTreeMap<u32, String>,
    /// Slots that hold a whole address, in order.
    pub pointers: Vec<u32>,
    /// How functions differ from ordinary calls, as the file, a case or the user says.
    pub contracts: BTreeMap<u32, Contract>,
    /// The conventions of the toolchain that made it, where they are not the platform's.
    pub profile: Option<Profile>,
    /// The code that a toolchain's own tables say exceptions lead to, by the start of the entry or
    /// function in which they are raised.
    pub pads: BTreeMap<u32, Vec<Pad>>,
    /// Functions that a toolchain's runtime comes back from, though their code shows no return.
    pub resumed: Vec<u32>,
    /// Where a case says that a fragment or decoy starts, which nothing calls.
    pub fragments: Vec<u32>,
    /// In an object, where each of its sections lies, by index. One that linkers drop is empty.
    pub sections: Vec<Range<u32>>,
    /// Faults of the table that only its file shows, each with the code that it concerns.
    pub table_faults: Vec<(u32, String)>,
}

/// What a module was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Image,
    Object,
    Case,
}

impl Module {
    /// The module of a process that holds one image, of which nothing more is known yet.
    pub fn of_image(name: &str, form: Form, arch: Arch, image: Image) -> Self {
        let process = Process {
            arch,
            images: vec![image],
            vector_length: 16,
        };
        Self::new(name.to_owned(), form, Arc::new(process))
    }

    /// A module of which nothing is known yet.
    pub(super) fn new(name: String, form: Form, process: Arc<Process>) -> Self {
        Self {
            path: name.clone().into(),
            name,
            arch: process.arch,
            form,
            process,
            image: 0,
            executable: Vec::new(),
            other_code: Vec::new(),
            read_only: Vec::new(),
            arm64ec: Vec::new(),
            symbols: Symbols::default(),
            debug_info: DebugInfo::default(),
            entry_points: Vec::new(),
            public: Vec::new(),
            address_taken: Vec::new(),
            data: Vec::new(),
            imports: BTreeMap::new(),
            externals: BTreeMap::new(),
            pointers: Vec::new(),
            contracts: BTreeMap::new(),
            profile: None,
            pads: BTreeMap::new(),
            resumed: Vec::new(),
            fragments: Vec::new(),
            sections: Vec::new(),
            table_faults: Vec::new(),
        }
    }

    /// Those of `addresses` that lie in this code, in order and without the Thumb bit.
    pub(crate) fn code_among(&self, addresses: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let mask = !(self.arch.thumb_bit() as u32);
        let mut code: Vec<u32> = (addresses.into_iter().map(|rva| rva & mask))
            .filter(|&rva| self.is_executable(rva) && range_at(&self.data, rva).is_none())
            .collect();
        code.sort_unstable();
        code.dedup();
        code
    }

    /// Takes the entry points from `public` and the symbols, as far as they lie in this code.
    pub(super) fn find_entry_points(&mut self, public: &[u32]) {
        let functions = (self.symbols.iter()).filter(|symbol| symbol.kind == SymbolKind::Function);
        let functions = functions.map(|symbol| symbol.rva);
        self.entry_points = self.code_among(functions.chain(public.iter().copied()));
        self.public = self.code_among(public.iter().copied());
    }

    /// Notes what ARM64EC entry thunks promise their x64 callers.
    pub(super) fn set_entry_thunks(&mut self, thunks: impl IntoIterator<Item = u32>) {
        for thunk in self.code_among(thunks) {
            self.contracts.entry(thunk).or_default().also_keeps = Contract::ENTRY_THUNK_KEEPS;
        }
    }

    /// Notes that `data` is no code.
    pub(crate) fn add_data(&mut self, data: impl IntoIterator<Item = Range<u32>>) {
        let data = ranges::merged(self.data.iter().cloned().chain(data));
        self.data = ranges::within(&data, &self.executable);
    }

    /// Adds names and entry points. Names that it has already come first.
    pub(crate) fn add_functions(&mut self, functions: impl IntoIterator<Item = Symbol>) {
        let mask = !(self.arch.thumb_bit() as u32);
        let functions = functions.into_iter().map(|function| Symbol {
            rva: function.rva & mask,
            ..function
        });
        self.symbols = Symbols::new(self.symbols.iter().cloned().chain(functions).collect());
        self.find_entry_points(&self.public.clone());
    }

    /// Binds one more import, unless `slot` is no variable.
    pub(crate) fn add_import(&mut self, slot: u32, name: String, contract: Contract) {
        let size = self.arch.pointer_size() as u32;
        let is_variable = |extent: Range<u32>| {
            let kept = [&self.read_only[..], &self.executable, &[self.table()]];
            !kept.iter().any(|kept| ranges::overlaps(kept, &extent))
        };
        if !is_variable(slot..slot.saturating_add(size)) {
            return;
        }
        let last = self.externals.last_key_value();
        let external = last.map_or(self.bytes().len() as u32, |(last, _)| {
            last + EXTERNAL_SPACING
        });
        let address = (self.base() + u64::from(external)) | self.arch.thumb_bit();
        let image = &mut Arc::make_mut(&mut self.process).images[self.image];
        let bytes: &mut Vec<u8> = Arc::make_mut(&mut image.bytes);
        if fields::put_pointer(bytes, slot, self.arch, address).is_some() {
            self.imports.insert(slot, name.clone());
            self.externals.insert(external, name);
            self.contracts
                .extend([(slot, contract), (external, contract)]);
        }
    }

    /// A PE image, for reading by RVA.
    pub(crate) fn view(&self) -> Option<View<'_>> {
        let mut view = View::new(self.bytes(), self.arch)?;
        view.base = self.base();
        Some(view)
    }

    pub fn image(&self) -> &Image {
        &self.process.images[self.image]
    }

    /// The address of RVA 0.
    pub fn base(&self) -> u64 {
        self.image().base
    }

    /// The image as it is mapped.
    pub fn bytes(&self) -> &[u8] {
        &self.image().bytes
    }

    /// Where the function table lies.
    pub fn table(&self) -> Range<u32> {
        self.image().table.clone()
    }

    pub fn is_executable(&self, rva: u32) -> bool {
        range_at(&self.executable, rva).is_some()
    }

    pub fn is_read_only(&self, rva: u32) -> bool {
        range_at(&self.read_only, rva).is_some()
    }

    /// The name of the function that starts at `rva`, or else that RVA.
    pub fn function_name(&self, rva: u32) -> String {
        match self.symbols.at(rva) {
            Some(symbol) => symbol.demangled(),
            None => format!("{rva:#x}"),
        }
    }
}
