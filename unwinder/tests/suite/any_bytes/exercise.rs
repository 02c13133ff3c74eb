//! Drives the whole interface with arbitrary bytes, for the property tests and the fuzz targets.
//!
//! Besides not panicking, a failed step must leave its context alone, an observer must not change
//! the result, and iterators must end. Each function says whether some step succeeded.

use std::fmt::Display;

use winunwind::pe::Pe;
use winunwind::xdata::{self, XdataArch};
use winunwind::{
    Arch, Arm, Arm64, Decoded, Error, Image, Memory, PcKind, Register, Registers, Slots, Table,
    Unwinder, X64, arm, arm64, x64,
};

const MAX_FRAMES: usize = 32;

/// The input, repeated through memory apart from one page in every 256.
struct Repeated<'a>(&'a [u8]);

impl Memory for Repeated<'_> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let start = address as usize % self.0.len().max(1);
        let bytes = self.0[start..].iter().chain(self.0.iter().cycle());
        buffer
            .iter_mut()
            .zip(bytes)
            .for_each(|(to, from)| *to = *from);
        (address >> 12) as u8 != 0x7f
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Word `index`, counted from the end, so that registers and the record at the start vary apart.
fn tail_word(input: &[u8], index: usize) -> u32 {
    input
        .as_rchunks()
        .1
        .iter()
        .rev()
        .nth(index)
        .copied()
        .map_or(0, u32::from_le_bytes)
}

fn context<A: Arch>(input: &[u8], pc: u64) -> A::Context {
    let mut context = A::Context::default();
    let registers = [Register::Flags, Register::Sp]
        .into_iter()
        .chain((0..31).map(Register::General));
    for (index, register) in registers.enumerate() {
        // Sign extension reaches the top of the address space.
        context.set(register, tail_word(input, index) as i32 as u128);
    }
    context.set(Register::Pc, pc.into());
    if tail_word(input, 0) % 2 == 1 {
        context.set_pc_kind(PcKind::ReturnAddress);
    }
    context
}

fn unwinder<'a, A: Arch>(table: Table<'a, A>, input: &[u8]) -> Unwinder<Table<'a, A>> {
    let choice = tail_word(input, 1);
    Unwinder::new(table)
        .sve_vector_length(choice as u16)
        .assume_body_without_code(choice % 2 == 1)
}

fn step<A: Arch>(table: Table<'_, A>, input: &[u8], pc: u64) -> bool {
    let (unwinder, before) = (unwinder(table, input), context::<A>(input, pc));
    let (mut plain, mut observed) = (before.clone(), before.clone());
    let result = unwinder.step(&mut plain, &mut Repeated(input));
    let watched =
        unwinder.step_observed(&mut observed, &mut Repeated(input), &mut Slots::default());
    assert_eq!((result, &plain), (watched, &observed));
    if let Err(error) = result {
        assert_eq!(plain, before, "{error}");
    }
    result.is_ok_and(|step| step.entry.is_some())
}

/// Steps from the first offsets of a function at 0, and from one that the input picks.
fn steps<A: Arch>(entry: &[u32], input: &[u8]) -> bool {
    let pdata = words(entry);
    let table = Table::<A>::new(0, &pdata, Image::mapped(input));
    let offsets = [0, 2, 4, 8, 12, 24, u64::from(tail_word(input, 2) as u16)];
    offsets.map(|pc| step(table, input, pc)).contains(&true)
}

/// Codes must be shown, lie where they say, and follow each other.
fn list<C: Display>(codes: impl Iterator<Item = Result<Decoded<C>, Error>>, input: &[u8]) {
    let mut next = None;
    for code in codes.map_while(Result::ok) {
        assert!(!code.code.to_string().is_empty());
        assert!(code.len > 0 && next.is_none_or(|next| next == code.index));
        assert!(code.record.is_none() || code.position + code.len <= input.len());
        next = Some(code.index + code.len);
    }
}

/// The input is an image with a record at 0. It is the function's code too.
pub fn x64_record(input: &[u8]) -> bool {
    if let Ok(record) = x64::Record::parse(&Image::mapped(input), 0) {
        list(record.codes(), input);
        assert!(record.epilogs(tail_word(input, 3)).count() <= record.slot_count().into());
        let is_whole = record.parent().is_ok() && record.handler().is_ok();
        assert!(is_whole || record.size() > input.len());
    }
    if let Ok(record) = x64::v3::Record::parse(&Image::mapped(input), 0) {
        list(record.codes(), input);
        let epilogs = record.epilogs(tail_word(input, 3));
        let listed = epilogs.map(|epilog| list(epilog.codes(), input));
        assert_eq!(listed.count(), usize::from(input[3] >> 5));
        let is_whole = record.parent().is_ok() && record.handler().is_ok();
        assert!(is_whole || record.size() > input.len());
    }
    steps::<X64>(&[0, input.len() as u32, 0], input)
}

fn list_record<A: XdataArch>(record: xdata::Record<'_, A>, input: &[u8]) {
    list(record.codes(0), input);
    assert!(record.prolog_size() as usize <= 4 * record.code_bytes().len());
    record
        .epilogs()
        .take(8)
        .for_each(|epilog| list(record.codes(epilog.index), input));
    assert!(record.handler().is_ok() || record.size() > input.len());
}

/// The input is an image with a record at 0, and its first word is tried as packed data too.
fn xdata_record<A: XdataArch>(input: &[u8], packed: fn(u32, &[u8])) -> bool {
    if let Ok(record) = xdata::Record::<A>::parse(&Image::mapped(input), 0) {
        list_record(record, input);
    }
    let word = input.first_chunk().copied().map_or(0, u32::from_le_bytes);
    packed(word, input);
    steps::<A>(&[0, word], input);
    steps::<A>(&[0, 0], input)
}

pub fn arm64_record(input: &[u8]) -> bool {
    let _ = arm64::Record::parse(&Image::mapped(input), 0).map(|record| record.windows_differs());
    xdata_record::<Arm64>(input, |word, input| {
        let packed = arm64::Packed::new(word);
        let _ = packed.windows_differs();
        match packed.expand() {
            Ok(expansion) => list_record(expansion.record(), input),
            Err(error) => assert_eq!(packed.validate(), Err(error)),
        }
    })
}

pub fn arm_record(input: &[u8]) -> bool {
    xdata_record::<Arm>(input, |word, input| {
        let packed = arm::Packed::new(word);
        let _ = (packed.windows_differs(), packed.validate());
        list_record(packed.expand().record(), input);
    })
}

fn walk_table<A: Arch>(table: Table<'_, A>, input: &[u8], pc: u64) -> bool {
    let (unwinder, context) = (unwinder(table, input), context::<A>(input, pc));
    let memory = &mut Repeated(input);
    let frames: Vec<_> = unwinder
        .walk(context.clone(), memory)
        .max_frames(MAX_FRAMES)
        .collect();
    assert!(frames.len() <= MAX_FRAMES + 1);
    assert!(frames.iter().rev().skip(1).all(Result::is_ok));
    let last = frames
        .iter()
        .flatten()
        .last()
        .map(|frame| frame.step.establisher_frame);
    for call in unwinder
        .search(context.clone(), memory)
        .max_frames(MAX_FRAMES)
        .flatten()
    {
        assert!(call.handler.on_search);
        let _ = call.c_scopes().map(Iterator::count);
    }
    if let Some(target) = last {
        let mut pass = unwinder
            .unwind_to(context, memory, target)
            .max_frames(MAX_FRAMES);
        let failed = pass.by_ref().last().is_some_and(|call| call.is_err());
        assert!(failed || pass.target_context().is_some());
    }
    last.is_some()
}

/// The input is the image, its table and the stack, all at once.
pub fn walk<A: Arch>(input: &[u8]) -> bool {
    let pdata = &input[..input.len().min(48)];
    let base = if tail_word(input, 4) % 4 == 3 {
        !0xff
    } else {
        0
    };
    let table = Table::<A>::new(base, pdata, Image::mapped(input));
    let first = table.raw_entries().next().map_or(0, |entry| entry.begin);
    let pc = base.wrapping_add(u64::from(first) + u64::from(tail_word(input, 2) as u8));
    walk_table(table, input, pc)
}

/// The input is a PE image, in either layout.
pub fn pe(input: &[u8]) -> bool {
    fn walk_image<A: Arch>(pe: &Pe<'_>, input: &[u8]) -> bool {
        pe.table::<A>().is_ok_and(|table| {
            let rva = table.raw_entries().last().map_or(0, |entry| entry.begin);
            let _ = pe.code_kind(rva);
            walk_table(table, input, pe.base().wrapping_add(rva.into()))
        })
    }
    read_as_dump(input);
    let walks = [walk_image::<X64>, walk_image::<Arm64>, walk_image::<Arm>];
    let layouts = [Pe::from_file(input), Pe::from_mapped(input)]
        .into_iter()
        .flatten();
    layouts
        .flat_map(|pe| walks.map(|walk| walk(&pe, input)))
        .filter(|&walked| walked)
        .count()
        > 0
}

/// Takes `input` for each part of a dump: an image, a `CONTEXT` and a stack.
fn read_as_dump(input: &[u8]) -> Option<()> {
    let _ = winunwind::x64::Context::from_bytes(input);
    let _ = winunwind::arm64::Context::from_bytes(input);
    let _ = winunwind::arm64::Context::from_arm64ec_bytes(input);
    let _ = winunwind::arm::Context::from_bytes(input);
    let pe = Pe::from_file(input).ok()?;
    let _ = pe.code_view();
    let modules = [winunwind::Module::from_pe(&pe).ok()?];
    let unwinder = Unwinder::new(winunwind::ModuleMap::new(&modules).ok()?);
    for rva in [0x100, 0x200, 0x300] {
        let context = winunwind::arm64::Context::new(pe.base().wrapping_add(rva), 0);
        let mut stack = winunwind::Stack::new(0, input);
        let walk = unwinder.walk_arm64ec(context, &mut stack);
        assert!(walk.max_frames(64).count() <= 65);
    }
    Some(())
}
