//! Test vectors: what the emulator saw at each instruction boundary, and what unwinding must give
//! there. `harness export` writes them, and an unwinder can be tested on them with no emulator.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use std::{fs::File, io::BufReader};
//! use winunwind_model::vector::Reader;
//!
//! for case in Reader::new(BufReader::new(File::open("vectors.jsonl")?)) {
//!     let case = case?;
//!     for boundary in &case.boundaries {
//!         let mut registers = boundary.registers.clone();
//!         for step in &boundary.steps {
//!             // Unwind `registers` by one frame, reading with `case.read(boundary, ..)`.
//!             assert!(registers.differences(&step.caller, step.compared).is_empty());
//!         }
//!     }
//! }
//! # Ok(())
//! # }
//! ```

#[doc(hidden)]
pub mod exec;
mod file;
mod image;
mod state;
mod wire;

use std::{ops::Range, sync::Arc};

pub use self::file::{Reader, header};
use crate::{Arch, Facts, PcKind, RegisterSet, Registers};

/// The version of the format that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

/// The images of one process, and boundaries in their code.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Case {
    /// Where it came from: a family with a seed and a number, or a case file.
    pub name: String,
    /// What it shows, in one line.
    pub title: String,
    /// The architecture of all its code.
    pub arch: Arch,
    /// The SVE vector length, in bytes.
    pub vector_length: u16,
    /// The bits of a signed ARM64 return address that hold the signature.
    pub signature_mask: u64,
    /// The addresses that count as stack.
    pub stack: Range<u64>,
    /// Its code and tables.
    pub images: Vec<Image>,
    /// In the order in which they were reached.
    pub boundaries: Vec<Boundary>,
}

/// One image in mapped layout, so that an RVA is an index into its bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Image {
    /// The address that it is loaded at.
    pub base: u64,
    /// All its bytes. A generated image has no PE header, unless it has a [`file`](Self::file).
    pub bytes: Arc<Vec<u8>>,
    /// Where its function table lies, as RVAs.
    pub table: Range<u32>,
    /// The path of the same image as a PE file, if one was asked for.
    pub file: Option<String>,
}

/// One visit to an instruction boundary.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Boundary {
    /// What the unwinder is given. A register whose save counts may hold junk.
    pub registers: Registers,
    /// How the frame came to stop here.
    pub pc_kind: PcKind,
    /// An exception thrown by a callee would be unwound from here.
    pub at_call: bool,
    /// The pointer-sized words that were written, by rising address; none is below the red zone.
    pub stack: Vec<(u64, u64)>,
    /// The steps of the walk from here, innermost first.
    pub steps: Vec<Step>,
}

/// What one unwind step must give.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// The caller's registers. Only those of `compared` count.
    pub caller: Arc<Registers>,
    /// The registers that must come back.
    pub compared: RegisterSet,
    /// What else is known to be true of the step.
    pub facts: Facts,
}

impl Case {
    /// A case with nothing in it.
    pub fn new(arch: Arch) -> Self {
        Self {
            name: String::new(),
            title: String::new(),
            arch,
            vector_length: 16,
            signature_mask: 0,
            stack: 0..0,
            images: Vec::new(),
            boundaries: Vec::new(),
        }
    }

    /// The image that holds `address`.
    pub fn image_at(&self, address: u64) -> Option<&Image> {
        let holds = |image: &&Image| address.wrapping_sub(image.base) < image.bytes.len() as u64;
        self.images.iter().find(holds)
    }

    /// Fills `bytes` from `address`, as memory stood at `boundary`. Stack that was not written
    /// reads as junk. `None` means that the bytes are not all in an image or all on the stack, or
    /// that they start below the red zone, where an interrupt may have written.
    #[must_use]
    pub fn read(&self, boundary: &Boundary, address: u64, bytes: &mut [u8]) -> Option<()> {
        if let Some(image) = self.image_at(address) {
            let rest = &image.bytes[(address - image.base) as usize..];
            bytes.copy_from_slice(rest.get(..bytes.len())?);
            return Some(());
        }
        let floor = boundary.registers.sp.saturating_sub(self.arch.red_zone());
        let end = address.checked_add(bytes.len() as u64)?;
        if address < floor.max(self.stack.start) || end > self.stack.end {
            return None;
        }
        let size = self.arch.pointer_size() as u64;
        let mut word = boundary.word(address - address % size);
        for (at, byte) in (address..).zip(bytes) {
            if at % size == 0 && at != address {
                word = boundary.word(at);
            }
            *byte = (word >> (8 * (at % size))) as u8;
        }
        Some(())
    }
}

impl Image {
    /// Its function table: the content of `.pdata`.
    pub fn table_bytes(&self) -> &[u8] {
        let span = self.table.start as usize..self.table.end as usize;
        self.bytes.get(span).unwrap_or_default()
    }
}

impl Boundary {
    fn word(&self, address: u64) -> u64 {
        match self.stack.binary_search_by_key(&address, |&(at, _)| at) {
            Ok(index) => self.stack[index].1,
            Err(_) => (!address).wrapping_mul(0x9E37_79B9_7F4A_7C15),
        }
    }
}
