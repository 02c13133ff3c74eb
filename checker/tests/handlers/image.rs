//! Lays out a small x64 image: code from 0x1000, and data from 0x4000.

use std::sync::Arc;

use winunwind_checker::binary::{Form, Module};
use winunwind_judge::process::Image;
use winunwind_model::Arch;

pub const BASE: u64 = 0x1_8000_0000;
pub const CODE: std::ops::Range<u32> = 0x1000..0x4000;
/// A handler with no name, in the image's own code.
pub const HANDLER: u32 = 0x3F00;
/// Free for tables that a handler's data points to.
pub const TABLES: u32 = 0x4000;
const RECORDS: u32 = 0x8000;
const SIZE: usize = 0x2_0000;

pub const SEARCH: u8 = 1;
pub const UNWIND: u8 = 2;

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|word| word.to_le_bytes()).collect()
}

#[derive(Clone, Debug)]
pub struct Builder {
    bytes: Vec<u8>,
    entries: Vec<u32>,
    next_record: u32,
    externals: Vec<(u32, String)>,
}

impl Builder {
    pub fn new() -> Self {
        let mut bytes = vec![0; SIZE];
        bytes[CODE.start as usize..CODE.end as usize].fill(0xCC);
        Self {
            bytes,
            entries: Vec::new(),
            next_record: RECORDS,
            externals: Vec::new(),
        }
    }

    pub fn put(&mut self, rva: u32, bytes: &[u8]) -> &mut Self {
        self.bytes[rva as usize..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Adds an entry with `record`, and gives that record's RVA.
    pub fn entry(&mut self, begin: u32, end: u32, record: &[u8]) -> u32 {
        let rva = self.next_record;
        self.put(rva, record).entries.extend([begin, end, rva]);
        self.next_record += record.len().next_multiple_of(4) as u32;
        rva
    }

    /// Adds a function of 0x40 bytes whose prolog is `sub rsp, 56`, with a handler for `passes`.
    pub fn guarded(&mut self, begin: u32, passes: u8, handler: u32, data: &[u8]) -> &mut Self {
        let header = [1 | passes << 3, 4, 1, 0, 4, 0x62, 0, 0];
        let record = [&header[..], &handler.to_le_bytes(), data].concat();
        self.entry(begin, begin + 0x40, &record);
        self
    }

    /// Imports `name`, and gives the RVA of a thunk that jumps to it.
    pub fn import(&mut self, name: &str) -> u32 {
        let index = self.externals.len() as u32;
        let (thunk, slot) = (0x3E00 + 8 * index, 0x7000 + 8 * index);
        let external = SIZE as u32 + 16 * index;
        self.externals.push((external, name.to_owned()));
        self.put(slot, &(BASE + u64::from(external)).to_le_bytes());
        self.put(thunk, &[0xFF, 0x25]);
        self.put(thunk + 2, &words(&[slot - thunk - 6]));
        thunk
    }

    pub fn module(&self) -> Module {
        let mut bytes = self.bytes.clone();
        let table = words(&self.entries);
        let start = SIZE - table.len();
        bytes[start..].copy_from_slice(&table);
        let image = Image {
            base: BASE,
            bytes: Arc::new(bytes),
            table: start as u32..SIZE as u32,
        };
        let mut module = Module::of_image("test", Form::Image, Arch::X64, image);
        module.executable.push(CODE);
        module.externals.extend(self.externals.iter().cloned());
        module
    }
}
