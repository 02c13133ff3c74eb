//! The rules that make a subject loadable. Whether its unwind data is right is not among them.

use std::{collections::HashSet, fmt, ops::Range};

use crate::{Arch, Described, Function, Path, Register, Subject, Unwind, Value};

/// The first RVA after an image's headers.
pub(crate) const FIRST_RVA: u32 = 0x1000;

/// Why a subject cannot be loaded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidSubject(String);

impl InvalidSubject {
    /// An error that says `why`.
    pub fn new(why: impl Into<String>) -> Self {
        Self(why.into())
    }
}

macro_rules! ensure {
    ($holds:expr, $($message:tt)*) => {
        if !$holds {
            return Err(InvalidSubject(format!($($message)*)));
        }
    };
}

/// The bytes that one thing takes in an image.
pub(crate) struct Extent<'a> {
    pub(crate) image: u8,
    pub(crate) rvas: Range<u64>,
    what: &'static str,
    name: &'a str,
}

impl fmt::Display for Extent<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, name, .. } = self;
        write!(f, "{what}{name} at {:#x}", self.rvas.start)
    }
}

pub(crate) fn size_of_parts(parts: &[Described]) -> usize {
    parts.iter().map(|part| part.bytes.len()).sum()
}

impl Subject {
    pub(crate) fn extents(&self) -> impl Iterator<Item = Extent<'_>> {
        let extent = |image, rva: u32, size: usize, what, name| Extent {
            image,
            rvas: rva.into()..u64::from(rva) + size as u64,
            what,
            name,
        };
        let code = self.functions.iter();
        let code = code.map(move |f| extent(f.image, f.rva, f.length as usize, "", &*f.name));
        let records = self.functions.iter().filter_map(move |f| {
            let Unwind::Record { rva, parts } = &f.unwind else {
                return None;
            };
            let size = size_of_parts(parts);
            Some(extent(f.image, *rva, size, "the record of ", &*f.name))
        });
        let data = self.data.iter();
        let data = data.map(move |d| extent(d.image, d.rva, size_of_parts(&d.parts), "data", ""));
        let pointers = self.pointers.iter().map(move |slot| {
            let size = self.arch.pointer_size();
            extent(slot.image, slot.rva, size, "a pointer to ", &*slot.target)
        });
        code.chain(records).chain(data).chain(pointers)
    }

    /// Checks that everything fits in its image, nothing overlaps, and every name is known.
    pub fn validate(&self) -> Result<(), InvalidSubject> {
        ensure!(!self.functions.is_empty(), "there is no function");
        let length = self.vector_length;
        ensure!(
            length.is_multiple_of(16) && (16..=256).contains(&length),
            "vector_length is {length}; it must be a multiple of 16, from 16 to 256"
        );
        self.validate_extents()?;
        let mut names = HashSet::new();
        for function in &self.functions {
            let name = &function.name;
            ensure!(names.insert(name), "two functions are named {name:?}");
            validate_function(self.arch, function)?;
        }
        for pointer in &self.pointers {
            self.named(&pointer.target)?;
        }
        for expectation in &self.expected {
            self.named(&expectation.function)?;
        }
        self.paths
            .iter()
            .try_for_each(|path| self.validate_path(path))
    }

    fn validate_extents(&self) -> Result<(), InvalidSubject> {
        let last_image = self.functions.iter().map(|function| function.image).max();
        let mut extents: Vec<Extent<'_>> = self.extents().collect();
        extents.sort_by_key(|extent| (extent.image, extent.rvas.start, extent.rvas.end));
        for extent in &extents {
            let (image, most) = (extent.image, Self::MAX_IMAGES - 1);
            ensure!(
                image <= most,
                "{extent} is in image {image}; the last is {most}"
            );
            ensure!(
                Some(image) <= last_image,
                "{extent} is in an image with no function"
            );
            let limit = Self::MAX_IMAGE_SIZE;
            ensure!(
                extent.rvas.start >= FIRST_RVA.into() && extent.rvas.end <= limit.into(),
                "{extent} does not lie between {FIRST_RVA:#x} and {limit:#x}"
            );
        }
        for pair in extents.windows(2) {
            let (first, second) = (&pair[0], &pair[1]);
            ensure!(
                first.image != second.image || first.rvas.end <= second.rvas.start,
                "{first} overlaps {second}"
            );
        }
        Ok(())
    }

    fn named(&self, name: &str) -> Result<&Function, InvalidSubject> {
        let missing = || InvalidSubject(format!("there is no function named {name:?}"));
        self.function(name).ok_or_else(missing)
    }

    fn has_instruction(&self, name: &str, offset: u32) -> Result<(), InvalidSubject> {
        ensure!(
            self.named(name)?.instruction_at(offset).is_some(),
            "a path names {name}+{offset:#x}, where no instruction starts"
        );
        Ok(())
    }

    fn validate_path(&self, path: &Path) -> Result<(), InvalidSubject> {
        self.has_instruction(&path.entry, 0)?;
        for input in &path.inputs {
            self.has_instruction(&input.function, input.offset)?;
            let register = input.register;
            let volatile = self.arch.volatile() | self.arch.extended_volatile();
            ensure!(
                matches!(register, Register::Int(_)) && volatile.contains(register),
                "an input sets {}, which is no volatile integer register",
                register.name(self.arch)
            );
            if let Value::AddressOf(name) = &input.value {
                self.named(name)?;
            }
        }
        for interrupt in &path.interrupts {
            self.has_instruction(&interrupt.function, interrupt.offset)?;
            let handler = &interrupt.handler;
            self.has_instruction(handler, 0)?;
            ensure!(
                self.named(handler)?.contract.frame.is_some(),
                "{handler} takes an interrupt, but its contract names no frame"
            );
        }
        Ok(())
    }
}

fn validate_function(arch: Arch, function: &Function) -> Result<(), InvalidSubject> {
    let (name, alignment) = (&function.name, arch.instruction_alignment());
    ensure!(function.length > 0, "{name} has no code");
    ensure!(
        (function.rva | function.length).is_multiple_of(alignment),
        "the start and the length of {name} must be multiples of {alignment}"
    );
    ensure!(
        function
            .contract
            .frame
            .is_none_or(|frame| frame.exists_on(arch)),
        "the contract of {name} names a frame that {arch} does not have"
    );
    ensure!(
        (function.contract.manages - arch.platform_state()).is_empty(),
        "the contract of {name} can manage only {}",
        arch.platform_state().names(arch).join(" and ")
    );
    let mut end = 0;
    for instruction in &function.code {
        let offset = instruction.offset;
        ensure!(
            !instruction.bytes.is_empty(),
            "{name}+{offset:#x} has no bytes"
        );
        ensure!(
            u64::from(offset) >= end,
            "{name}+{offset:#x} overlaps the instruction before it"
        );
        ensure!(
            offset.is_multiple_of(alignment),
            "{name}+{offset:#x} is not a multiple of {alignment}"
        );
        end = u64::from(offset) + instruction.bytes.len() as u64;
    }
    ensure!(
        end <= function.length.into(),
        "{name} has {end:#x} bytes of code, more than its length"
    );
    Ok(())
}
