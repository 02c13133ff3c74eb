//! Rules from the table, for code whose frame states are not proved.
//!
//! The unwinder only adds and loads. So it is run twice, with every register and every loaded word
//! first the same and then each a little different. The first run shows the constants of a rule, and
//! the difference between the two shows its base.

use winunwind::{Registers as _, Unwinder};
use winunwind_analysis::{Anchor, FrameFacts};
use winunwind_judge::{
    PcKind,
    unwinders::builtin::{self, Native, with_native},
};
use winunwind_model::{Arch, Register, Registers};

use super::rules::{Base, Expression, Rules};
use crate::binary::Module;

/// What every source holds in the first run.
const ORIGIN: u64 = 0x4000_0000;
/// In the second run, source `n` holds `n` times this more.
const SPACING: u64 = 16;
/// Integer register `n` is source `n`, SP is the next, and loaded words follow.
const SP_SOURCE: u64 = 32;
/// Between them, these flags make each of ARM's conditions both hold and fail.
const FLAGS: [u32; 4] = [0, 0b1111 << 28, 0b1000 << 28, 0b0010 << 28];

/// One step on made-up values.
struct Probe {
    caller: Registers,
    /// The address of each load.
    loads: Vec<u64>,
}

impl Probe {
    fn run(module: &Module, rva: u32, spacing: u64, flags: u32) -> Option<Self> {
        let value = |source: u64| ORIGIN + spacing * source;
        let mut registers = Registers::default();
        registers.int = std::array::from_fn(|number| value(number as u64));
        (registers.pc, registers.sp) = (module.base() + u64::from(rva), value(SP_SOURCE));
        registers.flags = flags;
        let mut loads = Vec::new();
        let mut memory = |address: u64, bytes: &mut [u8]| {
            loads.push(address);
            let word = u128::from(value(SP_SOURCE + loads.len() as u64)).to_le_bytes();
            bytes.copy_from_slice(&word[..bytes.len()]);
            true
        };
        with_native!(module.arch, A => {
            let mut context = A::context(&registers, PcKind::Interrupted);
            let unwinder = Unwinder::new(builtin::table::<A>(module.image())).pac_mask(0);
            unwinder.step(&mut context, &mut memory).ok()?;
            A::store(&context, &mut registers);
        });
        Some(Self {
            caller: registers,
            loads,
        })
    }
}

/// The table's rules at `rva`. `None` if it is damaged, or depends on flags or on the SVE length.
pub(super) fn rules(module: &Module, rva: u32) -> Option<Rules> {
    let arch = module.arch;
    let same = Probe::run(module, rva, 0, 0)?;
    let apart = Probe::run(module, rva, SPACING, 0)?;
    let is_unconditional = |&flags| {
        Probe::run(module, rva, 0, flags)
            .is_some_and(|it| (it.caller.sp, it.loads) == (same.caller.sp, same.loads.clone()))
    };
    if arch == Arch::Arm && !FLAGS[1..].iter().all(is_unconditional) {
        return None;
    }
    let source_and_offset = |first: u64, second: u64| {
        let source = (second.wrapping_sub(first) & arch.pointer_mask()) / SPACING;
        let offset = first.wrapping_sub(ORIGIN);
        (
            source,
            if arch == Arch::Arm {
                (offset as i32).into()
            } else {
                offset as i64
            },
        )
    };
    let register = |source: u64| match source {
        SP_SOURCE => Some(Base::Register(Register::Sp)),
        _ if source < if arch == Arch::X64 { 16 } else { SP_SOURCE } => {
            Some(Base::Register(Register::Int(source as u8)))
        }
        _ => None,
    };
    let expression = |of: Register| {
        let (source, constant) =
            source_and_offset(same.caller.get(of) as u64, apart.caller.get(of) as u64);
        let Some(load) = source.checked_sub(SP_SOURCE + 1) else {
            return Some(Expression::Sum(register(source)?, constant));
        };
        let (first, second) = (
            same.loads.get(load as usize)?,
            apart.loads.get(load as usize)?,
        );
        let (source, offset) = source_and_offset(*first, *second);
        Some(Expression::Load {
            base: register(source)?,
            offset,
            addend: constant,
        })
    };
    let cfa = expression(Register::Sp)?;
    // A slot counted from the CFA keeps its rule while SP moves.
    let from_cfa = |rule: Expression| match (rule, cfa) {
        (
            Expression::Load {
                base,
                offset,
                addend: 0,
            },
            Expression::Sum(own, distance),
        ) if base == own => Expression::slot(Base::Cfa, offset - distance),
        _ => rule,
    };
    let return_address = from_cfa(expression(Register::Pc)?);
    Some(Rules::new(arch, cfa, return_address, |register| {
        expression(register).map_or(Expression::Undefined, from_cfa)
    }))
}

/// Chooses as the table does, between places that the frame states show to be equally right. That
/// keeps a frame register in use, and a slot out of use once it is released or may be reused.
pub(super) struct TableHints<'a> {
    module: &'a Module,
    /// The anchors that were last chosen from, and the choice.
    anchors: (Vec<Anchor>, Option<Anchor>),
    /// The instruction that was last asked about, and the registers that the table loads there.
    loaded: Option<(u32, winunwind::RegisterSet)>,
}

impl<'a> TableHints<'a> {
    pub(super) fn new(module: &'a Module) -> Self {
        Self {
            module,
            anchors: Default::default(),
            loaded: None,
        }
    }

    /// The one of the anchors of `facts` that the table finds the caller's SP by.
    pub(super) fn anchor(&mut self, facts: &FrameFacts) -> Option<Anchor> {
        if facts.anchors.len() < 2 {
            return None;
        }
        if self.anchors.0 != *facts.anchors {
            let cfa = rules(self.module, facts.rva).map(|rules| rules.cfa);
            let mut anchors = facts.anchors.iter().copied();
            let choice = anchors
                .find(|it| cfa == Some(Expression::Sum(Base::Register(it.register), -it.offset)));
            self.anchors = (facts.anchors.to_vec(), choice);
        }
        self.anchors.1
    }

    /// Whether what was asked about the instruction at `earlier` has the same answer at `rva`.
    pub(super) fn answers_alike(&self, earlier: u32, rva: u32) -> bool {
        let asked = self.loaded.filter(|&(known, _)| known == earlier);
        asked.is_none_or(|(_, loaded)| loaded == loaded_registers(self.module, rva))
    }

    /// Whether to read `register` from its slot at `rva`, although it holds the same itself.
    pub(super) fn prefers_slot(&mut self, rva: u32, register: Register) -> bool {
        let (Arch::Arm64 | Arch::Arm, Register::Int(number)) = (self.module.arch, register) else {
            return true;
        };
        self.loaded.take_if(|(known, _)| *known != rva);
        let (_, loaded) =
            (self.loaded).get_or_insert_with(|| (rva, loaded_registers(self.module, rva)));
        loaded.contains(winunwind::Register::General(number))
    }
}

fn loaded_registers(module: &Module, rva: u32) -> winunwind::RegisterSet {
    with_native!(module.arch, A => {
        let mut context = <A as winunwind::Arch>::Context::default();
        context.set(winunwind::Register::Pc, (module.base() + u64::from(rva)).into());
        let unwinder = Unwinder::new(builtin::table::<A>(module.image())).sve_vector_length(16);
        let step = unwinder.step(&mut context, &mut |_: u64, _: &mut [u8]| true);
        step.map(|step| step.restored).unwrap_or_default()
    })
}
