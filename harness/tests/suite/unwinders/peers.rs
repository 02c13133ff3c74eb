//! What the sweep holds against `pe-unwind-info` and `framehop` is confirmed without the adapters:
//! each crate is called directly, on a PE file and a test vector.

use std::{collections::BTreeSet, fs, ops::Range};

use framehop::{
    FrameAddress, ModuleSectionInfo, Unwinder as _,
    x86_64::{CacheX86_64, Reg, UnwindRegsX86_64, UnwinderX86_64},
};
use object::{Object, ObjectSection, read::pe::PeFile64};
use pe_unwind_info::x86_64::{FunctionTableEntries, Register, UnwindState, XmmRegister};
use winunwind_harness::{Arch, Candidate, PcKind, RegisterSet, Registers, Sweep};
use winunwind_model::vector::{Boundary, Case};

use super::export;

/// One step by a crate, in the PE file that holds pc. `None` if it gives up.
type DirectCall = fn(&mut State, PcKind, &[u8]) -> Option<u64>;

struct State<'a> {
    case: &'a Case,
    boundary: &'a Boundary,
    registers: Registers,
}

impl UnwindState for State<'_> {
    fn read_register(&mut self, register: Register) -> u64 {
        self.registers.int[register as usize]
    }

    fn read_stack(&mut self, address: u64) -> Option<u64> {
        let mut word = [0; 8];
        self.case.read(self.boundary, address, &mut word)?;
        Some(u64::from_le_bytes(word))
    }

    fn write_register(&mut self, register: Register, value: u64) {
        self.registers.int[register as usize] = value;
    }

    fn write_xmm_register(&mut self, register: XmmRegister, value: u128) {
        self.registers.vector[register as usize] = value;
    }
}

fn pe_unwind_info(state: &mut State, _: PcKind, file: &[u8]) -> Option<u64> {
    let pe = PeFile64::parse(file).unwrap();
    let table = pe.section_by_name(".pdata").unwrap().data().unwrap();
    let rva = (state.registers.pc - pe.relative_address_base()) as u32;
    FunctionTableEntries::parse(table).unwind_frame_with_image(state, file, rva)
}

struct Sections<'a>(PeFile64<'a>);

impl<'a> ModuleSectionInfo<&'a [u8]> for Sections<'a> {
    fn base_svma(&self) -> u64 {
        self.0.relative_address_base()
    }

    fn section_svma_range(&mut self, name: &[u8]) -> Option<Range<u64>> {
        let section = self.0.section_by_name_bytes(name)?;
        Some(section.address()..section.address() + section.size())
    }

    fn section_data(&mut self, name: &[u8]) -> Option<&'a [u8]> {
        self.0.section_by_name_bytes(name)?.data().ok()
    }
}

fn framehop(state: &mut State, pc_kind: PcKind, file: &[u8]) -> Option<u64> {
    use Reg::*;
    let by_number = [
        RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15,
    ];
    let sections = Sections(PeFile64::parse(file).unwrap());
    let (base, pc) = (sections.base_svma(), state.registers.pc);
    let mut unwinder = UnwinderX86_64::<&[u8]>::new();
    unwinder.add_module(framehop::Module::new(
        "case".into(),
        base..base + (16 << 20),
        base,
        sections,
    ));
    let mut native = UnwindRegsX86_64::new(pc, 0, 0);
    (0..16).for_each(|number| native.set(by_number[number], state.registers.int[number]));
    let address = match pc_kind {
        PcKind::Interrupted => FrameAddress::from_instruction_pointer(pc),
        PcKind::ReturnAddress => FrameAddress::from_return_address(pc)?,
    };
    let mut read = |address| state.read_stack(address).ok_or(());
    let pc = unwinder.unwind_frame(address, &mut native, &mut CacheX86_64::new(), &mut read);
    (0..16).for_each(|number| state.registers.int[number] = native.get(by_number[number]));
    pc.ok()?
}

fn is_right(case: &Case, boundary: &Boundary, call: DirectCall, judged: RegisterSet) -> bool {
    let (registers, mut pc_kind) = (boundary.registers.clone(), boundary.pc_kind);
    let mut state = State {
        case,
        boundary,
        registers,
    };
    boundary.steps.iter().all(|step| {
        let image = case.image_at(state.registers.pc).unwrap();
        let file = fs::read(image.file.as_ref().unwrap()).unwrap();
        state.registers.int[4] = state.registers.sp;
        let pc = call(&mut state, pc_kind, &file);
        (state.registers.pc, state.registers.sp) = (pc.unwrap_or(0), state.registers.int[4]);
        pc_kind = step.facts.pc_kind.unwrap_or(PcKind::ReturnAddress);
        state
            .registers
            .differences(&step.caller, step.compared & judged)
            .is_empty()
    })
}

/// Gives the causes that the sweep finds. In the smallest case of each, the direct call must be
/// wrong at the very boundary of the finding, and at as many as the adapter is.
fn confirmed_causes(name: &str, call: DirectCall, judged: RegisterSet) -> BTreeSet<String> {
    let candidate = Candidate::named(name).unwrap();
    let report = Sweep::new(candidate.clone())
        .archs(&[Arch::X64])
        .cases(600)
        .run();
    assert!(report.totals.wrong < report.totals.boundaries / 4);
    for finding in &report.findings {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("case.toml");
        fs::write(&path, &finding.case.as_ref().unwrap().text).unwrap();
        let case = &export(folder.path(), &["--corpus", "case.toml"])[0];
        let wrong = case
            .boundaries
            .iter()
            .filter(|it| !is_right(case, it, call, judged));
        let wrong = BTreeSet::from_iter(wrong.map(|it| it.registers.pc));
        let rva = u64::from(finding.rva.unwrap() + finding.offset);
        let mut places = case.images.iter().map(|image| image.base + rva);
        assert!(places.any(|it| wrong.contains(&it)), "{}", finding.cause);
        let by_adapter = winunwind_harness::replay(&path, &candidate).totals.wrong;
        assert_eq!(wrong.len() as u64, by_adapter, "{}", finding.cause);
    }
    report.findings.into_iter().map(|it| it.cause).collect()
}

fn assert_known_faults_are_among(causes: &BTreeSet<String>) {
    for known in [
        "jump/inside-entry",
        "ending/rep-ret",
        "ending/rex-jmp-register",
    ] {
        assert!(causes.contains(known), "{known} is not among {causes:?}");
    }
    assert!(!causes.contains("ending/ret"), "{causes:?}");
}

#[test]
fn each_failure_of_pe_unwind_info_shows_in_a_direct_call() {
    let causes = confirmed_causes("pe-unwind-info", pe_unwind_info, RegisterSet::ALL);
    assert_known_faults_are_among(&causes);
}

#[test]
fn each_failure_of_framehop_shows_in_a_direct_call() {
    let judged = RegisterSet::parse(Arch::X64, "pc sp rbp").unwrap();
    assert_known_faults_are_among(&confirmed_causes("framehop", framehop, judged));
}
