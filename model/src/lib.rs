//! The words that the winunwind crates share: architectures, registers, subjects, and the
//! files that hold them. There is no unwind logic here.

mod arch;
pub mod case;
mod contract;
mod facts;
mod finding;
pub mod hex;
mod label;
mod register;
mod subject;
pub mod text;
mod validate;
pub mod vector;

pub use arch::{Arch, UnknownArch};
pub use contract::{Contract, FrameKind};
pub use facts::{ActiveHandler, Facts, PcKind};
pub use finding::{Expectation, Kind, Severity, UnknownKind};
pub use label::{Feature, Handler, Label, Region, Scope};
pub use register::{Register, RegisterSet, Registers, UnknownRegister};
pub use subject::{
    Data, Described, Function, Input, Instruction, Interrupt, Path, Pointer, Role, Subject, Unwind,
    Value,
};
pub use validate::InvalidSubject;
