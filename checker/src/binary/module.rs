//! What the loaders give: one image's code of one architecture, and what is known about it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use winunwind_model::{Arch, Contract};

use super::{SymbolKind, Symbols};
use winunwind_judge::process::{Image, Process};

/// The distance between the addresses that externals are given.
pub(super) const EXTERNAL_SPACING: u32 = 16;

/// One architecture's code in one image. Addresses are RVAs, without the Thumb bit.
#[derive(Clone)]
pub struct Module {
    /// What findings call it: a path, or `library(member)`.
    pub name: String,
    /// The file that holds it.
    pub path: String,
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
    /// Code that the file says can be called, with a table entry or without, in order.
    pub entry_points: Vec<u32>,
    /// Those of them that other files may call, which so can have no private convention.
    pub public: Vec<u32>,
    /// Slots that the loader would fill with the address of something in another image, with its
    /// name. In an object these are the `__imp_` symbols, named without that prefix.
    pub imports: BTreeMap<u32, String>,
    /// The addresses that undefined symbols and imports were given, outside every range above.
    /// Each import slot holds one of them.
    pub externals: BTreeMap<u32, String>,
    /// Slots that hold a whole address, in order.
    pub pointers: Vec<u32>,
    /// How functions differ from ordinary calls, as a case or the user says.
    pub contracts: BTreeMap<u32, Contract>,
    /// Where a case says that a fragment or decoy starts, which nothing calls.
    pub fragments: Vec<u32>,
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
            path: name.clone(),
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
            entry_points: Vec::new(),
            public: Vec::new(),
            imports: BTreeMap::new(),
            externals: BTreeMap::new(),
            pointers: Vec::new(),
            contracts: BTreeMap::new(),
            fragments: Vec::new(),
            table_faults: Vec::new(),
        }
    }

    /// Takes the entry points from `public` and the symbols, as far as they lie in this code.
    pub(super) fn find_entry_points(&mut self, public: &[u32]) {
        let in_code = |starts: &mut dyn Iterator<Item = u32>| {
            let starts: BTreeSet<u32> = starts.filter(|&rva| self.is_executable(rva)).collect();
            starts.into_iter().collect()
        };
        let functions = self
            .symbols
            .iter()
            .filter(|s| s.kind == SymbolKind::Function);
        let public = public.iter().copied();
        (self.entry_points, self.public) = (
            in_code(&mut functions.map(|s| s.rva).chain(public.clone())),
            in_code(&mut { public }),
        );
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

/// The one of `ranges`, which are in order, that holds `rva`.
pub fn range_at(ranges: &[Range<u32>], rva: u32) -> Option<&Range<u32>> {
    let index = ranges.partition_point(|range| range.end <= rva);
    ranges.get(index).filter(|range| range.contains(&rva))
}
