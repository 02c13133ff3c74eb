//! The kinds of damage. To add one, add a row to [`KINDS`].

use std::ops::Range;

use winunwind::{
    Arm, Arm64, Image, x64,
    xdata::{Record, XdataArch},
};
use winunwind_analysis::decode::{Flow, Unit, Units};
use winunwind_judge::random::Random;
use winunwind_model::{Arch, Register};

use super::{handler_data, victim::Victim, walk::Step};

/// How a change is shown to mean the same as before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Oracle {
    /// Unwinding gives the same registers at each instruction.
    Unwinding,
    /// It never does: the kind makes only changes that matter.
    None,
}

/// Changes one thing, or gives `None` if the victim has no such thing.
type Apply = fn(&mut Victim<'_>, &mut Random) -> Option<()>;

pub struct Kind {
    pub name: &'static str,
    pub arches: &'static [Arch],
    pub oracle: Oracle,
    pub apply: Apply,
}

const fn kind(name: &'static str, arches: &'static [Arch], apply: Apply) -> Kind {
    Kind {
        name,
        arches,
        oracle: Oracle::Unwinding,
        apply,
    }
}

/// A kind whose changes never mean the same.
const fn fault(name: &'static str, arches: &'static [Arch], apply: Apply) -> Kind {
    Kind {
        oracle: Oracle::None,
        ..kind(name, arches, apply)
    }
}

const ALL: &[Arch] = &Arch::ALL;
const X64: &[Arch] = &[Arch::X64];
const ARM64: &[Arch] = &[Arch::Arm64];
const ARM: &[Arch] = &[Arch::Arm];
const BOTH_ARMS: &[Arch] = &[Arch::Arm64, Arch::Arm];

#[rustfmt::skip]
pub const KINDS: &[Kind] = &[
    kind("x64 code: offset", X64, |v, r| x64_code(v, r, |_| 0..8)),
    kind("x64 code: operation", X64, |v, r| x64_code(v, r, |_| 8..12)),
    kind("x64 code: register or size", X64, |v, r| x64_code(v, r, |_| 12..16)),
    kind("x64 code: operand", X64, |v, r| x64_code(v, r, |bits| 16..bits)),
    kind("x64 header: the prolog's size, the frame register or its offset", X64, x64_header),
    kind("ARM64 and ARM: any bit of a prolog's code", BOTH_ARMS, |v, r| xdata(v, r, Part::PrologCode)),
    kind("ARM64 and ARM: any bit of an epilog's code", BOTH_ARMS, |v, r| xdata(v, r, Part::EpilogCode)),
    kind("ARM64 and ARM: an epilog's start", BOTH_ARMS, |v, r| xdata(v, r, Part::EpilogStart)),
    kind("ARM64 and ARM: an epilog's index or condition", BOTH_ARMS, |v, r| xdata(v, r, Part::EpilogIndex)),
    kind("Packed word: Flag", BOTH_ARMS, packed_flag),
    kind("Packed ARM64: RegF", ARM64, |v, r| packed(v, r, 13..16)),
    kind("Packed ARM64: RegI", ARM64, |v, r| packed(v, r, 16..20)),
    kind("Packed ARM64: H, CR", ARM64, |v, r| packed(v, r, 20..23)),
    kind("Packed ARM64: FrameSize", ARM64, |v, r| packed(v, r, 23..32)),
    kind("Packed ARM: Ret", ARM, |v, r| packed(v, r, 13..15)),
    kind("Packed ARM: H, Reg", ARM, |v, r| packed(v, r, 15..19)),
    kind("Packed ARM: R, L, C", ARM, |v, r| packed(v, r, 19..22)),
    kind("Packed ARM: StackAdjust", ARM, |v, r| packed(v, r, 22..32)),
    kind("An entry's start", ALL, move_start),
    kind("An entry's end", ALL, move_end),
    kind("An entry ends just after a call", ALL, end_after_call),
    kind("An entry is deleted", ALL, delete),
    kind("All codes dropped, the handler kept", ALL, drop_codes),
    fault("An unsaved register is overwritten", ALL, overwrite_register),
    fault("Handler: a range ends at a return address", X64, handler_data::end_at_return_address),
    fault("Handler: a call loses its `nop`", X64, handler_data::drop_nop),
    fault("Handler: the prolog covers a guarded call", X64, handler_data::grow_prolog),
    fault("Handler: a range leaves its function", ALL, handler_data::move_range_out),
    fault("Handler: a landing pad is moved", ALL, handler_data::move_target),
    fault("Handler: a funclet is moved", ALL, handler_data::move_funclet),
    fault("Handler: a count is too large", ALL, handler_data::raise_count),
    fault("Handler: two rows of a map are swapped", ALL, handler_data::swap_rows),
    fault("Handler: a state is out of range", ALL, handler_data::raise_state),
    fault("Handler: a flag is dropped", X64, handler_data::drop_pass),
    fault("Handler: the cookie's offset", ALL, handler_data::move_cookie),
];

pub fn choose<T>(random: &mut Random, items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    (!items.is_empty()).then(|| items.swap_remove(random.below(items.len() as u64) as usize))
}

/// Flips one of these bits of the unwind data.
pub fn flip(victim: &mut Victim<'_>, random: &mut Random, bits: Range<usize>) -> Option<()> {
    let bit = choose(random, bits)?;
    victim.unwind_data[bit / 8] ^= 1 << (bit % 8);
    Some(())
}

/// `field` gives the bits of a field, from the number of bits of its code.
fn x64_code(
    victim: &mut Victim<'_>,
    random: &mut Random,
    field: fn(usize) -> Range<usize>,
) -> Option<()> {
    let record = x64::Record::parse(&Image::mapped(&victim.unwind_data), 0).ok()?;
    let fields = record.codes().flatten().map(|code| {
        let bits = field(8 * code.len);
        8 * code.position + bits.start..8 * code.position + bits.end
    });
    let bits = choose(random, fields.filter(|bits| !bits.is_empty()))?;
    flip(victim, random, bits)
}

fn x64_header(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let bits = choose(random, [8..16, 24..28, 28..32])?;
    flip(victim, random, bits)
}

#[derive(Clone, Copy)]
enum Part {
    PrologCode,
    EpilogCode,
    EpilogStart,
    EpilogIndex,
    AllCodes,
}

fn xdata(victim: &mut Victim<'_>, random: &mut Random, part: Part) -> Option<()> {
    let bits = choose(random, xdata_fields(victim, part)?)?;
    flip(victim, random, bits)
}

/// The bits of each field of that part.
fn xdata_fields(victim: &Victim<'_>, part: Part) -> Option<Vec<Range<usize>>> {
    match victim.arch() {
        _ if victim.is_packed => None,
        Arch::Arm64 => fields_of::<Arm64>(victim, part, 22, 22),
        _ => fields_of::<Arm>(victim, part, 20, 23),
    }
}

/// The two numbers are where a scope's condition or index starts, and where the header's does.
fn fields_of<A: XdataArch>(
    victim: &Victim<'_>,
    part: Part,
    scope_index: usize,
    header_index: usize,
) -> Option<Vec<Range<usize>>> {
    let record = Record::<A>::parse(&Image::mapped(&victim.unwind_data), 0).ok()?;
    let codes = |index| {
        let codes = record.codes(index).flatten();
        codes.map(|code| 8 * code.position..8 * (code.position + code.len))
    };
    let first_scope = if record.extension().is_some() { 64 } else { 32 };
    let scopes = (0..record.scopes().len()).map(|n| first_scope + 32 * n);
    // Higher bits of a start would only lead out of the function, which is too easy to see.
    let start_bits = (victim.range.len() / victim.arch().instruction_alignment() as usize).ilog2();
    Some(match part {
        Part::PrologCode => codes(0).collect(),
        Part::EpilogCode => record.epilogs().flat_map(|it| codes(it.index)).collect(),
        Part::EpilogStart => scopes.map(|at| at..at + start_bits as usize).collect(),
        Part::EpilogIndex if record.single_epilog_index().is_some() => {
            let bits = record
                .extension()
                .map_or(header_index..header_index + 5, |_| 32..40);
            vec![bits]
        }
        Part::EpilogIndex => scopes.map(|at| at + scope_index..at + 28).collect(),
        Part::AllCodes => {
            let start = first_scope + 32 * record.scopes().len();
            let bits = start..start + 8 * record.code_bytes().len();
            vec![bits]
        }
    })
}

fn packed(victim: &mut Victim<'_>, random: &mut Random, bits: Range<usize>) -> Option<()> {
    victim.is_packed.then(|| flip(victim, random, bits))?
}

/// Swaps a whole function for a fragment.
fn packed_flag(victim: &mut Victim<'_>, _: &mut Random) -> Option<()> {
    victim.is_packed.then(|| victim.unwind_data[0] ^= 3)
}

/// The places up to 16 bytes from `rva`, other than itself, at which an instruction could start.
fn near(victim: &Victim<'_>, rva: u32) -> impl Iterator<Item = u32> + use<> {
    let unit = victim.arch().instruction_alignment() as usize;
    (rva - 16..=rva + 16)
        .step_by(unit)
        .filter(move |&it| it != rva)
}

// An entry that overlaps another breaks a rule of the format, which is too easy to see.
fn move_start(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let allowed = victim.room().start..victim.range.end;
    let starts = near(victim, victim.range.start).filter(|it| allowed.contains(it));
    victim.range.start = choose(random, starts)?;
    Some(())
}

fn move_end(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let allowed = victim.range.start + 1..=victim.room().end;
    let ends = near(victim, victim.range.end).filter(|it| allowed.contains(it));
    victim.range.end = choose(random, ends)?;
    Some(())
}

fn end_after_call(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    let calls = victim.own_steps().filter(|step| step.is_call());
    let ends = calls.map(Step::end).filter(|&end| end < victim.range.end);
    victim.range.end = choose(random, ends)?;
    Some(())
}

fn delete(victim: &mut Victim<'_>, _: &mut Random) -> Option<()> {
    victim.is_deleted = true;
    Some(())
}

fn drop_codes(victim: &mut Victim<'_>, _: &mut Random) -> Option<()> {
    let claims = victim.entry.claims;
    (victim.entry.handler).filter(|_| claims.has_codes && !claims.is_chained)?;
    if victim.arch() == Arch::X64 {
        let slots = usize::from(victim.unwind_data[2]).next_multiple_of(2);
        victim.unwind_data.splice(1..4 + 2 * slots, [0; 3]);
    } else {
        let bits = xdata_fields(victim, Part::AllCodes)?.remove(0);
        let end = if victim.arch() == Arch::Arm64 {
            0xE4
        } else {
            0xFF
        };
        victim.unwind_data[bits.start / 8..bits.end / 8].fill(end);
    }
    Some(())
}

/// Puts a write of a non-volatile register that the function never uses in place of an instruction
/// that has no part in the frame.
fn overwrite_register(victim: &mut Victim<'_>, random: &mut Random) -> Option<()> {
    // A fragment's parent may have saved it, and so may the runtime that calls a funclet.
    if victim.entry.claims.is_fragment() || victim.is_excused_funclet {
        return None;
    }
    let arch = victim.arch();
    let touched = (victim.steps.iter()).fold(Units::EMPTY, |all, step| {
        all | step.instruction.reads | step.writes
    });
    let unit_of = |register| match register {
        Register::Int(number) => Some(Unit::int(number)),
        Register::Double(number) | Register::Quad(number) => Some(Unit::low(number)),
        _ => None,
    };
    let is_untouched =
        |&register: &Register| unit_of(register).is_some_and(|it| !touched.contains(it));
    let code = write_to(
        arch,
        choose(random, arch.non_volatile().iter().filter(is_untouched))?,
    );
    let fits = |step: &&Step| {
        let written = step.writes.registers();
        step.instruction.flow == Flow::Next
            && step.is_plain
            && !written.is_empty()
            && written.without(arch.volatile()).is_empty()
            && !written.contains(Register::Sp)
            && usize::from(step.instruction.length) >= code.len()
    };
    let step = *choose(random, victim.own_steps().filter(fits))?;
    let nops = if arch == Arch::X64 {
        &[0x90][..]
    } else {
        &[0x00, 0xBF]
    };
    let bytes = code.into_iter().chain(nops.iter().copied().cycle());
    let bytes = bytes.take(step.instruction.length.into()).collect();
    victim.patches.push((step.rva, bytes));
    Some(())
}

/// A move from the architecture's first register of the same bank.
fn write_to(arch: Arch, register: Register) -> Vec<u8> {
    match (arch, register) {
        (Arch::X64, Register::Int(n)) => vec![0x48 | n >> 3, 0x89, 0xC0 | n & 7],
        (Arch::X64, Register::Double(n) | Register::Quad(n)) => {
            vec![0x40 | n >> 3 << 2, 0x0F, 0x28, 0xC0 | (n & 7) << 3]
        }
        (Arch::Arm64, Register::Int(n)) => vec![0xE0 | n, 0x03, 0x00, 0xAA],
        (Arch::Arm64, Register::Double(n) | Register::Quad(n)) => vec![n, 0x40, 0x60, 0x1E],
        (Arch::Arm, Register::Int(n)) => vec![n >> 3 << 7 | n & 7, 0x46],
        (Arch::Arm, Register::Double(n)) => vec![0xB0, 0xEE, 0x40, n << 4 | 0x0B],
        _ => panic!("{register:?} is not kept across calls"),
    }
}
