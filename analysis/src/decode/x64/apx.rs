//! APX instructions: each is decoded as the legacy one that it extends, and then given its own
//! registers.

use iced_x86::InstructionInfoFactory;
use winunwind_apx::{Form, Lowered};

use super::{
    common,
    encoding::{Encoding, Location},
    general, integer,
    stack::{pop, push},
};
use crate::decode::{Flow, Sum, Unit, Units, emitter::Emitter};

/// Decodes an instruction at `rva`, and gives its length.
#[cold]
pub(super) fn decode(
    lowered: &Lowered,
    rva: u32,
    accesses: Option<&mut InstructionInfoFactory>,
    out: &mut Emitter,
) -> Option<usize> {
    // The two must end at one place, since that is what rip counts from.
    let rva = i64::from(rva) + i64::from(lowered.extra_length);
    let (mut code, opcode) = Encoding::read_prefixes(&lowered.bytes, rva)?;
    code.keeps_flags = lowered.keeps_flags;
    if let Form::NewDestination { register, .. } = lowered.form {
        code.new_destination = Some(integer(register));
    }
    let is_push = opcode == 0xFF;
    match lowered.form {
        Form::Pair { first } if is_push => push(Location::Register(integer(first)), 8, out),
        Form::Pair { first } => pop(Location::Register(integer(first)), 8, out),
        _ => {}
    }
    let is_common = common::decode(&mut code, opcode, out).is_some();
    let length = match code.valid_length().filter(|_| is_common) {
        Some(length) => length,
        None => {
            out.restart();
            let raw = general::Raw::decode(&lowered.bytes, rva)?;
            match code.new_destination {
                Some(to) => raw.emit_as_sources(to, out),
                None => raw.emit(accesses, out),
            }
            raw.iced.len()
        }
    };
    match lowered.form {
        Form::NewDestination {
            register,
            bits: ..32,
        } => out.clobber(integer(register)),
        Form::ConditionalCompare { .. } => {
            out.read(Unit::FLAGS);
            out.clobber(Unit::FLAGS);
        }
        Form::AbsoluteJump { target } => {
            out.restart();
            out.set(Unit::TARGET, Sum::constant(target as i64), 64);
            out.flow = Flow::IndirectJump;
        }
        _ => {}
    }
    let stand_ins: Units = (8..16).map(Unit::int).collect();
    out.rename(|unit| match stand_ins.contains(unit) {
        true => Unit::int(lowered.registers[unit.index()]),
        false => unit,
    });
    lowered.length(length)
}
