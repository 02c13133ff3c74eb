//! The least that a sweep could cost: one Keystone call for each subject, and Unicorn along its
//! paths, with a code hook that does nothing but steer.
//!
//! It is given every advantage. Plans, text and images are made before the clock starts, memory is
//! plain RAM, return addresses are not really signed, and a path that takes an interrupt, uses SVE
//! or ends in `iretq` stops there.

use std::collections::HashMap;

use unicorn_engine::{HookType, Mode, Prot, RegisterARM, RegisterARM64, RegisterX86, Unicorn};
use winunwind_generators::Assembler;
use winunwind_model::{Arch, Function, Register, Subject, Value};

const IMAGES: u64 = 0x100_0000;
const IMAGE_SIZE: u64 = Subject::MAX_IMAGE_SIZE as u64;
const OUTSIDE: u64 = 0x10_0000;
const STACK_BOTTOM: u64 = 0x1000_0000;

/// What the hook does at an address: set a register, or with none, stop.
type Steering = Vec<(u64, Option<(i32, u64)>)>;

struct Prepared {
    text: String,
    memory: Vec<(u64, Vec<u8>)>,
    paths: Vec<(u64, Steering)>,
}

#[derive(Default)]
struct Hook {
    steering: Steering,
    instructions: u64,
}

pub struct Floor {
    arch: Arch,
    subjects: Vec<Prepared>,
    assembler: Assembler,
    engine: Unicorn<'static, Hook>,
    stack_top: u64,
}

impl Floor {
    pub fn new(arch: Arch, subjects: &[Subject]) -> Self {
        let (family, mode, stack_top) = match arch {
            Arch::X64 => (unicorn_engine::Arch::X86, Mode::MODE_64, 8 << 30),
            Arch::Arm64 => (unicorn_engine::Arch::ARM64, Mode::ARM, 8 << 30),
            Arch::Arm => (unicorn_engine::Arch::ARM, Mode::THUMB, 0xF000_0000),
        };
        let mut engine = Unicorn::new_with_data(family, mode, Hook::default()).unwrap();
        engine.mem_map(OUTSIDE, 0x1000, Prot::ALL).unwrap();
        engine.mem_map(IMAGES, 4 * IMAGE_SIZE, Prot::ALL).unwrap();
        let stack_size = stack_top + 0x1000 - STACK_BOTTOM;
        engine
            .mem_map(STACK_BOTTOM, stack_size, Prot::READ | Prot::WRITE)
            .unwrap();
        if arch == Arch::Arm {
            engine.reg_write(RegisterARM::FPEXC, 1 << 30).unwrap();
        }
        engine
            .add_code_hook(1, 0, |engine, address, _| steer(engine, address))
            .unwrap();
        // As in the harness, a hook that is never called spares Unicorn a scan of its TLB.
        let code_end = IMAGES + 4 * IMAGE_SIZE;
        engine
            .add_mem_hook(
                HookType::MEM_WRITE_UNMAPPED,
                IMAGES,
                code_end,
                |_, _, _, _, _| false,
            )
            .unwrap();
        let (mut assembler, mut plain) = (Assembler::new(), HashMap::new());
        let subjects = subjects
            .iter()
            .map(|it| prepare(it, &mut assembler, &mut plain))
            .collect();
        Self {
            arch,
            subjects,
            assembler,
            engine,
            stack_top,
        }
    }

    /// How many instructions the last run took for each subject.
    pub fn instructions(&self) -> f64 {
        self.engine.get_data().instructions as f64 / self.subjects.len() as f64
    }

    pub fn run(&mut self) {
        let engine = &mut self.engine;
        engine.get_data_mut().instructions = 0;
        for (index, subject) in self.subjects.iter().enumerate() {
            self.assembler
                .assemble(self.arch, &subject.text, IMAGES)
                .unwrap();
            if index % 256 == 0 {
                engine.ctl_flush_tb().unwrap();
            }
            for (address, bytes) in &subject.memory {
                engine.mem_write(*address, bytes).unwrap();
                engine
                    .ctl_remove_cache(*address, address + bytes.len() as u64)
                    .unwrap();
            }
            for (entry, steering) in &subject.paths {
                engine.get_data_mut().steering.clone_from(steering);
                let thumb = self.arch.thumb_bit();
                let mut sp = self.stack_top;
                match self.arch.link_register() {
                    Some(lr) => engine
                        .reg_write(id(self.arch, lr), OUTSIDE | thumb)
                        .unwrap(),
                    None => {
                        sp -= 8;
                        engine.mem_write(sp, &OUTSIDE.to_le_bytes()).unwrap();
                    }
                }
                engine.reg_write(id(self.arch, Register::Sp), sp).unwrap();
                // A path that this bare machine cannot finish only makes the floor lower.
                let _ = engine.emu_start(entry | thumb, OUTSIDE, 0, 0);
            }
        }
    }
}

fn steer(engine: &mut Unicorn<Hook>, address: u64) {
    engine.get_data_mut().instructions += 1;
    for index in 0..engine.get_data().steering.len() {
        match engine.get_data().steering[index] {
            (at, _) if at != address => {}
            (_, Some((register, value))) => engine.reg_write(register, value).unwrap(),
            (_, None) => engine.emu_stop().unwrap(),
        }
    }
}

fn id(arch: Arch, register: Register) -> i32 {
    use RegisterX86 as X;
    match (arch, register) {
        (Arch::X64, Register::Int(n @ 0..8)) => [
            X::RAX,
            X::RCX,
            X::RDX,
            X::RBX,
            X::RSP,
            X::RBP,
            X::RSI,
            X::RDI,
        ][usize::from(n)] as i32,
        (Arch::X64, Register::Int(n)) => X::R8 as i32 + i32::from(n - 8),
        (Arch::X64, _) => X::RSP as i32,
        (Arch::Arm64, Register::Int(30)) => RegisterARM64::LR as i32,
        (Arch::Arm64, Register::Int(n)) => RegisterARM64::X0 as i32 + i32::from(n),
        (Arch::Arm64, _) => RegisterARM64::SP as i32,
        (Arch::Arm, Register::Int(14)) => RegisterARM::LR as i32,
        (Arch::Arm, Register::Int(n)) => RegisterARM::R0 as i32 + i32::from(n),
        (Arch::Arm, _) => RegisterARM::SP as i32,
    }
}

fn address(image: u8, rva: u32) -> u64 {
    IMAGES + u64::from(image) * IMAGE_SIZE + u64::from(rva)
}

/// `plain` remembers which lines Keystone can take by themselves; the others go in as bytes.
fn prepare(
    subject: &Subject,
    assembler: &mut Assembler,
    plain: &mut HashMap<String, bool>,
) -> Prepared {
    let arch = subject.arch;
    let start = |function: &Function| address(function.image, function.rva);
    let named = |name: &str| start(subject.function(name).unwrap());
    let (mut text, mut memory, mut stops) =
        (String::new(), Vec::<(u64, Vec<u8>)>::new(), Vec::new());
    let mut place = |at: u64, bytes: &[u8]| match memory.last_mut() {
        Some((from, run)) if *from + run.len() as u64 == at => run.extend(bytes),
        _ => memory.push((at, bytes.to_vec())),
    };
    for function in &subject.functions {
        for instruction in &function.code {
            let line = &instruction.text;
            let is_plain = *plain.entry(line.clone()).or_insert_with(|| {
                let bytes = assembler.assemble(arch, line, IMAGES).ok();
                !line.starts_with("it") && bytes.as_ref() == Some(&instruction.bytes)
            });
            let bytes: Vec<String> = instruction.bytes.iter().map(u8::to_string).collect();
            text += &if is_plain {
                format!("{line}\n")
            } else {
                format!(".byte {}\n", bytes.join(","))
            };
            let at = start(function) + u64::from(instruction.offset);
            place(at, &instruction.bytes);
            stops.extend((instruction.label.stop || line == "iretq").then_some((at, None)));
        }
    }
    for slot in &subject.pointers {
        let target = (named(&slot.target) | arch.thumb_bit()).to_le_bytes();
        place(
            address(slot.image, slot.rva),
            &target[..arch.pointer_size()],
        );
    }
    for data in &subject.data {
        let bytes = data
            .parts
            .iter()
            .flat_map(|part| part.bytes.iter().copied());
        place(address(data.image, data.rva), &bytes.collect::<Vec<u8>>());
    }
    let paths = subject.paths.iter().map(|path| {
        let inputs = path.inputs.iter().map(|input| {
            let value = match &input.value {
                Value::Number(number) => *number,
                Value::AddressOf(name) => named(name) | arch.thumb_bit(),
            };
            (
                named(&input.function) + u64::from(input.offset),
                Some((id(arch, input.register), value)),
            )
        });
        let interrupts = path
            .interrupts
            .iter()
            .map(|it| (named(&it.function) + u64::from(it.offset), None));
        (
            named(&path.entry),
            inputs
                .chain(interrupts)
                .chain(stops.iter().copied())
                .collect(),
        )
    });
    Prepared {
        text,
        paths: paths.collect(),
        memory,
    }
}
