//! A trace's images and stack, at their own addresses in this process.

use std::{collections::BTreeSet, ffi::c_void, ops::Range, ptr, slice};

use windows_sys::Win32::System::{
    Diagnostics::Debug::{RtlAddFunctionTable, RtlDeleteFunctionTable},
    Memory::{MEM_COMMIT, MEM_RELEASE, MEM_RESERVE, PAGE_READWRITE, VirtualAlloc, VirtualFree},
};
use winunwind_judge::{
    stack::{Stack, StackSnapshot},
    trace::Trace,
};

/// Windows hands out addresses in steps of this size.
const GRANULE: u64 = 64 << 10;
/// A stack spans gigabytes, so only what lies this near to SP or to a written word is mapped.
const STACK_MARGIN: u64 = 4 << 10;

#[derive(Default)]
pub(super) struct Mapping {
    images: Vec<Region>,
    /// Single granules, by rising address.
    stack: Vec<Region>,
    /// The addresses of the function tables that the system has been told of.
    tables: Vec<*const c_void>,
    /// The words of the stack that now hold something other than junk.
    shown: Vec<u64>,
}

impl Mapping {
    /// `None` if any of the addresses is taken, or is none that a process may have.
    pub(super) fn of(trace: &Trace) -> Option<Self> {
        let mut mapping = Self::default();
        for image in trace.process.images() {
            let mut region =
                Region::at(image.base..image.base.checked_add(image.bytes.len() as u64)?)?;
            region
                .bytes_at(image.base, image.bytes.len())?
                .copy_from_slice(&image.bytes);
            let count = image.table().len() / trace.process.arch.table_entry_size();
            let table = region.bytes_at(
                image.base + u64::from(image.table_rva()),
                image.table().len(),
            )?;
            let table = table.as_ptr().cast::<c_void>();
            mapping.images.push(region);
            // The routine itself looks up where a jump leads, to tell a tail call.
            let is_added = count > 0 && {
                // SAFETY: the table lies in a region that is freed only after it is taken back.
                unsafe { RtlAddFunctionTable(table.cast(), count as u32, image.base as _) }
            };
            if is_added {
                mapping.tables.push(table);
            }
        }
        let used = trace.boundaries.iter().flat_map(|boundary| {
            let written = trace
                .stack
                .written(boundary.mark)
                .map(|(address, _)| address);
            written.chain([boundary.registers.sp])
        });
        let near = used.flat_map(|at| {
            [
                at.saturating_sub(STACK_MARGIN),
                at.saturating_add(STACK_MARGIN),
            ]
        });
        for start in BTreeSet::from_iter(near.map(|at| at - at % GRANULE)) {
            let mut region = Region::at(start..start.checked_add(GRANULE)?)?;
            let (words, _) = region.bytes_at(start, GRANULE as usize)?.as_chunks_mut();
            for (word, address) in words.iter_mut().zip((start..).step_by(8)) {
                *word = trace.stack.junk_word(address).to_le_bytes();
            }
            mapping.stack.push(region);
        }
        Some(mapping)
    }

    /// Makes the stack read as it did at `mark`.
    pub(super) fn show_stack(&mut self, stack: &Stack, mark: StackSnapshot) {
        let junk = self
            .shown
            .iter()
            .map(|&address| (address, stack.junk_word(address)));
        let written = Vec::from_iter(stack.written(mark));
        for (address, value) in junk.chain(written.iter().copied()) {
            let index = self.stack.partition_point(|it| it.addresses.end <= address);
            if let Some(word) = self
                .stack
                .get_mut(index)
                .and_then(|it| it.bytes_at(address, 8))
            {
                word.copy_from_slice(&value.to_le_bytes());
            }
        }
        self.shown = written.into_iter().map(|(address, _)| address).collect();
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        for table in &self.tables {
            // SAFETY: it was added, and its region is still there.
            unsafe { RtlDeleteFunctionTable(table.cast()) };
        }
    }
}

/// Memory at addresses of the caller's choice.
struct Region {
    addresses: Range<u64>,
    memory: *mut u8,
}

impl Region {
    fn at(wanted: Range<u64>) -> Option<Self> {
        let addresses = wanted.start - wanted.start % GRANULE..wanted.end;
        // A null address would mean any.
        if addresses.start == 0 {
            return None;
        }
        let (start, size) = (
            addresses.start as usize,
            (addresses.end - addresses.start) as usize,
        );
        // SAFETY: reserving fails on addresses that are in use, so this disturbs no memory.
        let memory = unsafe {
            VirtualAlloc(
                ptr::without_provenance(start),
                size,
                MEM_RESERVE | MEM_COMMIT,
                PAGE_READWRITE,
            )
        };
        (!memory.is_null()).then(|| Self {
            addresses,
            memory: memory.cast(),
        })
    }

    fn bytes_at(&mut self, address: u64, size: usize) -> Option<&mut [u8]> {
        let Range { start, end } = self.addresses;
        // SAFETY: the region owns this many bytes from `memory`, and is borrowed with them.
        let bytes = unsafe { slice::from_raw_parts_mut(self.memory, (end - start) as usize) };
        bytes
            .get_mut(address.checked_sub(start)? as usize..)?
            .get_mut(..size)
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: `VirtualAlloc` gave it, and nothing borrows it any more.
        unsafe { VirtualFree(self.memory.cast(), 0, MEM_RELEASE) };
    }
}
