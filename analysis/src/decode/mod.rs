//! Instructions of the three architectures, reduced to where control goes and to a few
//! [operations](Operation) on [register units](Unit).
//!
//! A proof is only as good as this model, so the harness runs every distinct instruction of
//! shipped code in an emulator, and holds the result against it.

mod arm;
mod arm64;
mod condition;
mod emitter;
mod operation;
mod text;
mod unit;
mod word;
mod x64;

use winunwind_model::Arch;

pub use self::{
    condition::{Condition, ItBlock},
    operation::{ExactFlags, Key, Operand, Operation, Operator, Sum},
    unit::{Unit, Units},
};

/// A decoded instruction, but for its operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instruction {
    /// In bytes.
    pub length: u8,
    pub flow: Flow,
    pub usage: Usage,
    /// The registers whose values it uses. An idiom that zeroes a register uses none, and nor does
    /// a write to part of a register use the rest.
    pub reads: Units,
}

/// Where control goes, once the operations are done. Targets are RVAs, without the Thumb bit; one
/// that lies outside the range of RVAs is `u32::MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    /// Thumb's `it`. The instructions of its block are decoded as if they stood outside one, and
    /// the analysis knows that most 16-bit ones then leave the flags alone.
    IfThen(ItBlock),
    Jump(u32),
    Branch(u32, Test),
    /// To [`Unit::TARGET`], which on ARM may have the Thumb bit.
    IndirectJump,
    /// The operations of a call neither push the return address nor put it in lr.
    Call(u32),
    /// To [`Unit::TARGET`].
    IndirectCall,
    /// To [`Unit::TARGET`], by an instruction that is meant for returning. Its operations pop what
    /// it pops.
    Return,
    /// `iretq`, `eret` and their like.
    ReturnFromInterrupt,
    /// A debugger or a handler may resume after it.
    Breakpoint,
    /// Nothing runs after it.
    Trap,
}

impl Flow {
    #[inline]
    pub fn is_call(self) -> bool {
        matches!(self, Self::Call(_) | Self::IndirectCall)
    }
}

/// What a conditional branch is taken on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Flags(Condition),
    /// The low `bits` of a unit are zero.
    Zero {
        unit: Unit,
        bits: u8,
    },
    NotZero {
        unit: Unit,
        bits: u8,
    },
    Other,
}

/// What an instruction's presence says about the bytes around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Ordinary,
    /// Tools fill gaps with it: the nops, `int3`, `brk`, `udf`.
    Padding,
    /// Programs hardly ever hold it, so it suggests that data is being decoded.
    Unlikely,
}

impl Instruction {
    /// An ordinary instruction of `length` bytes that reads nothing, and goes on to the next.
    pub const fn new(length: u8) -> Self {
        Self {
            length,
            flow: Flow::Next,
            usage: Usage::Ordinary,
            reads: Units::EMPTY,
        }
    }
}

/// An ordinary instruction that goes on to the next, and names no address in the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plain {
    pub length: u8,
    pub uses_memory: bool,
}

enum Backend {
    X64(Box<x64::Decoder>),
    Arm64,
    Arm,
}

/// Decodes one architecture's instructions. Each thread needs its own.
pub struct Decoder(Backend);

impl Decoder {
    pub fn new(arch: Arch) -> Self {
        Self(match arch {
            Arch::X64 => Backend::X64(Box::new(x64::Decoder::new())),
            Arch::Arm64 => Backend::Arm64,
            Arch::Arm => Backend::Arm,
        })
    }

    /// Decodes the instruction at the start of `bytes`, which lie at `rva`, and appends its
    /// operations. `None` means that it is not one that the model knows; nothing is appended then.
    pub fn decode(
        &mut self,
        bytes: &[u8],
        rva: u32,
        operations: &mut Vec<Operation>,
    ) -> Option<Instruction> {
        self.decode_inline(bytes, rva, operations)
    }

    /// The same for the one caller that decodes everything. Handing an instruction back through
    /// memory stalls the processor.
    #[inline(always)]
    pub(crate) fn decode_inline(
        &mut self,
        bytes: &[u8],
        rva: u32,
        operations: &mut Vec<Operation>,
    ) -> Option<Instruction> {
        let before = operations.len();
        let instruction = match &mut self.0 {
            Backend::X64(decoder) => decoder.decode(bytes, rva, operations),
            Backend::Arm64 => arm64::decode(bytes, rva, operations),
            Backend::Arm => arm::decode(bytes, rva, operations),
        };
        if instruction.is_none() {
            operations.truncate(before);
        }
        instruction
    }

    /// The instruction at the start of `bytes`, if one look shows it to be plain. Only x64's can.
    #[inline]
    pub fn plain(&self, bytes: &[u8]) -> Option<Plain> {
        matches!(self.0, Backend::X64(_)).then(|| x64::plain::read(bytes))?
    }

    /// [`decode`](Self::decode) for a sweep over a whole image. The length, the flow and the usage
    /// are the same, but an x64 instruction that is no common move or integer arithmetic has only
    /// a load to [`Unit::ZERO`] from the memory that it names, whatever it does there.
    #[inline]
    pub fn skim(
        &mut self,
        bytes: &[u8],
        rva: u32,
        operations: &mut Vec<Operation>,
    ) -> Option<Instruction> {
        let Backend::X64(decoder) = &mut self.0 else {
            return self.decode(bytes, rva, operations);
        };
        decoder.skim(bytes, rva, operations)
    }
}
