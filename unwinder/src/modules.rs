//! A process's modules by address.
//!
//! A function with no table entry is a leaf, so tables alone cannot tell a leaf from code whose
//! table is missing. A map that knows where each module lies can, and refuses to unwind the latter.

use core::fmt;
use core::marker::PhantomData;
use core::ops::Range;

use crate::arch::Format;
use crate::pe::{CodeKind, CodeMap, Pe, PeError};
use crate::{Arch, Arm, Arm64, Error, Function, Image, Table, Tables, X64};

/// The addresses of a loaded image or of a JIT's code, with its function table or without.
#[derive(Clone)]
pub struct Module<'a> {
    addresses: Range<u64>,
    unwind_data: Option<UnwindData<'a>>,
}

/// A module's tables, whatever their architecture.
#[derive(Clone, Copy)]
struct UnwindData<'a> {
    image_base: u64,
    image: Image<'a>,
    /// The architecture of all code that `code_map` does not list.
    machine: u16,
    entries: &'a [u8],
    /// Empty but in an ARM64X or ARM64EC image.
    code_map: CodeMap<'a>,
    /// The table for the code in `code_map` that is not of `machine`.
    other_entries: &'a [u8],
}

impl<'a> Module<'a> {
    /// The module that `pe` is, where it is [loaded](Pe::loaded_at). An ARM64X or ARM64EC image
    /// brings both of its tables.
    ///
    /// An image with no entries at all, such as one for 32-bit x86, counts as having no table. Some
    /// toolchains write none, so the lack of one does not show that every function is a leaf.
    ///
    /// # Errors
    /// If a table, or a hybrid image's map of its code, is cut off.
    pub fn from_pe(pe: &Pe<'a>) -> Result<Self, PeError> {
        let addresses = pe.base()..pe.base().saturating_add(pe.size().into());
        if ![X64::MACHINE, Arm64::MACHINE, Arm::MACHINE].contains(&pe.machine()) {
            return Ok(Self::without_table(addresses));
        }
        let data = UnwindData {
            image_base: pe.base(),
            image: pe.image(),
            machine: pe.machine(),
            entries: pe.own_entries()?,
            code_map: pe.code_map()?,
            other_entries: pe.extra_entries()?.unwrap_or_default(),
        };
        let has_entries = !(data.entries.is_empty() && data.other_entries.is_empty());
        Ok(Self {
            addresses,
            unwind_data: has_entries.then_some(data),
        })
    }

    /// Code that `table` describes in full: whatever has no entry in it is a leaf function.
    pub const fn with_table<A: Arch>(addresses: Range<u64>, table: Table<'a, A>) -> Self {
        let data = UnwindData {
            image_base: table.image_base(),
            image: table.image(),
            machine: A::MACHINE,
            entries: table.entry_bytes(),
            code_map: CodeMap::EMPTY,
            other_entries: &[],
        };
        Self {
            addresses,
            unwind_data: Some(data),
        }
    }

    /// A module whose binary is not to be had. A pc in it gives [`Error::MissingTable`].
    pub const fn without_table(addresses: Range<u64>) -> Self {
        Self {
            addresses,
            unwind_data: None,
        }
    }

    /// Where it lies.
    pub const fn addresses(&self) -> Range<u64> {
        self.addresses.start..self.addresses.end
    }

    /// Whether its frames can be unwound.
    pub const fn has_table(&self) -> bool {
        self.unwind_data.is_some()
    }
}

impl UnwindData<'_> {
    #[inline]
    fn machine_at(&self, address: u64) -> u16 {
        let rva = address.wrapping_sub(self.image_base) as u32;
        match self.code_map.kind_at(rva) {
            None => self.machine,
            Some(CodeKind::X64) => X64::MACHINE,
            Some(CodeKind::Arm64 | CodeKind::Arm64Ec) => Arm64::MACHINE,
        }
    }
}

impl fmt::Debug for Module<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Module")
            .field("addresses", &self.addresses)
            .field("has_table", &self.has_table())
            .finish()
    }
}

/// A module starts before the one ahead of it in the list has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ModuleOrderError {
    /// Its index in the list.
    pub index: usize,
    /// Its first address.
    pub start: u64,
}

impl fmt::Display for ModuleOrderError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { index, start } = self;
        write!(
            f,
            "module {index}, at {start:#x}, is out of order or overlaps the one before it"
        )
    }
}

impl core::error::Error for ModuleOrderError {}

/// All the modules of a process, as the [`Tables`] for its code of architecture `A`.
///
/// Only a pc inside a module that has its table can be taken for a leaf function. Any other is an
/// error, which leaves the context as it was.
///
/// ```
/// use winunwind::{Error, Module, ModuleMap, Stack, Unwinder, X64, x64};
///
/// let modules = [Module::without_table(0x40_0000..0x48_0000)];
/// let unwinder = Unwinder::new(ModuleMap::<X64>::new(&modules)?);
/// let mut stack = Stack::new(0x7000, &[0; 64]);
///
/// let mut walk = unwinder.walk(x64::Context::new(0x40_1000, 0x7000), &mut stack);
/// let missing = Error::MissingTable { address: 0x40_1000, module: 0x40_0000 };
/// assert_eq!(walk.next(), Some(Err(missing)));
/// assert_eq!(walk.context().rip, 0x40_1000);
/// # Ok::<(), winunwind::ModuleOrderError>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct ModuleMap<'a, A> {
    modules: &'a [Module<'a>],
    arch: PhantomData<A>,
}

impl<'a, A: Arch> ModuleMap<'a, A> {
    /// The map of `modules`, which are sorted by address.
    ///
    /// # Errors
    /// If they are not, or two of them overlap.
    pub fn new(modules: &'a [Module<'a>]) -> Result<Self, ModuleOrderError> {
        let mut end = 0;
        for (index, Module { addresses, .. }) in modules.iter().enumerate() {
            let start = addresses.start;
            if start < end {
                return Err(ModuleOrderError { index, start });
            }
            end = addresses.end.max(start);
        }
        Ok(Self {
            modules,
            arch: PhantomData,
        })
    }

    /// The index in the list of the module that holds `address`.
    #[inline]
    pub fn index_of(&self, address: u64) -> Option<usize> {
        let starts_by = |module: &Module<'_>| module.addresses.start <= address;
        let index = self.modules.partition_point(starts_by).checked_sub(1)?;
        (address < self.modules.get(index)?.addresses.end).then_some(index)
    }

    /// The same modules, as the tables for their code of another architecture.
    pub(crate) const fn for_arch<B: Arch>(&self) -> ModuleMap<'a, B> {
        ModuleMap {
            modules: self.modules,
            arch: PhantomData,
        }
    }

    /// Whether `address` is known to be in code of architecture `A`.
    pub(crate) fn has_code_at(&self, address: u64) -> bool {
        self.table_for(address).is_ok()
    }

    #[inline]
    fn table_for(&self, address: u64) -> Result<Table<'a, A>, Error> {
        let module = self.index_of(address).and_then(|at| self.modules.get(at));
        let module = module.ok_or(Error::NoModule { address })?;
        let data = module.unwind_data.as_ref().ok_or(Error::MissingTable {
            address,
            module: module.addresses.start,
        })?;
        let machine = data.machine_at(address);
        if machine != A::MACHINE {
            return Err(Error::OtherArchitecture { address, machine });
        }
        let entries = if machine == data.machine {
            data.entries
        } else {
            data.other_entries
        };
        Ok(Table::new(data.image_base, entries, data.image))
    }
}

impl<A: Arch> Tables for ModuleMap<'_, A> {
    type Arch = A;

    #[inline]
    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        self.table_for(address)?.function_at(address)
    }
}
