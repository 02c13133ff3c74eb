//! Follows one path through the emulator, with a shadow stack of the frames that it enters.

mod apx;
mod calls;

use std::ops::Range;

use winunwind_model::{Arch, Instruction, Path, RegisterSet, Registers, Subject, Value};

use self::apx::Apx;
use super::{InstructionSite, Reach, Recording, Visit, activation::Activation, decode};
use crate::{
    PcKind,
    frames::X64_HOME_AREA,
    machine::{Cpu, Driver, Machine},
    trace::Boundary,
};

/// Far more than any path needs, and few enough for their boundaries to fit in memory.
const STEP_LIMIT: usize = 100_000;

pub(super) fn follow(recording: &mut Recording<'_>, machine: &mut Machine, path: &Path) {
    let Some(entry) = index_of(recording.subject, &path.entry) else {
        return;
    };
    recording.run.trace.stack.junk_below(u64::MAX);
    let mut follower = Follower {
        subject: recording.subject,
        arch: recording.subject.arch,
        recording,
        path,
        live: Registers::default(),
        frames: Vec::new(),
        site: InstructionSite {
            function: entry,
            instruction: 0,
        },
        running: false,
        it_block: 0..0,
        accessed: None,
        interrupts_taken: Vec::new(),
        steps: 0,
        ended: false,
    };
    follower.enter_from_outside(entry);
    machine.cpu().write_all(&follower.live);
    let exit = machine.run(follower.recording.address_of(follower.site), &mut follower);
    follower.finish(exit, machine.cpu());
}

fn index_of(subject: &Subject, name: &str) -> Option<usize> {
    let mut functions = subject.functions.iter();
    functions.position(|function| function.name == name && !function.code.is_empty())
}

struct Follower<'a, 'r> {
    subject: &'a Subject,
    arch: Arch,
    recording: &'r mut Recording<'a>,
    path: &'r Path,
    live: Registers,
    /// Outermost first, and never empty while the path runs.
    frames: Vec<Activation>,
    /// The latest instruction reached.
    site: InstructionSite,
    /// The latest instruction has been let run, and its effects have not been taken in yet.
    running: bool,
    /// The instructions of an IT block that are still to come, in the function of `site`.
    it_block: Range<usize>,
    /// The memory that the running instruction has touched.
    accessed: Option<Range<u64>>,
    interrupts_taken: Vec<usize>,
    steps: usize,
    ended: bool,
}

impl Driver for Follower<'_, '_> {
    fn before(&mut self, cpu: &mut Cpu, address: u64, _size: u32) {
        if !self.ended {
            cpu.read_all(&mut self.live);
            self.live.pc = address | self.arch.thumb_bit();
            self.boundary(cpu, address);
        }
        if self.ended {
            cpu.stop();
        }
    }

    fn read(&mut self, address: u64, size: usize) -> u64 {
        self.touch(address, size);
        self.recording.run.trace.stack.load(address, size)
    }

    fn write(&mut self, address: u64, size: usize, value: u64) {
        self.touch(address, size);
        let frame = self.top();
        let has_home = self.arch == Arch::X64 && frame.contract.frame.is_none();
        let home = frame.entry.sp + 8..frame.entry.sp + 8 + X64_HOME_AREA;
        if address >= frame.entry.sp && !(has_home && home.contains(&address)) {
            self.require(false, "it writes to its caller's frame");
        }
        self.recording
            .run
            .trace
            .stack
            .store(address, size, value.into());
    }
}

impl<'a> Follower<'a, '_> {
    fn top(&self) -> &Activation {
        &self.frames[self.frames.len() - 1]
    }

    fn instruction(&self) -> &'a Instruction {
        self.site.of(self.subject).1
    }

    /// A rule that only strict subjects must keep, since real code need not.
    fn require(&mut self, holds: bool, rule: &'static str) {
        if !holds && self.subject.strict {
            self.recording.breach(self.site, rule, RegisterSet::EMPTY);
        }
    }

    fn abandon(&mut self, rule: &'static str) {
        self.recording.breach(self.site, rule, RegisterSet::EMPTY);
        self.ended = true;
    }

    fn touch(&mut self, address: u64, size: usize) {
        let on_stack = self.recording.run.layout.stack.contains(&address);
        self.require(on_stack, "it touches memory outside the stack");
        let end = address.saturating_add(size as u64);
        let span = self.accessed.get_or_insert(address..end);
        *span = span.start.min(address)..span.end.max(end);
    }

    fn boundary(&mut self, cpu: &mut Cpu, address: u64) {
        self.steps += 1;
        if self.steps > STEP_LIMIT {
            return self.abandon("the path does not end within 100,000 instructions");
        }
        let Some(site) = self.locate(address) else {
            return self.abandon("control goes where no instruction starts");
        };
        let ran = std::mem::take(&mut self.running);
        if ran {
            self.take_in_effects();
            self.record_skipped(site);
        }
        let is_call = ran && decode::is_call(self.arch, &self.instruction().bytes);
        if is_call {
            self.enter_callee(site.function);
        } else if self.frames.len() > 1 && self.live.pc == self.return_address() {
            self.leave();
            cpu.write_all(&self.live);
        }
        self.site = site;
        self.set_inputs(cpu);
        self.record(site, false, is_call);

        let instruction = self.instruction();
        if let Some(handler) = self.due_interrupt() {
            self.enter_interrupt(handler, PcKind::Interrupted);
            cpu.write_all(&self.live);
            cpu.jump(
                self.recording
                    .run
                    .layout
                    .address(&self.subject.functions[handler]),
            );
        } else if instruction.label.stop {
            self.ended = true;
        } else {
            self.running = true;
            if let Some(length) = decode::it_block_length(self.arch, &instruction.bytes) {
                self.it_block = site.instruction + 1..site.instruction + 1 + length;
            }
            if self.recording.has_apx
                && let Some(apx) = Apx::decode(&instruction.bytes)
            {
                self.stand_in(cpu, apx, address + instruction.bytes.len() as u64);
            }
        }
    }

    fn locate(&self, address: u64) -> Option<InstructionSite> {
        let next = InstructionSite {
            instruction: self.site.instruction + 1,
            ..self.site
        };
        let exists = next.instruction < self.subject.functions[next.function].code.len();
        if exists && self.recording.address_of(next) == address {
            return Some(next);
        }
        self.recording.site_at(address)
    }

    /// Applies the label of the instruction that has just run.
    fn take_in_effects(&mut self) {
        let Instruction { label, bytes, .. } = self.instruction();
        if let Some(span) = self.accessed.take() {
            if decode::needs_aligned_memory(self.arch, bytes) {
                // Unicorn widens a misaligned read to whole words.
                let aligned = span.start % 16 == 0 && span.end % 16 == 0;
                self.require(aligned, "an aligned move is misaligned");
            }
            if label.spends_slots && self.recording.scrambles {
                // Unicorn widens a misaligned `vpop` to whole 8-byte words. Every restore on ARM is
                // a pop, so its slots end at SP.
                let end = match self.arch {
                    Arch::Arm => span.end.min(self.live.sp),
                    Arch::X64 | Arch::Arm64 => span.end,
                };
                let size = end.saturating_sub(span.start).min(0x1000) as usize;
                self.recording.run.trace.stack.junk(span.start, size);
            }
        }
        let Some(frame) = self.frames.last_mut() else {
            return;
        };
        let lost = frame.apply(self.arch, label, &self.live);
        let saves = &mut self.recording.saves[frame.function];
        saves.saved |= label.saves;
        saves.overwritten |= frame.note_overwrites(&self.live);
        if !lost.is_empty() {
            let rule = "a register has lost its first value when its save counts";
            self.recording.breach(self.site, rule, lost);
        }
    }

    /// Unicorn says nothing of the instructions that an IT block skips. They change nothing, so
    /// the state before each of them is the state at `next`.
    fn record_skipped(&mut self, next: InstructionSite) {
        let (function, pc) = (self.site.function, self.live.pc);
        let in_function = self.subject.functions[function].code.len();
        while let Some(instruction) = self.it_block.next().filter(|&at| at < in_function) {
            let site = InstructionSite {
                function,
                instruction,
            };
            if site == next {
                break;
            }
            self.live.pc = self.recording.address_of(site) | 1;
            self.record(site, true, false);
        }
        self.live.pc = pc;
    }

    fn record(&mut self, site: InstructionSite, skipped: bool, at_call: bool) {
        let alignment = match self.arch {
            Arch::Arm64 => 16,
            Arch::X64 | Arch::Arm => self.arch.pointer_size() as u64,
        };
        self.require(self.live.sp.is_multiple_of(alignment), "SP is misaligned");
        let frame = self.top();
        if frame.contract.moves_sp != 0 && frame.step.next.is_none() {
            return self.recording.reached(site, Reach::WithoutCaller);
        }
        let expected = self
            .recording
            .expect((frame, self.live.sp), Some(site), skipped);
        // While a register and its slot agree, an unwinder that skips the restore would pass.
        let scrambled = if self.recording.scrambles {
            frame.intact()
        } else {
            RegisterSet::EMPTY
        };
        let mut registers = self.live.clone();
        let recording = &mut *self.recording;
        recording.random.junk(self.arch, &mut registers, scrambled);
        recording.reached(site, Reach::Judged);
        recording.run.visits.push(Visit {
            site,
            region: expected.facts.region,
            skipped,
        });
        let trace = &mut recording.run.trace;
        trace.scrambled.push(scrambled);
        trace.boundaries.push(Boundary {
            registers,
            pc_kind: PcKind::Interrupted,
            mark: trace.stack.mark(),
            at_call,
            expected,
        });
    }

    fn is_here(&self, function: &str, offset: u32) -> bool {
        let (here, instruction) = self.site.of(self.subject);
        instruction.offset == offset && here.name == function
    }

    fn set_inputs(&mut self, cpu: &mut Cpu) {
        for input in &self.path.inputs {
            if !self.is_here(&input.function, input.offset) {
                continue;
            }
            let value = match &input.value {
                Value::Number(number) => *number,
                Value::AddressOf(name) => self.subject.function(name).map_or(0, |target| {
                    self.recording.run.layout.address(target) | self.arch.thumb_bit()
                }),
            };
            let value = (value & self.arch.pointer_mask()).into();
            self.live.set(input.register, value);
            cpu.set(input.register, value);
        }
    }

    fn due_interrupt(&mut self) -> Option<usize> {
        let mut interrupts = self.path.interrupts.iter().enumerate();
        let (index, interrupt) = interrupts.find(|(index, interrupt)| {
            self.is_here(&interrupt.function, interrupt.offset)
                && !self.interrupts_taken.contains(index)
        })?;
        self.interrupts_taken.push(index);
        index_of(self.subject, &interrupt.handler)
    }
}
