#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod arch;
pub mod arm;
pub mod arm64;
pub mod arm64ec;
mod bytes;
mod context_record;
pub mod dispatch;
mod error;
mod image;
mod machine;
mod memory;
mod modules;
mod observer;
pub mod pe;
mod register;
mod step;
mod table;
mod unwinder;
mod walk;
pub mod x64;
pub mod xdata;

pub use arch::{Arch, Arm, Arm64, X64};
pub use context_record::ContextError;
pub use error::Error;
pub use image::{Image, ImageSource, Segment};
pub use memory::{Memory, Stack};
pub use modules::{Module, ModuleMap, ModuleOrderError};
pub use observer::{Action, Decoded, Observer, Slots};
pub use register::{PcKind, Register, RegisterSet, Registers};
pub use step::{Handler, Region, Step};
pub use table::{Callback, Entry, Function, RawEntry, Table, Tables};
pub use unwinder::Unwinder;
pub use walk::{Frame, Walk};
