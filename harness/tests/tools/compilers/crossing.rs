//! The `winunwind` crate's walk across x64 and ARM64EC frames, tested by execution.
//!
//! clang writes both halves and the thunks between them. Two processors share one memory, and the
//! test plays the part of Windows' emulator: it hands the registers over by the table in
//! Microsoft's "Overview of ARM64EC ABI conventions". Before every instruction, the walk must give
//! back each caller as it was at its call.

use std::{cell::RefCell, fs, rc::Rc};

use object::{Object, ObjectSection, read::pe::PeFile64};
use unicorn_engine::{Arch, Mode, Prot, RegisterARM64 as A, RegisterX86 as X, Unicorn};
use winunwind::pe::{CodeKind, Pe};
use winunwind::{Module, ModuleMap, Stack, Unwinder, arm64, arm64ec, x64};

use super::workshop::{Workshop, source};

const BASE: u64 = 0x1_8000_0000;
const STACK: u64 = 0x10_0000;
const STACK_SIZE: usize = 0x4000;
const BLR_X16: u32 = 0xd63f_0200;

/// The emulator's routines, each with the address that stands for it.
const DISPATCH_CALL: u64 = 0x1000;
const DISPATCH_RET: u64 = 0x1010;
const CHECK_ICALL: u64 = 0x1020;
const POINTERS: [(&str, u64); 3] = [
    ("__os_arm64x_dispatch_call_no_redirect", DISPATCH_CALL),
    ("__os_arm64x_dispatch_ret", DISPATCH_RET),
    ("__os_arm64x_check_icall", CHECK_ICALL),
];

/// In the order of x64's numbers, each with the number of its ARM64EC register; sp is 31.
#[rustfmt::skip]
const INTEGERS: [(X, usize); 16] = [
    (X::RAX, 8), (X::RCX, 0), (X::RDX, 1), (X::RBX, 27), (X::RSP, 31), (X::RBP, 29), (X::RSI, 25),
    (X::RDI, 26), (X::R8, 2), (X::R9, 3), (X::R10, 4), (X::R11, 5), (X::R12, 19), (X::R13, 20),
    (X::R14, 21), (X::R15, 22),
];
const NON_VOLATILE: [usize; 9] = [3, 4, 5, 6, 7, 12, 13, 14, 15];

type Cpu = Unicorn<'static, ()>;

fn x(number: usize) -> i32 {
    match number {
        29 => A::X29.into(),
        30 => A::X30.into(),
        31 => A::SP.into(),
        _ => i32::from(A::X0) + number as i32,
    }
}

fn vector(cpu: &Cpu, first: impl Into<i32>, number: usize) -> u128 {
    let bytes = cpu.reg_read_long(first.into() + number as i32).unwrap();
    u128::from_le_bytes(bytes[..16].try_into().unwrap())
}

/// A caller as it was at its call, by x64's names.
struct Caller {
    is_x64: bool,
    registers: x64::Context,
}

struct Thread {
    native: Cpu,
    emulated: Cpu,
    in_x64: bool,
    pc: u64,
    stack: Rc<RefCell<Vec<u8>>>,
    callers: Vec<Caller>,
}

impl Thread {
    fn new(image: &[u8], entry: u64) -> Self {
        let stack = Rc::new(RefCell::new(vec![0xa5; STACK_SIZE]));
        let cpu = |arch, mode| {
            let mut cpu = Unicorn::new(arch, mode).unwrap();
            cpu.mem_map(0, 0x2000, Prot::ALL).unwrap();
            cpu.mem_map(BASE, image.len() as u64, Prot::ALL).unwrap();
            cpu.mem_write(BASE, image).unwrap();
            let (source, sink) = (stack.clone(), stack.clone());
            let read = move |_: &mut Unicorn<()>, at: u64, size: usize| {
                let mut value = [0; 8];
                value[..size].copy_from_slice(&source.borrow()[at as usize..][..size]);
                u64::from_le_bytes(value)
            };
            let write = move |_: &mut Unicorn<()>, at: u64, size: usize, value: u64| {
                sink.borrow_mut()[at as usize..][..size]
                    .copy_from_slice(&value.to_le_bytes()[..size]);
            };
            cpu.mmio_map(STACK, STACK_SIZE as u64, Some(read), Some(write))
                .unwrap();
            cpu
        };
        let mut thread = Self {
            native: cpu(Arch::ARM64, Mode::ARM),
            emulated: cpu(Arch::X86, Mode::MODE_64),
            in_x64: true,
            pc: entry,
            stack,
            callers: Vec::new(),
        };
        for (number, (register, _)) in INTEGERS.into_iter().enumerate() {
            let value = 0x0101_0101_0101_0101 * (number as u64 + 1);
            let wide = (u128::from(value) << 64 | u128::from(!value)).to_le_bytes();
            let xmm = i32::from(X::XMM0) + number as i32;
            thread.emulated.reg_write(register, value).unwrap();
            thread.emulated.reg_write_long(xmm, &wide).unwrap();
        }
        thread.emulated.reg_write(X::RCX, 5).unwrap();
        thread.set_rsp(STACK + STACK_SIZE as u64 - 0x100);
        thread.note_call(0);
        thread.push(0);
        thread
    }

    fn rsp(&self) -> u64 {
        self.emulated.reg_read(X::RSP).unwrap()
    }

    fn set_rsp(&mut self, value: u64) {
        self.emulated.reg_write(X::RSP, value).unwrap();
    }

    fn push(&mut self, value: u64) {
        self.set_rsp(self.rsp() - 8);
        let at = (self.rsp() - STACK) as usize;
        self.stack.borrow_mut()[at..][..8].copy_from_slice(&value.to_le_bytes());
    }

    fn pop(&mut self) -> u64 {
        let at = (self.rsp() - STACK) as usize;
        self.set_rsp(self.rsp() + 8);
        u64::from_le_bytes(self.stack.borrow()[at..][..8].try_into().unwrap())
    }

    fn x(&self, number: usize) -> u64 {
        self.native.reg_read(x(number)).unwrap()
    }

    fn word(&self, address: u64) -> u32 {
        let bytes = self.native.mem_read_as_vec(address, 4).unwrap();
        u32::from_le_bytes(bytes.try_into().unwrap())
    }

    /// Copies the registers from the processor that is running to the other.
    fn mirror(&mut self) {
        for (number, (emulated, native)) in INTEGERS.into_iter().enumerate() {
            let mut ends = [
                (&mut self.emulated, i32::from(emulated), i32::from(X::XMM0)),
                (&mut self.native, x(native), i32::from(A::Q0)),
            ];
            ends.rotate_left(usize::from(!self.in_x64));
            let [(from, source, sources), (to, target, targets)] = ends;
            let wide = vector(from, sources, number).to_le_bytes();
            to.reg_write(target, from.reg_read(source).unwrap())
                .unwrap();
            to.reg_write_long(targets + number as i32, &wide).unwrap();
        }
    }

    fn as_x64(&self) -> x64::Context {
        let mut context = x64::Context::new(self.pc, 0);
        context.gpr = INTEGERS.map(|(register, _)| self.emulated.reg_read(register).unwrap());
        context.xmm = std::array::from_fn(|number| vector(&self.emulated, X::XMM0, number));
        context
    }

    /// The registers as a walk starts from them.
    fn context(&self) -> arm64::Context {
        if self.in_x64 {
            return arm64ec::from_x64(&self.as_x64());
        }
        let mut context = arm64::Context::new(self.pc, self.x(31));
        context.x = std::array::from_fn(|number| self.x(number));
        context.v = std::array::from_fn(|number| vector(&self.native, A::Q0, number));
        assert_eq!(arm64ec::to_x64(&context), self.as_x64());
        context
    }

    fn note_call(&mut self, return_address: u64) {
        let (is_x64, mut registers) = (self.in_x64, self.as_x64());
        registers.rip = return_address;
        self.callers.push(Caller { is_x64, registers });
    }

    fn run_instruction(&mut self) {
        let code = self.word(self.pc);
        if self.in_x64 {
            if code as u8 == 0xe8 {
                self.note_call(self.pc + 5);
            }
            self.emulated.emu_start(self.pc, 0, 0, 1).unwrap();
            self.pc = self.emulated.reg_read(X::RIP).unwrap();
        } else {
            let is_call = code >> 26 == 0x25 || code & 0xffff_fc1f == 0xd63f_0000;
            if is_call {
                self.note_call(self.pc + 4);
            }
            self.native.emu_start(self.pc, 0, 0, 1).unwrap();
            self.pc = self.native.reg_read(A::PC).unwrap();
        }
        self.mirror();
    }

    /// Does what Windows does when control reaches its routines, or x64 code leaves for ARM64EC.
    fn emulate(&mut self, is_ec: impl Fn(u64) -> bool) {
        match self.pc {
            CHECK_ICALL => {
                self.native.reg_write(x(9), self.x(11)).unwrap();
                self.native.reg_write(x(11), self.x(10)).unwrap();
                self.pc = self.x(30);
            }
            DISPATCH_CALL => {
                self.push(self.x(30));
                (self.in_x64, self.pc) = (true, self.x(9));
            }
            DISPATCH_RET => (self.in_x64, self.pc) = (true, self.x(30)),
            function if self.in_x64 && is_ec(function) => {
                let before = self.word(function - 4);
                if before != BLR_X16 {
                    let return_address = self.pop();
                    self.emulated.reg_write(X::R10, self.rsp()).unwrap();
                    self.mirror();
                    self.native.reg_write(x(30), return_address).unwrap();
                    self.native.reg_write(x(9), function).unwrap();
                    self.pc = function.wrapping_add_signed((before as i32 & !3).into());
                }
                self.in_x64 = false;
            }
            _ => {}
        }
        self.mirror();
        let sp = self.rsp();
        (self.callers).pop_if(|it| (it.registers.rip, it.registers.gpr[4]) == (self.pc, sp));
    }
}

fn build(level: &str) -> Vec<u8> {
    let (shop, ec) = (Workshop::new(), "arm64ec-pc-windows-msvc");
    let pointer = |(name, value)| format!(".globl {name}\n{name}: .xword {value}\n");
    let pointers = POINTERS.map(pointer).concat();
    shop.write("pointers.s", &format!(".data\n.p2align 3\n{pointers}"));
    shop.assemble(ec, "pointers.s", "pointers.obj");
    shop.assemble(ec, &source("hybrid.s"), "config.obj");
    for (triple, half) in [(ec, "ec"), ("x86_64-pc-windows-msvc", "x64")] {
        let flags = format!("--target={triple} {level} -mno-stack-arg-probe -c -o {half}.obj");
        shop.run(
            "clang-22",
            &flags,
            &[&source(&format!("crossing-{half}.c"))],
        );
    }
    let flags = format!(
        "/machine:arm64ec /dll /entry:x64_side /base:{BASE:#x} /out:a.dll /nodefaultlib \
         /alternatename:_fltused=__ImageBase"
    );
    let objects = ["config.obj", "pointers.obj", "ec.obj", "x64.obj"];
    shop.run("lld-link-22", &flags, &objects);
    fs::read(shop.path().join("a.dll")).unwrap()
}

#[test]
fn a_walk_crosses_between_x64_and_arm64ec_at_every_instruction() {
    for level in ["-O0", "-O2"] {
        let file = build(level);
        let (pe, parsed) = (
            Pe::from_file(&file).unwrap(),
            PeFile64::parse(&*file).unwrap(),
        );
        let mut image = vec![0; pe.size() as usize];
        for section in parsed.sections() {
            let bytes = section.data().unwrap();
            image[(section.address() - BASE) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        let is_ec = |address: u64| {
            pe.code_kind(address.wrapping_sub(BASE) as u32) == Ok(Some(CodeKind::Arm64Ec))
        };
        let modules = [Module::from_pe(&pe).unwrap()];
        let unwinder = Unwinder::new(ModuleMap::new(&modules).unwrap());
        let mut thread = Thread::new(&image, parsed.entry());
        let (mut boundaries, mut most_crossings) = (0, 0);
        while thread.pc != 0 {
            let live = thread.stack.borrow()[(thread.rsp() - STACK) as usize..].to_vec();
            let mut stack = Stack::new(thread.rsp(), &live);
            let mut walk = unwinder.walk_arm64ec(thread.context(), &mut stack);
            let (mut is_x64, mut crossings) = (thread.in_x64, 0);
            for (depth, caller) in thread.callers.iter().rev().enumerate() {
                let place = format!("{level}, at {:#x}, frame {depth}", thread.pc);
                assert_eq!(
                    walk.next().unwrap().expect(&place).is_x64,
                    is_x64,
                    "{place}"
                );
                // Of the vector registers, ARM64EC code keeps only the low halves of the last 8.
                let kept = |context: &x64::Context| {
                    let vectors = match caller.is_x64 {
                        true => context.xmm[6..].to_vec(),
                        false => Vec::from_iter(context.xmm[8..].iter().map(|it| it << 64)),
                    };
                    (context.rip, NON_VOLATILE.map(|it| context.gpr[it]), vectors)
                };
                let unwound = arm64ec::to_x64(walk.context());
                assert_eq!(kept(&unwound), kept(&caller.registers), "{place}");
                crossings += usize::from(is_x64 != caller.is_x64);
                is_x64 = caller.is_x64;
            }
            assert_eq!(walk.next(), None);
            (boundaries, most_crossings) = (boundaries + 1, most_crossings.max(crossings));
            thread.run_instruction();
            thread.emulate(is_ec);
        }
        assert!(thread.callers.is_empty());
        assert_eq!(most_crossings, 5, "{level}");
        println!("{level}: {boundaries} boundaries");
    }
}
