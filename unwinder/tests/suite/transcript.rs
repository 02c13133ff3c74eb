//! Judges the unwinder by what the harness's judge asked and expected, for `./run mutants`.
//!
//! A file is little-endian 64-bit words, in which `[x]` is a count and that many `x`:
//!
//! ```text
//! file      = [word] for each subject, holding:
//!             arch, signature mask, vector length, stack start, stack end, [image], [boundary]
//! image     = base, size, table RVA, table size, [RVA, 64 bytes]
//! boundary  = lowest address to read, pc kind, [address, stack word], [changed register], [step]
//! step      = [expected register], [number of a fact, its expected value]
//! register  = bank, number, low half, high half
//! ```

use std::cell::Cell;
use std::fs::File;
use std::io::{BufReader, Read};
use std::ops::Range;

use winunwind::{
    Arch, Arm, Arm64, Callback, Image, PcKind, Register, Registers, Step, Table, Unwinder, X64,
};

struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    fn bytes(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).unwrap()
    }

    fn word(&mut self) -> u64 {
        // A pattern, unlike a call, is quick without optimisation.
        let &[a, b, c, d, e, f, g, h, ref rest @ ..] = self.0 else {
            panic!("the transcript is cut off");
        };
        self.0 = rest;
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
    }

    /// A register, which of its bits count, and their value.
    fn register(&mut self) -> (Register, u128, u128) {
        let (bank, number) = (self.word(), self.word() as u8);
        let register = match bank {
            0 => Register::Pc,
            1 => Register::Sp,
            2 => Register::General(number),
            3 | 4 => Register::Vector(number),
            5 => Register::Flags,
            6 => Register::FpControl,
            _ => Register::FpStatus,
        };
        let mask = if bank == 3 {
            u64::MAX as u128
        } else {
            u128::MAX
        };
        (
            register,
            mask,
            self.word() as u128 | (self.word() as u128) << 64,
        )
    }
}

struct Module {
    base: u64,
    bytes: Vec<u8>,
    table: Range<usize>,
}

impl Module {
    fn read(words: &mut Words) -> Self {
        let [base, size, table, table_size] = [(); 4].map(|()| words.word());
        let mut bytes = vec![0; (size as usize).next_multiple_of(64)];
        for _ in 0..words.word() {
            bytes[words.word() as usize..][..64].copy_from_slice(words.bytes(64));
        }
        bytes.truncate(size as usize);
        Self {
            base,
            bytes,
            table: table as usize..(table + table_size) as usize,
        }
    }

    fn bytes_at(&self, address: u64) -> Option<&[u8]> {
        let bytes = self.bytes.get(address.checked_sub(self.base)? as usize..);
        bytes.filter(|bytes| !bytes.is_empty())
    }

    fn table<A: Arch>(&self) -> Table<'_, A> {
        Table::new(
            self.base,
            &self.bytes[self.table.clone()],
            Image::mapped(&self.bytes),
        )
    }
}

struct Memory<'a> {
    modules: &'a [Module],
    stack: Range<u64>,
    /// Addresses, in order, each with its value.
    written: &'a [[u8; 16]],
    lowest_read: &'a Cell<u64>,
}

impl winunwind::Memory for Memory<'_> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        if !self.stack.contains(&address) {
            let bytes = self
                .modules
                .iter()
                .find_map(|module| module.bytes_at(address));
            let bytes = bytes.and_then(|bytes| bytes.get(..buffer.len()));
            return bytes.map(|bytes| buffer.copy_from_slice(bytes)).is_some();
        }
        self.lowest_read.set(self.lowest_read.get().min(address));
        let (mut bytes, skip) = ([0x5a; 24], address as usize % 8);
        for offset in (0..skip + buffer.len()).step_by(8) {
            let word = (address & !7) + offset as u64;
            if let Ok(index) = self
                .written
                .binary_search_by_key(&word, |it| Words(it).word())
            {
                bytes[offset..][..8].copy_from_slice(&self.written[index][8..]);
            }
        }
        buffer.copy_from_slice(&bytes[skip..][..buffer.len()]);
        true
    }
}

fn judge_step(words: &mut Words, step: &Step, caller: &impl Registers) {
    for _ in 0..words.word() {
        let (register, mask, expected) = words.register();
        // x64 contexts have no flags.
        if register != Register::Flags || caller.get(register).is_some() {
            assert_eq!(
                caller.get(register).unwrap() & mask,
                expected,
                "{register:?}"
            );
        }
    }
    let facts = [
        step.region as u64,
        step.establisher_frame,
        caller.pc_kind() as u64,
        step.handler_address().unwrap_or(0),
        step.handler_data_address().unwrap_or(0),
        step.handler.map_or(0, |it| {
            u64::from(it.on_search) + 2 * u64::from(it.on_unwind)
        }),
    ];
    for _ in 0..words.word() {
        assert_eq!(facts[words.word() as usize], words.word(), "{step:?}");
    }
}

fn judge_subject<A: Arch>(words: &mut Words) {
    let [mask, vector_length, stack_start, stack_end] = [(); 4].map(|()| words.word());
    let modules: Vec<_> = (0..words.word()).map(|_| Module::read(words)).collect();
    let tables = Callback::new(|address| {
        let module = modules
            .iter()
            .find(|module| module.bytes_at(address).is_some());
        module.map(Module::table::<A>)
    });
    let unwinder = Unwinder::new(tables)
        .pac_mask(mask)
        .sve_vector_length(vector_length as u16);
    let mut live = A::Context::default();
    for _ in 0..words.word() {
        let (floor, lowest_read) = (words.word(), &Cell::new(u64::MAX));
        live.set_pc_kind([PcKind::Interrupted, PcKind::ReturnAddress][words.word() as usize]);
        let count = words.word() as usize;
        let written = words.bytes(16 * count).as_chunks().0;
        let stack = stack_start..stack_end;
        let mut memory = Memory {
            modules: &modules,
            stack,
            written,
            lowest_read,
        };
        for _ in 0..words.word() {
            let (register, mask, value) = words.register();
            live.set(register, live.get(register).unwrap_or(0) & !mask | value);
        }
        // As in the harness, only a stack of several frames goes through the walk's checks.
        let steps = words.word();
        if steps == 1 {
            let mut caller = live.clone();
            let step = unwinder.step(&mut caller, &mut memory).unwrap();
            judge_step(words, &step, &caller);
        } else {
            let mut walk = unwinder.walk(live.clone(), &mut memory);
            for _ in 0..steps {
                let frame = walk.next().unwrap().unwrap();
                judge_step(words, &frame.step, walk.context());
            }
        }
        assert!(lowest_read.get() >= floor, "a read below the stack");
    }
}

fn judge(name: &str) {
    let folder = std::env::var("WINUNWIND_TRANSCRIPTS").unwrap();
    let mut file = BufReader::new(File::open(format!("{folder}/{name}")).unwrap());
    let (mut count, mut block) = ([0; 8], Vec::new());
    while file.read_exact(&mut count).is_ok() {
        block = vec![0; 8 * u64::from_le_bytes(count) as usize];
        file.read_exact(&mut block).unwrap();
        let mut words = Words(&block);
        let judges = [
            judge_subject::<X64>,
            judge_subject::<Arm64>,
            judge_subject::<Arm>,
        ];
        judges[words.word() as usize](&mut words);
        assert!(words.0.is_empty());
    }
    assert!(!block.is_empty(), "the transcript is empty");
}

#[test]
#[ignore = "./run mutants runs it"]
fn sweep() {
    judge("sweep");
}

#[test]
#[ignore = "./run mutants runs it"]
fn corpus() {
    judge("corpus");
}
