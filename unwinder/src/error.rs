use core::fmt;

/// Why a table could not be read or a frame could not be unwound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Error {
    /// The [`Memory`](crate::Memory) refused a read.
    UnreadableMemory {
        /// The first byte of the read.
        address: u64,
    },
    /// x64: only code bytes can tell whether the pc is in an epilog, and the image lacks them.
    /// See [`Unwinder::assume_body_without_code`](crate::Unwinder::assume_body_without_code).
    MissingCode {
        /// The pc.
        rva: u32,
    },
    /// A record lies outside the image's bytes, in whole or in part.
    TruncatedRecord {
        /// The start of the record.
        rva: u32,
    },
    /// A record has a version that no format defines, or that the decoder which was asked does not
    /// read: x64's version 3 has [a decoder of its own](crate::x64::v3::Record).
    UnsupportedVersion {
        /// The start of the record.
        rva: u32,
        /// Its version field.
        version: u8,
    },
    /// ARM64 and ARM: a table entry has the reserved flag 3.
    UnsupportedEntry {
        /// The entry's second word.
        word: u32,
    },
    /// ARM64 and ARM: a packed word describes no possible function.
    InvalidPacked {
        /// The entry's second word.
        word: u32,
        /// What is wrong with it.
        fault: crate::xdata::PackedFault,
    },
    /// An unwind code is reserved, or names a register that does not exist.
    InvalidCode {
        /// Its byte index in the code array.
        index: usize,
        /// Its first byte; on x64, the byte that holds the operation.
        opcode: u8,
    },
    /// The code array ends in the middle of a code.
    TruncatedCode {
        /// Its byte index in the code array.
        index: usize,
        /// Its first byte; on x64, the byte that holds the operation.
        opcode: u8,
    },
    /// ARM64: a `save_next` is not followed by a code that saves a pair.
    DanglingSaveNext {
        /// The byte index at which that code should be.
        index: usize,
    },
    /// ARM64: the frame holds SVE state, and no vector length was given.
    /// See [`Unwinder::sve_vector_length`](crate::Unwinder::sve_vector_length).
    UnknownVectorLength,
    /// x64: chained records or indirect entries form a cycle, or have over 32 links.
    ChainTooLong {
        /// The record or entry at which the limit was passed.
        rva: u32,
    },
    /// The frame has no table entry and cannot be a leaf function, because it has made a call.
    MissingEntry {
        /// The frame's pc.
        pc: u64,
    },
    /// A walk's step would not move towards the base of the stack.
    NoProgress {
        /// The frame's pc.
        pc: u64,
        /// The frame's stack pointer.
        sp: u64,
    },
    /// A walk reached its limit on frames.
    TooManyFrames {
        /// The limit.
        limit: usize,
    },
    /// An unwind passed its target frame, or reached the base of the stack without meeting it.
    TargetNotFound {
        /// The target's establisher frame.
        frame: u64,
    },
    /// The pc is in a module of a [`ModuleMap`](crate::ModuleMap) that has no table.
    MissingTable {
        /// The frame's [lookup address](crate::Registers::lookup_address).
        address: u64,
        /// The module's first address.
        module: u64,
    },
    /// The pc is in no module of a [`ModuleMap`](crate::ModuleMap).
    NoModule {
        /// The frame's [lookup address](crate::Registers::lookup_address).
        address: u64,
    },
    /// The pc is in code of another architecture than the [`ModuleMap`](crate::ModuleMap)'s.
    /// See [`arm64ec`](crate::arm64ec) for a walk that crosses between x64 and ARM64EC.
    OtherArchitecture {
        /// The frame's [lookup address](crate::Registers::lookup_address).
        address: u64,
        /// That architecture, as the machine in a PE header.
        machine: u16,
    },
    /// x64: the payload of a version 3 record does not fit its header.
    InvalidPayload {
        /// The start of the record.
        rva: u32,
        /// What is wrong with it.
        fault: crate::x64::v3::PayloadFault,
    },
    /// x64: a version 3 record names a canonical frame whose layout is not published.
    UnsupportedFrame {
        /// The frame's type.
        frame_type: u8,
    },
    /// x64: a version 3 record is chained to an older one, or an older one to it. No source says
    /// what that means.
    MixedChain {
        /// The record whose parent has the other version.
        rva: u32,
    },
}

impl Error {
    /// Whether a lookup failed because no table for this architecture has a say at its address.
    pub(crate) const fn is_outside_tables(self) -> bool {
        matches!(
            self,
            Self::MissingTable { .. } | Self::NoModule { .. } | Self::OtherArchitecture { .. }
        )
    }

    /// Whether the unwind data may well be right, but has a form that this crate cannot unwind.
    pub fn is_unsupported(&self) -> bool {
        matches!(
            self,
            Self::UnsupportedEntry { .. } | Self::UnsupportedFrame { .. } | Self::MixedChain { .. }
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::UnreadableMemory { address } => write!(f, "cannot read memory at {address:#x}"),
            Self::MissingCode { rva } => write!(f, "the code bytes at RVA {rva:#x} are missing"),
            Self::TruncatedRecord { rva } => {
                write!(f, "the record at RVA {rva:#x} is missing or cut off")
            }
            Self::UnsupportedVersion { rva, version } => {
                write!(
                    f,
                    "unsupported version {version} of the record at RVA {rva:#x}"
                )
            }
            Self::UnsupportedEntry { word } => {
                write!(
                    f,
                    "unsupported table entry {word:#010x}: flag 3 is reserved"
                )
            }
            Self::InvalidPacked { word, fault } => {
                write!(f, "invalid packed word {word:#010x}: {fault}")
            }
            Self::InvalidCode { index, opcode } => {
                write!(f, "invalid unwind code {opcode:#04x} at index {index}")
            }
            Self::TruncatedCode { index, opcode } => {
                write!(f, "unwind code {opcode:#04x} at index {index} is cut off")
            }
            Self::DanglingSaveNext { index } => {
                write!(f, "save_next needs a pair save at index {index}")
            }
            Self::UnknownVectorLength => f.write_str("the SVE vector length is not known"),
            Self::ChainTooLong { rva } => {
                write!(f, "the chain through RVA {rva:#x} is cyclic or too long")
            }
            Self::MissingEntry { pc } => {
                write!(
                    f,
                    "no table entry covers {pc:#x}, and it cannot be in a leaf function"
                )
            }
            Self::NoProgress { pc, sp } => {
                write!(f, "the walk makes no progress at pc {pc:#x}, sp {sp:#x}")
            }
            Self::TooManyFrames { limit } => write!(f, "the stack has over {limit} frames"),
            Self::TargetNotFound { frame } => write!(f, "no frame is established at {frame:#x}"),
            Self::MissingTable { address, module } => write!(
                f,
                "{address:#x} is in the module at {module:#x}, whose table is missing"
            ),
            Self::NoModule { address } => write!(f, "{address:#x} is in no module"),
            Self::OtherArchitecture { address, machine } => {
                write!(f, "{address:#x} is in code for machine {machine:#06x}")
            }
            Self::InvalidPayload { rva, fault } => {
                write!(f, "invalid payload in the record at RVA {rva:#x}: {fault}")
            }
            Self::UnsupportedFrame { frame_type } => {
                write!(f, "unsupported canonical frame of type {frame_type}")
            }
            Self::MixedChain { rva } => {
                write!(
                    f,
                    "unsupported chain: at RVA {rva:#x} it mixes version 3 with an older one"
                )
            }
        }
    }
}

impl core::error::Error for Error {}
