use core::fmt;
use core::marker::PhantomData;

use crate::{Arch, Error, Image};

/// A table entry (`RUNTIME_FUNCTION`) as it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RawEntry {
    /// The RVA of the first instruction, with the Thumb bit on ARM.
    pub begin: u32,
    /// The RVA just past the last instruction. Only x64 stores it.
    pub end: Option<u32>,
    /// The RVA of a record, a packed word, or on x64 the RVA of another entry plus 1.
    pub unwind_data: u32,
}

/// A table entry with its range worked out, and on x64 its indirection followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    /// The RVA of the first instruction, without the Thumb bit.
    pub begin: u32,
    /// The RVA just past the last instruction.
    pub end: u32,
    /// The RVA of the record, or a packed word.
    pub unwind_data: u32,
}

impl Entry {
    /// Whether `rva` is in the entry's range.
    #[inline]
    pub fn contains(&self, rva: u32) -> bool {
        (self.begin..self.end).contains(&rva)
    }
}

/// A table entry with the image that it belongs to: the result of a lookup.
#[derive(Clone, Copy, Debug)]
pub struct Function<'a> {
    /// The address that RVAs count from.
    pub image_base: u64,
    /// The bytes that RVAs refer to.
    pub image: Image<'a>,
    /// The entry.
    pub entry: Entry,
}

impl Function<'_> {
    #[inline]
    pub(crate) fn rva_of(&self, address: u64) -> u32 {
        address.wrapping_sub(self.image_base) as u32
    }
}

/// A function table: an image's `.pdata`, or what a JIT gives to `RtlAddFunctionTable`.
///
/// It only borrows, and making one costs nothing.
///
/// ```
/// use winunwind::{Arm64, Image, Table, Tables};
///
/// // One packed entry, for 492 bytes at RVA 0x1000.
/// let pdata = [0x1000_u32, 0x4161_01ed].map(u32::to_le_bytes);
/// let table = Table::<Arm64>::new(0x40_0000, pdata.as_flattened(), Image::mapped(&[]));
/// assert_eq!(table.find(0x40_1010)?.unwrap().entry.end, 0x1000 + 492);
/// assert!(table.find(0x40_2000)?.is_none());
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Table<'a, A> {
    image_base: u64,
    entries: &'a [u8],
    image: Image<'a>,
    arch: PhantomData<A>,
}

impl<'a, A: Arch> Table<'a, A> {
    /// The table `entries`, sorted by address, of an `image` that is loaded at `image_base`.
    ///
    /// Bytes after the last whole entry are ignored.
    pub const fn new(image_base: u64, entries: &'a [u8], image: Image<'a>) -> Self {
        Self {
            image_base,
            entries,
            image,
            arch: PhantomData,
        }
    }

    /// The address that RVAs count from.
    pub const fn image_base(&self) -> u64 {
        self.image_base
    }

    /// The bytes that RVAs refer to.
    pub const fn image(&self) -> Image<'a> {
        self.image
    }

    pub(crate) const fn entry_bytes(&self) -> &'a [u8] {
        self.entries
    }

    /// The entries as they are stored.
    pub fn raw_entries(&self) -> impl Iterator<Item = RawEntry> + use<'a, A> {
        self.entries
            .chunks_exact(A::ENTRY_SIZE)
            .filter_map(A::raw_entry)
    }

    /// Finds the range and the unwind data that `raw` stands for.
    ///
    /// # Errors
    /// If that takes bytes that the image lacks, or the entry's kind is reserved.
    pub fn resolve(&self, raw: RawEntry) -> Result<Entry, Error> {
        A::resolve(&self.image, raw)
    }

    /// The entry that covers `rva`. An indirect x64 entry gives its target, which need not.
    ///
    /// # Errors
    /// As for [`resolve`](Self::resolve).
    #[inline]
    pub fn lookup(&self, rva: u32) -> Result<Option<Entry>, Error> {
        let Some(raw) = self.last_starting_by(rva) else {
            return Ok(None);
        };
        match raw.end {
            Some(end) if rva >= end => Ok(None),
            Some(_) => self.resolve(raw).map(Some),
            None => Ok(Some(self.resolve(raw)?).filter(|entry| entry.contains(rva))),
        }
    }

    #[inline]
    fn last_starting_by(&self, rva: u32) -> Option<RawEntry> {
        let (words, stride) = (self.entries.as_chunks().0, A::ENTRY_SIZE / 4);
        let starts_by = |index: usize| {
            let begin = words.get(index * stride);
            begin.is_some_and(|&begin| u32::from_le_bytes(begin) & A::CODE_MASK <= rva)
        };
        let (mut first, mut count) = (0, self.entries.len() / A::ENTRY_SIZE);
        // The search waits on memory, and the three probes of a round can all wait at once.
        while count >= 4 {
            let quarter = count / 4;
            let passed = [1, 2, 3].map(|probe| usize::from(starts_by(first + probe * quarter)));
            first += quarter * passed.iter().sum::<usize>();
            count -= 3 * quarter;
        }
        first += (1..count).filter(|probe| starts_by(first + probe)).count();
        A::raw_entry(self.entries.get(first * A::ENTRY_SIZE..)?).filter(|_| starts_by(first))
    }

    #[inline]
    pub(crate) fn function_at(&self, address: u64) -> Result<Option<Function<'a>>, Error> {
        let Ok(rva) = u32::try_from(address.wrapping_sub(self.image_base)) else {
            return Ok(None);
        };
        let Self {
            image_base, image, ..
        } = *self;
        A::prefetch(&image, rva);
        Ok(self.lookup(rva)?.map(|entry| Function {
            image_base,
            image,
            entry,
        }))
    }
}

impl<A> fmt::Debug for Table<'_, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("image_base", &self.image_base)
            .finish_non_exhaustive()
    }
}

/// All the tables of a process.
///
/// A [`ModuleMap`](crate::ModuleMap) is one, and the only one that tells a missing table from a leaf
/// function. A [`Table`] is one too, and so is a [`Callback`]. Slices, arrays and pairs of `Tables`
/// ask each member in turn, so `(modules, jit_callback)` serves a process that has both.
pub trait Tables {
    /// The architecture of the code.
    type Arch: Arch;

    /// The function that covers `address`; `None` makes it a leaf function.
    ///
    /// # Errors
    /// If the entry that may cover `address` cannot be read.
    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error>;
}

impl<A: Arch> Tables for Table<'_, A> {
    type Arch = A;

    #[inline]
    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        self.function_at(address)
    }
}

impl<T: Tables + ?Sized> Tables for &T {
    type Arch = T::Arch;

    #[inline]
    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        T::find(self, address)
    }
}

impl<T: Tables> Tables for [T] {
    type Arch = T::Arch;

    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        first_found(self.iter().map(|tables| tables.find(address)))
    }
}

impl<T: Tables, const N: usize> Tables for [T; N] {
    type Arch = T::Arch;

    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        self.as_slice().find(address)
    }
}

impl<T: Tables, U: Tables<Arch = T::Arch>> Tables for (T, U) {
    type Arch = T::Arch;

    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        let second = core::iter::once_with(|| self.1.find(address));
        first_found(core::iter::once(self.0.find(address)).chain(second))
    }
}

/// A damaged last entry of one table must not hide the images above it, so an error counts only
/// if no table has the address.
fn first_found<'a>(
    lookups: impl Iterator<Item = Result<Option<Function<'a>>, Error>>,
) -> Result<Option<Function<'a>>, Error> {
    let mut missing = Ok(None);
    for lookup in lookups {
        if let Ok(Some(_)) = lookup {
            return lookup;
        }
        missing = missing.and(lookup);
    }
    missing
}

/// Tables that are found on demand, as with `RtlInstallFunctionTableCallback`.
///
/// An address for which there is no table is taken for a leaf function. Where a module's table may
/// be missing, use a [`ModuleMap`](crate::ModuleMap).
///
/// ```
/// use winunwind::{Arm64, Callback, Image, Table, Tables};
///
/// let pdata = [0_u32, 0x4161_01ed].map(u32::to_le_bytes);
/// // A JIT that starts a function of the same shape on every page.
/// let jit = Callback::new(|address| {
///     Some(Table::<Arm64>::new(address & !0xfff, pdata.as_flattened(), Image::mapped(&[])))
/// });
/// assert_eq!(jit.find(0x5010)?.unwrap().image_base, 0x5000);
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Callback<'a, A, F>(F, PhantomData<Table<'a, A>>);

impl<'a, A: Arch, F: Fn(u64) -> Option<Table<'a, A>>> Callback<'a, A, F> {
    /// `table_for` returns the table in which to look an address up. One entry is enough.
    pub const fn new(table_for: F) -> Self {
        Self(table_for, PhantomData)
    }
}

impl<'a, A: Arch, F: Fn(u64) -> Option<Table<'a, A>>> Tables for Callback<'a, A, F> {
    type Arch = A;

    fn find(&self, address: u64) -> Result<Option<Function<'_>>, Error> {
        self.0(address).map_or(Ok(None), |table| table.function_at(address))
    }
}

impl<A, F> fmt::Debug for Callback<'_, A, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Callback").finish_non_exhaustive()
    }
}
