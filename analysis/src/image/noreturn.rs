//! Which callees never return.
//!
//! Whether a return can be reached is a property of an address, whichever function leads there. So
//! it is settled once for each, and only as far as a callee needs: most have shown a way out
//! after a few blocks.

use rustc_hash::FxHashMap;
use winunwind_model::Arch;

use super::{
    ImageIndex, RuntimeHelper, sorted,
    sweep::{CallSites, import_of_thunk},
};
use crate::{
    decode::{Decoder, Flow, Instruction, Operation, Sum, Unit, Usage},
    parallel,
};

/// A thread takes this many callees at a time. Neighbours share much of what they call.
const BATCH_SIZE: usize = 256;

/// What is known of whether a callee returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Returns {
    /// Nothing speaks against it.
    Unknown,
    /// A compiler has left one of its calls as if it never did. Its own code does not show that.
    Doubtful,
    /// Its code has no way out, or its name or the user says so.
    Never,
}

pub(super) fn classify(
    index: &ImageIndex<'_>,
    callees: &FxHashMap<u32, CallSites>,
    jobs: usize,
) -> FxHashMap<u32, Returns> {
    let search = || ReturnSearch {
        index,
        decoder: Decoder::new(index.input.arch),
        operations: Vec::new(),
        blocks: FxHashMap::default(),
        tasks: Vec::new(),
    };
    let stated = index.input.contracts.keys().chain(index.helpers.keys());
    let stated = stated.filter(|&&callee| is_stated_noreturn(index, callee));
    let mut verdicts: FxHashMap<u32, Returns> = stated.map(|&it| (it, Returns::Never)).collect();
    let all = sorted(callees.keys().copied());
    let batches = Vec::from_iter(all.chunks(BATCH_SIZE));
    let found = parallel::map(&batches, jobs, search, |search, batch| {
        let verdict = |&callee: &u32| match search.can_return_from(callee) {
            false => Some((callee, Returns::Never)),
            true => callees[&callee]
                .ends_somewhere
                .then_some((callee, Returns::Doubtful)),
        };
        Vec::from_iter(batch.iter().filter_map(verdict))
    });
    verdicts.extend(found.into_iter().flatten());
    verdicts
}

fn is_stated_noreturn(index: &ImageIndex<'_>, callee: u32) -> bool {
    let contract = index.input.contracts.get(&callee);
    contract.is_some_and(|contract| contract.noreturn)
        || index.helpers.get(&callee) == Some(&RuntimeHelper::NeverReturns)
}

/// The instructions from one address up to the first that steers.
#[derive(Default)]
struct Block {
    can_return: bool,
    /// What to do once it is found to return.
    waiting: Vec<Task>,
}

#[derive(Clone, Copy)]
enum Task {
    /// `block` can return.
    Conclude { block: u32 },
    /// `block` can return if `next` can.
    Follow { block: u32, next: u32 },
}

struct ReturnSearch<'s, 'a> {
    index: &'s ImageIndex<'a>,
    decoder: Decoder,
    operations: Vec<Operation>,
    blocks: FxHashMap<u32, Block>,
    tasks: Vec<Task>,
}

impl ReturnSearch<'_, '_> {
    fn can_return_from(&mut self, start: u32) -> bool {
        self.when_returning(start, None);
        while let Some(task) = self.tasks.pop() {
            match task {
                Task::Conclude { block } => {
                    let block = self.blocks.entry(block).or_default();
                    block.can_return = true;
                    self.tasks.extend(std::mem::take(&mut block.waiting));
                }
                Task::Follow { block, .. } if self.blocks[&block].can_return => {}
                Task::Follow { block, next } => {
                    self.when_returning(next, Some(Task::Conclude { block }));
                }
            }
        }
        self.blocks[&start].can_return
    }

    /// Has `task` done if the block at `start` turns out to return.
    fn when_returning(&mut self, mut start: u32, mut task: Option<Task>) {
        loop {
            let is_new = !self.blocks.contains_key(&start);
            let block = self.blocks.entry(start).or_default();
            match block.can_return {
                true => self.tasks.extend(task),
                false => block.waiting.extend(task),
            }
            let Some((callee, next)) = is_new.then(|| self.read_block(start)).flatten() else {
                return;
            };
            (start, task) = (callee, Some(Task::Follow { block: start, next }));
        }
    }

    /// Queues what `block` depends on. For a call, it gives the callee and what follows instead.
    fn read_block(&mut self, block: u32) -> Option<(u32, u32)> {
        let index = self.index;
        if is_stated_noreturn(index, block) {
            return None;
        }
        // A saved case has only a stub with a contract in the place of a callee.
        let is_stub = index.input.contracts.contains_key(&block)
            && index.input.fragments.binary_search(&block).is_ok();
        if is_stub || index.input.resumed.binary_search(&block).is_ok() {
            self.tasks.push(Task::Conclude { block });
            return None;
        }
        let code = index.code_from(block);
        let (mut rva, mut is_conditional) = (block, false);
        loop {
            self.operations.clear();
            let bytes = code.get((rva - block) as usize..).unwrap_or_default();
            let plain = self
                .decoder
                .plain(bytes)
                .map(|it| Instruction::new(it.length));
            let Some(instruction) =
                plain.or_else(|| self.decoder.skim(bytes, rva, &mut self.operations))
            else {
                break;
            };
            rva += u32::from(instruction.length);
            let targets = match instruction.flow {
                Flow::IfThen(_) => {
                    is_conditional = true;
                    continue;
                }
                Flow::Next if index.landmarks.contains(rva) => [Some(rva), None],
                Flow::Next => continue,
                _ if is_conditional => break,
                Flow::Call(_) | Flow::IndirectCall | Flow::Trap | Flow::Breakpoint
                    if self.can_catch(rva - 1) =>
                {
                    break;
                }
                Flow::Jump(target) => [Some(target), None],
                Flow::Branch(target, _) => [Some(target), Some(rva)],
                Flow::Call(callee) => return self.goes_on_at(rva).then_some((callee, rva)),
                Flow::IndirectCall | Flow::IndirectJump if self.goes_to_noreturn_import() => {
                    [None; 2]
                }
                Flow::IndirectJump if self.is_thunk_of_noreturn_import(block) => [None; 2],
                Flow::IndirectCall | Flow::Breakpoint => {
                    [self.goes_on_at(rva).then_some(rva), None]
                }
                Flow::Trap => [None; 2],
                Flow::IndirectJump | Flow::Return | Flow::ReturnFromInterrupt => break,
            };
            let targets = targets.into_iter().flatten();
            self.tasks
                .extend(targets.map(|next| Task::Follow { block, next }));
            return None;
        }
        self.tasks.push(Task::Conclude { block });
        None
    }

    fn goes_to_noreturn_import(&self) -> bool {
        let index = self.index;
        self.operations.iter().any(|operation| match *operation {
            Operation::Load {
                to: Unit::TARGET,
                address,
                ..
            } if address == Sum::in_image(address.offset) => {
                let pointer = index.pointer_at(address.offset as u32);
                let import = pointer.and_then(|pointer| index.rva_of(pointer));
                import.is_some_and(|import| {
                    index.input.externals.contains_key(&import) && is_stated_noreturn(index, import)
                })
            }
            _ => false,
        })
    }

    fn is_thunk_of_noreturn_import(&mut self, block: u32) -> bool {
        let index = self.index;
        index.input.arch != Arch::X64
            && import_of_thunk(index, &mut self.decoder, block)
                .is_some_and(|import| is_stated_noreturn(index, import))
    }

    /// Whether an exception at `rva` can be caught in its own function, which may then return.
    fn can_catch(&self, rva: u32) -> bool {
        let pads = self.index.entry_at(rva).and_then(|entry| entry.pads);
        pads.is_some_and(|pads| !self.index.leading_pads[pads].is_empty())
    }

    /// Whether the function may go on at `rva`, which follows a call or a breakpoint.
    fn goes_on_at(&mut self, mut rva: u32) -> bool {
        let index = self.index;
        let before = rva - 1;
        loop {
            if index.landmarks.contains(rva) && index.is_entered_by_call(rva) {
                return false;
            }
            self.operations.clear();
            let Some(next) = self
                .decoder
                .skim(index.code_from(rva), rva, &mut self.operations)
            else {
                return true;
            };
            let in_entry = |rva| {
                index
                    .entry_at(before)
                    .is_some_and(|it| it.range.contains(&rva))
            };
            rva += u32::from(next.length);
            match next.flow {
                _ if next.usage != Usage::Padding => return true,
                Flow::Next => {}
                Flow::Breakpoint if in_entry(rva) => {}
                _ => return false,
            }
        }
    }
}
