//! A trace as a test vector, and back.

use std::{fs, io, path::Path, sync::Arc};

use rustc_hash::FxHashMap;
use winunwind_model::{
    Arch, Registers,
    vector::{self, Case},
};

use crate::{
    Image, Process,
    process::pe,
    stack::Stack,
    trace::{Boundary, Expected, Trace},
};

pub fn image(image: &Image) -> vector::Image {
    let mut vector = vector::Image::default();
    vector.base = image.base;
    vector.bytes = image.bytes.clone();
    vector.table = image.table.clone();
    vector
}

/// `image` as the PE file that is written for it at `path`, so that the two agree in every byte.
pub fn image_in_file(arch: Arch, image: &Image, path: &Path) -> io::Result<vector::Image> {
    let (file, mapped) = pe::file_and_mapping(arch, image);
    fs::write(path, file)?;
    let mut vector = self::image(&mapped);
    vector.file = Some(path.display().to_string());
    Ok(vector)
}

/// Every boundary of `trace`. The caller adds a name and the images.
pub fn case(trace: &Trace) -> Case {
    let mut case = Case::new(trace.process.arch);
    case.vector_length = trace.process.vector_length;
    case.signature_mask = trace.process.signature_mask();
    case.stack = trace.stack.range.clone();
    let mut callers = FxHashMap::default();
    for boundary in &trace.boundaries {
        let steps = trace.steps(boundary).map(|expected| {
            let caller = callers.entry(expected.caller);
            let caller = caller.or_insert_with(|| Arc::new(trace.caller(expected).clone()));
            let mut step = vector::Step::default();
            step.caller = caller.clone();
            (step.compared, step.facts) = (expected.compared, expected.facts);
            step
        });
        let mut vector = vector::Boundary::default();
        vector.registers.clone_from(&boundary.registers);
        (vector.pc_kind, vector.at_call) = (boundary.pc_kind, boundary.at_call);
        vector.stack = live_words(trace, boundary);
        vector.steps = steps.collect();
        case.boundaries.push(vector);
    }
    case
}

/// The pointer-sized words that were written, but for those below the red zone. Leaving these
/// out turns a stale read into wrong registers, for a reader that does not look out for one.
fn live_words(trace: &Trace, boundary: &Boundary) -> Vec<(u64, u64)> {
    let arch = trace.process.arch;
    let size = arch.pointer_size();
    let floor = boundary.registers.sp.saturating_sub(arch.red_zone());
    let mut words = Vec::new();
    for (address, value) in trace.stack.written(boundary.mark) {
        let junk = trace.stack.junk_word(address);
        for offset in (0..8).step_by(size) {
            let part = |whole: u64| whole >> (8 * offset) & arch.pointer_mask();
            let last_byte = address + (offset + size as u64 - 1);
            if part(value) != part(junk) && last_byte >= floor {
                words.push((address + offset, part(value)));
            }
        }
    }
    words.sort_unstable();
    words
}

/// The trace that `case` was written from, but for the junk.
pub fn trace(case: &Case) -> Trace {
    let image = |image: &vector::Image| Image {
        base: image.base,
        bytes: image.bytes.clone(),
        table: image.table.clone(),
    };
    let process = Process {
        arch: case.arch,
        images: case.images.iter().map(image).collect(),
        vector_length: case.vector_length,
    };
    let mut trace = Trace::new(Arc::new(process), Stack::new(case.stack.clone(), 0));
    let (size, mut before) = (case.arch.pointer_size(), &[][..]);
    let mut callers = FxHashMap::default();
    for boundary in &case.boundaries {
        let is_not_in = |words: &[(u64, u64)], word| words.binary_search(word).is_err();
        for &(address, _) in before.iter().filter(|it| is_not_in(&boundary.stack, it)) {
            trace.stack.junk(address, size);
        }
        for &(address, value) in boundary.stack.iter().filter(|it| is_not_in(before, it)) {
            trace.stack.store(address, size, value.into());
        }
        before = &boundary.stack;
        let mut walk = None;
        for step in boundary.steps.iter().rev() {
            let next = walk.map(|outer| {
                trace.outer_steps.push(outer);
                trace.outer_steps.len() as u32 - 1
            });
            let caller = callers.entry(Arc::as_ptr(&step.caller));
            let caller =
                *caller.or_insert_with(|| trace.add_caller(Registers::clone(&step.caller)));
            walk = Some(Expected {
                caller,
                compared: step.compared,
                facts: step.facts,
                next,
            });
        }
        trace.boundaries.extend(walk.map(|expected| Boundary {
            registers: boundary.registers.clone(),
            pc_kind: boundary.pc_kind,
            mark: trace.stack.mark(),
            at_call: boundary.at_call,
            expected,
        }));
    }
    trace
}
