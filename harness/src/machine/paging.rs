//! The emulator's address translation.

use std::{ops::Range, ptr::NonNull, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};
use unicorn_engine::{MemType, Prot, TlbEntry};

use crate::process::{PAGE_SIZE, Process};

/// Physical memory for copies of image pages.
pub(super) const POOL: Range<u64> = 0x1000_0000..0x1800_0000;
/// Physical addresses whose accesses go to the driver, one page for each virtual page in use.
pub(super) const WINDOWS: Range<u64> = 0x4000_0000..0xC000_0000;

const POOL_PAGES: u64 = (POOL.end - POOL.start) / PAGE_SIZE;
const WINDOW_PAGES: usize = ((WINDOWS.end - WINDOWS.start) / PAGE_SIZE) as usize;
/// Dropping dead pages and their translations this often keeps memory flat, at no cost in speed.
const DEAD_PAGE_LIMIT: u64 = 256;

/// The TLB is flushed before it holds more entries than this, so that Unicorn does not grow it.
const MOST_TLB_ENTRIES: usize = 128;

pub(super) struct Paging {
    process: Option<Arc<Process>>,
    /// Owned here, and raw because Unicorn reads it too.
    pool: NonNull<[u8]>,
    used_pages: u64,
    /// The pool page of each virtual page of the present images.
    copies: FxHashMap<u64, u64>,
    windows: Vec<u64>,
    /// The addresses that have entered the TLB since it was flushed.
    in_tlb: FxHashSet<u64>,
}

impl Paging {
    pub(super) fn new() -> Self {
        let pool = vec![0u8; (POOL.end - POOL.start) as usize].into_boxed_slice();
        Self {
            process: None,
            pool: Box::leak(pool).into(),
            used_pages: 0,
            copies: FxHashMap::default(),
            windows: Vec::new(),
            in_tlb: FxHashSet::default(),
        }
    }

    pub(super) fn pool(&self) -> *mut u8 {
        self.pool.as_ptr().cast()
    }

    /// The caller flushes the TLB.
    pub(super) fn load(&mut self, process: Arc<Process>) {
        self.process = Some(process);
        self.copies.clear();
        self.windows.clear();
        self.in_tlb.clear();
    }

    /// Starts afresh if room is running out. If so, the caller flushes translations and the TLB.
    pub(super) fn recycle(&mut self) -> bool {
        let dead_pages = self.used_pages - self.copies.len() as u64;
        let crowded = dead_pages > DEAD_PAGE_LIMIT
            || self.used_pages > POOL_PAGES / 2
            || self.windows.len() > WINDOW_PAGES / 2;
        if crowded {
            self.used_pages = 0;
            self.copies.clear();
            self.windows.clear();
        }
        crowded
    }

    /// Notes that `address` is about to enter the TLB, and says whether to flush that first.
    ///
    /// When a window that was evicted comes back, Unicorn counts its eviction twice. Its count of
    /// entries then wraps, and each flush doubles the TLB, up to hundreds of megabytes.
    pub(super) fn enter_tlb(&mut self, address: u64) -> bool {
        let needs_flush = self.in_tlb.len() == MOST_TLB_ENTRIES || self.in_tlb.contains(&address);
        if needs_flush {
            self.in_tlb.clear();
        }
        self.in_tlb.insert(address);
        needs_flush
    }

    pub(super) fn translate(&mut self, address: u64, access: MemType) -> Option<TlbEntry> {
        // ARM's emulated pages are smaller than ours.
        let (page, within) = (address & !(PAGE_SIZE - 1), address % PAGE_SIZE);
        let in_image = self.process.as_ref()?.image_at(page).is_some();
        let (physical, perms) = match (access, in_image) {
            (MemType::FETCH, false) => return None,
            (MemType::WRITE, true) => (self.open_window(page)?, Prot::WRITE),
            (_, true) => (self.copy_of(page)?, Prot::READ | Prot::EXEC),
            (_, false) => (self.open_window(page)?, Prot::READ | Prot::WRITE),
        };
        Some(TlbEntry {
            paddr: physical + within,
            perms,
        })
    }

    /// The virtual address of the byte at `offset` in [`WINDOWS`].
    pub(super) fn address_in_window(&self, offset: u64) -> u64 {
        let page = self.windows.get((offset / PAGE_SIZE) as usize);
        page.map_or(0, |page| page + offset % PAGE_SIZE)
    }

    fn open_window(&mut self, page: u64) -> Option<u64> {
        let index = self.windows.len();
        (index < WINDOW_PAGES).then(|| {
            self.windows.push(page);
            WINDOWS.start + index as u64 * PAGE_SIZE
        })
    }

    fn copy_of(&mut self, page: u64) -> Option<u64> {
        if let Some(&physical) = self.copies.get(&page) {
            return Some(physical);
        }
        if self.used_pages == POOL_PAGES {
            return None;
        }
        let source = self.process.as_ref()?.image_at(page)?.bytes_from(page);
        let source = &source[..source.len().min(PAGE_SIZE as usize)];
        let offset = self.used_pages * PAGE_SIZE;
        // SAFETY: the page lies inside the pool, and Unicorn has no mapping of it yet.
        let copy = unsafe {
            std::slice::from_raw_parts_mut(self.pool().add(offset as usize), PAGE_SIZE as usize)
        };
        let (filled, rest) = copy.split_at_mut(source.len());
        filled.copy_from_slice(source);
        rest.fill(0);
        self.used_pages += 1;
        self.copies.insert(page, POOL.start + offset);
        Some(POOL.start + offset)
    }
}

impl Drop for Paging {
    fn drop(&mut self) {
        // SAFETY: the pool came from `Box::leak`, and Unicorn is closed before its data is dropped.
        drop(unsafe { Box::from_raw(self.pool.as_ptr()) });
    }
}
