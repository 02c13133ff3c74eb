//! Rules from the frame states, which hold whatever the table says.
//!
//! A value often lies in several places, and any of them gives a right rule but at a call. An
//! evaluator looks a return address up at its call instruction, so the rule there has to hold while
//! the callee runs too, when the volatile registers are gone.

use winunwind_analysis::{FrameFacts, Place, SavedCopy};
use winunwind_model::{Arch, Register, RegisterSet};

use super::{
    from_table::TableHints,
    rules::{Base, Expression, Rules},
};

/// Whether the rules that were last worked out, those for `earlier`, are also those for `facts`.
pub(super) fn are_unchanged(
    earlier: &FrameFacts,
    facts: &FrameFacts,
    hints: &TableHints<'_>,
) -> bool {
    (earlier.kept, earlier.flow.is_call()) == (facts.kept, facts.flow.is_call())
        && (&earlier.anchors, &earlier.copies) == (&facts.anchors, &facts.copies)
        && hints.answers_alike(earlier.rva, facts.rva)
}

/// The rules before the instruction of `facts`; `None` if no evaluator could find the caller.
pub(super) fn rules(arch: Arch, facts: &FrameFacts, hints: &mut TableHints<'_>) -> Option<Rules> {
    let is_known = |register| match register {
        Register::Int(number) => arch != Arch::X64 || number < 16,
        _ => register == Register::Sp,
    };
    let lasting = arch.non_volatile() | Register::Sp;
    // A slot in the red zone still holds its value, but a dump has the stack only from SP up.
    let sp = facts.anchors.iter().find(|it| it.register == Register::Sp);
    let is_below_sp = |place: Place| match place {
        Place::Frame(offset) => sp.is_some_and(|sp| offset < sp.offset),
        Place::Relative(register, offset) => register == Register::Sp && offset < 0,
        Place::Register(_) => false,
    };
    // The lesser is the better: what outlasts a call, and then what needs no other register.
    let cost = |place: Place| match place {
        _ if is_below_sp(place) => Some((true, 3)),
        Place::Frame(_) => Some((false, 0)),
        Place::Relative(register, _) => {
            is_known(register).then(|| (!lasting.contains(register), 1))
        }
        Place::Register(register) => is_known(register).then(|| (!lasting.contains(register), 2)),
    };
    let best_copy = |register: Register| {
        let copies = facts.copies.iter().filter(|copy| copy.register == register);
        let usable = copies
            .filter(|copy| register != Register::Sp || !matches!(copy.place, Place::Frame(_)));
        let costed = usable.filter_map(|copy| Some((cost(copy.place)?, copy)));
        costed.min_by_key(|&(cost, _)| cost)
    };

    let is_call = facts.flow.is_call();
    let preferred = hints.anchor(facts);
    let anchors = preferred.iter().chain(facts.anchors.iter());
    let anchors = anchors.filter(|it| is_known(it.register)).map(|it| {
        let rule = Expression::Sum(Base::Register(it.register), -it.offset);
        (is_call && !lasting.contains(it.register), rule)
    });
    let saved_sp =
        best_copy(Register::Sp).map(|((is_volatile, _), copy)| (is_volatile, expression(copy)));
    let (_, cfa) = anchors
        .chain(saved_sp)
        .min_by_key(|&(is_volatile, _)| is_volatile)?;

    let mut rule = |value: Register, home: Option<Register>, kept: RegisterSet| {
        let copy = best_copy(value).map(|(_, copy)| copy);
        let is_slot = |copy: &&SavedCopy| {
            !matches!(copy.place, Place::Register(_)) && !is_below_sp(copy.place)
        };
        match home.filter(|&home| kept.contains(home)) {
            Some(home) => match copy
                .filter(is_slot)
                .filter(|_| hints.prefers_slot(facts.rva, home))
            {
                Some(copy) => Some(expression(copy)),
                None => Some(Expression::copy_of(home)),
            },
            None => copy.map(expression),
        }
    };
    // A call overwrites lr, so there lr serves only if nothing else has the return address.
    let link = arch.link_register();
    let elsewhere = is_call.then(|| rule(Register::Pc, None, RegisterSet::EMPTY));
    let return_address = elsewhere
        .flatten()
        .or_else(|| rule(Register::Pc, link, facts.kept))?;
    Some(Rules::new(arch, cfa, return_address, |register| {
        rule(register, Some(register), facts.kept).unwrap_or(Expression::Undefined)
    }))
}

fn expression(copy: &SavedCopy) -> Expression {
    let addend = -copy.addend;
    let (base, offset) = match copy.place {
        Place::Register(register) => return Expression::Sum(Base::Register(register), addend),
        Place::Frame(offset) => (Base::Cfa, offset),
        Place::Relative(register, offset) => (Base::Register(register), offset),
    };
    Expression::Load {
        base,
        offset,
        addend,
    }
}
