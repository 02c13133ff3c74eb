//! One unwind step, lookup included, at the instruction boundaries of real DLLs.
//!
//! The stack is made up, which costs every unwinder the same. Each keeps one set of registers and
//! has only pc, SP and the frame register reset between steps.

use std::{fs, hint::black_box, ops::Range};

use capstone::{arch, prelude::*};
use framehop::{
    FrameAddress, Module, ModuleSectionInfo, Unwinder as _,
    x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64},
};
use object::{Object, ObjectSection, read::pe};
use pe_unwind_info::x86_64::{self as peer, FunctionTableEntries, UnwindState};
use winunwind::{Arm, Arm64, PcKind, Register, Registers, Stack, Table, Unwinder, X64, pe::Pe};

use crate::{race, real_file, row};

const STEPS: usize = 1_000_000;
const HOT_ADDRESSES: usize = 300;
const STACK_AT: u64 = 0x4000_0000;
const SP: u64 = STACK_AT + 0x1000;

/// A DLL in mapped layout.
struct Dll {
    bytes: Vec<u8>,
    base: u64,
    sections: Vec<(Vec<u8>, Range<usize>)>,
}

impl Dll {
    fn read(name: &str) -> Self {
        let file = fs::read(real_file(name)).unwrap();
        match pe::PeFile64::parse(&*file) {
            Ok(parsed) => Self::map(&file, &parsed),
            Err(_) => Self::map(&file, &pe::PeFile32::parse(&*file).unwrap()),
        }
    }

    fn map<'a>(file: &[u8], parsed: &impl Object<'a>) -> Self {
        let base = parsed.relative_address_base();
        let mut dll = Self {
            bytes: file[..0x400].to_vec(),
            base,
            sections: Vec::new(),
        };
        for section in parsed.sections() {
            let (rva, data) = ((section.address() - base) as usize, section.data().unwrap());
            dll.bytes.resize(rva, 0);
            dll.bytes.extend(data);
            dll.sections
                .push((section.name_bytes().unwrap().to_vec(), rva..dll.bytes.len()));
        }
        dll
    }

    fn section(&self, name: &[u8]) -> Option<Range<usize>> {
        let found = self.sections.iter().find(|(known, _)| known == name);
        found.map(|(_, range)| range.clone())
    }

    fn table<A: winunwind::Arch>(&self) -> Table<'_, A> {
        Pe::from_mapped(&self.bytes).unwrap().table().unwrap()
    }

    /// Every instruction under a table entry, in an order that no cache can guess.
    fn boundaries<A: winunwind::Arch>(&self, capstone: &Capstone) -> Vec<u64> {
        let (table, mut addresses) = (self.table::<A>(), Vec::new());
        for entry in table.raw_entries().map(|raw| table.resolve(raw).unwrap()) {
            let code = &self.bytes[entry.begin as usize..entry.end as usize];
            let listing = capstone.disasm_all(code, self.base + u64::from(entry.begin));
            addresses.extend(listing.unwrap().iter().map(|it| it.address()));
        }
        let scatter = |value: u64| value.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
        addresses.sort_by_key(|&address| scatter(scatter(address)));
        addresses
    }
}

impl<'a> ModuleSectionInfo<&'a [u8]> for &'a Dll {
    fn base_svma(&self) -> u64 {
        0
    }

    fn section_svma_range(&mut self, name: &[u8]) -> Option<Range<u64>> {
        self.section(name).map(|it| it.start as u64..it.end as u64)
    }

    fn section_data(&mut self, name: &[u8]) -> Option<&'a [u8]> {
        self.section(name).map(|range| &self.bytes[range])
    }
}

fn word(stack: &[u8], address: u64) -> Option<u64> {
    let bytes = stack.get(usize::try_from(address.checked_sub(STACK_AT)?).ok()?..)?;
    Some(u64::from_le_bytes(*bytes.first_chunk()?))
}

fn ours<A: winunwind::Arch>(
    dll: &Dll,
    stack: &[u8],
    frame_register: u8,
) -> impl FnMut(u64) -> bool {
    let (unwinder, mut stack) = (Unwinder::new(dll.table::<A>()), Stack::new(STACK_AT, stack));
    let mut context = A::Context::default();
    move |pc| {
        context.set(Register::Pc, pc.into());
        context.set(Register::Sp, SP.into());
        context.set(Register::General(frame_register), (SP + 0x100).into());
        context.set_pc_kind(PcKind::Interrupted);
        unwinder.step(black_box(&mut context), &mut stack).is_ok()
    }
}

struct PeerState<'a>([u64; 16], [u128; 16], &'a [u8]);

impl UnwindState for PeerState<'_> {
    fn read_register(&mut self, register: peer::Register) -> u64 {
        self.0[register as usize]
    }

    fn read_stack(&mut self, address: u64) -> Option<u64> {
        word(self.2, address)
    }

    fn write_register(&mut self, register: peer::Register, value: u64) {
        self.0[register as usize] = value;
    }

    fn write_xmm_register(&mut self, register: peer::XmmRegister, value: u128) {
        self.1[register as usize] = value;
    }
}

fn pe_unwind_info(dll: &Dll, stack: &[u8]) -> impl FnMut(u64) -> bool {
    let table = FunctionTableEntries::parse(&dll.bytes[dll.section(b".pdata").unwrap()]);
    let mut state = PeerState([0; 16], [0; 16], stack);
    move |pc| {
        (state.0[4], state.0[5]) = (SP, SP + 0x100);
        let image = |rva: u32| dll.bytes.get(rva as usize..);
        table
            .unwind_frame(black_box(&mut state), image, (pc - dll.base) as u32)
            .is_some()
    }
}

fn framehop(dll: &Dll, stack: &[u8]) -> impl FnMut(u64) -> bool {
    let (mut unwinder, mut cache) = (UnwinderX86_64::<&[u8]>::new(), CacheX86_64::new());
    let addresses = dll.base..dll.base + dll.bytes.len() as u64;
    unwinder.add_module(Module::new(String::new(), addresses, dll.base, dll));
    move |pc| {
        let mut registers = UnwindRegsX86_64::new(pc, SP, SP + 0x100);
        let mut read = |address| word(stack, address).ok_or(());
        let pc = FrameAddress::InstructionPointer(pc);
        unwinder
            .unwind_frame(pc, black_box(&mut registers), &mut cache, &mut read)
            .is_ok()
    }
}

fn over(addresses: &[u64], step: &mut impl FnMut(u64) -> bool) -> impl FnMut() {
    || {
        _ = black_box(
            addresses
                .iter()
                .cycle()
                .take(STEPS)
                .filter(|&&pc| step(pc))
                .count(),
        )
    }
}

fn nanoseconds<const N: usize>(jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    race(7, jobs).map(|seconds| seconds * 1e9 / STEPS as f64)
}

pub fn measure() {
    let stack = 0x1234_5678u64.to_le_bytes().repeat(1 << 17);
    let x64 = Capstone::new()
        .x86()
        .mode(arch::x86::ArchMode::Mode64)
        .build()
        .unwrap();
    let arm64 = Capstone::new()
        .arm64()
        .mode(arch::arm64::ArchMode::Arm)
        .build()
        .unwrap();
    let arm = Capstone::new()
        .arm()
        .mode(arch::arm::ArchMode::Thumb)
        .build()
        .unwrap();

    let dll = Dll::read("numpy-x64.pyd");
    let (mut us, mut info, mut hop) = (
        ours::<X64>(&dll, &stack, 5),
        pe_unwind_info(&dll, &stack),
        framehop(&dll, &stack),
    );
    let mut all = dll.boundaries::<X64>(&x64);
    all.retain(|&pc| us(pc) && info(pc) && hop(pc));
    let [cold, by_info, by_hop] = nanoseconds([
        &mut over(&all, &mut us),
        &mut over(&all, &mut info),
        &mut over(&all, &mut hop),
    ]);
    let what = format!(
        "A step in numpy, x64 (`pe-unwind-info` {by_info:.0} ns, `framehop` {by_hop:.0} ns)"
    );
    row(&what, cold, by_info.min(by_hop), "ns", "at most 0.8");
    let hot = &all[..HOT_ADDRESSES];
    let [warm, cached] = nanoseconds([&mut over(hot, &mut us), &mut over(hot, &mut hop)]);
    row(
        "A step at 300 hot addresses, against `framehop`'s warm cache",
        warm,
        cached,
        "ns",
        "none",
    );

    against_x64::<Arm64>(("numpy", "arm64", "pyd"), (&arm64, &x64), 29, &stack);
    against_x64::<Arm>(("wintun", "arm", "dll"), (&arm, &x64), 7, &stack);
}

/// Compares two builds of one library, so that the tables are of a size.
fn against_x64<A: winunwind::Arch>(
    (library, arch, extension): (&str, &str, &str),
    (capstone, x64_capstone): (&Capstone, &Capstone),
    frame_register: u8,
    stack: &[u8],
) {
    let [dll, x64_dll] =
        [arch, "x64"].map(|arch| Dll::read(&format!("{library}-{arch}.{extension}")));
    let (mut step, mut x64_step) = (
        ours::<A>(&dll, stack, frame_register),
        ours::<X64>(&x64_dll, stack, 5),
    );
    let (mut all, mut x64_all) = (
        dll.boundaries::<A>(capstone),
        x64_dll.boundaries::<X64>(x64_capstone),
    );
    all.retain(|&pc| step(pc));
    x64_all.retain(|&pc| x64_step(pc));
    let [here, on_x64] = nanoseconds([
        &mut over(&all, &mut step),
        &mut over(&x64_all, &mut x64_step),
    ]);
    row(
        &format!("A step in {library}, {arch}, against its x64 build"),
        here,
        on_x64,
        "ns",
        "at most 1.5",
    );
}
