//! The runtime routines that generated functions call.

use super::{Isa, RecordPlan, Routine, emitter::StepEmitter};
use crate::program::{Piece, Program};

/// The routine in the current image, written the first time that it is asked for.
pub(super) fn declare(program: &mut Program, isa: &'static dyn Isa, routine: Routine) -> Piece {
    program.shared(routine.name(), |program, piece| {
        let mut emitter = StepEmitter::new(program, isa);
        if routine == Routine::Abort {
            emitter.body(&isa.trap()).stop();
            return;
        }
        let helper = isa.helper(routine);
        let plan = RecordPlan {
            single: true,
            ..RecordPlan::default()
        };
        emitter.open(piece, &plan, helper.inherited);
        emitter.prolog(helper.prolog.iter());
        for step in &helper.body {
            emitter.body(step);
        }
        emitter.plain_epilog(&helper.epilog, Vec::new());
        emitter.close();
        let contract = &mut program.function(piece).contract;
        (contract.helper, contract.moves_sp) = (true, helper.moves_sp);
        contract.changes = helper.changes;
    })
}
