//! Memory as an unwinder sees it at one boundary.

use std::cell::{Cell, RefCell};

use crate::{
    process::Process,
    stack::{Stack, StackSnapshot},
    trace::{Boundary, Trace},
};

/// The images and the stack at one instruction boundary, read-only.
pub struct Memory<'a> {
    process: &'a Process,
    stack: &'a Stack,
    mark: StackSnapshot,
    /// The bottom of the red zone.
    floor: u64,
    stale_read: Cell<Option<u64>>,
    reads: Option<RefCell<Vec<StackRead>>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackRead {
    pub address: u64,
    pub size: usize,
}

impl<'a> Memory<'a> {
    #[doc(hidden)]
    pub fn at(trace: &'a Trace, boundary: &Boundary) -> Self {
        let red_zone = trace.process.arch.red_zone();
        Self {
            process: &trace.process,
            stack: &trace.stack,
            mark: boundary.mark,
            floor: boundary.registers.sp.saturating_sub(red_zone),
            stale_read: Cell::new(None),
            reads: None,
        }
    }

    /// Keeps a list of the stack reads, for [`take_reads`](Self::take_reads).
    #[doc(hidden)]
    pub fn recording(mut self) -> Self {
        self.reads = Some(RefCell::default());
        self
    }

    #[doc(hidden)]
    pub fn take_reads(&self) -> Vec<StackRead> {
        self.reads.as_ref().map(RefCell::take).unwrap_or_default()
    }

    /// The first address below the red zone that was read.
    #[doc(hidden)]
    pub fn stale_read(&self) -> Option<u64> {
        self.stale_read.get()
    }

    /// The images.
    pub fn process(&self) -> &'a Process {
        self.process
    }

    /// Fills `bytes` from `address`. `None` means that they are not all in an image or all on the
    /// stack. A read below SP and its red zone succeeds, and counts as a fault.
    #[must_use]
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        let end = address.checked_add(bytes.len() as u64)?;
        if address < self.stack.range.start || end > self.stack.range.end {
            let image = self.process.image_at(address)?;
            bytes.copy_from_slice(image.bytes_from(address).get(..bytes.len())?);
            return Some(());
        }
        if address < self.floor && self.stale_read.get().is_none() {
            self.stale_read.set(Some(address));
        }
        if let Some(reads) = &self.reads {
            let size = bytes.len();
            reads.borrow_mut().push(StackRead { address, size });
        }
        self.stack.read_at(self.mark, address, bytes);
        Some(())
    }

    /// The pointer at `address`: 8 bytes, or 4 on ARM.
    pub fn read_pointer(&self, address: u64) -> Option<u64> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes[..self.process.arch.pointer_size()])?;
        Some(u64::from_le_bytes(bytes))
    }
}
