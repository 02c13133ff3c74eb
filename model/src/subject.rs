//! A subject: code, its unwind data, and the ways to run it.

use std::borrow::Cow;

use crate::{Arch, Contract, Expectation, Feature, Handler, Label, Region, Register};

/// Code and tables to be judged, in one or more images. Everything is placed by RVA, from 0x1000
/// up; the harness picks the image bases, and builds each image's table from its functions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Subject {
    /// The architecture of all its code.
    pub arch: Arch,
    /// What it shows, in one line.
    pub title: String,
    /// Where it came from.
    pub origin: String,
    /// Picks the image bases, SP, the registers' first values and the junk.
    pub seed: u32,
    /// The SVE vector length in bytes: a multiple of 16, up to 256.
    pub vector_length: u16,
    /// It is held to the rules for generated code: every instruction is labelled and reached, SP
    /// and `movaps` are aligned, only its own stack frame is written, and every saved register is
    /// overwritten.
    pub strict: bool,
    /// Its functions and fragments, in any order. Their names differ.
    pub functions: Vec<Function>,
    /// Bytes that are neither code nor a function's own record.
    pub data: Vec<Data>,
    /// Slots that hold a function's address, as an import table's do.
    pub pointers: Vec<Pointer>,
    /// The runs that between them reach every instruction. With none, the code is analysed.
    pub paths: Vec<Path>,
    /// The known faults that it records.
    pub expected: Vec<Expectation>,
}

impl Subject {
    /// The most images that a subject may have.
    pub const MAX_IMAGES: u8 = 4;
    /// The RVA that all of an image must lie below.
    pub const MAX_IMAGE_SIZE: u32 = 16 << 20;

    /// A subject with nothing in it.
    pub fn new(arch: Arch) -> Self {
        Self {
            arch,
            title: String::new(),
            origin: String::new(),
            seed: 0,
            vector_length: 16,
            strict: false,
            functions: Vec::new(),
            data: Vec::new(),
            pointers: Vec::new(),
            paths: Vec::new(),
            expected: Vec::new(),
        }
    }

    /// The function of that name.
    pub fn function(&self, name: &str) -> Option<&Function> {
        self.functions.iter().find(|function| function.name == name)
    }

    /// The RVA just past the last thing in an image.
    pub fn image_end(&self, image: u8) -> u32 {
        let extents = self.extents().filter(|extent| extent.image == image);
        let end = extents.map(|extent| extent.rvas.end).max();
        end.map_or(0, |end| end.try_into().unwrap_or(u32::MAX))
    }
}

/// One run of code under one table entry, or under none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Function {
    /// The name that paths, pointers and findings use.
    pub name: Cow<'static, str>,
    /// Which image it is in, from 0.
    pub image: u8,
    /// Where it starts, without the Thumb bit.
    pub rva: u32,
    /// Its size in bytes, which on x64 gives the entry's end. Bytes that no instruction covers
    /// are padding, and are never run.
    pub length: u32,
    /// x64: the length that its table entry gives, if that is not `length`. Another function can
    /// then start under the same entry.
    pub entry_length: Option<u32>,
    /// Whether it can be called.
    pub role: Role,
    /// Its instructions, in address order.
    pub code: Vec<Instruction>,
    /// Its table entry.
    pub unwind: Unwind,
    /// What it promises to whoever calls it.
    pub contract: Contract,
    /// The handler that Windows reports at the boundaries labelled so.
    pub handler: Option<Handler>,
    /// x64: how far the establisher frame lies below the SP at entry, at body boundaries. On ARM
    /// and ARM64 the establisher frame is the caller's SP, and this stays `None`.
    pub establisher: Option<u64>,
    /// The layouts that its entry uses. They count as covered at each of its boundaries.
    pub layouts: Vec<Feature>,
    /// The codes that Windows runs from its body. They count as covered at its body boundaries.
    pub body_codes: Vec<Feature>,
}

impl Function {
    /// A callable function with no code and no table entry.
    pub fn new(name: impl Into<Cow<'static, str>>, rva: u32) -> Self {
        Self {
            name: name.into(),
            rva,
            ..Self::default()
        }
    }

    /// Whether `rva` lies in it.
    pub fn contains(&self, rva: u32) -> bool {
        rva.wrapping_sub(self.rva) < self.length
    }

    /// The features that its boundaries in `region` count for, with repeats.
    pub fn features_in(&self, region: Region) -> impl Iterator<Item = &Feature> {
        let body_codes = self
            .body_codes
            .iter()
            .filter(move |_| region == Region::Body);
        let code = self
            .code
            .iter()
            .filter(move |it| it.label.region == Some(region));
        code.flat_map(move |it| {
            it.label
                .features
                .iter()
                .chain(&self.layouts)
                .chain(body_codes.clone())
        })
    }

    /// The index of the instruction that starts at `offset`.
    pub fn instruction_at(&self, offset: u32) -> Option<usize> {
        self.code
            .binary_search_by_key(&offset, |instruction| instruction.offset)
            .ok()
    }
}

/// How control reaches a function.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// It is called, or entered as its contract says.
    #[default]
    Function,
    /// It is part of another function, entered with that function's frame.
    Fragment,
    /// It never runs. Its entry is there to catch a wrong lookup.
    Decoy,
}

/// One instruction. In a subject with no paths it may be a longer run of bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Instruction {
    /// Bytes from the start of its function.
    pub offset: u32,
    /// Its encoding.
    pub bytes: Vec<u8>,
    /// Its assembly text, for the reader alone.
    pub text: String,
    /// What is stated about it.
    pub label: Label,
}

impl Instruction {
    /// An instruction at `offset`.
    pub fn new(offset: u32, bytes: Vec<u8>, text: String, label: Label) -> Self {
        Self {
            offset,
            bytes,
            text,
            label,
        }
    }

    /// The offset of the byte after it.
    pub fn end(&self) -> u32 {
        self.offset + self.bytes.len() as u32
    }
}

/// The last word of a function's table entry, and what it points to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Unwind {
    /// There is no table entry: the function claims to be a leaf.
    #[default]
    None,
    /// The entry points to a record of the function's own.
    Record {
        /// Where the record lies.
        rva: u32,
        /// Its bytes, piece by piece.
        parts: Vec<Described>,
    },
    /// The entry holds this word as it is: packed data, an indirect entry, or the RVA of a
    /// record that lies elsewhere in the subject.
    Word {
        /// The word.
        value: u32,
        /// What it says.
        meaning: String,
    },
}

impl Unwind {
    /// The last word of the table entry, if there is an entry.
    pub fn word(&self) -> Option<u32> {
        match *self {
            Unwind::None => None,
            Unwind::Record { rva: value, .. } | Unwind::Word { value, .. } => Some(value),
        }
    }
}

/// Bytes beside their meaning.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Described {
    /// The bytes.
    pub bytes: Vec<u8>,
    /// What they say, for the reader alone.
    pub meaning: Cow<'static, str>,
}

/// Read-only bytes in an image.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Data {
    /// Which image they are in.
    pub image: u8,
    /// Where they lie.
    pub rva: u32,
    /// The bytes, piece by piece.
    pub parts: Vec<Described>,
}

impl Data {
    /// These bytes, at `rva` in an image.
    pub fn new(image: u8, rva: u32, parts: Vec<Described>) -> Self {
        Self { image, rva, parts }
    }
}

/// A slot that the harness fills with a function's address, with the Thumb bit on ARM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Pointer {
    /// Which image the slot is in.
    pub image: u8,
    /// Where it lies.
    pub rva: u32,
    /// The function that it points to.
    pub target: Cow<'static, str>,
}

impl Pointer {
    /// A slot at `rva` in an image that points to `target`.
    pub fn new(image: u8, rva: u32, target: impl Into<Cow<'static, str>>) -> Self {
        let target = target.into();
        Self { image, rva, target }
    }
}

/// One run, from a function's first instruction until it returns or reaches a `stop` label.
///
/// The harness follows calls by itself: it notes the truth for the callee's frame, checks the
/// whole walk at each of the callee's boundaries, and junks what a call may change on return.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Path {
    /// The function that it starts in.
    pub entry: Cow<'static, str>,
    /// What steers it.
    pub inputs: Vec<Input>,
    /// What interrupts it.
    pub interrupts: Vec<Interrupt>,
}

impl Path {
    /// A path through `entry` that nothing steers.
    pub fn new(entry: impl Into<Cow<'static, str>>) -> Self {
        Self {
            entry: entry.into(),
            ..Self::default()
        }
    }
}

/// A value that the harness puts in a volatile integer register whenever the path reaches an
/// instruction: the selector of a branch, the size of an allocation, the target of a jump.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Input {
    /// The function that the instruction is in.
    pub function: Cow<'static, str>,
    /// The instruction's offset in it.
    pub offset: u32,
    /// The register to set.
    pub register: Register,
    /// The value.
    pub value: Value,
}

impl Input {
    /// Sets `register` at `offset` in `function`.
    pub fn new(
        function: impl Into<Cow<'static, str>>,
        offset: u32,
        register: Register,
        value: Value,
    ) -> Self {
        Self {
            function: function.into(),
            offset,
            register,
            value,
        }
    }
}

/// The value of an [`Input`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    /// This number.
    Number(u64),
    /// The address of the function of this name, with the Thumb bit on ARM.
    AddressOf(Cow<'static, str>),
}

/// The first time that the path reaches an instruction, the harness builds the frame that
/// `handler`'s contract names below the red zone, and goes to `handler`. The path ends there at a
/// `stop` label, or on x64 comes back by `iretq`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Interrupt {
    /// The function that the instruction is in.
    pub function: Cow<'static, str>,
    /// The instruction's offset in it. On ARM it lies outside any IT block.
    pub offset: u32,
    /// The function that takes the interrupt.
    pub handler: Cow<'static, str>,
}

impl Interrupt {
    /// Goes to `handler` at `offset` in `function`.
    pub fn new(
        function: impl Into<Cow<'static, str>>,
        offset: u32,
        handler: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            function: function.into(),
            offset,
            handler: handler.into(),
        }
    }
}
