//! Chooses the caller through which a helper that moves SP is judged.
//!
//! Whether its call counts as done is the helper's choice, so only a walk through the caller too can
//! be right or wrong. That walk depends on how the caller's table treats the call. Thousands of calls
//! are of a few kinds, so one of each is tried, and one that shows a fault is chosen.

use rustc_hash::FxHashMap;
use winunwind_analysis::{Analyser, Boundary, Call, Function};
use winunwind_judge::{
    PcKind, Winunwind,
    judge::{Judge, Verdict},
    unwinders::builtin::{Native, unwinder, with_native},
};
use winunwind_model::{RegisterSet, Registers};

use super::{
    Proof,
    tracer::{Instance, Tracer},
};
use crate::binary::Module;

/// So many callers of one kind are tried for one whose own table is right at the call.
const MOST_CALLERS_TRIED: usize = 16;

/// How a caller's table unwinds from a call's return address, against how it does from the
/// instructions on either side. This only chooses what is judged, and is no part of the truth.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct KindOfCall {
    is_as_before: bool,
    is_as_after: bool,
    /// How much higher the caller's SP comes out after the call than before it.
    step: u64,
    /// A frame pointer can hide a wrong SP.
    depends_on_sp: bool,
}

impl KindOfCall {
    fn of(module: &Module, call: &Call) -> Option<Self> {
        const SP: u64 = 0x7000_0000;
        let before = unwound(module, call.site, PcKind::Interrupted, SP)?;
        let after = unwound(module, call.return_address, PcKind::Interrupted, SP)?;
        let during = unwound(module, call.return_address, PcKind::ReturnAddress, SP)?;
        let shifted = unwound(module, call.return_address, PcKind::ReturnAddress, SP + 16)?;
        let compared = module.arch.non_volatile() | RegisterSet::PC_AND_SP;
        let is_as = |other| during.differences(other, compared).is_empty();
        Some(Self {
            is_as_before: is_as(&before),
            is_as_after: is_as(&after),
            step: after.sp.wrapping_sub(before.sp),
            depends_on_sp: !is_as(&shifted),
        })
    }
}

/// One step from `rva`, where each register has a value of its own, and each word holds its address.
fn unwound(module: &Module, rva: u32, kind: PcKind, sp: u64) -> Option<Registers> {
    let mut registers = Registers::default();
    registers.int = std::array::from_fn(|number| (number as u64 + 1) << 24);
    (registers.pc, registers.sp) = (module.base() + u64::from(rva), sp);
    registers.pc |= module.arch.thumb_bit();
    let mut memory = |address: u64, bytes: &mut [u8]| {
        let content = address.to_le_bytes().into_iter().cycle();
        bytes
            .iter_mut()
            .zip(content)
            .for_each(|(to, from)| *to = from);
        true
    };
    with_native!(module.arch, A => {
        let mut context = A::context(&registers, kind);
        unwinder::<A>(&module.process).step(&mut context, &mut memory).ok()?;
        A::store(&context, &mut registers);
    });
    Some(registers)
}

/// Readies `tracer` for `helper`, and gives the caller. `None` if none has a right table.
pub(super) fn enter<'p>(
    proof: &'p Proof<'_>,
    helper: &Function,
    analyser: &mut Analyser<'_, '_>,
    tracer: &mut Tracer<'_>,
) -> Option<&'p Function> {
    let callers = proof.program.functions().iter();
    let calls = callers
        .filter(|it| it.contract.moves_sp == 0)
        .flat_map(|caller| {
            let calls = caller
                .calls
                .iter()
                .filter(|it| it.target == Some(helper.start));
            calls.map(move |call| (caller, call))
        });
    let (mut tries_left, mut chosen) = (FxHashMap::default(), None);
    for (caller, call) in calls {
        let kind = KindOfCall::of(proof.module, call);
        let tries = tries_left.entry(kind).or_insert(MOST_CALLERS_TRIED);
        if *tries == 0 {
            continue;
        }
        *tries -= 1;
        tracer.begin(caller.contract);
        let mut is_right_at_call = false;
        analyser.frames(caller).visit(|boundary| {
            if boundary.rva == call.site && tracer.trace.boundaries.is_empty() {
                is_right_at_call = is_right(proof, tracer, boundary);
            }
        });
        if !is_right_at_call {
            continue;
        }
        *tries = 0;
        tracer.call(helper.contract, call.return_address);
        let (entered, mut is_wrong) = (tracer.clone(), false);
        let frames = analyser.frames(helper);
        frames.visit(|boundary| is_wrong |= !is_right(proof, tracer, boundary));
        if chosen.is_none() || is_wrong {
            chosen = Some((caller, entered));
        }
        if is_wrong {
            break;
        }
    }
    let caller;
    (caller, *tracer) = chosen?;
    Some(caller)
}

fn is_right(proof: &Proof<'_>, tracer: &mut Tracer<'_>, boundary: &Boundary<'_>) -> bool {
    let index = tracer.replace(boundary, Instance::default());
    Judge::new(&tracer.trace, &mut Winunwind, proof.scope.registers).verdict(index)
        == Verdict::Right
}
