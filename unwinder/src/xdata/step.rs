use super::{Codes, Epilog, Record, UnwindData, XdataArch};
use crate::machine::Machine;
use crate::{Action, Error, Memory, Observer, PcKind, Region, Register, Registers, Step, Tables};

/// What `CONTEXT_UNWOUND_TO_CALL`, in the `flags` of a saved `CONTEXT`, says of its pc.
pub(crate) fn saved_pc_kind(flags: u128) -> PcKind {
    if flags & 0x2000_0000 == 0 {
        PcKind::Interrupted
    } else {
        PcKind::ReturnAddress
    }
}

/// Which codes undo the frame at some pc.
struct Position {
    region: Region,
    /// The byte index of the sequence.
    index: usize,
    /// How many bytes of instructions to skip at its start.
    skip: u32,
}

#[inline]
pub(crate) fn unwind<A: XdataArch, M: Memory + ?Sized, O: Observer<A>>(
    tables: &impl Tables,
    machine: &mut Machine<'_, A, M, O>,
) -> Result<Step, Error> {
    let address = machine.context.lookup_address();
    machine.context.set_pc_kind(PcKind::ReturnAddress);
    let Some(function) = tables.find(address)? else {
        return_from_leaf::<A>(machine.context)?;
        return Ok(Step::leaf(machine.context.sp(), machine.restored));
    };
    let expansion;
    let record = match UnwindData::new(function.entry.unwind_data)? {
        UnwindData::Record(rva) => Record::parse(&function.image, rva)?,
        UnwindData::Packed(word) => {
            expansion = A::expand(word)?;
            expansion.record()
        }
    };
    let offset = function.rva_of(address).wrapping_sub(function.entry.begin);
    let Position {
        region,
        index,
        skip,
    } = locate(&record, offset, machine.context);
    let mut codes = record.codes(index);
    skip_codes(&mut codes, skip, machine.observer)?;
    A::run(machine, codes)?;
    Ok(Step {
        region,
        image_base: function.image_base,
        entry: Some(function.entry),
        handler: if region == Region::Body {
            record.handler()?
        } else {
            None
        },
        establisher_frame: machine.context.sp(),
        restored: machine.restored,
        assumed_body: false,
    })
}

fn return_from_leaf<A: XdataArch>(context: &mut A::Context) -> Result<(), Error> {
    let (pc, lr) = (
        context.pc(),
        context.get(Register::General(A::LR)).unwrap_or_default(),
    );
    if (pc ^ lr as u64) <= u64::from(A::THUMB) {
        return Err(Error::MissingEntry { pc });
    }
    context.set(Register::Pc, lr);
    Ok(())
}

#[inline]
fn locate<A: XdataArch>(record: &Record<'_, A>, offset: u32, context: &A::Context) -> Position {
    // No sequence is longer than this, so most pcs are placed without decoding a code.
    let reach = 4 * (record.codes.len() as u32 + 1);
    if offset < reach
        && let skip @ 1.. = record.prolog_size().saturating_sub(offset)
    {
        return Position {
            region: Region::Prolog,
            index: 0,
            skip,
        };
    }
    let within = |epilog: Epilog| {
        let skip = offset.wrapping_sub(epilog.start as u32);
        (skip < epilog.size && A::condition_holds(epilog.condition, context)).then_some(Position {
            region: Region::Epilog,
            index: epilog.index,
            skip,
        })
    };
    let near_end = record.function_length.wrapping_sub(offset) <= reach;
    let position = if near_end && let Some(epilog) = record.final_epilog() {
        within(epilog)
    } else {
        (record.scopes())
            .filter(|scope| offset.wrapping_sub(scope.start) < reach)
            // Only scopes that repeat a start can be more, and each costs a pass over the codes.
            .take(reach as usize)
            .find_map(|scope| within(record.scoped_epilog(scope)))
    };
    position.unwrap_or(Position {
        region: Region::Body,
        index: 0,
        skip: 0,
    })
}

#[inline]
fn skip_codes<A: XdataArch>(
    codes: &mut Codes<'_, A>,
    mut skip: u32,
    observer: &mut impl Observer<A>,
) -> Result<(), Error> {
    while skip != 0
        && let Some(first) = codes.peek().filter(|&first| !A::is_end(first))
        && let Some(code) = codes.next()
    {
        observer.code(code?, Action::Skipped);
        skip = skip.saturating_sub(A::skipped_size(first));
    }
    Ok(())
}
